//! Prometheus metrics. In [`encode`] every label's values are fixed, so neither the size of the fleet
//! nor anybody's choice of name adds a series. Those of [`encode_machines`] are scraped separately.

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
    patch::{MachineLine, PatchStatus, Standing},
    releases::ReleaseList,
    words,
};
use crate::model::job::JobState;

/// Prometheus wants every time in seconds.
const DAY_SECONDS: f64 = 86_400.0;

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
    let unsaved = f64::from(overview.health.unsaved.is_some());
    gauges.one("database_unwritable", "1 while the coordinator cannot save its changes", unsaved);
    let unsent = f64::from(overview.health.night_end_failure.is_some());
    gauges.one("night_end_failed", "1 if the on-night-end program failed when it last ran", unsent);
    gauges.of_fleet(&overview.roll);
    gauges.of_releases(&overview.releases);
    gauges.of_patching(&overview.patching);
    gauges.of_jobs(&overview.jobs);
    if let Some(report) = last {
        gauges.of_last_job(report);
    }
    gauges.encode()
}

/// Encodes how each machine's operating system stands. A figure that is not known has no series.
pub fn encode_machines(status: &PatchStatus) -> Result<String, fmt::Error> {
    let mut gauges = Gauges(Registry::with_prefix("fdist_machine"));
    let mut add = |name, help, figure: fn(&MachineLine) -> Option<f64>| {
        let values = status.reporting().filter_map(|it| Some((&*it.name, figure(it)?)));
        gauges.by("peer", name, help, values);
    };
    add("pending_security_updates", "Including those that it holds back", |it| {
        Some(it.pending_security? as f64)
    });
    add("behind_seconds", "The age of the oldest of those, in whole days", |it| {
        Some(it.days_behind? as f64 * DAY_SECONDS)
    });
    add("reboot_needed", "1 if it needs a reboot", |it| Some(it.reboot_needed?.into()));
    add("last_install_succeeded", "1 if its last install succeeded", |it| {
        Some(it.last_result.as_ref()?.fault.is_none().into())
    });
    add("last_install_timestamp_seconds", "When that was reported", |it| {
        Some(it.last_result.as_ref()?.at.0.0 as f64 / 1e6)
    });
    add("knowledge_age_seconds", "The age of its figures", |it| Some(it.age_seconds? as f64));
    gauges.encode()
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

    fn of_patching(&mut self, status: &PatchStatus) {
        let states = Standing::ALL.map(|it| (it.shown().1, status.count(it) as f64));
        let pending: usize = status.reporting().filter_map(|it| it.pending_security).sum();
        let days = status.reporting().filter_map(|it| it.days_behind).max().unwrap_or(0);
        let age = status.reporting().filter_map(|it| it.age_seconds).max().unwrap_or(0);
        self.by("state", "patch_machines", "Peers by how their operating system stands", states);
        for (name, help, value) in [
            ("patch_pending_security_updates", "Summed over all machines", pending as f64),
            (
                "patch_behind_seconds",
                "The age of the oldest pending security update",
                days as f64 * DAY_SECONDS,
            ),
            ("patch_reboots_needed", "Machines that need a reboot", status.reboots() as f64),
            ("patch_knowledge_age_seconds", "The age of the oldest machine's figures", age as f64),
            (
                "patch_upstream_errors",
                "Sources that could not be fetched",
                status.errors.len() as f64,
            ),
        ] {
            self.one(name, help, value);
        }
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

    fn encode(&self) -> Result<String, fmt::Error> {
        let mut out = String::new();
        text::encode(&mut out, &self.0).map(|()| out)
    }

    fn one(&mut self, name: &str, help: &str, value: f64) {
        let gauge = Gauge::default();
        gauge.set(value);
        self.0.register(name, help, gauge);
    }

    fn by<'a>(
        &mut self,
        label: &'static str,
        name: &str,
        help: &str,
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) {
        let family = Family::<[(&str, String); 1], Gauge>::default();
        for (key, value) in values {
            family.get_or_create(&[(label, key.to_owned())]).set(value);
        }
        self.0.register(name, help, family);
    }
}
