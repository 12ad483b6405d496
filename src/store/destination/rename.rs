//! Durable renames within a destination, none of which can overwrite anything by accident.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
};

use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    io::Errno,
};

use crate::store::document::sync_parent;

/// Moves `from` to `to`, and fails if something lies there.
pub fn to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // Some file systems, such as NFS, do not know the flag.
        Err(Errno::INVAL | Errno::NOSYS) if to.symlink_metadata().is_ok() => {
            return Err(ErrorKind::AlreadyExists.into());
        }
        Err(Errno::INVAL | Errno::NOSYS) => fs::rename(from, to)?,
        renamed => renamed?,
    }
    sync_parent(to)
}

/// Puts `from` in the place of `to` in one step. If either is a folder, the old one is left at `from`.
pub fn replace(from: &Path, to: &Path) -> io::Result<()> {
    if to.symlink_metadata().is_ok_and(|old| old.is_dir() || from.is_dir()) {
        renameat_with(CWD, from, CWD, to, RenameFlags::EXCHANGE).map_err(|error| match error {
            Errno::INVAL | Errno::NOSYS => io::Error::other(
                "its file system cannot swap folders in one step, as ext4, XFS and Btrfs can",
            ),
            other => other.into(),
        })?;
    } else {
        fs::rename(from, to)?;
    }
    sync_parent(to)
}
