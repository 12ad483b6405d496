//! Writes to the log what has happened to jobs and surveys, as their records are stored.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment};
use tracing::{info, warn};

use crate::{
    coordinator::{Changes, Coordinator},
    model::{
        job::{JobRecord, JobState},
        map::SurveyRecord,
    },
};

pub struct Log {
    /// What the log has shown of each open job.
    jobs: BTreeMap<JobId, Shown>,
    /// The surveys that ended until then have been shown.
    surveys_until: Moment,
}

#[derive(Clone, Copy)]
struct Shown {
    state: JobState,
    faults: usize,
    congestion: usize,
}

impl Log {
    pub fn new(now: Moment) -> Self {
        Self { jobs: BTreeMap::new(), surveys_until: now }
    }

    pub fn write(&mut self, changes: &Changes, coordinator: &Coordinator) {
        let (surveys, shown) =
            (changes.network.iter().flat_map(|it| &it.surveys), self.surveys_until);
        for survey in surveys.filter(|survey| survey.window.end > shown) {
            self.survey(survey);
        }
        for job in &changes.jobs {
            self.job(job, coordinator);
        }
    }

    fn job(&mut self, job: &JobRecord, coordinator: &Coordinator) {
        let now =
            Shown { state: job.state, faults: job.faults.len(), congestion: job.congestion.len() };
        let before = self.jobs.insert(job.id, now);
        for fault in job.faults.iter().skip(before.unwrap_or(now).faults) {
            let peer = fault.blame.peer().and_then(|peer| coordinator.peer(peer));
            let blame = peer.map_or("the coordinator", |peer| peer.name.as_str());
            warn!(job = %job.id, ?blame, "fault: {:?}", fault.kind);
        }
        for congestion in job.congestion.iter().skip(before.unwrap_or(now).congestion) {
            warn!(job = %job.id, peers = congestion.slow_peers, remedy = ?congestion.remedy, "congestion: many peers were slow at once");
        }
        if before.map(|before| before.state) != Some(job.state) {
            info!(job = %job.id, release = ?job.spec.release.name.as_str(), note = job.note.as_deref(), "{:?}", job.state);
        }
        if job.state.has_ended() {
            self.jobs.remove(&job.id);
        }
    }

    fn survey(&mut self, survey: &SurveyRecord) {
        self.surveys_until = self.surveys_until.max(survey.window.end);
        info!(
            job = survey.job.map(|job| job.0),
            site = survey.site.as_deref(),
            seconds = survey.window.length().as_secs_f64(),
            peers = survey.peers,
            unreached = survey.unreached,
            bottlenecks = survey.bottlenecks,
            "a survey has ended; `fdist network` shows the map"
        );
    }
}
