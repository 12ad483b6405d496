//! What a job did and what it cost, worked out from its [`Ledger`] alone, and the ways to show it.
//!
//! A [`Report`] holds every figure and serialises as the JSON of `fdist report`. Names and hook
//! output in it are raw: each way of showing it escapes them for its own medium.

// The figures.
mod attention;
mod energy;
mod usage;
mod verify;

// What the ways of showing them share.
mod features;
pub mod fleet;
pub mod jobs;
mod summary;
mod timeline;
pub mod words;

// The ways of showing them.
pub mod csv;
mod drawing;
pub mod html;
pub mod metrics;
pub mod plan;
pub mod terminal;
pub mod text;

#[cfg(test)]
mod sample;
#[cfg(test)]
mod tests;

use fdist_proto::{Features, Hash, InstallStatus, JobId, Party, ReleaseName, SleepMode};
use serde::Serialize;

use crate::model::{
    admin::Tariff,
    job::{FaultKind, JobState, Ledger, Member, MemberState},
    schedule::Scheme,
    units::{Bytes, Joules, Seconds},
};
use attention::Concern;
use energy::Energy;
use usage::{Frame, Usage};
use verify::Verification;
use words::{Tone, When};

#[derive(Debug, Serialize)]
pub struct Report {
    pub job: JobId,
    pub name: ReleaseName,
    pub hash: Hash,
    pub size_bytes: Bytes,
    pub signed: bool,
    pub state: JobState,
    pub note: Option<String>,
    pub submitted: When,
    /// The start of its first window, from which every other time in the report counts.
    pub started: Option<When>,
    pub ended: Option<When>,
    pub scheme: Scheme,
    pub blocks: u64,
    pub makespan_seconds: Seconds,
    pub predicted_makespan_seconds: Seconds,
    pub coordinator_bytes_sent: Bytes,
    pub counts: Counts,
    #[serde(flatten)]
    pub energy: Energy,
    /// The job has ended, every host is within the tolerance, and all accounts agree.
    pub matches_model: bool,
    pub verification: Verification,
    pub attention: Vec<Concern>,
    pub faults: Vec<FaultReport>,
    pub rounds: Vec<RoundReport>,
    pub coordinator: Usage,
    /// In order of name.
    pub peers: Vec<PeerReport>,
}

#[derive(Debug, Serialize)]
pub struct Counts {
    pub peers: usize,
    /// Includes those that already held the release.
    pub delivered: usize,
    pub already_held: usize,
    pub superseded: usize,
    pub missing: usize,
    pub failed: usize,
    pub installed: usize,
    pub install_failed: usize,
    /// The peers that were awake for the job, and those of them that really slept around it.
    pub took_part: usize,
    pub slept: usize,
}

#[derive(Debug, Serialize)]
pub struct PeerReport {
    pub name: String,
    pub state: MemberState,
    pub error: Option<String>,
    pub pilot: bool,
    pub already_held: bool,
    pub sleep: SleepMode,
    /// The protocol features that its fdistd lacked during the job.
    pub missing_features: Features,
    pub install: Option<InstallReport>,
    #[serde(flatten)]
    pub usage: Usage,
}

#[derive(Debug, Serialize)]
pub struct InstallReport {
    /// `None` while the program runs.
    pub succeeded: Option<bool>,
    pub status: String,
    pub output: String,
}

#[derive(Debug, Serialize)]
pub struct FaultReport {
    pub at: When,
    pub kind: FaultKind,
    pub blame: String,
    pub cost_joules: Joules,
}

#[derive(Debug, Serialize)]
pub struct RoundReport {
    pub scheme: Scheme,
    pub blocks: u64,
    pub slot_seconds: Seconds,
    pub peers: u64,
    pub payload_bytes: Bytes,
    pub delta: bool,
}

impl Report {
    pub fn new(ledger: &Ledger, tariff: &Tariff) -> Self {
        let (job, release) = (&ledger.job, &ledger.job.spec.release);
        let frame = Frame::new(ledger);
        let coordinator = Usage::new(&job.server, &frame);
        let mut peers: Vec<_> =
            ledger.members.values().map(|member| PeerReport::new(member, &frame)).collect();
        peers.sort_by_cached_key(|peer| words::natural_order(&peer.name));
        let verification = Verification::new(ledger, &frame, &coordinator, &peers);

        Self {
            job: job.id,
            name: release.name.clone(),
            hash: release.hash,
            size_bytes: Bytes(release.size),
            signed: release.signature.is_some(),
            state: job.state,
            note: job.note.clone(),
            submitted: When(job.submitted),
            started: frame.origin().map(When),
            ended: job.ended.map(When),
            scheme: job.rounds.first().map_or(job.spec.scheme, |round| round.scheme),
            blocks: job.rounds.first().map_or(0, |round| round.blocks),
            makespan_seconds: frame.makespan(),
            predicted_makespan_seconds: frame.planned_makespan(),
            coordinator_bytes_sent: coordinator.bytes_sent,
            counts: Counts::new(&peers),
            energy: Energy::new(job, tariff, &coordinator, &peers),
            matches_model: job.state.has_ended() && verification.holds(),
            verification,
            attention: attention::concerns(ledger, &frame),
            faults: faults(ledger),
            rounds: rounds(ledger),
            coordinator,
            peers,
        }
    }
}

impl PeerReport {
    fn new(member: &Member, frame: &Frame) -> Self {
        let install = member.host.account.install.as_ref().map(|install| InstallReport {
            succeeded: (install.status != InstallStatus::Running)
                .then(|| install.status.succeeded()),
            status: words::install_status(install.status),
            output: install.output.clone(),
        });
        Self {
            name: member.name.to_string(),
            state: member.state,
            error: member.error.clone(),
            pilot: member.pilot,
            already_held: member.already_held,
            sleep: member.sleep,
            missing_features: member.missing_features.clone(),
            install,
            usage: Usage::new(&member.host, frame),
        }
    }

    fn installed(&self) -> Option<bool> {
        self.install.as_ref()?.succeeded
    }

    /// Its state, or its install's if it ran one.
    fn standing(&self) -> (Tone, &'static str) {
        match (&self.install, self.installed()) {
            (None, _) => words::member_state(self.state),
            (Some(_), None) => (Tone::Neutral, "installing"),
            (Some(_), Some(true)) => (Tone::Good, "installed"),
            (Some(_), Some(false)) => (Tone::Bad, "install failed"),
        }
    }

    fn is_in_trouble(&self) -> bool {
        self.standing().0 < Tone::Neutral
    }
}

impl Counts {
    fn new(peers: &[PeerReport]) -> Self {
        let count = |is: &dyn Fn(&PeerReport) -> bool| peers.iter().filter(|peer| is(peer)).count();
        Self {
            peers: peers.len(),
            delivered: count(&|peer| peer.state == MemberState::Delivered),
            already_held: count(&|peer| peer.already_held),
            superseded: count(&|peer| peer.state == MemberState::Superseded),
            missing: count(&|peer| peer.state == MemberState::Missing),
            failed: count(&|peer| peer.state == MemberState::Failed),
            installed: count(&|peer| peer.installed() == Some(true)),
            install_failed: count(&|peer| peer.installed() == Some(false)),
            took_part: count(&|peer| peer.usage.wakeups > 0),
            slept: count(&|peer| peer.usage.slept),
        }
    }
}

fn faults(ledger: &Ledger) -> Vec<FaultReport> {
    let faults = ledger.job.faults.iter().map(|fault| FaultReport {
        at: When(fault.at),
        kind: fault.kind,
        blame: name_of(ledger, fault.blame),
        cost_joules: fault.cost,
    });
    faults.collect()
}

fn rounds(ledger: &Ledger) -> Vec<RoundReport> {
    let rounds = ledger.job.rounds.iter().map(|round| RoundReport {
        scheme: round.scheme,
        blocks: round.blocks,
        slot_seconds: round.slot,
        peers: round.peers,
        payload_bytes: round.payload,
        delta: round.delta,
    });
    rounds.collect()
}

fn name_of(ledger: &Ledger, party: Party) -> String {
    let Party::Peer(id) = party else { return words::COORDINATOR.to_owned() };
    ledger.members.get(&id).map_or_else(|| format!("{id:.12}"), |member| member.name.to_string())
}
