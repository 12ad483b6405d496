//! Moves out of the way what must not be deleted, and what cannot be.
//!
//! It gets a reserved name in the destination itself. A subfolder would not do, because moving a
//! folder to another parent takes the right to write in it, which the daemon lacks for root's.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use fdist_proto::{
    MAX_NAME_BYTES, MAX_SET_ASIDE_ITEMS, RESERVED_PREFIX, ReleaseName, SetAside, SetAsideReason,
};
use tracing::{info, warn};

use super::{remove::remove, rename};

/// Sets things aside in one destination. Clones share what is yet to be reported.
#[derive(Clone, Debug)]
pub struct SetAsideArea {
    dest: PathBuf,
    /// Its lock is also held while a name is chosen and taken.
    unreported: Arc<Mutex<Vec<SetAside>>>,
}

/// Everything that is set aside in `dest`, in the order of the paths.
pub fn find_set_aside(dest: &Path) -> io::Result<Vec<(PathBuf, SetAsideReason)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dest)? {
        let entry = entry?;
        let name = entry.file_name();
        let reasons = [SetAsideReason::NotPublishedByFdist, SetAsideReason::Undeletable];
        let is_for = |reason: &_| name.as_encoded_bytes().starts_with(prefix(*reason).as_bytes());
        found.extend(reasons.into_iter().find(is_for).map(|reason| (entry.path(), reason)));
    }
    found.sort_by(|(one, _), (other, _)| one.cmp(other));
    Ok(found)
}

impl SetAsideArea {
    pub fn new(dest: PathBuf) -> Self {
        Self { dest, unreported: Arc::default() }
    }

    pub fn dest(&self) -> &Path {
        &self.dest
    }

    /// Moves away what lies under `name`. Nothing in fdist ever deletes it.
    pub fn keep_foreign(&self, name: &ReleaseName) -> io::Result<()> {
        let from = self.dest.join(name.as_str());
        let to = self.put(&from, SetAsideReason::NotPublishedByFdist, &format!("-{name}"))?;
        warn!(?from, ?to, "moved aside what fdist did not publish; delete it if nobody needs it");
        Ok(())
    }

    /// Frees the name `path`. What lies there is deleted, and any part that cannot be is moved.
    pub fn discard(&self, path: &Path) -> io::Result<()> {
        let Err(error) = remove(path) else { return Ok(()) };
        let Ok(to) = self.put(path, SetAsideReason::Undeletable, "") else { return Err(error) };
        warn!(path = ?to, %error, "set aside what the daemon cannot delete; delete it as root");
        Ok(())
    }

    /// Tries again to delete what could not be deleted. What stays is reported once more, since the
    /// daemon may have stopped before any job could name it.
    pub fn retry_deletions(&self) {
        for (path, reason) in find_set_aside(&self.dest).unwrap_or_default() {
            match reason {
                SetAsideReason::NotPublishedByFdist => {}
                _ if remove(&path).is_ok() => info!(?path, "deleted what had been set aside"),
                _ => note(&mut self.unreported(), &path, reason),
            }
        }
    }

    /// The latest items that were set aside since the last call.
    pub fn take_unreported(&self) -> Vec<SetAside> {
        std::mem::take(&mut self.unreported())
    }

    fn put(&self, from: &Path, reason: SetAsideReason, suffix: &str) -> io::Result<PathBuf> {
        let mut unreported = self.unreported();
        let mut number = 0_u64;
        let to = loop {
            number += 1;
            let mut name = format!("{}{number}{suffix}", prefix(reason));
            name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
            if self.dest.join(&name).symlink_metadata().is_err() {
                break self.dest.join(name);
            }
        };
        rename::to_free_name(from, &to)?;
        note(&mut unreported, &to, reason);
        Ok(to)
    }

    fn unreported(&self) -> MutexGuard<'_, Vec<SetAside>> {
        self.unreported.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn note(unreported: &mut Vec<SetAside>, path: &Path, reason: SetAsideReason) {
    if unreported.len() == MAX_SET_ASIDE_ITEMS {
        unreported.remove(0);
    }
    unreported.push(SetAside::new(&path.to_string_lossy(), reason));
}

fn prefix(reason: SetAsideReason) -> String {
    match reason {
        SetAsideReason::NotPublishedByFdist => format!("{RESERVED_PREFIX}-kept-"),
        SetAsideReason::Undeletable => format!("{RESERVED_PREFIX}-undeletable-"),
    }
}
