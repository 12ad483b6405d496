//! The report of a whole night: all its jobs, and each machine once.

mod dates;
mod sum;
mod work;

use fdist_proto::{JobId, ReleaseName};
use serde::Serialize;

pub use self::{dates::Night, work::Work};
use super::{
    PeerReport, Report, Subject,
    answers::Answer,
    attention::{self, Concern},
    energy::Energy,
    patch::RunReport,
    peer::Counts,
    usage::HostUsage,
    verify::Verification,
    words::{self, DisplayTime, Tone, count},
};
use crate::model::{
    admin::Tariff,
    job::{JobState, Ledger, Origin},
    patch::Run,
    releases::ReleaseNumber,
    units::{Bytes, Joules, Seconds},
};

pub struct NightReport {
    pub night: Night,
    pub jobs: Vec<NightJob>,
    /// The jobs' reports added up. Its fields that describe one release mean nothing.
    pub total: Report,
}

/// The first part of a night's report, without a row for each peer.
pub struct NightSummary {
    pub night: Night,
    pub verdict: (Tone, String),
    pub answers: Vec<Answer>,
    pub attention: Vec<Concern>,
    pub jobs: Vec<NightJob>,
}

/// One job's share of the night.
#[derive(Serialize)]
pub struct NightJob {
    pub job: JobId,
    pub name: ReleaseName,
    pub release: Option<ReleaseNumber>,
    pub origin: Origin,
    pub state: JobState,
    pub size_bytes: Bytes,
    pub counts: Counts,
    /// The sums over its peers.
    pub awake_seconds: Seconds,
    pub wakeups: usize,
    pub reported_joules: Joules,
    pub matches_model: bool,
    #[serde(skip)]
    pub verdict: (Tone, String),
}

#[derive(Serialize)]
struct Json<'a> {
    night: String,
    verdict: String,
    severity: Tone,
    from: DisplayTime,
    to: DisplayTime,
    started: Option<DisplayTime>,
    jobs: &'a [NightJob],
    size_bytes: Bytes,
    makespan_seconds: Seconds,
    awake_seconds: Seconds,
    wakeups: usize,
    coordinator_bytes_sent: Bytes,
    counts: &'a Counts,
    #[serde(flatten)]
    energy: &'a Energy,
    matches_model: bool,
    verification: &'a Verification,
    attention: &'a [Concern],
    faults: &'a [super::FaultReport],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    patch_runs: &'a [RunReport],
    coordinator: &'a HostUsage,
    peers: &'a [PeerReport],
}

impl NightReport {
    /// The report of what these jobs and patch runs did in the night. Returns `None` if there are none.
    pub fn new(night: Night, ledgers: &[Ledger], runs: &[Run], tariff: &Tariff) -> Option<Self> {
        if ledgers.is_empty() && runs.is_empty() {
            return None;
        }
        let ledgers: Vec<_> = ledgers.iter().map(|ledger| ledger.during(night.period)).collect();
        let mut reports: Vec<_> =
            ledgers.iter().map(|it| Report::among(it, &ledgers, tariff)).collect();
        let jobs = reports.iter().map(NightJob::new).collect();
        // A run knows the cause of a failed install, and whether a later mirror has mended it.
        for report in
            reports.iter_mut().filter(|it| runs.iter().any(|run| run.jobs.contains_key(&it.job)))
        {
            report.attention.retain(|concern| !concern.is_failure());
        }
        let started = reports.iter().filter_map(|report| Some(report.started?.0)).min();
        for report in &mut reports {
            let offset =
                report.started.zip(started).map(|(own, first)| (own.0 - first).as_secs_f64());
            let hosts = report.peers.iter_mut().map(|peer| &mut peer.usage);
            hosts.chain([&mut report.coordinator]).for_each(|it| it.shift(offset.unwrap_or(0.0)));
        }
        let total = sum::add_up(reports, tariff).unwrap_or_else(|| sum::nothing(tariff));
        let mut total = total.with_patch_runs(runs);
        attention::add_patch_runs(&mut total.attention, &total.patch_runs);
        (total.subject, total.started) = (Subject::Night(night), started.map(DisplayTime));
        Some(Self { night, jobs, total })
    }

    pub fn title(&self) -> String {
        format!("Night to {}", self.night.date)
    }

    pub fn into_summary(self) -> NightSummary {
        let (verdict, answers) = (self.verdict(), self.total.answers());
        let Self { night, jobs, total } = self;
        NightSummary { night, verdict, answers, attention: total.attention, jobs }
    }

    /// Says in one sentence whether the night worked.
    pub fn verdict(&self) -> (Tone, String) {
        let runs = &self.total.patch_runs;
        let is_of_run = |job: &&NightJob| runs.iter().any(|run| run.jobs.contains(&job.job));
        let own = self.jobs.iter().filter(|job| !is_of_run(job)).map(|job| job.verdict.0);
        let tones = Vec::from_iter(own.chain(runs.iter().map(|run| run.verdict().0)));
        let open = self.jobs.iter().filter(|job| !job.state.has_ended()).count();
        let tone = match tones.iter().copied().min().unwrap_or(Tone::Neutral) {
            Tone::Neutral if open == 0 && tones.contains(&Tone::Good) => Tone::Good,
            worst => worst,
        };
        let mut sentence = self.tally();
        if open > 0 {
            sentence += &format!("; {} yet to end", words::thousands(open));
        }
        if !self.jobs.is_empty() && runs.iter().any(|run| !run.errors.is_empty()) {
            sentence += "; not all updates could be fetched";
        }
        match self.total.needing_attention() {
            0 => return (tone, sentence),
            1 => sentence += "; 1 needs attention",
            many => sentence += &format!("; {} need attention", words::thousands(many)),
        }
        (tone.min(Tone::Warning), sentence)
    }

    /// Counts the jobs that have served every peer that they could reach.
    fn tally(&self) -> String {
        if let (true, Some(run)) = (self.jobs.is_empty(), self.total.patch_runs.last()) {
            return run.verdict().1;
        }
        let number = |state| self.jobs.iter().filter(|job| job.state == state).count();
        let (done, partial) = (number(JobState::Done), number(JobState::Partial));
        let (jobs, peers) = (count(self.jobs.len(), "job"), count(self.total.peers.len(), "peer"));
        let outcome = if partial == 0 { "done" } else { "ran" };
        match done + partial {
            all if all == self.jobs.len() => format!("{jobs} {outcome}, for {peers}"),
            some => format!("{} of {jobs} {outcome}, for {peers}", words::thousands(some)),
        }
    }

    /// When the night ran and how often machines woke, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let (total, [from, to]) =
            (&self.total, [self.night.period.start, self.night.period.end].map(DisplayTime));
        let mut facts = vec![("Covers", format!("{from} to {to}"))];
        if let Some(started) = total.started.filter(|_| total.has_run()) {
            facts.push(("Ran", format!("{started}, for {}", total.makespan_seconds)));
            let (wakes, peers) =
                (count(self.wakeups(), "wake"), count(total.counts.took_part, "peer"));
            facts.push((
                "Awake",
                format!("{wakes} of {peers}, for {} in all", self.awake_seconds()),
            ));
            let relayed: Bytes = total.peers.iter().map(|peer| peer.usage.bytes_sent).sum();
            let sent = total.coordinator_bytes_sent;
            facts.push(("Sent", format!("{sent} by the coordinator, {relayed} between peers")));
        }
        facts
    }

    fn wakeups(&self) -> usize {
        self.jobs.iter().map(|job| job.wakeups).sum()
    }

    fn awake_seconds(&self) -> Seconds {
        self.jobs.iter().map(|job| job.awake_seconds).sum()
    }
}

impl Serialize for NightReport {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (total, (severity, verdict)) = (&self.total, self.verdict());
        let json = Json {
            night: self.night.date.to_string(),
            verdict,
            severity,
            from: DisplayTime(self.night.period.start),
            to: DisplayTime(self.night.period.end),
            started: total.started,
            jobs: &self.jobs,
            size_bytes: total.size_bytes,
            makespan_seconds: total.makespan_seconds,
            awake_seconds: self.awake_seconds(),
            wakeups: self.wakeups(),
            coordinator_bytes_sent: total.coordinator_bytes_sent,
            counts: &total.counts,
            energy: &total.energy,
            matches_model: total.matches_model,
            verification: &total.verification,
            attention: &total.attention,
            faults: &total.faults,
            patch_runs: &total.patch_runs,
            coordinator: &total.coordinator,
            peers: &total.peers,
        };
        json.serialize(serializer)
    }
}

impl NightJob {
    fn new(report: &Report) -> Self {
        let usages = || report.peers.iter().map(|peer| &peer.usage);
        Self {
            job: report.job,
            name: report.name.clone(),
            release: report.release,
            origin: report.origin,
            state: report.state,
            size_bytes: report.size_bytes,
            counts: Counts::new(&report.peers),
            awake_seconds: usages().map(|usage| usage.awake_seconds).sum(),
            wakeups: usages().map(|usage| usage.wakeups).sum(),
            reported_joules: report.energy.reported_joules,
            matches_model: report.matches_model,
            verdict: report.verdict(),
        }
    }

    pub fn shown_state(&self) -> (Tone, &'static str) {
        match self.state {
            JobState::Done if self.counts.install_failed > 0 => (Tone::Bad, "install failed"),
            state => (self.verdict.0, words::job_state(state).1),
        }
    }

    pub fn delivered(&self) -> String {
        let [delivered, peers] = [self.counts.delivered, self.counts.peers].map(words::thousands);
        format!("{delivered} of {peers}")
    }

    pub fn named_release(&self) -> String {
        words::release(&self.name, self.release)
    }
}
