//! Rebuilding a release while its pack still arrives, so that little is left after the last chunk.
//!
//! This only saves time. If it fails, publishing builds the release again from the spool, and
//! reports any error that occurs then.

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
    runtime::task::{self, blocking},
    store::{Built, Destination, spool::Spool},
};

const QUEUED_CHUNKS: usize = 16;

/// Dropping it stops the work, and removes what was built.
pub struct StreamingUnpack(JoinSet<Option<(Built, OwnedMutexGuard<()>)>>);

/// The pack's bytes, in order, for a thread that may block.
struct PackStream {
    chunks: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl StreamingUnpack {
    /// Starts unpacking. `unpack_lock` is held until the result has been published or removed.
    pub fn start(
        destination: Destination,
        unpack_lock: Arc<Mutex<()>>,
        spool: Spool,
        release: Release,
        base: Option<Hash>,
    ) -> Self {
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            let unpack_lock = unpack_lock.lock_owned().await;
            let (queue, chunks) = mpsc::channel(QUEUED_CHUNKS);
            let pack = PackStream { chunks, current: Bytes::new() };
            let build = blocking(move || {
                Some((destination.unpack_streaming(&release, base, pack)?, unpack_lock))
            });
            tokio::join!(build, feed(spool, queue)).0
        });
        Self(tasks)
    }

    /// Waits for the result, which is `None` if unpacking failed. The spool must be complete.
    pub async fn finish(mut self) -> Option<(Built, OwnedMutexGuard<()>)> {
        task::output(self.0.join_next().await?).await
    }
}

impl Read for PackStream {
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
