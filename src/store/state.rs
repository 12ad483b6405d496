//! A daemon's state folder: its lock, and its small JSON files.
//!
//! A file is replaced in one step and synced, so a crash leaves the old one or the new. Each
//! carries its version and only its owner can read it. A file that cannot be understood is never
//! overwritten: it may hold the only copy of a key.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};

use super::folders;

const VERSION: u32 = 1;
const LOCK_FILE: &str = "lock";

/// A locked state folder. Clones share the lock, and every method blocks the calling thread.
#[derive(Clone, Debug)]
pub struct StateDir {
    path: PathBuf,
    /// The file's lock keeps other processes out, and the mutex lets one thread save at a time.
    lock: Arc<Mutex<File>>,
}

/// Who may enter a new state folder. A folder that exists already keeps its mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only the owner may enter. The coordinator's folder is like this.
    Private = 0o700,
    /// Others may enter a subfolder whose name they know. A peer's folder is like this, so that its
    /// releases can be read.
    Passable = 0o711,
}

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error(
        "another fdistd{} is using the state folder {}; stop it, or give this one its own --state-dir",
        .holder.map(|pid| format!(" (process {pid})")).unwrap_or_default(), .path.display()
    )]
    Locked { path: PathBuf, holder: Option<u32> },
    #[error("cannot use the state folder {}: {cause}; choose another with --state-dir", .path.display())]
    Folder { path: PathBuf, cause: io::Error },
    #[error("cannot {action} {}: {cause}", .path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "{} is damaged ({detail}) and was left as it is; restore it from a backup, \
         or move it away to start without it", .path.display()
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "{} has version {version}, and this fdistd reads {VERSION}; upgrade fdistd", .path.display()
    )]
    Newer { path: PathBuf, version: u32 },
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    state: T,
}

impl StateDir {
    /// Creates the folder if need be, and locks it until the last clone is dropped.
    pub fn open(path: &Path, access: Access) -> Result<Self, StateError> {
        let unusable = |cause| StateError::Folder { path: path.to_owned(), cause };
        let path = std::path::absolute(path).map_err(unusable)?;
        folders::create(&path, access as u32).map_err(unusable)?;
        let lock_path = path.join(LOCK_FILE);
        let mut lock = private_file().open(&lock_path).map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => return Err(unusable(cause)),
            Err(TryLockError::WouldBlock) => {
                let holder =
                    fs::read_to_string(lock_path).ok().and_then(|pid| pid.trim().parse().ok());
                return Err(StateError::Locked { path, holder });
            }
        }
        // The process ID only improves an error message, so a full disk must not stop the daemon
        // here.
        let _ = lock.set_len(0).and_then(|()| writeln!(lock, "{}", std::process::id()));
        Ok(Self { path, lock: Arc::new(Mutex::new(lock)) })
    }

    /// The folder's absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads the file `name`, such as `identity.json`. Returns `None` if it does not exist.
    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, StateError> {
        read(&self.path, name)
    }

    /// Replaces the file `name`, unless what is there is damaged or newer.
    pub fn save<T: Serialize>(&self, name: &str, state: &T) -> Result<(), StateError> {
        let _saving = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.load::<IgnoredAny>(name)?;
        let path = self.path.join(name);
        let draft = self.path.join(format!("{name}.new"));
        let write = || {
            let mut text = serde_json::to_vec_pretty(&Versioned { version: VERSION, state })?;
            text.push(b'\n');
            remove_if_present(&draft)?;
            let mut file = private_file().create_new(true).open(&draft)?;
            file.write_all(&text)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            self.sync()
        };
        write().map_err(|cause| {
            let _best_effort = fs::remove_file(&draft);
            StateError::Io { action: "write", path: path.clone(), cause }
        })
    }

    /// Removes the file `name`, if it is there.
    pub fn remove(&self, name: &str) -> Result<(), StateError> {
        let path = self.path.join(name);
        let removed = remove_if_present(&path).and_then(|()| self.sync());
        removed.map_err(|cause| StateError::Io { action: "remove", path, cause })
    }

    /// The error for a file that could be read, but whose content makes no sense.
    pub fn damaged(&self, name: &str, detail: impl ToString) -> StateError {
        StateError::Damaged { path: self.path.join(name), detail: detail.to_string() }
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

/// Reads like [`StateDir::load`], but takes no lock, so it works while a daemon uses the folder.
pub fn read<T: DeserializeOwned>(folder: &Path, name: &str) -> Result<Option<T>, StateError> {
    #[derive(Deserialize)]
    struct VersionOnly {
        version: u32,
    }

    let path = folder.join(name);
    let bytes = match fs::read(&path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Err(StateError::Io { action: "read", path, cause }),
    };
    // Report only the position, because serde's own message can quote the file, which can hold a
    // key.
    let damaged = |error: serde_json::Error| StateError::Damaged {
        path: path.clone(),
        detail: format!("at line {}, column {}", error.line(), error.column()),
    };
    let VersionOnly { version } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if version > VERSION {
        return Err(StateError::Newer { path, version });
    }
    Ok(Some(serde_json::from_slice::<Versioned<T>>(&bytes).map_err(damaged)?.state))
}

/// Opens for writing, without truncating, a file that only its owner can read.
pub(super) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(false).mode(0o600);
    options
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn files_come_back_and_only_their_owner_can_read_them() {
        let root = tempfile::tempdir().unwrap();
        let state = StateDir::open(&root.path().join("a/b"), Access::Private).unwrap();
        assert_eq!(state.load::<u32>("n.json").unwrap(), None);
        state.save("n.json", &1).unwrap();
        state.save("n.json", &2).unwrap();
        assert_eq!(state.load("n.json").unwrap(), Some(2));
        let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!((mode(state.path()), mode(&state.path().join("n.json"))), (0o700, 0o600));
        state.remove("n.json").unwrap();
        assert_eq!(state.load::<u32>("n.json").unwrap(), None);
    }

    #[test]
    fn a_second_daemon_is_told_who_has_the_folder() {
        let root = tempfile::tempdir().unwrap();
        let _first = StateDir::open(root.path(), Access::Private).unwrap();
        let message = StateDir::open(root.path(), Access::Private).unwrap_err().to_string();
        assert!(message.contains(&format!("(process {})", std::process::id())), "{message}");
    }

    #[test]
    fn a_damaged_or_newer_file_is_named_and_kept() {
        let root = tempfile::tempdir().unwrap();
        let state = StateDir::open(root.path(), Access::Private).unwrap();
        let path = root.path().join("n.json");
        for (text, expected) in [
            ("", "n.json is damaged"),
            (r#"{"version": 1, "sta"#, "n.json is damaged"),
            (r#"{"version": 2, "other": []}"#, "n.json has version 2"),
        ] {
            fs::write(&path, text).unwrap();
            assert!(state.load::<u32>("n.json").unwrap_err().to_string().contains(expected));
            assert!(state.save("n.json", &1).is_err());
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
        }
    }
}
