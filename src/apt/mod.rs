//! Debian's package manager, through its own programs. Everything here blocks.
//!
//! A peer reads its [`System`]. The coordinator's [`Upstream`] fetches indexes, resolves each
//! inventory, and builds partial mirrors. [`install`] upgrades a system from such a mirror. Both sides
//! resolve with the same code, and only apt checks signatures.

mod assess;
mod cache;
mod command;
mod first_seen;
mod index;
pub mod install;
pub mod inventory;
mod keys;
mod lists;
mod pins;
mod repository;
mod solver;
mod sources;
mod stanzas;
mod system;
mod upstream;

#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use serde::{Serialize, de::DeserializeOwned};

pub use self::{sources::check_sources, system::System, upstream::Upstream};

/// A cause and the next step, in words for the administrator.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct AptError(pub String);

/// Names the path at which an operation has failed.
fn at(path: &Path) -> impl Fn(io::Error) -> AptError {
    move |error| {
        let remedy = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "free some space",
            _ => "check that path, its owner and its disk",
        };
        AptError(format!("cannot use {}: {error}; {remedy}", path.display()))
    }
}

/// Replaces a file in one step, and syncs it.
fn replace(path: &Path, bytes: &[u8]) -> Result<(), AptError> {
    let folder = path.parent().unwrap_or(path);
    let write = || {
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(bytes).and_then(|()| draft.as_file().sync_all())?;
        draft.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(at(path))
}

fn write_json(path: &Path, value: &impl Serialize) -> Result<(), AptError> {
    replace(path, &serde_json::to_vec(value).map_err(|error| at(path)(error.into()))?)
}

/// Reads a file that can be made anew, so a damaged one counts as missing.
fn read_json<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

/// Deletes the entries of a folder whose names `is_wanted` does not accept, as far as it can.
fn sweep(folder: &Path, is_wanted: impl Fn(&str) -> bool) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if !is_wanted(&entry.file_name().to_string_lossy()) {
            drop(fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path())));
        }
    }
}
