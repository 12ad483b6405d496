//! Creates a spool's files, and reserves disk space for them.

use std::{
    fs::File,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
};

use rustix::{
    fs::{FallocateFlags, fallocate, fstatvfs},
    io::Errno,
};

use super::{DiskError, error::At};

/// Opens or creates a file that only its owner can read.
pub(super) fn open_private(path: &Path) -> Result<File, DiskError> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path).at(path)
}

/// Gives `file` its final length, and allocates its blocks if the file system can.
pub(super) fn reserve(file: &File, path: &Path, length: u64) -> Result<(), DiskError> {
    // Check the free space first, because a failed `fallocate` keeps the blocks that it got and
    // leaves the disk full.
    let disk = fstatvfs(file).at(path)?;
    let owned = file.metadata().at(path)?.blocks().saturating_mul(512);
    let room = disk.f_bavail.saturating_mul(disk.f_frsize).saturating_add(owned);
    if disk.f_blocks > 0 && length > room {
        return Err(DiskError::TooSmall { path: path.to_owned(), missing: length - room });
    }
    file.set_len(length).at(path)?;
    match fallocate(file, FallocateFlags::empty(), 0, length) {
        Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::INTR) => Ok(()),
        allocated => allocated.at(path),
    }
}
