//! The reserved name in a destination under which the next release is built.

use std::{
    fs::{self, File, Permissions},
    io::{self, ErrorKind, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use cap_std::{ambient_authority, fs::Dir};
use fdist_proto::RESERVED_PREFIX;
use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    io::Errno,
};

use crate::store::document::sync_parent;

/// Whatever lies under the name is removed when this is dropped.
pub struct Staging {
    path: PathBuf,
}

impl Staging {
    /// Takes the name, removing what an earlier run left there.
    pub fn clear(dest: &Path) -> io::Result<Self> {
        Self::take(dest, "staging")
    }

    /// As [`Self::clear`], with a second name for a release that is unpacked while it arrives.
    pub fn clear_streaming(dest: &Path) -> io::Result<Self> {
        Self::take(dest, "ahead")
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes one byte, to find out whether the folder can be written.
    pub fn probe(self) -> io::Result<()> {
        create_file(&self.path)?.write_all(&[0])
    }

    /// Stages the file `payload`. Returns whether it was linked, and not copied.
    pub fn adopt(&self, payload: &Path, mode: u16) -> io::Result<bool> {
        let mut source = File::open(payload)?;
        let linked = fs::hard_link(payload, &self.path).is_ok();
        let file = if linked {
            source
        } else {
            let mut copy = create_file(&self.path)?;
            io::copy(&mut source, &mut copy)?;
            copy
        };
        file.set_permissions(Permissions::from_mode(mode.into()))?;
        file.sync_all()?;
        Ok(linked)
    }

    /// Moves what was staged to `place` in one durable step, and removes what was there.
    pub fn swap_in(self, place: &Path) -> io::Result<()> {
        let needs_exchange =
            place.symlink_metadata().is_ok_and(|old| old.is_dir() || self.path.is_dir());
        if needs_exchange {
            renameat_with(CWD, &self.path, CWD, place, RenameFlags::EXCHANGE).map_err(
                |error| match error {
                    Errno::INVAL | Errno::NOSYS => io::Error::other(
                        "its file system cannot swap folders in one step, as ext4, XFS and Btrfs can",
                    ),
                    other => other.into(),
                },
            )?;
        } else {
            fs::rename(&self.path, place)?;
        }
        sync_parent(place)
    }

    fn take(dest: &Path, name: &str) -> io::Result<Self> {
        fs::create_dir_all(dest)?;
        let path = dest.join(format!("{RESERVED_PREFIX}-{name}"));
        remove(&path)?;
        Ok(Self { path })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let Err(error) = remove(&self.path) {
            tracing::warn!(path = ?self.path, %error, "cannot remove this leftover; delete it");
        }
    }
}

/// A new file that only its owner can open.
pub fn create_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path).or_else(|_| {
            unlock(path)?;
            fs::remove_dir_all(path)
        }),
        _ => fs::remove_file(path),
    }
}

/// Lets the owner write in every folder of a tree. A release may hold read-only ones.
fn unlock(root: &Path) -> io::Result<()> {
    let open = || Permissions::from_mode(0o700);
    fs::set_permissions(root, open())?;
    let dir = Dir::open_ambient_dir(root, ambient_authority())?;
    let mut pending = vec![PathBuf::new()];
    while let Some(folder) = pending.pop() {
        let is_root = folder.as_os_str().is_empty();
        for entry in if is_root { dir.entries()? } else { dir.read_dir(&folder)? } {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                let path = folder.join(entry.file_name());
                dir.set_permissions(&path, cap_std::fs::Permissions::from_std(open()))?;
                pending.push(path);
            }
        }
    }
    Ok(())
}
