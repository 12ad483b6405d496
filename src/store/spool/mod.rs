//! One payload on disk, as it arrives and as it is served.
//!
//! A spool is a data file and a tree file, and has no other state. A chunk is held if the two files
//! prove it. So nothing needs to be synced in order, and opening a spool recovers from a power cut.
//!
//! A verified chunk can be served from memory at once, while a blocking thread writes it to disk.
//! It counts as held once it is written. Memory use is bounded for a payload of any size, and no
//! `async` method touches the disk on the caller's thread. The files stay open, so a spool goes on
//! serving after its data file has been renamed or removed.

mod disk;
mod error;
mod files;
mod tree_file;
mod writer;

#[cfg(test)]
pub mod test_payload;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    fs, io,
    ops::Range,
    path::Path,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use fdist_proto::{ChunkSet, Hash, PAIR_BYTES, Payload, chunk_count, proof_splits};
use tokio::sync::Notify;

pub use error::DiskError;
use files::SpoolFiles;

/// The most chunks that one [`Spool::read`] takes from the disk.
const READ_CHUNKS: u64 = 8;

/// A cheaply cloned handle on one payload.
#[derive(Clone, Debug)]
pub struct Spool(Arc<Shared>);

/// A verified chunk on its way to the disk.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub index: u64,
    /// The chunk that came before this one on its stream. That chunk has already been put.
    pub previous: Option<u64>,
    /// All pairs of hashes on the way from the root to this chunk, starting at the root.
    pub path: Bytes,
    pub bytes: Bytes,
}

/// A chunk with its proof, as a stream carries it.
#[derive(Debug)]
pub struct Proved {
    pub proof: Bytes,
    pub bytes: Bytes,
}

impl Spool {
    /// Creates the spool in `dir`, or resumes it with the chunks that still verify. This call
    /// blocks.
    ///
    /// If `dir` holds another payload's files, they are replaced. The call fails at once if the
    /// disk cannot hold the rest of the payload.
    pub fn open(dir: &Path, payload: &Payload) -> Result<Self, DiskError> {
        let (files, held) = SpoolFiles::open(dir, payload.root, payload.size)?;
        Ok(Self::new(files, held))
    }

    /// Opens a finished file for serving only. The file is hashed, unless `tree_path` already holds
    /// its tree. This call blocks.
    pub fn seal(data_path: &Path, tree_path: &Path) -> Result<Self, DiskError> {
        let files = SpoolFiles::seal(data_path, tree_path)?;
        let held = (0..chunk_count(files.size)).into();
        Ok(Self::new(files, held))
    }

    /// Deletes the spool in `dir`, if there is one. This call blocks.
    pub fn remove(dir: &Path) -> Result<(), DiskError> {
        match fs::remove_dir_all(dir) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(DiskError::at(dir, error)),
            _ => Ok(()),
        }
    }

    pub fn root(&self) -> Hash {
        self.0.files.root
    }

    pub fn size(&self) -> u64 {
        self.0.files.size
    }

    pub fn data_path(&self) -> &Path {
        &self.0.files.data_path
    }

    /// The chunks that are verified and written.
    pub fn held(&self) -> ChunkSet {
        self.0.state().held.clone()
    }

    /// Waits until more than `count` chunks are held. It is safe to cancel.
    #[cfg(test)]
    pub async fn held_beyond(&self, count: u64) -> ChunkSet {
        self.0.until(|state| (state.held.count() > count).then(|| state.held.clone())).await
    }

    /// Makes the held chunks survive a power cut. This call blocks, but only briefly, because most
    /// chunks are synced already.
    pub fn sync(&self) -> Result<(), DiskError> {
        let synced = self.0.sync();
        self.0.state().failure.clone().map_or(synced, Err)
    }

    /// Takes a verified chunk, and waits first if the disk is far behind. It is safe to cancel.
    ///
    /// A spool whose disk has failed takes no more until it is opened again.
    pub async fn put(&self, arrival: Arrival) -> Result<(), DiskError> {
        let admit = |state: &mut SpoolState| match &state.failure {
            Some(failure) => Some(Err(failure.clone())),
            None => writer::enqueue(&self.0, state, &arrival).then_some(Ok(())),
        };
        self.0.until(admit).await?;
        self.0.changed.notify_waiters();
        Ok(())
    }

    /// Waits until every chunk that was put so far is held.
    pub async fn flush(&self) -> Result<(), DiskError> {
        let goal = {
            let state = self.0.state();
            state.written + state.unwritten as u64
        };
        let flushed = |state: &mut SpoolState| match &state.failure {
            Some(failure) => Some(Err(failure.clone())),
            None if state.written >= goal => Some(Ok(())),
            None => {
                self.0.wake_writer.notify_one();
                None
            }
        };
        self.0.until(flushed).await
    }

    /// Waits for the first of `chunks`, and returns it with some that follow it. Their proofs are
    /// made for a stream whose last chunk was `previous`. It is safe to cancel.
    pub async fn read(
        &self,
        chunks: Range<u64>,
        previous: Option<u64>,
    ) -> Result<Vec<Proved>, DiskError> {
        let first = chunks.start;
        match self.0.until(|state| state.locate(first)).await? {
            ChunkLocation::Memory(Arrival { path, bytes, .. }) => {
                let length = proof_splits(self.size(), previous, first).count() * PAIR_BYTES;
                Ok(vec![Proved { proof: path.slice(path.len() - length..), bytes }])
            }
            ChunkLocation::Disk { consecutive } => {
                let chunks = first..chunks.end.min(first + consecutive.min(READ_CHUNKS));
                let shared = self.0.clone();
                tokio::task::spawn_blocking(move || shared.files.read(chunks, previous))
                    .await
                    .map_err(|error| DiskError::at(self.data_path(), error.into()))?
            }
        }
    }

    fn new(files: SpoolFiles, held: ChunkSet) -> Self {
        let state = Mutex::new(SpoolState { held, ..SpoolState::default() });
        let (changed, wake_writer, sync_lock) = Default::default();
        Self(Arc::new(Shared { files, state, changed, wake_writer, sync_lock }))
    }
}

#[derive(Debug)]
struct Shared {
    files: SpoolFiles,
    /// This lock is never held during I/O, so async code may take it.
    state: Mutex<SpoolState>,
    changed: Notify,
    /// Tells the writer not to wait for a larger batch.
    wake_writer: Condvar,
    /// This lock is held during a sync. The kernel reports a failed write-back only once, so the
    /// sync that gets the error must record it before another sync can succeed.
    sync_lock: Mutex<()>,
}

#[derive(Debug, Default)]
struct SpoolState {
    held: ChunkSet,
    /// The latest arrivals, oldest first. The last `unwritten` of them are not yet held.
    recent: VecDeque<Arrival>,
    unwritten: usize,
    /// How many arrivals have been written.
    written: u64,
    /// How many arrivals had been written when the last sync began.
    synced: u64,
    writing: bool,
    syncing: bool,
    failure: Option<DiskError>,
}

enum ChunkLocation {
    Memory(Arrival),
    Disk { consecutive: u64 },
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, SpoolState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn until<T>(&self, mut check: impl FnMut(&mut SpoolState) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = check(&mut self.state()) {
                return found;
            }
            changed.await;
        }
    }

    fn sync(&self) -> Result<(), DiskError> {
        let _alone = self.sync_lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.files.sync().inspect_err(|failure| self.fail(failure.clone()))
    }

    fn fail(&self, failure: DiskError) {
        self.state().failure.get_or_insert(failure);
        self.changed.notify_waiters();
    }
}

impl SpoolState {
    /// Where `chunk` can be read, or `None` if it may yet come.
    fn locate(&self, chunk: u64) -> Option<Result<ChunkLocation, DiskError>> {
        if let Some(arrival) = self.recent.iter().rfind(|arrival| arrival.index == chunk) {
            return Some(Ok(ChunkLocation::Memory(arrival.clone())));
        }
        match self.held.held_from(chunk) {
            0 => self.failure.clone().map(Err),
            consecutive => Some(Ok(ChunkLocation::Disk { consecutive })),
        }
    }
}
