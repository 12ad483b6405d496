//! A peer's destination folder: what it holds, and how a release gets there.
//!
//! A release is built under a reserved name beside its place, checked, synced and then swapped in
//! with one system call. So `DEST/NAME` is always one whole release, whenever the daemon dies.
//!
//! A record per name remembers which release was published and its *stamp*, a hash of its files'
//! metadata. While the stamp stays the same, nothing needs to be read. Only what a record proves to
//! be fdist's own is ever deleted; anything else is set aside. Methods block unless they say otherwise.

mod builder;
mod check;
mod installs;
mod list;
mod records;
mod remove;
mod rename;
mod set_aside;
mod staging;

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use fdist_proto::{
    Encoding, Failure, FailureKind, Hash, InstallStatus, PERMISSION_BITS, Payload, Release,
    ReleaseKind, ReleaseName, SetAside,
};

pub use self::set_aside::find_set_aside;
use self::{
    records::{FileId, NO_STAMP, Record, Records},
    set_aside::SetAsideArea,
    staging::Staging,
};
use super::{
    document::remedy,
    files::{ScannedRelease, await_clock_tick},
    folders,
    pack::UnpackError,
};

#[derive(Clone, Debug)]
pub struct Destination {
    dest: PathBuf,
    records: Records,
    set_aside: SetAsideArea,
    /// Whether an on-delivery program runs after each publish.
    has_program: bool,
    /// The installs that are running, and those whose result could not be written.
    unrecorded_installs: Arc<Mutex<BTreeMap<ReleaseName, InstallStatus>>>,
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

impl Destination {
    /// Creates both folders if need be. Clears away what a crash left in `dest`, and what could not
    /// be deleted before.
    pub fn open(dest: &Path, records_dir: &Path) -> Result<Self, DestinationError> {
        let absolute = |dir: &Path, created: io::Result<()>| {
            (created.and_then(|()| std::path::absolute(dir)))
                .map_err(|error| DestinationError(dir.into(), error))
        };
        let dest = absolute(dest, folders::create(dest, folders::READABLE))?;
        let records = Records(absolute(records_dir, fs::create_dir_all(records_dir))?);
        let set_aside = SetAsideArea::new(dest.clone());
        set_aside.retry_deletions();
        // A read-only destination is reported to the job that meets it.
        drop((Staging::clear(&set_aside), Staging::clear_streaming(&set_aside)));
        let (unrecorded_installs, lock) = Default::default();
        Ok(Self { dest, records, set_aside, has_program: false, unrecorded_installs, lock })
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
        Ok(Staging::clear(&self.set_aside).and_then(Staging::probe).map_err(self.cannot_write())?)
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
        if self.is_in_place(release)? {
            self.record_in_place(release);
            return Ok(());
        }
        let staging = Staging::clear(&self.set_aside).map_err(self.cannot_write())?;
        let mut linked = false;
        match (release.kind, payload.encoding) {
            (ReleaseKind::File { mode }, _) if mode > PERMISSION_BITS => {
                return Err(bad_payload("its mode has more than permission bits"));
            }
            (ReleaseKind::File { mode }, Encoding::Plain)
                if (payload.root, payload.size) == (release.hash, release.size) =>
            {
                linked = staging.adopt(payload_path, mode).map_err(self.cannot_write())?;
            }
            (_, Encoding::Plain) => return Err(bad_payload("it is another file")),
            (_, Encoding::Pack { base }) => self.unpack(release, base, payload_path, &staging)?,
        }
        let record = self.put_in_place(release, &staging)?;
        if linked {
            // The spool's hard link is removed now, since removing it later would change the stamp.
            let _ = fs::remove_file(payload_path);
        }
        self.record_published(&release.name, record);
        Ok(())
    }

    /// Builds `release` from a pack that may be slow to come, and holds up no other operation.
    /// Builds nothing if the release is in place already.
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
        if self.is_in_place(release).ok()? {
            return None;
        }
        let files = self.base_files(&release.name, base).ok()?;
        drop(guard);
        let staging = Staging::clear_streaming(&self.set_aside).ok()?;
        builder::build(pack, release, base, files.as_ref(), staging.path()).ok()?;
        Some(Built(staging))
    }

    /// Puts what [`Self::unpack_streaming`] made of `release` in place.
    pub fn publish_built(&self, release: &Release, Built(staging): Built) -> Result<(), Failure> {
        let _guard = self.lock();
        if self.is_in_place(release)? {
            self.record_in_place(release);
        } else {
            let record = self.put_in_place(release, &staging)?;
            self.record_published(&release.name, record);
        }
        Ok(())
    }

    /// Removes, in one step, what fdist published under `name`. Anything else there stays, and it is
    /// an error if the two cannot be told apart. Returns whether there was a copy to remove.
    pub fn withdraw(&self, name: &ReleaseName) -> Result<bool, Failure> {
        let _guard = self.lock();
        let (place, mut removed) = (self.path(name), None);
        if let Err(error) = place.symlink_metadata()
            && !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        {
            // A copy that cannot be seen may still be there.
            return Err(self.cannot_write()(error).into());
        }
        if let Some(own) = self.own_copy(name)? {
            let staging = Staging::clear(&self.set_aside).map_err(self.cannot_write())?;
            if FileId::of(&place) == Some(own) {
                rename::to_free_name(&place, staging.path()).map_err(self.cannot_write())?;
                removed = Some(staging);
            }
        } else if place.symlink_metadata().is_ok()
            && self.record(name)?.is_some_and(|it| !it.knows_root())
        {
            let detail = format!(
                "{place:?} is no longer the release, and may be someone's own; delete it by hand if it is not"
            );
            return Err(Failure::new(FailureKind::Disk, detail));
        }
        self.unrecorded_installs().remove(name);
        self.records.remove(name).map_err(|error| self.cannot_record(error))?;
        Ok(removed.is_some())
    }

    /// What has been set aside since the last call.
    pub fn take_set_aside(&self) -> Vec<SetAside> {
        self.set_aside.take_unreported()
    }

    /// Moves what is staged to the release's place, and returns the record that it must get.
    fn put_in_place(&self, release: &Release, staging: &Staging) -> Result<Record, Failure> {
        let (name, place) = (&release.name, self.path(&release.name));
        let own = self.own_copy(name)?;
        let record = self.new_record(release, staging.path());
        // Without the announcement, a crash costs a transfer and a copy that is kept needlessly.
        let _ = self.records.announce(name, &record);
        let moved = match FileId::of(&place) {
            None => rename::to_free_name(staging.path(), &place),
            found if found == own => rename::replace(staging.path(), &place),
            Some(_) => {
                self.set_aside.keep_foreign(name).map_err(|error| {
                    let detail = format!(
                        "fdist did not publish {place:?}, and cannot move it aside: {error}; \
                         move it away, and push again"
                    );
                    Failure::new(FailureKind::Disk, detail)
                })?;
                rename::to_free_name(staging.path(), &place)
            }
        };
        moved.map_err(self.cannot_write())?;
        Ok(record)
    }

    fn new_record(&self, release: &Release, copy: &Path) -> Record {
        Record::new(release, FileId::of(copy), self.has_program.then_some(InstallStatus::Lost))
    }

    fn record_in_place(&self, release: &Release) {
        self.record_published(&release.name, self.new_record(release, &self.path(&release.name)));
    }

    /// A failure here is only logged, since the release is in place with or without its record.
    fn record_published(&self, name: &ReleaseName, mut record: Record) {
        self.expect_install(name);
        match ScannedRelease::scan(&self.path(name)) {
            Ok(files) => record.stamp = files.stamp,
            Err(error) => tracing::warn!(%error, "the next release of this name will come whole"),
        }
        let is_replaced = |old: Record| (old.kind, old.hash) != (record.kind, record.hash);
        if !self.write_record(name, &record)
            && self.record(name).is_ok_and(|old| old.is_some_and(is_replaced))
        {
            // The old record would make `list` name a release that is gone.
            self.records.remove_replaced(name);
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
                // The base is corrupt although its stamp is unchanged, so it must be read again.
                if let Ok(Some(record)) = self.record(&release.name) {
                    let corrupt = Record { stamp: NO_STAMP, altered: true, ..record };
                    self.write_record(&release.name, &corrupt);
                }
                self.base_altered(&release.name)
            }
            error => bad_payload(error),
        })
    }

    fn record(&self, name: &ReleaseName) -> Result<Option<Record>, Failure> {
        self.records.read(name, &self.path(name))
    }

    /// Returns whether the record was written.
    fn write_record(&self, name: &ReleaseName, record: &Record) -> bool {
        if let Err(error) = self.records.write(name, record) {
            let error = self.cannot_record(error);
            tracing::warn!(%error, release = ?name.as_str(), "this release's record is out of date");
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

    fn cannot_record(&self, error: io::Error) -> DestinationError {
        DestinationError(self.records.0.clone(), error)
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

fn bad_payload(reason: impl std::fmt::Display) -> Failure {
    Failure::new(FailureKind::BadPayload, format!("the payload was refused: {reason}"))
}
