//! A peer's destination folder: what it holds, and how a release gets there.
//!
//! A release is built under a reserved name beside its place, checked, synced and then swapped in
//! with one system call. So `DEST/NAME` is always one whole release, whenever the daemon dies.
//!
//! A record per name remembers which release was published and its *stamp*, a hash of its files'
//! metadata. While the stamp stays the same, nothing needs to be read. Losing a record costs one
//! full transfer. Every method blocks.

mod builder;
mod list;
mod staging;

#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use fdist_proto::{
    Encoding, Failure, FailureKind, Hash, PERMISSION_BITS, Payload, Release, ReleaseKind,
    ReleaseName,
};
use serde::{Deserialize, Serialize};

use self::staging::Staging;
use super::{
    document::{self, DocumentError, remedy},
    files::{ScannedRelease, Unreadable, await_clock_tick},
    pack::UnpackError,
};

#[derive(Clone, Debug)]
pub struct Destination {
    dest: PathBuf,
    records: PathBuf,
    /// Lets one operation run at a time, since they share the staging name and each may use all
    /// the memory that the daemon allows itself.
    lock: Arc<Mutex<()>>,
}

/// A release that is whole, checked and synced, but not in its place. Dropping it removes it.
pub struct Built(Staging);

/// The destination folder, or the folder of the records, cannot be written.
#[derive(Debug, thiserror::Error)]
#[error("cannot write in {0:?}: {1}; {remedy}", remedy = remedy(.1))]
pub struct DestinationError(PathBuf, io::Error);

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Record {
    kind: ReleaseKind,
    hash: Hash,
    /// A hash of the files' metadata, which changes when they are written to.
    stamp: Hash,
    /// The last check found that the files are no longer this release.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    altered: bool,
}

impl Destination {
    /// Creates both folders if need be, and clears away what a crash left in `dest`.
    pub fn open(dest: &Path, records_dir: &Path) -> Result<Self, DestinationError> {
        let create = |dir: &Path| {
            (fs::create_dir_all(dir).and_then(|()| std::path::absolute(dir)))
                .map_err(|error| DestinationError(dir.into(), error))
        };
        let destination =
            Self { dest: create(dest)?, records: create(records_dir)?, lock: Arc::default() };
        // A read-only destination is reported to the job that meets it.
        drop((Staging::clear(&destination.dest), Staging::clear_streaming(&destination.dest)));
        Ok(destination)
    }

    /// Where the release of this name is published. The path is absolute.
    pub fn path(&self, name: &ReleaseName) -> PathBuf {
        self.dest.join(name.as_str())
    }

    /// The hash of the release published under `offered`'s name, if it is still intact.
    ///
    /// It equals `offered.hash` only if nothing is left to do: a file's hash does not cover its
    /// mode, so the same bytes with another mode count as nothing.
    pub fn holding(&self, offered: &Release) -> Result<Option<Hash>, Failure> {
        let _guard = self.lock();
        let held = self.intact(&offered.name)?.map(|(record, _)| record);
        let lacks_mode = |held: &Record| held.hash == offered.hash && held.kind != offered.kind;
        Ok(held.filter(|held| !lacks_mode(held)).map(|held| held.hash))
    }

    /// Fails if nothing can be written to the destination.
    pub fn check_writable(&self) -> Result<(), Failure> {
        let _guard = self.lock();
        Ok(Staging::clear(&self.dest).and_then(Staging::probe).map_err(self.cannot_write())?)
    }

    /// Builds `release` from its payload and puts it in place, or leaves the earlier one whole.
    /// Succeeds at once if the release is in place already.
    ///
    /// The caller has checked the bytes at `payload_path` against `payload.root`, and synced them.
    /// A plain payload is moved if it can be; open descriptors go on reading the same bytes.
    pub fn publish(
        &self,
        release: &Release,
        payload: &Payload,
        payload_path: &Path,
    ) -> Result<(), Failure> {
        let _guard = self.lock();
        let mut moved = false;
        if !self.is_in_place(release)? {
            let staging = Staging::clear(&self.dest).map_err(self.cannot_write())?;
            match (release.kind, payload.encoding) {
                (ReleaseKind::File { mode }, _) if mode > PERMISSION_BITS => {
                    return Err(bad_payload("its mode has more than permission bits"));
                }
                (ReleaseKind::File { mode }, Encoding::Plain)
                    if (payload.root, payload.size) == (release.hash, release.size) =>
                {
                    moved = staging.adopt(payload_path, mode).map_err(self.cannot_write())?;
                }
                (_, Encoding::Plain) => return Err(bad_payload("it is another file")),
                (_, Encoding::Pack { base }) => {
                    self.unpack(release, base, payload_path, &staging)?
                }
            }
            staging.swap_in(&self.path(&release.name)).map_err(self.cannot_write())?;
        }
        if moved {
            // The spool's hard link is removed now, since removing it later would change the stamp.
            let _ = fs::remove_file(payload_path);
        }
        self.record_published(release);
        Ok(())
    }

    /// Builds `release` from a pack that may be slow to come, and holds up no other operation.
    ///
    /// The caller runs one at a time, and only after the last [`Built`] is gone. It learns the
    /// cause of a failure from [`Self::publish`].
    pub fn unpack_streaming(
        &self,
        release: &Release,
        base: Option<Hash>,
        pack: impl Read,
    ) -> Option<Built> {
        if matches!(release.kind, ReleaseKind::File { mode } if mode > PERMISSION_BITS) {
            return None;
        }
        let guard = self.lock();
        let files = self.base_files(&release.name, base).ok()?;
        drop(guard);
        let staging = Staging::clear_streaming(&self.dest).ok()?;
        builder::build(pack, release, base, files.as_ref(), staging.path()).ok()?;
        Some(Built(staging))
    }

    /// Puts what [`Self::unpack_streaming`] made of `release` in place.
    pub fn publish_built(&self, release: &Release, Built(staging): Built) -> Result<(), Failure> {
        let _guard = self.lock();
        staging.swap_in(&self.path(&release.name)).map_err(self.cannot_write())?;
        self.record_published(release);
        Ok(())
    }

    /// A failure here is only logged, since the release is in place with or without its record.
    fn record_published(&self, release: &Release) {
        let recorded = match ScannedRelease::scan(&self.path(&release.name)) {
            Ok(files) => self.write_record(&release.name, release.hash, &files),
            Err(error) => {
                tracing::warn!(%error, "the next release of this name will come whole");
                false
            }
        };
        if !recorded {
            // The old record would make `list` name a release that has been replaced.
            let _ = fs::remove_file(document::path(&self.records, &release.name));
        }
    }

    fn base_files(
        &self,
        name: &ReleaseName,
        base: Option<Hash>,
    ) -> Result<Option<ScannedRelease>, Failure> {
        let Some(base) = base else { return Ok(None) };
        match self.intact(name)? {
            Some((record, files)) if record.hash == base => Ok(Some(files)),
            _ => Err(self.base_altered(name)),
        }
    }

    fn unpack(
        &self,
        release: &Release,
        base: Option<Hash>,
        pack: &Path,
        staging: &Staging,
    ) -> Result<(), Failure> {
        let files = self.base_files(&release.name, base)?;
        let built = File::open(pack)
            .map_err(UnpackError::Disk)
            .and_then(|pack| builder::build(pack, release, base, files.as_ref(), staging.path()));
        built.map_err(|error| match error {
            UnpackError::Disk(error) => self.cannot_write()(error).into(),
            UnpackError::Base(_) | UnpackError::Mismatch if base.is_some() => {
                // The base is corrupt although its stamp is unchanged, so its record is wrong.
                let _ = fs::remove_file(document::path(&self.records, &release.name));
                self.base_altered(&release.name)
            }
            error => bad_payload(error),
        })
    }

    /// The record of `name` and its files, if they still are the recorded release.
    fn intact(&self, name: &ReleaseName) -> Result<Option<(Record, ScannedRelease)>, Failure> {
        let Some(record) = self.record(name)? else { return Ok(None) };
        let is_intact = |files: &ScannedRelease| {
            files.kind() == record.kind
                && (files.stamp == record.stamp || has_hash(files, record.hash))
        };
        let Some(files) = self.scan(name).filter(is_intact) else {
            if !record.altered {
                // The mark only keeps the name out of `list`, so a failure to write it is harmless.
                let marked = Record { altered: true, ..record };
                let _ = document::write(&document::path(&self.records, name), &marked);
            }
            return Ok(None);
        };
        if files.stamp != record.stamp || record.altered {
            self.write_record(name, record.hash, &files);
        }
        Ok(Some((record, files)))
    }

    /// Whether the release is published already, even if a crash kept its record from being written.
    fn is_in_place(&self, release: &Release) -> Result<bool, Failure> {
        let record = self.record(&release.name)?;
        Ok(self.scan(&release.name).is_some_and(|files| {
            (files.kind(), files.size()) == (release.kind, release.size)
                && match record {
                    Some(record) if record.stamp == files.stamp => record.hash == release.hash,
                    _ => has_hash(&files, release.hash),
                }
        }))
    }

    /// What lies under `name`, if it could be a release.
    fn scan(&self, name: &ReleaseName) -> Option<ScannedRelease> {
        let path = Some(self.path(name)).filter(|path| !path.is_symlink())?;
        ScannedRelease::scan(&path).ok().filter(|files| files.omissions.is_empty())
    }

    fn record(&self, name: &ReleaseName) -> Result<Option<Record>, Failure> {
        match document::read(&document::path(&self.records, name)) {
            Err(DocumentError::Damaged(..)) => Ok(None),
            other => other.map_err(|error| Failure::new(FailureKind::Disk, error)),
        }
    }

    /// Returns whether the record was written.
    fn write_record(&self, name: &ReleaseName, hash: Hash, files: &ScannedRelease) -> bool {
        let record = Record { kind: files.kind(), hash, stamp: files.stamp, altered: false };
        if let Err(error) = document::write(&document::path(&self.records, name), &record) {
            let error = DestinationError(self.records.clone(), error);
            tracing::warn!(%error, "the next release of this name will come whole");
            return false;
        }
        await_clock_tick();
        true
    }

    fn base_altered(&self, name: &ReleaseName) -> Failure {
        let detail = format!("{:?} was altered, so it needs the whole release", self.path(name));
        Failure::new(FailureKind::BaseAltered, detail)
    }

    fn cannot_write(&self) -> impl Fn(io::Error) -> DestinationError {
        |error| DestinationError(self.dest.clone(), error)
    }

    fn lock(&self) -> MutexGuard<'_, ()> {
        self.lock.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl From<DestinationError> for Failure {
    fn from(error: DestinationError) -> Self {
        Self::new(FailureKind::Disk, error)
    }
}

fn has_hash(files: &ScannedRelease, hash: Hash) -> bool {
    files.read(|_| Ok::<_, Unreadable>(())).is_ok_and(|content| files.release_hash(content) == hash)
}

fn bad_payload(reason: impl std::fmt::Display) -> Failure {
    Failure::new(FailureKind::BadPayload, format!("the payload was refused: {reason}"))
}
