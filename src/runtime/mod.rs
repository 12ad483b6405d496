//! Joins the state machines and the adapters on tokio.
//!
//! Each daemon is one loop on one thread, which owns its machine: it turns what the adapters report
//! into events, and the machine's actions into tasks. Payload bytes never pass through that loop,
//! and nothing in it waits for a disk or the network.

mod coordinator;
mod error;
mod http;
mod peer;
mod profile;
mod transfer;
mod uploader;

use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior};

pub use self::{
    error::RunError,
    peer::identity::{IDENTITY_FILE, Identity},
};
use crate::{
    config::{CoordinatorConfig, PeerConfig},
    host::service,
};

/// How long a stopping daemon waits for work on its disk.
const SHUTDOWN: Duration = Duration::from_secs(5);

/// What ends a daemon.
pub enum Stop {
    /// SIGTERM or SIGINT.
    Signal,
    /// The sender's drop.
    With(tokio::sync::oneshot::Receiver<()>),
}

/// Runs a peer on this thread until `stop`.
pub fn run_peer(config: PeerConfig, stop: Stop) -> Result<(), RunError> {
    block_on(async { peer::run(config, stop.arm()?).await })
}

/// Runs a coordinator on this thread until `stop`.
pub fn run_coordinator(config: CoordinatorConfig, stop: Stop) -> Result<(), RunError> {
    block_on(async { coordinator::run(config, stop.arm()?).await })
}

type Stopped = futures_util::future::BoxFuture<'static, ()>;

impl Stop {
    fn arm(self) -> std::io::Result<Stopped> {
        Ok(match self {
            Self::Signal => Box::pin(service::termination()?),
            Self::With(receiver) => Box::pin(async { drop(receiver.await) }),
        })
    }
}

/// Tells systemd that the loop which awaits it still turns.
struct Watchdog(Option<Interval>);

impl Watchdog {
    fn new() -> Self {
        Self(service::watchdog_interval().map(|period| {
            let mut interval = tokio::time::interval(period);
            interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
            interval
        }))
    }

    /// Cancel-safe.
    async fn ping(&mut self) {
        match &mut self.0 {
            Some(interval) => drop(interval.tick().await),
            None => std::future::pending().await,
        }
        service::ping_watchdog();
    }
}

fn block_on(daemon: impl Future<Output = Result<(), RunError>>) -> Result<(), RunError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        service::survive_file_size_limit()?;
        daemon.await
    });
    runtime.shutdown_timeout(SHUTDOWN);
    result
}

/// Runs work that blocks on a thread of its own. Its panic is the caller's.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(done) => done,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_shutting_down) => std::future::pending().await,
    }
}

fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::process::id())
}
