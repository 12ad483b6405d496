//! What a job has planned, and what each of its hosts has measured.

use fdist_proto::{Account, Span, Window};
use serde::{Deserialize, Serialize};

use crate::model::{
    fleet::Host,
    schedule::Scheme,
    units::{Bytes, Joules, Seconds, Watts},
};

/// Tells rounds apart. Jobs that share a round have the same id for it. In version 1 it is always 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoundId(pub u64);

/// One job's part in an audited schedule. Its energies cover only the peers that no earlier round of
/// the job had planned for, so that the rounds add up. They include a wake for each of those peers,
/// even if another job shares it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RoundRecord {
    #[serde(default)]
    pub id: RoundId,
    /// The scheme that the planner chose, so never `Auto`.
    pub scheme: Scheme,
    pub blocks: u64,
    pub slot: Seconds,
    pub peers: u64,
    pub payload: Bytes,
    /// Whether the payload draws on an earlier release.
    #[serde(default)]
    pub delta: bool,
    pub planned: Window,
    #[serde(default)]
    pub lower_bound: Joules,
    #[serde(default)]
    pub serial: Joules,
    #[serde(default)]
    pub parallel: Joules,
    /// What it has added to the coordinator's predictions.
    #[serde(default)]
    pub server_windows: Vec<Window>,
    #[serde(default)]
    pub server_slots: f64,
}

/// One host in one job: its power figures, its share of the plan, and what it then measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostRecord {
    pub watts: Watts,
    pub sleep_watts: Watts,
    pub block_joules: Joules,
    pub switch_time: Span,
    /// The round that made its predictions.
    pub round: RoundId,
    /// The planned windows, which include the time to publish and to install.
    pub planned: Vec<Window>,
    /// The parts of those in which the job's payload is yet to pass.
    pub planned_transfers: Vec<Window>,
    pub work: Work,
    /// The planned active slots. Each costs δ.
    pub active_slots: f64,
    /// The index of its switch among those of the job.
    pub switch: Option<u32>,
    pub account: Account,
}

/// How long a peer works on a release after its last chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Work {
    pub planned_publish: Span,
    /// Whether `planned_publish` rests on an earlier delivery of the name to this peer.
    pub is_learned: bool,
    pub planned_install: Span,
    /// The time from the last chunk, or from the end of the install before, until it had published.
    pub publish: Option<Span>,
    pub install: Option<Span>,
}

impl HostRecord {
    /// A record of the host's power figures, with nothing planned or measured yet.
    pub fn new(host: &Host) -> Self {
        Self {
            watts: host.watts,
            sleep_watts: host.sleep_watts,
            block_joules: host.block_joules,
            switch_time: Span::from_secs_f64(host.switch_time.0),
            ..Self::default()
        }
    }

    pub fn forget_plan(&mut self) {
        (self.round, self.planned, self.planned_transfers, self.active_slots, self.work) =
            Default::default();
    }
}
