//! The peer's work on its disk: spools, the shelf and the journal.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use fdist_proto::{Failure, FailureKind, Hash, JobId, Payload, Release, ReleaseName};
use tokio::sync::{Mutex, MutexGuard, watch};
use tracing::{info, warn};

use super::streaming_unpack::StreamingUnpack;
use crate::{
    config::PeerConfig,
    host::memory,
    peer::Journal,
    runtime::{RunError, blocking},
    store::{
        Destination,
        signature::TrustedKeys,
        spool::{DiskError, Spool},
        state::StateDir,
    },
};

pub const JOURNAL_FILE: &str = "journal.json";

/// Clones share everything.
#[derive(Clone)]
pub struct Disk {
    destination: Destination,
    keys: Option<Arc<TrustedKeys>>,
    spools: PathBuf,
    /// Spools are opened and removed in the order in which that was asked.
    turn: Arc<Mutex<()>>,
    /// Held while a release is installed, so that no other takes its place meanwhile.
    in_use: Arc<Mutex<()>>,
    /// Held by the one release that is built ahead.
    unpack_lock: Arc<Mutex<()>>,
}

/// Writes the journal behind the loop's back. Of several that wait, only the last is written.
pub struct JournalWriter {
    latest: watch::Sender<(u64, Journal)>,
    written: watch::Receiver<u64>,
}

impl Disk {
    /// Clears away the spools of jobs that the journal does not know.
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
        found
            .map(|entry| entry.path())
            .filter(|path| !known.contains(path))
            .for_each(|path| remove(&path));
        let (turn, in_use, unpack_lock) = Default::default();
        Ok(Self { destination, keys, spools, turn, in_use, unpack_lock })
    }

    /// The path of a published release. Nothing is published until the guard is dropped.
    pub async fn borrow(&self, name: &ReleaseName) -> (PathBuf, MutexGuard<'_, ()>) {
        (self.destination.path(name), self.in_use.lock().await)
    }

    pub async fn inspect(self, release: Release) -> Result<Option<Hash>, Failure> {
        blocking(move || {
            let held = self.destination.holding(&release)?;
            if held != Some(release.hash) {
                self.accept(&release)?;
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
        let _turn = self.turn.clone().lock_owned().await;
        blocking(move || {
            self.accept(&release)?;
            Spool::open(&self.spools.join(job.to_string()), &payload).map_err(disk_failure)
        })
        .await
    }

    pub async fn remove_spool(self, job: JobId) {
        let _turn = self.turn.clone().lock_owned().await;
        blocking(move || {
            remove(&self.spools.join(job.to_string()));
            memory::give_back();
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
        let _in_use = self.in_use.clone().lock_owned().await;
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

    fn accept(&self, release: &Release) -> Result<(), Failure> {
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
