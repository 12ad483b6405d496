//! A peer's destination folder: what it holds, and how a release gets there.
//!
//! A release is built under a reserved name beside its place, checked, synced and then swapped in
//! with one system call. So `DEST/NAME` is always one whole release, whenever the daemon dies. The
//! files that an update leaves unchanged are hard links, which both trees share.
//!
//! A record per name remembers which release was published, and an index what that consists of.
//! While a file's metadata stays the same, it need not be read. Only what a record proves to be
//! fdist's own is ever deleted; anything else is set aside. Methods block unless they say otherwise.

mod assembly;
mod base;
mod builder;
mod check;
mod compare;
mod findings;
mod index;
mod installs;
mod list;
mod lock;
mod new_file;
mod proof;
mod publish;
mod records;
mod remove;
mod rename;
mod set_aside;
mod spare;
mod spare_state;
mod staging;
mod trash;
mod unpacked;

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use fdist_proto::{
    Failure, FailureKind, Hash, InstallStatus, Payload, Release, ReleaseName, SetAside,
};

use self::{
    index::Indexes,
    lock::Lock,
    publish::Publisher,
    records::{FileId, Record, Records},
    set_aside::SetAsideArea,
    spare::Reserved,
    staging::Staging,
};
pub use self::{list::ListError, publish::Built, set_aside::find_set_aside};
use super::{
    document::{is_full_disk, remedy},
    files::await_clock_tick,
    folders,
    signature::TrustedKeys,
};

#[derive(Clone, Debug)]
pub struct Destination {
    dest: PathBuf,
    records: Records,
    indexes: Indexes,
    set_aside: SetAsideArea,
    /// If there are any, a release's attributes count only if one of them has signed its digest.
    keys: Option<Arc<TrustedKeys>>,
    /// Whether an on-delivery program runs after each publish.
    has_program: bool,
    /// The installs that are running, and those whose result could not be written.
    unrecorded_installs: Arc<Mutex<BTreeMap<ReleaseName, InstallStatus>>>,
    /// Lets one operation run at a time, since they share the staging name and each may use all
    /// the memory that the daemon allows itself.
    lock: Arc<Lock>,
}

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
        let indexes = Indexes::open(records.0.join("indexes"))
            .map_err(|error| DestinationError(records.0.clone(), error))?;
        let set_aside = SetAsideArea::new(dest.clone());
        set_aside.retry_deletions();
        // A read-only destination is reported to the job that meets it.
        drop((Staging::clear(&set_aside), Staging::clear_streaming(&set_aside)));
        let (keys, has_program, unrecorded_installs, lock) = Default::default();
        Ok(Self { dest, records, indexes, set_aside, keys, has_program, unrecorded_installs, lock })
    }

    /// Says which keys must have signed a digest for its attributes to count.
    pub fn with_keys(self, keys: Option<Arc<TrustedKeys>>) -> Self {
        Self { keys, ..self }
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
        let _guard = self.lock.take();
        let held = self.intact(&offered.name)?;
        let lacks_mode = |held: &Record| held.hash == offered.hash && held.kind != offered.kind;
        Ok(held.filter(|held| !lacks_mode(held)).map(|held| held.hash))
    }

    /// Fails if nothing can be written to the destination.
    pub fn check_writable(&self) -> Result<(), Failure> {
        let _guard = self.lock.take();
        let probe = || Staging::clear(&self.set_aside).and_then(Staging::probe);
        let probed = match probe() {
            Err(error) if is_full_disk(&error) && self.delete_spares_and_trash() => probe(),
            probed => probed,
        };
        Ok(probed.map_err(self.cannot_write())?)
    }

    /// Builds `release` from its payload and puts it in place, or leaves the earlier one whole.
    /// Succeeds at once if the release is in place already. It starts from what
    /// [`Self::unpack_streaming`] has `built`, if anything.
    ///
    /// The caller has checked the bytes at `payload_path` against `payload.root`. A plain payload
    /// is moved if it can be; open descriptors go on reading the same bytes.
    pub fn publish(
        &self,
        release: &Release,
        payload: &Payload,
        payload_path: &Path,
        built: Option<Built>,
    ) -> Result<(), Failure> {
        let _guard = self.lock.take();
        Publisher::new(self, release).publish(built, payload, payload_path)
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
        let (publisher, guard) = (Publisher::new(self, release), self.lock.take());
        if publisher.check_mode().is_err() || self.is_in_place(release).ok()? {
            return None;
        }
        let base = publisher.base(base).ok()?;
        drop(guard);
        publisher.build(base, pack, Staging::clear_streaming(&self.set_aside).ok()?).ok()
    }

    /// Removes, in one step, what fdist published under `name`. Anything else there stays, and it is
    /// an error if the two cannot be told apart. Returns whether there was a copy to remove.
    pub fn withdraw(&self, name: &ReleaseName) -> Result<bool, Failure> {
        let _guard = self.lock.take();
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
        let Reserved { spare, trash } = Reserved::of(&self.dest, name);
        [spare, trash].iter().for_each(|path| self.discard_or_warn(path));
        self.indexes.remove_all_but(name, None);
        self.unrecorded_installs().remove(name);
        self.records.remove(name).map_err(|error| self.cannot_record(error))?;
        Ok(removed.is_some())
    }

    /// What has been set aside since the last call.
    pub fn take_set_aside(&self) -> Vec<SetAside> {
        self.set_aside.take_unreported()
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

    fn cannot_write(&self) -> impl Fn(io::Error) -> DestinationError {
        |error| DestinationError(self.dest.clone(), error)
    }

    fn cannot_record(&self, error: io::Error) -> DestinationError {
        DestinationError(self.records.0.clone(), error)
    }
}

impl From<DestinationError> for Failure {
    fn from(error: DestinationError) -> Self {
        Self::new(FailureKind::Disk, error)
    }
}
