//! Peers that are not root, and files that such a peer cannot delete.
//!
//! The test itself must be root, either really or in a user namespace with a mount namespace of its
//! own. Real root runs the peer as `nobody`, and its own files are in the peer's way. A user
//! namespace has only one user, so there the files are protected by a read-only mount.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, chown},
    path::Path,
    process::Command,
};

use super::{Fleet, Programs, finish, text};

const NOBODY: u32 = 65534;

/// Root, as far as a test can be it. Dropping it releases whatever it has protected.
pub struct Root {
    is_real: bool,
    /// The test's own folder.
    folder: String,
}

impl Fleet {
    /// Peers that are added from now on are started by this shell command, which is followed by
    /// the program and its arguments.
    pub fn start_peers_with(&mut self, command: &str) {
        // Another user may not be able to enter the folder in which the programs were built.
        fs::create_dir(self.path("bin")).unwrap();
        let program = self.path("bin/program");
        run(Command::new("cp").arg(self.peer_programs.0.join("fdistd")).arg(&program));
        self.script("bin/fdistd", &format!(r#"{command} {program:?} "$@""#));
        self.peer_programs = Programs(self.path("bin"));
    }

    /// Adds the fleet's first peer, which runs as a user without privileges.
    pub fn add_unprivileged_peer(&mut self) -> Root {
        assert!(rustix::process::geteuid().is_root(), "run this test under `unshare -rm`");
        let home = self.path("host0");
        fs::create_dir(&home).unwrap();
        fs::set_permissions(self.path(""), Permissions::from_mode(0o755)).unwrap();
        let is_real = chown(&home, Some(NOBODY), Some(NOBODY)).is_ok();
        self.start_peers_with(&if is_real {
            format!("exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups")
        } else {
            format!("exec unshare --map-user {NOBODY} --map-group {NOBODY}")
        });
        self.add_peers(1, &[]);
        Root { is_real, folder: text(&self.path("")).to_owned() }
    }
}

impl Root {
    /// Creates a folder with a file that the peer cannot delete.
    pub fn write(&self, folder: &Path, file: &str) {
        fs::create_dir_all(folder).unwrap();
        fs::write(folder.join(file), "root's").unwrap();
        if !self.is_real {
            run(Command::new("mount").args(["--bind", "-o", "ro"]).args([folder, folder]));
        }
    }

    /// Lets the peer delete everything in its home.
    pub fn release(&self) {
        if self.is_real {
            let owner = format!("{NOBODY}:{NOBODY}");
            run(Command::new("chown")
                .args(["-R", &owner])
                .arg(Path::new(&self.folder).join("host0")));
        }
        self.unmount();
    }

    fn unmount(&self) {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        let points = mounts.lines().filter_map(|line| line.split(' ').nth(1));
        for point in points.filter(|point| point.starts_with(&self.folder)) {
            finish(Command::new("umount").arg(point));
        }
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        self.unmount();
    }
}

fn run(command: &mut Command) {
    let output = finish(command);
    assert!(output.status.success(), "{command:?}: {output:?}");
}
