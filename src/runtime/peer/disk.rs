//! The peer's work on its disk: spools, the destination folder and the journal.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use fdist_proto::{Failure, FailureKind, Hash, JobId, Payload, Release, ReleaseList, ReleaseName};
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
        signature::TrustedKeys,
        spool::{DiskError, Spool},
        state::StateDir,
    },
};

pub const JOURNAL_FILE: &str = "journal.json";

/// Clones share the same folders and locks.
#[derive(Clone)]
pub struct Disk {
    destination: Destination,
    keys: Option<Arc<TrustedKeys>>,
    spools: PathBuf,
    /// Held while a spool is opened or removed, so that this happens in the order of the calls.
    spool_lock: Arc<Mutex<()>>,
    /// Held while a release is installed, so that no other takes its place meanwhile.
    install_lock: Arc<Mutex<()>>,
    /// Held by the one release that is being unpacked while it arrives.
    unpack_lock: Arc<Mutex<()>>,
    /// Held while the records of the published releases may change, and while they are listed.
    records_lock: Arc<Mutex<()>>,
}

/// Writes the journal in the background. If several versions wait, only the newest is written.
pub struct JournalWriter {
    latest: watch::Sender<(u64, Journal)>,
    written: watch::Receiver<u64>,
}

impl Disk {
    /// Opens the destination, and removes the spools of jobs that the journal does not know.
    pub fn open(
        state: &StateDir,
        config: &PeerConfig,
        journal: &Journal,
    ) -> Result<Self, RunError> {
        let keys = config.trusted_keys.as_deref().map(TrustedKeys::load).transpose()?.map(Arc::new);
        let destination = Destination::open(&config.dest, &state.path().join("published"))?;
        let spools = state.path().join("spool");
        let known: BTreeSet<PathBuf> =
            journal.jobs().map(|job| spools.join(job.to_string())).collect();
        let found = std::fs::read_dir(&spools).into_iter().flatten().flatten();
        for path in found.map(|entry| entry.path()).filter(|path| !known.contains(path)) {
            remove(&path);
        }
        let (spool_lock, install_lock, unpack_lock, records_lock) = Default::default();
        Ok(Self { destination, keys, spools, spool_lock, install_lock, unpack_lock, records_lock })
    }

    /// The path of a published release. Nothing is published until the guard is dropped.
    pub async fn lock_for_install(&self, name: &ReleaseName) -> (PathBuf, MutexGuard<'_, ()>) {
        (self.destination.path(name), self.install_lock.lock().await)
    }

    /// The published releases, or `None` if they cannot be listed.
    ///
    /// This waits for a publish that is under way, and no other starts until the guard is dropped.
    /// The list is therefore up to date for as long as the guard is held.
    pub async fn list(self) -> Option<(ReleaseList, OwnedMutexGuard<()>)> {
        let guard = self.records_lock.lock_owned().await;
        match blocking(move || self.destination.list()).await {
            Ok(list) => Some((list, guard)),
            Err(error) => {
                warn!("the coordinator is not told which releases this peer holds: {error}");
                None
            }
        }
    }

    pub async fn inspect(self, release: Release) -> Result<Option<Hash>, Failure> {
        let _guard = self.records_lock.clone().lock_owned().await;
        blocking(move || {
            let held = self.destination.holding(&release)?;
            if held != Some(release.hash) {
                self.check_acceptable(&release)?;
            }
            Ok(held)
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
            Spool::open(&self.spools.join(job.to_string()), &payload).map_err(disk_failure)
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

    pub async fn publish(
        self,
        spool: Spool,
        release: Release,
        payload: Payload,
        streaming_unpack: Option<StreamingUnpack>,
    ) -> Result<(), Failure> {
        let built = match streaming_unpack {
            Some(streaming_unpack) => streaming_unpack.finish().await,
            None => None,
        };
        let _no_install = self.install_lock.clone().lock_owned().await;
        let _no_listing = self.records_lock.clone().lock_owned().await;
        blocking(move || {
            self.keys.as_ref().map_or(Ok(()), |keys| keys.check(&release))?;
            if let Some((built, _unpack_lock)) = built {
                self.destination.publish_built(&release, built)?;
            } else {
                spool.sync().map_err(disk_failure)?;
                self.destination.publish(&release, &payload, spool.data_path())?;
            }
            info!(path = ?self.destination.path(&release.name), blake3 = %release.hash, "published");
            Ok(())
        })
        .await
    }

    /// Fails if the release is not signed by a trusted key, or could not be written here.
    fn check_acceptable(&self, release: &Release) -> Result<(), Failure> {
        self.keys.as_ref().map_or(Ok(()), |keys| keys.check(release))?;
        self.destination.check_writable()
    }
}

impl JournalWriter {
    pub fn start(state: StateDir) -> Self {
        let (latest, mut unwritten) = watch::channel((0, Journal::default()));
        let (wrote, written) = watch::channel(0);
        tokio::spawn(async move {
            while unwritten.changed().await.is_ok() {
                let ((number, journal), state) =
                    (unwritten.borrow_and_update().clone(), state.clone());
                if let Err(error) = blocking(move || state.save(JOURNAL_FILE, &journal)).await {
                    warn!("a restart now would forget this job's progress: {error}");
                }
                wrote.send_replace(number);
            }
        });
        Self { latest, written }
    }

    pub fn save(&self, journal: Journal) {
        self.latest.send_modify(|latest| *latest = (latest.0 + 1, journal));
    }

    /// Completes when the journals so far have been written, or have failed to be.
    pub fn flushed(&self) -> impl Future<Output = ()> + use<> {
        let (wanted, mut written) = (self.latest.borrow().0, self.written.clone());
        async move { drop(written.wait_for(|written| *written >= wanted).await) }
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
