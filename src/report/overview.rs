//! The state of the whole fleet, from which the status page and the metrics are made.

use std::sync::Arc;

use fdist_proto::Moment;

use super::{
    fleet::PeerList,
    jobs::JobLine,
    network::NetworkMap,
    night::{Night, NightSummary},
    patch::{OrderLine, PatchStatus},
    releases::ReleaseList,
    words::{DisplayTime, Tone},
};
use crate::model::{admin::Health, job::JobState};

#[derive(Default)]
pub struct Overview {
    /// The peers that are not revoked.
    pub roll: PeerList,
    /// The jobs, oldest first.
    pub jobs: Vec<JobLine>,
    pub releases: ReleaseList,
    pub patching: PatchStatus,
    pub health: Health,
}

/// What the status page shows besides.
#[derive(Default)]
pub struct Morning {
    pub now: Moment,
    /// The latest night in which anything has run.
    pub latest: Option<Arc<NightSummary>>,
    /// The nights before that one, the latest first.
    pub earlier: Vec<Night>,
    pub network: NetworkMap,
}

/// What waits for its time, the next first. Each comes with whether it starts in the coming night.
pub struct Bookings<'a> {
    pub orders: Vec<(&'a OrderLine, bool)>,
    pub jobs: Vec<(&'a JobLine, bool)>,
}

impl Overview {
    /// The jobs that run now, or as soon as there is room for them.
    pub fn running(&self) -> impl Iterator<Item = &JobLine> {
        self.jobs.iter().filter(|job| matches!(job.state, JobState::Running | JobState::Queued))
    }

    pub fn bookings(&self, now: Moment) -> Bookings<'_> {
        let end = Night::coming(now).map_or(now, |night| night.period.end);
        let is_tonight = |starts: Option<DisplayTime>| starts.is_some_and(|at| at.0 < end);
        let jobs = self.jobs.iter().filter(|job| job.state == JobState::Scheduled);
        let mut jobs = Vec::from_iter(jobs.map(|job| (job, is_tonight(job.starts))));
        jobs.sort_by_key(|(job, _)| job.starts.map_or(Moment(u64::MAX), |at| at.0));
        let orders = self.patching.orders.iter().map(|order| (order, is_tonight(order.next)));
        Bookings { orders: orders.collect(), jobs }
    }
}

impl Bookings<'_> {
    pub fn has_any_tonight(&self) -> bool {
        self.orders.iter().any(|it| it.1) || self.jobs.iter().any(|it| it.1)
    }
}

impl Morning {
    /// What the administrator would call this night today.
    pub fn name(&self, night: Night) -> String {
        match night.days_ago(self.now) {
            ..0 => "Since noon".to_owned(),
            0 if Night::coming(self.now) == Some(night) => "Tonight so far".to_owned(),
            0 => "Last night".to_owned(),
            _ => format!("Night to {}", night.date),
        }
    }

    pub fn headline(&self) -> (Tone, String) {
        match self.latest.as_deref() {
            Some(NightSummary { night, verdict: (tone, verdict), .. }) => {
                (*tone, format!("{}: {verdict}", self.name(*night)))
            }
            None => (Tone::Neutral, "No job has run yet".to_owned()),
        }
    }
}
