//! Joins the state machines and the adapters on tokio.
//!
//! Each daemon is one loop on one thread, which owns its state machine. The loop turns what the
//! adapters report into events, and the state machine's actions into tasks. Payload bytes never
//! pass through that loop, and nothing in it waits for a disk or the network.

mod attachment;
mod coordinator;
mod error;
mod http;
mod lldp;
mod peer;
mod profile;
pub mod reports;
mod task;
mod transfer;
mod uploader;

use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior};

pub use self::{
    error::RunError,
    peer::{
        identity::{IDENTITY_FILE, Identity},
        os_updates::SOCKET as OS_INSTALLER_SOCKET,
        power::POWER_FILE,
    },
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
    /// The dropping of this channel's sender.
    With(tokio::sync::oneshot::Receiver<()>),
}

/// Runs a peer on this thread until `stop`. From now on, any panic ends the process.
pub fn run_peer(config: PeerConfig, stop: Stop) -> Result<(), RunError> {
    block_on(async { peer::run(config, stop.listen()?).await })
}

/// Runs a coordinator on this thread until `stop`. From now on, any panic ends the process.
pub fn run_coordinator(config: CoordinatorConfig, stop: Stop) -> Result<(), RunError> {
    block_on(async { coordinator::run(config, stop.listen()?).await })
}

/// Listens for switches on this thread until `stop`. From now on, any panic ends the process.
pub fn run_lldp(stop: Stop) -> Result<(), RunError> {
    block_on(async { lldp::run(stop.listen()?).await })
}

type Stopped = futures_util::future::BoxFuture<'static, ()>;

impl Stop {
    /// Starts listening for the request to stop, and returns a future that completes with it.
    fn listen(self) -> std::io::Result<Stopped> {
        Ok(match self {
            Self::Signal => Box::pin(service::termination()?),
            Self::With(receiver) => Box::pin(async { drop(receiver.await) }),
        })
    }
}

/// Tells systemd at intervals that the daemon's loop is still running.
struct Watchdog(Option<Interval>);

impl Watchdog {
    fn new() -> Self {
        Self(service::watchdog_interval().map(|period| {
            let mut interval = tokio::time::interval(period);
            interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
            interval
        }))
    }

    /// Waits until the next ping is due, and sends it. Cancel-safe.
    async fn ping(&mut self) {
        let Some(interval) = &mut self.0 else { return std::future::pending().await };
        interval.tick().await;
        service::ping_watchdog();
    }
}

fn block_on(daemon: impl Future<Output = Result<(), RunError>>) -> Result<(), RunError> {
    task::exit_on_panic();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        service::survive_file_size_limit()?;
        daemon.await
    });
    runtime.shutdown_timeout(SHUTDOWN);
    result
}

fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::process::id())
}
