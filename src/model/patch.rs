//! The records of `fdist patch`: its orders, its runs, and what is known of each machine.
//!
//! An order says which machines to patch, and when. A run carries it out once, with a job for each
//! platform, and further jobs for the machines that need a fresh mirror. All times are Unix time.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, Moment, OsFault, OsState, PackageChange, PeerId, PeerName, Span, Window};
use serde::{Deserialize, Serialize};

use super::{
    job::Pilot,
    os::{Platform, Summary},
};

pub const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// What the command asks of the coordinator. Like all requests, it only ever gains variants.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum PatchRequest {
    /// Answered by `PatchRun` at once, or for a standing order by `PatchOrders`.
    Order(PatchOrder),
    /// Answered by `PatchPreview`, once the indexes are fetched and the inventories resolved.
    Preview { targets: Vec<String> },
    /// Answered by `PatchRun` after `wait`, or as soon as the run has ended.
    Run { run: RunChoice, wait: Span },
    /// Answered by `PatchStatus`. With `wait`, the peers that are connected are asked first.
    Status { wait: bool },
    /// Ends the orders and runs that are for these targets alone, or all. Answered by `PatchOrders`.
    Stop { targets: Vec<String> },
    /// Answered by `PatchOutline`.
    Outline,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RunChoice {
    Latest,
    Number(u64),
    OfJob(JobId),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PatchOrder {
    /// Groups and peers; empty for the whole fleet.
    pub targets: Vec<String>,
    /// When a run may deliver and install, in order; empty for any time.
    pub nights: Vec<Window>,
    /// With this, the order stands, and each of its runs gets its `nights` from here.
    pub every: Option<Weekly>,
    pub pilot: Option<Pilot>,
    pub soak: Span,
    pub user: Option<String>,
}

/// The nights of a standing order, in the coordinator's time zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weekly {
    /// The days on which a night starts, from Monday to Sunday.
    pub days: [bool; 7],
    /// Both times are in seconds after midnight.
    pub at: u32,
    pub until: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StandingOrder {
    pub order: PatchOrder,
    /// The nights that start up to this moment have had their run.
    pub done_until: Moment,
    /// The next night that has no run yet. It is filled in for the administrator.
    #[serde(default)]
    pub next: Option<Moment>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Run {
    pub number: u64,
    pub order: PatchOrder,
    pub made: Moment,
    /// When it next looks for machines that have something to install.
    pub looks_at: Option<Moment>,
    /// Whether it has done that at least once.
    pub has_looked: bool,
    /// Whether `fdist patch stop` or a new standing order has ended it.
    pub is_stopped: bool,
    /// What went wrong on the coordinator at its last look, each with the cause and the next step.
    pub errors: Vec<String>,
    pub jobs: BTreeMap<JobId, RunJob>,
    pub machines: BTreeMap<PeerId, RunMachine>,
    /// The targets whose setting lets nothing be installed.
    pub left_out: usize,
    /// The lists of changes. Like machines share one.
    pub changes: Vec<Vec<PackageChange>>,
    /// The bytes of packages that the coordinator has fetched for it.
    pub download_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunJob {
    pub platform: Platform,
    /// When the job's pilots have passed, the end of their soak.
    pub soak_end: Option<Moment>,
    /// The names and versions in the mirror that the pilots got.
    pub tried: BTreeSet<(String, String)>,
}

/// One machine in one run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RunMachine {
    pub name: PeerName,
    pub state: PatchState,
    /// Its latest job, and whether that may still do something for it.
    pub job: Option<JobId>,
    pub is_in_job: bool,
    /// Whether the run may still do something for it.
    pub is_open: bool,
    /// How many mirrors have failed it.
    pub failures: u32,
    /// If it waits for a fresh mirror, when that is made and when it may be delivered.
    pub due: Moment,
    pub not_before: Moment,
    /// The job whose result the machine has reported, and the class of its failure.
    pub reported: Option<(JobId, Option<OsFault>)>,
    pub error: Option<String>,
    pub notes: Vec<String>,
    /// The indexes in [`Run::changes`] of what its installs have changed.
    pub changes: Vec<usize>,
    /// What it would have downloaded by itself.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PatchState {
    InstallFailed,
    /// No mirror could be made for it, or it could not take one.
    Failed,
    /// The pilots failed, so it was not served.
    Halted,
    /// It could not be reached.
    Missing,
    /// The window had no time left for its install.
    Postponed,
    /// It needs a fresh mirror.
    Waiting,
    /// It is in a job that has not finished with it.
    Booked,
    /// A cancel, a stop or a later run took it out.
    Dropped,
    Upgraded,
    /// It had nothing to install.
    Current,
}

/// What the coordinator knows of one machine's operating system.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MachineRecord {
    pub state: OsState,
    /// When it last sent that.
    pub heard: Moment,
    pub last_install: Option<LastInstall>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastInstall {
    pub job: JobId,
    pub at: Moment,
    pub changes: usize,
    pub fault: Option<OsFault>,
    pub error: Option<String>,
}

/// When patching has run and will run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PatchOutline {
    /// The kept runs by their numbers, each with the time at which it starts or has started.
    pub runs: BTreeMap<u64, Moment>,
    /// When a run or a standing order next has something to do, apart from its jobs.
    pub next: Option<Moment>,
}

/// The answer to `fdist patch status`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PatchStatusView {
    pub now: Moment,
    pub orders: Vec<StandingOrder>,
    /// Every peer that is not revoked.
    pub machines: Vec<MachineView>,
    /// Like machines share a summary.
    pub summaries: Vec<Summary>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MachineView {
    pub name: PeerName,
    pub groups: Vec<String>,
    /// It is `None` if the peer has never spoken of its system.
    pub record: Option<MachineRecord>,
    /// Its index in [`PatchStatusView::summaries`].
    pub summary: Option<usize>,
}

/// The answer to `fdist patch --dry-run`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PatchPreview {
    pub packages: Vec<PlannedPackage>,
    /// The bytes of the packages that are not in the coordinator's cache.
    pub download_bytes: u64,
    /// What the machines would download if each did so for itself.
    pub separate_download_bytes: u64,
    /// The machines that have something to install, and those that have not.
    pub peers: Vec<PeerName>,
    pub current: Vec<PeerName>,
    /// The machines for which nothing can be planned, each with the cause and the next step.
    pub failed: Vec<(PeerName, String)>,
    pub left_out: usize,
    pub errors: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlannedPackage {
    pub name: String,
    pub version: String,
    pub architecture: String,
    pub security: bool,
    pub size_bytes: u64,
    pub peers: Vec<PeerName>,
}

impl Run {
    /// Whether it may still do something.
    pub fn is_open(&self) -> bool {
        self.looks_at.is_some() || self.machines.values().any(|machine| machine.is_open)
    }

    /// Whether a waiting `fdist patch` returns. Missing machines can be served after that.
    pub fn has_ended(&self) -> bool {
        self.looks_at.is_none() && !self.machines.values().any(RunMachine::is_busy)
    }

    /// When its first night begins, or else when it was made.
    pub fn starts(&self) -> Moment {
        self.order.nights.first().map_or(self.made, |night| night.start.max(self.made))
    }

    pub fn add_error(&mut self, error: String) {
        if !self.errors.contains(&error) {
            self.errors.push(error);
        }
    }
}

impl RunMachine {
    pub fn new(name: PeerName) -> Self {
        Self {
            name,
            state: PatchState::Waiting,
            job: None,
            is_in_job: false,
            is_open: true,
            failures: 0,
            due: Moment(0),
            not_before: Moment(0),
            reported: None,
            error: None,
            notes: Vec::new(),
            changes: Vec::new(),
            bytes: 0,
        }
    }

    /// Whether the run is about to serve it, or is doing so.
    pub fn is_busy(&self) -> bool {
        matches!(self.state, PatchState::Booked | PatchState::Waiting)
    }

    pub fn needs_mirror(&self) -> bool {
        let waits = matches!(self.state, PatchState::Waiting | PatchState::Postponed);
        waits && self.is_open && !self.is_in_job
    }

    pub fn book(&mut self, job: JobId) {
        (self.state, self.error) = (PatchState::Booked, None);
        (self.job, self.is_in_job) = (Some(job), true);
    }

    /// It has nothing left to install.
    pub fn close_as_current(&mut self) {
        self.close(
            if self.changes.is_empty() { PatchState::Current } else { PatchState::Upgraded },
            None,
        );
    }

    /// The run has finished with the machine.
    pub fn close(&mut self, state: PatchState, error: Option<String>) {
        (self.state, self.error, self.is_open, self.is_in_job) = (state, error, false, false);
    }
}
