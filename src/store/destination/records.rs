//! What a peer remembers of the copy that it published under each name.
//!
//! A copy's record is *announced* in a second file before the copy takes its place, and counts from
//! the moment at which it has. So no crash leaves a published copy without a record.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use fdist_proto::{
    Alteration, ExtentSet, Failure, FailureKind, Hash, InstallStatus, Release, ReleaseKind,
    ReleaseName, ReportedCopy,
};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use serde::{Deserialize, Serialize};

use super::spare_state::SpareState;
use crate::store::document::{self, DocumentError};

/// No files have this stamp, so a copy whose record holds it is read at its next check.
const NO_STAMP: Hash = Hash([0; 32]);

/// The folder of the records. The caller lets one thread write at a time.
#[derive(Clone, Debug)]
pub struct Records(pub PathBuf);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub kind: ReleaseKind,
    pub hash: Hash,
    /// A hash of the files' metadata, which changes when they are written to. It counts only while
    /// the copy has no index.
    pub stamp: Hash,
    /// The last check found that the files are no longer this release.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub altered: bool,
    /// The stamp that the files had when they were found altered. While they keep it, they need
    /// not be read again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub altered_stamp: Option<Hash>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// The file or top folder that was published. It tells an altered copy from something that was
    /// put in the copy's place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root: Option<FileId>,
    /// How the on-delivery program last ended. It is `Lost` until the program has ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub install: Option<InstallStatus>,
    /// The hash of the attributes in the copy's index.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attributes: Option<Hash>,
    /// How an altered copy differs, if that is known and a delta may still draw on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alteration: Option<Alteration>,
    #[serde(default, skip_serializing_if = "ExtentSet::is_empty")]
    pub missing: ExtentSet,
    #[serde(default)]
    pub spare: SpareState,
}

/// Identifies a file, folder or link through renames and changes to its content. The device is no
/// part of it, because its number may change at a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileId {
    inode: u64,
    /// The seconds and nanoseconds of its creation, if the file system keeps them.
    born: Option<(i64, u32)>,
}

impl Records {
    /// The record of what was last published at `place`. A damaged record counts as none.
    pub fn read(&self, name: &ReleaseName, place: &Path) -> Result<Option<Record>, Failure> {
        // The announcement is read first, because it is removed only after the record is written.
        let announced = read(&self.announcement(name))?;
        let written = read(&document::path(&self.0, name))?;
        let Some(announced) = announced else { return Ok(written) };
        let root = FileId::of(place);
        let is_there = |record: &Record| root.is_some() && record.root == root;
        Ok(written.clone().filter(is_there).or(Some(announced).filter(is_there)).or(written))
    }

    /// Stores the record of a copy that is about to take its place.
    pub fn announce(&self, name: &ReleaseName, record: &Record) -> io::Result<()> {
        document::write(&self.announcement(name), record)
    }

    pub fn write(&self, name: &ReleaseName, record: &Record) -> io::Result<()> {
        document::write(&document::path(&self.0, name), record)?;
        let _ = fs::remove_file(self.announcement(name));
        Ok(())
    }

    /// Removes the record of a copy that has been replaced, but not the announcement of the new one.
    pub fn remove_replaced(&self, name: &ReleaseName) {
        let _ = fs::remove_file(document::path(&self.0, name));
    }

    pub fn remove(&self, name: &ReleaseName) -> io::Result<()> {
        for path in [self.announcement(name), document::path(&self.0, name)] {
            if path.exists() {
                fs::remove_file(&path).and_then(|()| document::sync_parent(&path))?;
            }
        }
        Ok(())
    }

    fn announcement(&self, name: &ReleaseName) -> PathBuf {
        document::path(&self.0, name).with_extension("next")
    }
}

impl Record {
    /// Whether [`Self::has_root`] can recognise the copy at all.
    pub fn knows_root(&self) -> bool {
        self.root.is_some_and(|root| root.born.is_some())
    }

    /// The record of a copy whose stamp is not known yet.
    pub fn new(release: &Release, root: Option<FileId>, install: Option<InstallStatus>) -> Self {
        let Release { kind, hash, size, .. } = *release;
        Self {
            kind,
            hash,
            stamp: NO_STAMP,
            altered: false,
            altered_stamp: None,
            size: Some(size),
            root,
            install,
            attributes: None,
            alteration: None,
            missing: ExtentSet::default(),
            spare: SpareState::Undecided,
        }
    }

    pub fn found_intact(&self, root: FileId, size: u64) -> Self {
        Self { altered: false, root: Some(root), size: Some(size), ..self.found_altered(None) }
    }

    /// The record of a copy of which it is not known how it differs.
    pub fn found_altered(&self, altered_stamp: Option<Hash>) -> Self {
        let (alteration, missing) = Default::default();
        Self { altered: true, altered_stamp, alteration, missing, ..*self }
    }

    /// What a delta may draw on, if anything.
    pub fn state(&self) -> Option<ReportedCopy> {
        let Self { hash, attributes, alteration, missing, .. } = self.clone();
        (!self.altered || alteration.is_some()).then_some(ReportedCopy {
            hash,
            attributes,
            alteration,
            missing,
        })
    }

    /// Whether `found` is certainly the file or folder that was published. The inode alone proves
    /// nothing, because a new folder often gets that of one which was just deleted.
    pub fn has_root(&self, found: FileId) -> bool {
        self.root == Some(found) && found.born.is_some()
    }
}

impl FileId {
    /// Identifies what lies at `path`, without following a link.
    pub fn of(path: &Path) -> Option<Self> {
        let inode = path.symlink_metadata().ok()?.ino();
        let born = statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::BTIME)
            .ok()
            .filter(|found| found.stx_mask & StatxFlags::BTIME.bits() != 0)
            .map(|found| (found.stx_btime.tv_sec, found.stx_btime.tv_nsec));
        Some(Self { inode, born })
    }
}

fn read(path: &Path) -> Result<Option<Record>, Failure> {
    match document::read(path) {
        Err(DocumentError::Damaged(..)) => Ok(None),
        other => other.map_err(|error| Failure::new(FailureKind::Disk, error)),
    }
}
