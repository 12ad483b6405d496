//! A listener's two files. Both can be learned again from the network, so they are not synced, and
//! one that cannot be read counts as empty.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    frame,
    neighbours::{Neighbours, SwitchTable},
};

/// The switches, for other processes to read. It is there only while its listener runs, because
/// nothing else would correct it.
const SWITCHES_FILE: &str = "switches.json";
/// What the listener remembers across restarts.
const NEIGHBOURS_FILE: &str = "neighbours.json";
const VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    state: T,
}

/// The switches that the listener in `folder` knows, or `None` if none runs there. That listener
/// reads frames from anyone, so its file is trusted no more than they are.
pub fn read_switches(folder: &Path) -> Option<SwitchTable> {
    let mut switches: SwitchTable = read(&folder.join(SWITCHES_FILE))?;
    switches.retain(|_, switch| frame::is_printable(switch));
    Some(switches)
}

pub fn read_neighbours(folder: &Path) -> Neighbours {
    read(&folder.join(NEIGHBOURS_FILE)).unwrap_or_default()
}

pub fn publish(folder: &Path, neighbours: &Neighbours) -> io::Result<()> {
    write(&folder.join(SWITCHES_FILE), neighbours.switches())?;
    write(&folder.join(NEIGHBOURS_FILE), neighbours)
}

pub fn withdraw(folder: &Path, neighbours: &Neighbours) -> io::Result<()> {
    let removed = fs::remove_file(folder.join(SWITCHES_FILE));
    write(&folder.join(NEIGHBOURS_FILE), neighbours).and(removed)
}

fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
    let Versioned { version, state } = serde_json::from_slice(&bytes).ok()?;
    (version == VERSION).then_some(state)
}

fn write(path: &Path, state: impl Serialize) -> io::Result<()> {
    let draft = path.with_extension("json.new");
    fs::write(&draft, serde_json::to_vec_pretty(&Versioned { version: VERSION, state })?)?;
    fs::set_permissions(&draft, PermissionsExt::from_mode(0o644))?;
    fs::rename(draft, path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn switches_are_shown_while_the_listener_runs_and_remembered_afterwards() {
        let folder = tempfile::tempdir().unwrap();
        let mut neighbours = Neighbours::default();
        neighbours.hear("eth0", frame::lldp(b"\x02\x02\x07a\x04\x02\x071\x06\x02\0\x78").unwrap());
        publish(folder.path(), &neighbours).unwrap();
        assert_eq!(read_switches(folder.path()).unwrap()["eth0"].chassis, "a");
        withdraw(folder.path(), &neighbours).unwrap();
        assert_eq!(read_switches(folder.path()), None);
        assert_eq!(read_neighbours(folder.path()), neighbours);
    }

    #[test]
    fn a_file_that_no_listener_would_write_is_not_believed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(SWITCHES_FILE);
        let text =
            r#"{"version": 1, "state": {"a": {"chassis": "\u001b"}, "b": {"chassis": "b"}}}"#;
        fs::write(&path, text).unwrap();
        assert!(read_switches(folder.path()).unwrap().keys().eq(["b"]));
        for text in [text.replace(": 1", ": 2"), " ".repeat(1 << 20) + text, "{".into()] {
            fs::write(&path, text).unwrap();
            assert_eq!(read_switches(folder.path()), None);
        }
        fs::remove_file(&path).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, Mode::RWXU).unwrap();
        assert_eq!(read_switches(folder.path()), None);
    }
}
