//! Keeps one of the peer's state files up to date, without holding up its loop.

use serde::Serialize;
use tokio::sync::watch;
use tracing::warn;

use crate::{runtime::task::blocking, store::state::StateDir};

/// Writes a file in the background. If several versions wait, only the newest is written.
pub struct StateWriter<T> {
    latest: watch::Sender<(u64, T)>,
    written: watch::Receiver<u64>,
}

impl<T: Clone + Default + Serialize + Send + Sync + 'static> StateWriter<T> {
    /// `content` says what the file holds, for the log.
    pub fn start(state: StateDir, file: &'static str, content: &'static str) -> Self {
        let (latest, mut unwritten) = watch::channel((0, T::default()));
        let (wrote, written) = watch::channel(0);
        tokio::spawn(async move {
            while unwritten.changed().await.is_ok() {
                let ((number, value), state) =
                    (unwritten.borrow_and_update().clone(), state.clone());
                if let Err(error) = blocking(move || state.save(file, &value)).await {
                    warn!("a restart now would forget {content}: {error}");
                }
                wrote.send_replace(number);
            }
        });
        Self { latest, written }
    }

    pub fn save(&self, value: T) {
        self.latest.send_modify(|latest| *latest = (latest.0 + 1, value));
    }

    /// Completes when the versions so far have been written, or have failed to be.
    pub fn flushed(&self) -> impl Future<Output = ()> + use<T> {
        let (wanted, mut written) = (self.latest.borrow().0, self.written.clone());
        async move { drop(written.wait_for(|written| *written >= wanted).await) }
    }
}
