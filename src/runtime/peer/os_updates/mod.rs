//! The peer's part in `fdist patch`: it reports its system, and has a delivered mirror installed.

mod feed;
mod installer;

use std::{
    path::PathBuf,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use fdist_proto::{
    Hash, Install, InstallStatus, JobId, OsInstall, OsInventory, OsPolicy, OsQuery, OsState, Span,
};
use tokio::sync::watch;
use tracing::{info, warn};

pub use self::{feed::OsFeed, installer::SOCKET};
use crate::{
    apt::{System, inventory},
    config::PeerConfig,
    host::reboot,
    model::os::InstallRequest,
    runtime::task::blocking,
    store::state::{StateDir, StateError},
};

/// The latest result. That the file exists also says that the coordinator may have an inventory.
const RESULT_FILE: &str = "os-install.json";
const LONGEST_LOCK_WAIT: Span = Span::seconds(600);

pub struct OsUpdates {
    config: Arc<PeerConfig>,
    state: StateDir,
    /// It is `None` while there is nothing to say.
    report: watch::Sender<Option<Arc<Report>>>,
    /// Held while the system is read, and while it is being upgraded.
    reading: tokio::sync::Mutex<Reading>,
    installing: AtomicBool,
    /// The inventory and the result that were last sent, on whichever stream.
    sent: Mutex<(Option<Hash>, Option<JobId>)>,
}

/// All that the peer has to say.
#[derive(Clone, Default)]
struct Report {
    state: OsState,
    inventory: Option<OsInventory>,
    install: Option<OsInstall>,
}

#[derive(Default)]
struct Reading {
    /// The system's stamp when its inventory was made.
    stamp: Option<Hash>,
    report: Report,
}

/// The install that a job is due.
pub struct Delivery {
    pub job: JobId,
    /// The hash of its mirror.
    pub hash: Hash,
    pub time_left: Option<Span>,
    /// Whether the daemon has restarted since the install was due.
    pub resume: bool,
}

impl OsUpdates {
    /// `is_new` says that the peer has just enrolled, so its earlier jobs mean nothing.
    pub async fn start(
        config: Arc<PeerConfig>,
        state: StateDir,
        is_new: bool,
    ) -> Result<Arc<Self>, StateError> {
        if is_new {
            state.remove(RESULT_FILE)?;
        }
        let (stored, is_on) =
            (state.load::<Option<OsInstall>>(RESULT_FILE)?, config.os_updates != OsPolicy::Off);
        let was_on = stored.is_some();
        let reading = Reading {
            stamp: None,
            report: Report { install: stored.flatten(), ..Report::default() },
        };
        let (report, installing, sent) = Default::default();
        let updates =
            Arc::new(Self { config, state, report, reading: reading.into(), installing, sent });
        if is_on && !was_on {
            updates.save(&None);
        }
        if is_on || was_on {
            // A peer that waits for its window leaves right after its hello, so this cannot follow later.
            updates.clone().refresh(true).await;
        }
        if is_on {
            tokio::spawn(updates.clone().watch());
        }
        Ok(updates)
    }

    pub fn query(self: &Arc<Self>, OsQuery { in_full }: OsQuery) {
        if in_full {
            *self.sent() = (None, None);
        }
        // During an install the system is not read, and the last report is the answer.
        if self.installing.load(Ordering::SeqCst) {
            return self.report.send_modify(|_| ());
        }
        tokio::spawn(self.clone().refresh(true));
    }

    /// Has the mirror installed, and returns only when its result is queued for the coordinator.
    pub async fn install(self: Arc<Self>, mirror: PathBuf, delivery: Delivery) -> Install {
        let Delivery { job, hash, time_left, resume } = delivery;
        let request = InstallRequest {
            id: Hash::of(format!("{job} {hash}").as_bytes()),
            job,
            root: self.config.os_root.to_string_lossy().into(),
            policy: self.config.os_updates,
            time_left,
            patience: self.config.install_timeout.min(LONGEST_LOCK_WAIT),
            resume,
        };
        let mut reading = self.reading.lock().await;
        self.installing.store(true, Ordering::SeqCst);
        let result = installer::run(&self.config, &mirror, request).await;
        self.installing.store(false, Ordering::SeqCst);
        let (status, output) = match &result.error {
            Some(error) => (1, error.clone()),
            None => (0, format!("packages upgraded: {}", result.changes.len())),
        };
        info!(%job, "the update of the system has ended: {}", output.escape_debug());
        reading.report.install = Some(result.clone());
        let updates = self.clone();
        blocking(move || updates.save(&Some(result))).await;
        self.read(&mut reading, true).await;
        Install { status: InstallStatus::Exited(status), output }
    }

    /// Its timer stands still during a suspend, so it neither wakes the machine nor keeps it on.
    async fn watch(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from(self.config.verify_interval)).await;
            self.clone().refresh(false).await;
        }
    }

    async fn refresh(self: Arc<Self>, is_asked: bool) {
        self.read(&mut *self.reading.lock().await, is_asked).await;
    }

    /// Publishes the report if it has changed or `is_asked` for.
    async fn read(&self, reading: &mut Reading, is_asked: bool) {
        let (config, earlier) = (self.config.clone(), std::mem::take(reading));
        *reading = blocking(move || earlier.renewed(&config)).await;
        self.report.send_if_modified(|report| {
            let is_news = report.as_ref().is_some_and(|it| it.state != reading.report.state);
            if is_news || is_asked {
                *report = Some(Arc::new(reading.report.clone()));
            }
            is_news || is_asked
        });
    }

    fn save(&self, result: &Option<OsInstall>) {
        if let Err(error) = self.state.save(RESULT_FILE, result) {
            warn!("a restart now would forget what was upgraded: {error}");
        }
    }

    fn sent(&self) -> MutexGuard<'_, (Option<Hash>, Option<JobId>)> {
        self.sent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reading {
    /// Reads the system again, as far as it has changed.
    fn renewed(mut self, config: &PeerConfig) -> Self {
        let (system, policy) = (System { root: config.os_root.clone() }, config.os_updates);
        if policy == OsPolicy::Off {
            return Self::default();
        }
        let (stamp, Report { state, inventory, install }) = (system.stamp(), &mut self.report);
        if self.stamp.replace(stamp) != Some(stamp) || inventory.is_none() {
            let read = system.inventory(policy).and_then(|it| inventory::encode(&it));
            let problem = read.as_ref().err().map(ToString::to_string);
            if let Some(problem) = problem.as_ref().filter(|_| problem != state.problem) {
                warn!("cannot report this system's packages: {}", problem.escape_debug());
            }
            (*inventory, state.problem) = (read.ok(), problem);
            state.inventory = inventory.as_ref().map(|it| Hash::of(&it.0));
        }
        (state.policy, state.reboot) = (policy, reboot::needed(&system.root));
        state.last_install = install.as_ref().map(|it| it.job);
        state.shorten();
        self
    }
}
