//! What a job did and what it cost, worked out from its [`Ledger`] and those of the jobs beside it,
//! and the formats in which that is shown.
//!
//! A [`Report`] holds every figure and serialises as the JSON of `fdist report`. Names and hook
//! output in it are not escaped, because each output format needs its own escaping.

// These modules work out the figures.
mod answers;
mod attention;
mod company;
mod energy;
pub mod night;
mod peer;
mod shares;
mod tolerance;
mod usage;
mod verify;

// These modules are shared by several output formats.
pub mod assignments;
mod energy_words;
mod features;
pub mod fleet;
pub mod invites;
pub mod jobs;
pub mod machines;
pub mod network;
pub mod overview;
pub mod patch;
pub mod power;
pub mod releases;
pub mod rollback;
mod setbacks;
mod summary;
mod timeline;
pub mod withdrawal;
pub mod words;

// These modules write the output formats.
pub mod csv;
mod drawing;
pub mod html;
pub mod metrics;
pub mod plan;
pub mod terminal;
pub mod text;

#[cfg(test)]
mod peer_tests;
#[cfg(test)]
pub mod test_ledger;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod verdict_tests;

use fdist_proto::{Hash, JobId, Party, ReleaseName};
use serde::Serialize;

use crate::model::{
    admin::{JobSummary, Tariff},
    job::{FaultKind, JobState, Ledger, Origin},
    patch::Run,
    releases::ReleaseNumber,
    schedule::Scheme,
    units::{Bytes, Joules, Seconds},
};
use attention::Concern;
use company::Company;
use energy::{Baselines, Energy};
use network::{CongestionReport, SurveyReport, Tree};
use patch::RunReport;
use peer::{Counts, PeerReport};
use usage::{HostUsage, JobBounds};
use verify::Verification;
use words::DisplayTime;

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(skip)]
    pub subject: Subject,
    pub job: JobId,
    pub name: ReleaseName,
    /// The number of the release, if it has one. `fdist releases` lists them.
    pub release: Option<ReleaseNumber>,
    pub origin: Origin,
    pub hash: Hash,
    pub size_bytes: Bytes,
    pub signed: bool,
    pub state: JobState,
    pub note: Option<String>,
    pub submitted: DisplayTime,
    /// When a scheduled job starts or goes on, if that is known.
    pub starts: Option<DisplayTime>,
    /// When its soak ends, for as long as it soaks.
    pub soaks_until: Option<DisplayTime>,
    /// The start of the job's first window. The windows of all hosts count from this moment.
    pub started: Option<DisplayTime>,
    pub ended: Option<DisplayTime>,
    pub scheme: Scheme,
    pub blocks: u64,
    pub makespan_seconds: Seconds,
    pub predicted_makespan_seconds: Seconds,
    pub coordinator_bytes_sent: Bytes,
    pub counts: Counts,
    #[serde(flatten)]
    pub energy: Energy,
    /// Whether the job has ended, every host is within the tolerance, and all accounts agree.
    pub matches_model: bool,
    pub verification: Verification,
    pub attention: Vec<Concern>,
    pub faults: Vec<FaultReport>,
    /// The times at which many peers were slow at once.
    pub congestion: Vec<CongestionReport>,
    pub surveys: Vec<SurveyReport>,
    /// The map by which the job was last planned, with the copies that crossed each uplink.
    pub switches: Tree,
    pub rounds: Vec<RoundReport>,
    /// The jobs with which its peers have shared a wake. The figures are then this job's share.
    pub shares_wakes_with: Vec<JobId>,
    /// The runs of `fdist patch` that it belongs to.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub patch_runs: Vec<RunReport>,
    pub coordinator: HostUsage,
    /// The job's peers, sorted by name.
    pub peers: Vec<PeerReport>,
}

/// What a report is about.
#[derive(Debug)]
pub enum Subject {
    Job,
    /// All the jobs of a night.
    Night(night::Night),
}

#[derive(Debug, Serialize)]
pub struct FaultReport {
    pub at: DisplayTime,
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
    /// The report of a job beside which no other has run.
    pub fn new(ledger: &Ledger, tariff: &Tariff) -> Self {
        Self::among(ledger, &[], tariff)
    }

    /// The report of a job that may have shared wakes with some of `others`.
    pub fn among(ledger: &Ledger, others: &[Ledger], tariff: &Tariff) -> Self {
        let (job, release) = (&ledger.job, &ledger.job.spec.release);
        let bounds = JobBounds::new(ledger);
        let mut company = Company::new(ledger, &bounds, others);
        let coordinator = company.usage(Party::Coordinator, &job.server);
        let switches = Tree::of_job(ledger, &bounds);
        let mut peers: Vec<_> = ledger
            .members
            .iter()
            .map(|(id, member)| {
                let usage = company.usage(Party::Peer(*id), &member.host);
                PeerReport::new((*id, member), job.state, usage, &switches)
            })
            .collect();
        peers.sort_by_cached_key(|peer| words::natural_order(&peer.name));
        let verification = Verification::new(ledger, &bounds, &coordinator, &peers);
        let summary = JobSummary::from(ledger);
        let starts = summary.starts.filter(|_| job.state == JobState::Scheduled);

        Self {
            subject: Subject::Job,
            job: job.id,
            name: release.name.clone(),
            release: job.spec.number,
            origin: job.spec.origin,
            hash: release.hash,
            size_bytes: Bytes(release.size),
            signed: release.signature.is_some(),
            state: job.state,
            note: job.note.clone(),
            submitted: DisplayTime(job.submitted),
            starts: starts.map(DisplayTime),
            soaks_until: summary.soaks_until.map(DisplayTime),
            started: bounds.origin().map(DisplayTime),
            ended: job.ended.map(DisplayTime),
            scheme: job.rounds.first().map_or(job.spec.scheme, |round| round.scheme),
            blocks: job.rounds.first().map_or(0, |round| round.blocks),
            makespan_seconds: bounds.makespan(),
            predicted_makespan_seconds: bounds.planned_makespan(),
            coordinator_bytes_sent: coordinator.bytes_sent,
            counts: Counts::new(&peers),
            energy: Energy::new(Baselines::of_job(job, &peers), tariff, &coordinator, &peers),
            matches_model: job.state.has_ended() && verification.holds(),
            verification,
            attention: attention::concerns(ledger, &bounds),
            faults: faults(ledger),
            congestion: job.congestion.iter().map(CongestionReport::from).collect(),
            surveys: job.surveys.iter().map(SurveyReport::from).collect(),
            switches,
            rounds: rounds(ledger),
            shares_wakes_with: company.partners.into_iter().collect(),
            patch_runs: Vec::new(),
            coordinator,
            peers,
        }
    }

    pub fn with_patch_runs(self, runs: &[Run]) -> Self {
        Self { patch_runs: runs.iter().map(RunReport::from).collect(), ..self }
    }
}

fn faults(ledger: &Ledger) -> Vec<FaultReport> {
    let faults = ledger.job.faults.iter().map(|fault| FaultReport {
        at: DisplayTime(fault.at),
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
