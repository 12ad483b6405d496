//! Runs the on-night-end program when a night's work is over.
//!
//! Like the web server, this is a client of the administrator's socket, so it never holds up a job.
//! What was sent is stored only afterwards, so a crash may repeat a report but cannot lose one.

mod due;
mod program;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tracing::{info, warn};

use self::{due::Covered, program::Files};
use crate::{
    host::Clock,
    net::admin,
    report::{night::NightReport, terminal::plain},
    runtime::{reports::Reader, task::blocking},
    store::state::StateDir,
};

const RECORD_FILE: &str = "night-end.json";
/// How often to check whether a report is due. The end of a job also causes a check.
const LOOK_INTERVAL: Duration = Duration::from_secs(60);
/// The work must stay over for this long, so that a script's next push joins the same report.
const SETTLING: Duration = Duration::from_secs(5);
/// How long after the last job a report waits for installs and reboots to end.
const LONGEST_INSTALL: Duration = Duration::from_secs(3600);
/// The pauses before the program is tried again.
const RETRIES: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(600)];

#[derive(Default)]
pub struct NightEnd {
    look: Notify,
    failure: Mutex<Option<String>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Record {
    sent: Covered,
    failure: Option<String>,
}

/// A report that is due.
struct Due {
    covered: Covered,
    report: NightReport,
}

impl NightEnd {
    /// Why the program failed when it last ran, if it did.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn look_now(&self) {
        self.look.notify_one();
    }

    pub async fn watch(self: Arc<Self>, program: PathBuf, state: StateDir) {
        let Record { mut sent, failure } = load(state.clone()).await;
        self.set_failure(failure);
        loop {
            let Some(Due { covered, report }) = await_due(&state, &sent).await else {
                drop(timeout(LOOK_INTERVAL, self.look.notified()).await);
                continue;
            };
            self.send(&program, &state, report).await;
            sent = covered;
            let (record, state) =
                (Record { sent: sent.clone(), failure: self.failure() }, state.clone());
            if let Err(error) = blocking(move || state.save(RECORD_FILE, &record)).await {
                warn!("the night's report may be sent again after a restart: {error}");
            }
        }
    }

    async fn send(&self, program: &Path, state: &StateDir, report: NightReport) {
        let (date, report) = (report.night.date, Arc::new(report));
        for pause in RETRIES.map(Some).into_iter().chain([None]) {
            let (report, state) = (report.clone(), state.clone());
            let sent = match blocking(move || Files::write(state.path(), &report)).await {
                Ok(files) => files.pass_to(program).await,
                Err(cause) => Err(cause),
            };
            let Err(cause) = sent else {
                info!(%date, "on-night-end has succeeded");
                return self.set_failure(None);
            };
            let failure = format!("the report of the night to {date} was not sent: {cause}");
            warn!(will_retry = pause.is_some(), "{}", plain(&failure));
            self.set_failure(Some(failure));
            sleep(pause.unwrap_or_default()).await;
        }
    }

    fn set_failure(&self, failure: Option<String>) {
        *self.failure.lock().unwrap_or_else(PoisonError::into_inner) = failure;
    }
}

async fn load(state: StateDir) -> Record {
    let record = blocking(move || state.load(RECORD_FILE)).await;
    record.inspect_err(|error| warn!("{error}")).ok().flatten().unwrap_or_default()
}

/// Returns `None` at once if no report is due. Otherwise it waits until the report is final.
async fn await_due(state: &StateDir, sent: &Covered) -> Option<Due> {
    let (mut known, mut waited) = (None, Duration::ZERO);
    loop {
        let (state, sent, settled) = (state.clone(), sent.clone(), known.clone());
        let look = move || -> Result<Option<(Covered, Option<NightReport>)>, admin::Error> {
            let mut reader = Reader::connect(state.path())?;
            let work = reader.work()?;
            let Some((night, covered)) = due::due(&work, &sent, Clock::new().wall()) else {
                return Ok(None);
            };
            let is_settled = settled.as_ref() == Some(&covered);
            Ok(Some((covered, if is_settled { reader.night(night, &work)? } else { None })))
        };
        let looked = blocking(look).await.inspect_err(|error| warn!("on-night-end: {error}"));
        let (covered, report) = looked.ok()??;
        if known.as_ref() != Some(&covered) {
            waited = Duration::ZERO;
        }
        let is_final = |it: &NightReport| !it.total.awaits_peers() || waited >= LONGEST_INSTALL;
        if let Some(report) = report.filter(is_final) {
            return Some(Due { covered, report });
        }
        let pause = (waited / 4).clamp(SETTLING, LOOK_INTERVAL);
        (known, waited) = (Some(covered), waited + pause);
        sleep(pause).await;
    }
}
