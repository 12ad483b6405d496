//! The errors of a spool's disk, worded for an administrator.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::model::units::Bytes;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskError {
    #[error("the disk is full: {path} needs {} more than is free; make room on it", Bytes(*missing))]
    TooSmall { path: PathBuf, missing: u64 },
    #[error("the disk is full: cannot write {path}; make room on it")]
    Full { path: PathBuf },
    #[error("the disk is read-only: cannot write {path}; check it, and mount it for writing")]
    ReadOnly { path: PathBuf },
    #[error("{path} has format {version}, from a newer fdist; upgrade fdist, or delete the file")]
    Newer { path: PathBuf, version: u64 },
    #[error("cannot use {path}: {cause}; check the disk and the folder's permissions")]
    Other { path: PathBuf, cause: String },
}

impl DiskError {
    pub(super) fn at(path: &Path, error: io::Error) -> Self {
        let path = path.to_owned();
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full { path },
            io::ErrorKind::ReadOnlyFilesystem => Self::ReadOnly { path },
            _ => Self::Other { path, cause: error.to_string() },
        }
    }
}

/// Names the file that an I/O error is about.
pub(super) trait At<T> {
    fn at(self, path: &Path) -> Result<T, DiskError>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T, DiskError> {
        self.map_err(|error| DiskError::at(path, error.into()))
    }
}
