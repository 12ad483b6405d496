//! Prometheus metrics. Every label's values are fixed here, so neither the size of the fleet nor
//! anybody's choice of name adds a series.

use std::{fmt, sync::atomic::AtomicU64};

use prometheus_client::{
    encoding::text,
    metrics::{family::Family, gauge},
    registry::Registry,
};

use super::{
    Report,
    fleet::{PeerLine, PeerList},
    jobs::JobLine,
    overview::Overview,
    releases::ReleaseList,
    words,
};
use crate::model::job::JobState;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

const JOB_STATES: [JobState; 8] = [
    JobState::Queued,
    JobState::Scheduled,
    JobState::Running,
    JobState::Done,
    JobState::Partial,
    JobState::Halted,
    JobState::Failed,
    JobState::Cancelled,
];

type Gauge = gauge::Gauge<f64, AtomicU64>;

/// Encodes all metrics as text. `last` is the report of the job that ended last.
pub fn encode(overview: &Overview, last: Option<&Report>) -> Result<String, fmt::Error> {
    let mut gauges = Gauges(Registry::with_prefix("fdist"));
    let version = [(env!("CARGO_PKG_VERSION"), 1.0)];
    gauges.by("version", "build_info", "The coordinator's version", version);
    let unsaved = f64::from(overview.unsaved.is_some());
    gauges.one("database_unwritable", "1 while the coordinator cannot save its changes", unsaved);
    gauges.of_fleet(&overview.roll);
    gauges.of_releases(&overview.releases);
    gauges.of_jobs(&overview.jobs);
    if let Some(report) = last {
        gauges.of_last_job(report);
    }
    let mut out = String::new();
    text::encode(&mut out, &gauges.0)?;
    Ok(out)
}

struct Gauges(Registry);

impl Gauges {
    fn of_fleet(&mut self, fleet: &PeerList) {
        let count = |is: fn(&PeerLine) -> bool| fleet.0.iter().filter(|it| is(it)).count() as f64;
        let states = [("online", count(|it| it.online)), ("offline", count(|it| !it.online))];
        self.by("state", "peers", "Enrolled peers that are not revoked", states);
        let problems = [
            ("cloned", count(|it| it.cloned)),
            ("distrusted", count(|it| it.distrusted)),
            ("clock", count(PeerLine::has_wrong_clock)),
        ];
        self.by("problem", "peer_problems", "Peers that need an administrator", problems);
    }

    fn of_releases(&mut self, list: &ReleaseList) {
        let releases = list.names.iter().flat_map(|line| &line.releases);
        let kept = releases.filter(|release| release.kept).count();
        let assignments: usize = list.names.iter().map(|line| line.assignments.len()).sum();
        let states = list.totals().by_state().map(|((_, state), peers)| (state, peers as f64));
        self.one("release_names", "Names that `fdist releases` lists", list.names.len() as f64);
        self.one("kept_releases", "Releases whose files the coordinator has", kept as f64);
        self.one("assignments", "Assignments, one for each name and target", assignments as f64);
        self.by("state", "release_copies", "Peers by state, summed over all names", states);
    }

    fn of_jobs(&mut self, jobs: &[JobLine]) {
        let in_state = |state| jobs.iter().filter(move |job| job.state == state);
        let states = JOB_STATES.map(|it| (words::job_state(it).1, in_state(it).count() as f64));
        self.by("state", "jobs", "Jobs that the coordinator remembers", states);
        if let Some(job) = in_state(JobState::Running).next() {
            self.one("running_job_progress_ratio", "How far the running job is", job.progress);
        }
    }

    fn of_last_job(&mut self, report: &Report) {
        let (counts, energy) = (&report.counts, &report.energy);
        let ended = report.ended.map_or(0.0, |ended| ended.0.0 as f64 / 1e6);
        let states = JOB_STATES.into_iter().filter(|state| state.has_ended());
        let states = states.map(|it| (words::job_state(it).1, f64::from(it == report.state)));
        let peers = [
            ("delivered", counts.delivered as f64),
            ("missing", counts.missing as f64),
            ("unconfirmed", counts.unconfirmed as f64),
            ("failed", counts.failed as f64),
        ];
        let figures = [
            ("predicted", energy.predicted_joules.0),
            ("reported", energy.reported_joules.0),
            ("lower_bound", energy.lower_bound_joules.0),
            ("serial", energy.serial_joules.0),
            ("parallel", energy.parallel_joules.0),
            ("actual", energy.actual_joules.0),
            ("left_on", energy.left_on_joules.0),
        ];
        self.one("last_job_number", "The job that ended last", report.job.0 as f64);
        self.by("state", "last_job_state", "1 for the state in which it ended", states);
        self.one("last_job_end_timestamp_seconds", "When it ended", ended);
        self.one("last_job_makespan_seconds", "First window to last", report.makespan_seconds.0);
        self.by("state", "last_job_peers", "Its peers", peers);
        self.one("last_job_failed_installs", "Installs that failed", counts.install_failed as f64);
        self.one("last_job_faults", "Faults that it met", report.faults.len() as f64);
        let (congestion, surveys) = (report.congestion.len() as f64, report.surveys.len() as f64);
        self.one(
            "last_job_congestion_events",
            "Times that many peers were slow at once",
            congestion,
        );
        self.one("last_job_surveys", "Surveys of the network that it needed", surveys);
        self.by("figure", "last_job_energy_joules", "Its energy, as its report labels it", figures);
        self.one(
            "last_job_matches_model",
            "1 if it matched the model",
            report.matches_model.into(),
        );
    }

    fn one(&mut self, name: &str, help: &str, value: f64) {
        let gauge = Gauge::default();
        gauge.set(value);
        self.0.register(name, help, gauge);
    }

    fn by(
        &mut self,
        label: &'static str,
        name: &str,
        help: &str,
        values: impl IntoIterator<Item = (&'static str, f64)>,
    ) {
        let family = Family::<[(&str, &str); 1], Gauge>::default();
        for (key, value) in values {
            family.get_or_create(&[(label, key)]).set(value);
        }
        self.0.register(name, help, family);
    }
}
