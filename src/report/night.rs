//! The report of a whole night: all its jobs, and each machine once.

use std::collections::BTreeMap;

use fdist_proto::{JobId, PeerId, ReleaseName, Window};
use serde::Serialize;

use super::{
    PeerReport, Report, Subject,
    attention::{self, Concern},
    energy::Energy,
    network::Tree,
    peer::Counts,
    usage::HostUsage,
    verify::Verification,
    words::{self, DisplayTime, Tone, count},
};
use crate::model::{
    admin::Tariff,
    job::{JobState, Ledger, Origin},
    releases::ReleaseNumber,
    units::{Bytes, Joules, Seconds},
};

pub struct NightReport {
    /// The date of the morning on which the night ends.
    pub date: String,
    pub period: Window,
    pub jobs: Vec<NightJob>,
    /// The jobs' reports added up. Its fields that describe one release mean nothing.
    pub total: Report,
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
    night: &'a str,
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
    coordinator: &'a HostUsage,
    peers: &'a [PeerReport],
}

impl NightReport {
    /// The report of what these jobs did in `period`. Returns `None` if there are none.
    pub fn new(date: String, period: Window, ledgers: &[Ledger], tariff: &Tariff) -> Option<Self> {
        let ledgers: Vec<_> = ledgers.iter().map(|ledger| ledger.during(period)).collect();
        let mut reports: Vec<_> =
            ledgers.iter().map(|it| Report::among(it, &ledgers, tariff)).collect();
        let jobs = reports.iter().map(NightJob::new).collect();
        let started = reports.iter().filter_map(|report| Some(report.started?.0)).min();
        for report in &mut reports {
            let offset =
                report.started.zip(started).map(|(own, first)| (own.0 - first).as_secs_f64());
            let hosts = report.peers.iter_mut().map(|peer| &mut peer.usage);
            hosts.chain([&mut report.coordinator]).for_each(|it| it.shift(offset.unwrap_or(0.0)));
        }
        let mut total = add_up(reports, tariff)?;
        (total.subject, total.started) = (Subject::Night(date.clone()), started.map(DisplayTime));
        Some(Self { date, period, jobs, total })
    }

    /// Says in one sentence whether the night worked.
    pub fn verdict(&self) -> (Tone, String) {
        let worst = self.jobs.iter().map(|job| job.verdict.0).min().unwrap_or(Tone::Neutral);
        let done = self.jobs.iter().filter(|job| job.state == JobState::Done).count();
        let open = self.jobs.iter().filter(|job| !job.state.has_ended()).count();
        let (jobs, peers) = (count(self.jobs.len(), "job"), count(self.total.peers.len(), "peer"));
        let mut sentence = match done == self.jobs.len() {
            true => format!("{jobs} done, for {peers}"),
            false => format!("{} of {jobs} done, for {peers}", words::thousands(done)),
        };
        if open > 0 {
            sentence += &format!("; {} yet to end", words::thousands(open));
        }
        match self.total.needing_attention() {
            0 => (
                if done > 0 && open == 0 && worst == Tone::Neutral { Tone::Good } else { worst },
                sentence,
            ),
            1 => (worst.min(Tone::Warning), format!("{sentence}; 1 needs attention")),
            many => (
                worst.min(Tone::Warning),
                format!("{sentence}; {} need attention", words::thousands(many)),
            ),
        }
    }

    /// When the night ran and how often machines woke, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let (total, [from, to]) =
            (&self.total, [self.period.start, self.period.end].map(DisplayTime));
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
        let total = &self.total;
        let json = Json {
            night: &self.date,
            from: DisplayTime(self.period.start),
            to: DisplayTime(self.period.end),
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

    pub fn named_release(&self) -> String {
        words::release(&self.name, self.release)
    }
}

/// Adds the reports up, with one row for each machine. Their times must count from the same moment.
fn add_up(mut reports: Vec<Report>, tariff: &Tariff) -> Option<Report> {
    let (mut peers, mut concerns) = (BTreeMap::<PeerId, PeerReport>::new(), Vec::new());
    for report in &mut reports {
        let own = std::mem::take(&mut report.attention);
        concerns.extend(own.into_iter().map(|concern| (report.job, concern)));
        for peer in std::mem::take(&mut report.peers) {
            let sum = match peers.remove(&peer.id) {
                Some(earlier) => earlier.add(peer),
                None => peer,
            };
            peers.insert(sum.id, sum);
        }
    }
    let mut peers: Vec<_> = peers.into_values().collect();
    peers.sort_by_cached_key(|peer| words::natural_order(&peer.name));
    let energies: Vec<_> = reports.iter().map(|report| report.energy.baselines()).collect();
    let mut total = reports.into_iter().reduce(|mut sum, report| {
        sum.coordinator.add(report.coordinator);
        sum.verification.add(report.verification);
        sum.size_bytes = Bytes(sum.size_bytes.0.saturating_add(report.size_bytes.0));
        sum.matches_model &= report.matches_model;
        sum.state = if sum.state.has_ended() { report.state } else { sum.state };
        sum.faults.extend(report.faults);
        sum.congestion.extend(report.congestion);
        sum.surveys.extend(report.surveys);
        sum.rounds.extend(report.rounds);
        sum
    })?;
    let hosts = || peers.iter().map(|peer| &peer.usage).chain([&total.coordinator]);
    total.makespan_seconds = HostUsage::span(hosts().flat_map(|host| &host.windows));
    total.predicted_makespan_seconds = HostUsage::span(hosts().flat_map(|it| &it.planned_windows));
    total.coordinator_bytes_sent = total.coordinator.bytes_sent;
    let baselines = energies.into_iter().reduce(|a, b| a + b)?.with_one_wake_each(&peers);
    total.energy = Energy::new(baselines, tariff, &total.coordinator, &peers);
    // Each job has a map of its own.
    (total.switches, total.note) = (Tree::default(), None);
    list_events_once(&mut total);
    total.attention = attention::of_night(concerns);
    (total.counts, total.peers) = (Counts::new(&peers), peers);
    Some(total)
}

/// What happens in a round is on record in each of its jobs, with that job's share of the cost.
fn list_events_once(Report { faults, congestion, surveys, .. }: &mut Report) {
    faults.sort_by(|a, b| (a.at.0, &a.blame).cmp(&(b.at.0, &b.blame)));
    faults.dedup_by(|next, kept| {
        let is_same = (next.at.0, &next.blame, next.kind) == (kept.at.0, &kept.blame, kept.kind);
        kept.cost_joules += next.cost_joules * f64::from(is_same);
        is_same
    });
    congestion.sort_by_key(|it| it.at.0);
    congestion.dedup_by(|next, kept| {
        let is_same = next.at.0 == kept.at.0;
        kept.cost_joules += next.cost_joules * f64::from(is_same);
        is_same
    });
    surveys.sort_by(|a, b| (a.started.0, &a.site).cmp(&(b.started.0, &b.site)));
    surveys.dedup_by(|a, b| (a.started.0, &a.site) == (b.started.0, &b.site));
}
