//! The peer's work on its disk: spools, the destination folder and the journal.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::SystemTime};

use fdist_proto::{
    CopyReport, Failure, FailureKind, Hash, InstallStatus, JobId, Payload, Release, ReleaseKind,
    ReleaseList, ReleaseName, SetAside,
};
use tokio::sync::{Mutex, MutexGuard, OwnedMutexGuard, watch};
use tracing::{info, warn};

use super::streaming_unpack::StreamingUnpack;
use crate::{
    config::PeerConfig,
    host::memory,
    peer::Journal,
    runtime::{RunError, task::blocking},
    store::{
        Destination,
        destination::ListError,
        signature::TrustedKeys,
        spool::{DiskError, Spool},
        state::StateDir,
    },
};

pub const JOURNAL_FILE: &str = "journal.json";

/// A release list. No publish or install is recorded until this is dropped.
pub struct LockedList {
    pub list: ReleaseList,
    /// One for each name in the list.
    pub reports: Vec<CopyReport>,
    /// Tells of whatever has changed since the list was read.
    pub changes: watch::Receiver<()>,
    _guard: OwnedMutexGuard<()>,
}

/// Clones share the same folders and locks.
#[derive(Clone)]
pub struct Disk {
    destination: Destination,
    keys: Option<Arc<TrustedKeys>>,
    /// Whether the peer installs updates of its operating system.
    takes_mirrors: bool,
    spools: PathBuf,
    /// Held while a spool is opened or removed, so that this happens in the order of the calls.
    spool_lock: Arc<Mutex<()>>,
    /// Held while a release is installed, so that no other takes its place meanwhile.
    install_lock: Arc<Mutex<()>>,
    /// Held by the one release that is being unpacked while it arrives.
    unpack_lock: Arc<Mutex<()>>,
    /// Held while the records of the published releases may change, and while they are listed.
    records_lock: Arc<Mutex<()>>,
    /// Signals that the list of the published releases may have changed.
    changes: watch::Sender<()>,
}

impl Disk {
    /// Opens the destination, and removes the spools of jobs that the journal does not know.
    pub fn open(
        state: &StateDir,
        config: &PeerConfig,
        journal: &Journal,
    ) -> Result<Self, RunError> {
        let keys = config.trusted_keys.as_deref().map(TrustedKeys::load).transpose()?.map(Arc::new);
        let destination = Destination::open(&config.dest, &state.path().join("published"))?
            .with_installs(config.on_delivery.is_some())
            .with_keys(keys.clone());
        let spools = state.path().join("spool");
        let known: BTreeSet<PathBuf> =
            journal.jobs().map(|job| spools.join(job.to_string())).collect();
        let found = std::fs::read_dir(&spools).into_iter().flatten().flatten();
        for path in found.map(|entry| entry.path()).filter(|path| !known.contains(path)) {
            remove(&path);
        }
        let (spool_lock, install_lock, unpack_lock, records_lock, changes) = Default::default();
        Ok(Self {
            destination,
            keys,
            takes_mirrors: config.os_updates.installs(),
            spools,
            spool_lock,
            install_lock,
            unpack_lock,
            records_lock,
            changes,
        })
    }

    /// The path of a published release. Nothing is published until the guard is dropped.
    pub async fn lock_for_install(&self, name: &ReleaseName) -> (PathBuf, MutexGuard<'_, ()>) {
        (self.destination.path(name), self.install_lock.lock().await)
    }

    /// Lists the install as running, before any account says that it is.
    pub fn expect_install(&self, name: &ReleaseName) {
        self.destination.expect_install(name);
        self.changes.send_replace(());
    }

    /// Once this has returned, no list gives an earlier status.
    pub async fn record_install(self, name: ReleaseName, status: InstallStatus) {
        self.change_records(move |disk| disk.destination.record_install(&name, status)).await
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// The published releases, or `None` if they cannot be listed.
    /// This waits for a publish that is under way.
    pub async fn list(self) -> Option<LockedList> {
        let _guard = self.records_lock.clone().lock_owned().await;
        let changes = self.changes();
        let read = move || {
            let list = self.destination.list()?;
            let names = list.clone().into_releases().into_keys();
            Ok::<_, ListError>((list, names.map(|name| self.destination.report(&name)).collect()))
        };
        match blocking(read).await {
            Ok((list, reports)) => Some(LockedList { list, reports, changes, _guard }),
            Err(error) => {
                warn!("the coordinator is not told which releases this peer holds: {error}");
                None
            }
        }
    }

    pub async fn inspect(self, release: Release) -> Result<Option<Hash>, Failure> {
        self.change_records(move |disk| {
            let held = disk.destination.holding(&release)?;
            if held != Some(release.hash) {
                disk.check_acceptable(&release)?;
            }
            Ok(held)
        })
        .await
    }

    /// What the last check found under this name.
    pub async fn report(self, name: ReleaseName) -> CopyReport {
        blocking(move || self.destination.report(&name)).await
    }

    /// Makes the indexes that are missing, for as long as `go_on` allows.
    pub async fn index(self, go_on: impl Fn() -> bool + Send + 'static) -> bool {
        self.for_each_copy(go_on, |destination, name, go_on| destination.index(name, go_on)).await
    }

    /// Deletes what is no longer needed and prepares the next update, for as long as `go_on` allows
    /// and nothing else needs the destination. It says whether it got through.
    pub async fn tidy(self, go_on: impl Fn() -> bool + Send + 'static) -> bool {
        blocking(move || {
            let is_done = self.destination.tidy(SystemTime::now(), go_on);
            self.changes.send_replace(());
            memory::trim();
            is_done
        })
        .await
    }

    /// Checks every published copy for as long as `go_on` allows, and says whether it got through.
    /// It does not hold the records meanwhile, so no offer waits for it.
    pub async fn verify(self, go_on: impl Fn() -> bool + Send + 'static) -> bool {
        self.for_each_copy(go_on, |destination, name, go_on| destination.verify(name, go_on)).await
    }

    pub async fn withdraw(self, name: ReleaseName) -> Result<(), Failure> {
        self.change_records(move |disk| {
            if disk.destination.withdraw(&name)? {
                info!(path = ?disk.destination.path(&name), "withdrawn");
            }
            Ok(())
        })
        .await
    }

    pub async fn open_spool(
        self,
        job: JobId,
        release: Release,
        payload: Payload,
    ) -> Result<Spool, Failure> {
        let _guard = self.spool_lock.clone().lock_owned().await;
        blocking(move || {
            self.check_acceptable(&release)?;
            let open = || Spool::open(&self.spools.join(job.to_string()), &payload);
            match open() {
                Err(DiskError::TooSmall { .. } | DiskError::Full { .. })
                    if self.destination.make_room() =>
                {
                    open()
                }
                opened => opened,
            }
            .map_err(disk_failure)
        })
        .await
    }

    pub async fn remove_spool(self, job: JobId) {
        let _guard = self.spool_lock.clone().lock_owned().await;
        blocking(move || {
            remove(&self.spools.join(job.to_string()));
            memory::trim();
        })
        .await;
    }

    pub fn unpack_streaming(
        self,
        spool: Spool,
        release: Release,
        base: Option<Hash>,
    ) -> StreamingUnpack {
        StreamingUnpack::start(self.destination, self.unpack_lock, spool, release, base)
    }

    /// Also returns what has been set aside, by this publish or since the last one.
    pub async fn publish(
        self,
        spool: Spool,
        release: Release,
        payload: Payload,
        streaming_unpack: Option<StreamingUnpack>,
    ) -> (Result<(), Failure>, Vec<SetAside>) {
        let built = match streaming_unpack {
            Some(streaming_unpack) => streaming_unpack.finish().await,
            None => None,
        };
        let _no_install = self.install_lock.clone().lock_owned().await;
        let published = self.clone().change_records(move |disk| {
            disk.check_trusted(&release)?;
            let (built, _unpack_lock) = built.unzip();
            if built.is_none() {
                spool.sync().map_err(disk_failure)?;
            }
            disk.destination.publish(&release, &payload, spool.data_path(), built)?;
            info!(path = ?disk.destination.path(&release.name), blake3 = %release.hash, "published");
            Ok(())
        });
        (published.await, blocking(move || self.destination.take_set_aside()).await)
    }

    async fn for_each_copy(
        self,
        go_on: impl Fn() -> bool + Send + 'static,
        check: fn(&Destination, &ReleaseName, &dyn Fn() -> bool),
    ) -> bool {
        blocking(move || {
            let mut names = self.destination.list().unwrap_or_default().into_releases().into_keys();
            let is_done = names.all(|name| {
                check(&self.destination, &name, &go_on);
                go_on()
            });
            self.changes.send_replace(());
            memory::trim();
            is_done
        })
        .await
    }

    /// Runs work that may change the records, while no list is being made.
    async fn change_records<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let _no_listing = self.records_lock.clone().lock_owned().await;
        blocking(move || {
            let result = work(&self);
            self.changes.send_replace(());
            result
        })
        .await
    }

    /// Fails if the release is not signed by a trusted key, or could not be written here.
    fn check_acceptable(&self, release: &Release) -> Result<(), Failure> {
        self.check_trusted(release)?;
        self.destination.check_writable()
    }

    /// A mirror needs no key of `trusted-keys`, because it goes only to apt, which checks the
    /// distribution's signature.
    fn check_trusted(&self, release: &Release) -> Result<(), Failure> {
        if !release.name.is_os_mirror() {
            return self.keys.as_ref().map_or(Ok(()), |keys| keys.check(release));
        }
        let refusal =
            "it takes no mirror of the distribution; set os-updates to security or all there";
        let is_taken = self.takes_mirrors && release.kind == ReleaseKind::Folder;
        is_taken.then_some(()).ok_or_else(|| Failure::new(FailureKind::Untrusted, refusal))
    }
}

pub fn disk_failure(error: DiskError) -> Failure {
    Failure::new(FailureKind::Disk, error)
}

fn remove(spool: &std::path::Path) {
    if let Err(error) = Spool::remove(spool) {
        warn!("a finished job leaves data behind: {error}");
    }
}
