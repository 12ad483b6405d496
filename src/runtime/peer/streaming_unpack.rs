//! Rebuilding a release while its pack still arrives, so that little is left after the last chunk.
//!
//! This is only a head start. If it fails, for whatever reason, publishing builds the release from
//! the spool and reports what it meets.

use std::{
    io::{self, Read},
    sync::Arc,
};

use bytes::{Buf, Bytes};
use fdist_proto::{Hash, Release, chunk_count};
use tokio::{
    sync::{Mutex, OwnedMutexGuard, mpsc},
    task::JoinSet,
};

use crate::{
    runtime::blocking,
    store::{Built, Destination, spool::Spool},
};

const QUEUED_CHUNKS: usize = 16;

/// Dropping it stops the work, and removes what was built.
pub struct StreamingUnpack(JoinSet<Option<(Built, OwnedMutexGuard<()>)>>);

/// The pack's bytes, in order, for a thread that may block.
struct Arriving {
    chunks: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl StreamingUnpack {
    /// `unpack_lock` is held from the first byte built until that is published or removed.
    pub fn start(
        destination: Destination,
        unpack_lock: Arc<Mutex<()>>,
        spool: Spool,
        release: Release,
        base: Option<Hash>,
    ) -> Self {
        let mut task = JoinSet::new();
        task.spawn(async move {
            let unpack_lock = unpack_lock.lock_owned().await;
            let (queue, chunks) = mpsc::channel(QUEUED_CHUNKS);
            let pack = Arriving { chunks, current: Bytes::new() };
            let build = blocking(move || {
                Some((destination.unpack_streaming(&release, base, pack)?, unpack_lock))
            });
            tokio::join!(build, feed(spool, queue)).0
        });
        Self(task)
    }

    /// Waits for the end. The spool must be whole.
    pub async fn finish(mut self) -> Option<(Built, OwnedMutexGuard<()>)> {
        self.0.join_next().await?.ok()?
    }
}

impl Read for Arriving {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() {
            self.current = self.chunks.blocking_recv().unwrap_or_default();
        }
        (&mut self.current).reader().read(buffer)
    }
}

async fn feed(spool: Spool, queue: mpsc::Sender<Bytes>) -> Option<()> {
    let mut unread = 0..chunk_count(spool.size());
    while !unread.is_empty() {
        for chunk in spool.read(unread.clone(), None).await.ok()? {
            queue.send(chunk.bytes).await.ok()?;
            unread.start += 1;
        }
    }
    Some(())
}
