//! The coordinator's work in outline, sorted into nights.

use std::collections::BTreeSet;

use fdist_proto::Moment;

use super::dates::Night;
use crate::model::{admin::JobSummary, job::JobState, patch::PatchOutline};

#[derive(Clone, Default, PartialEq)]
pub struct Work {
    pub jobs: Vec<JobSummary>,
    pub patching: PatchOutline,
}

impl Work {
    /// The part that belongs to this night.
    pub fn of(&self, night: Night) -> Self {
        let (mut jobs, mut patching) = (self.jobs.clone(), self.patching.clone());
        jobs.retain(|job| job.belongs_to(night.period));
        patching.runs.retain(|_, starts| night.contains(*starts));
        Self { jobs, patching }
    }

    pub fn is_running(&self) -> bool {
        self.jobs.iter().any(|job| matches!(job.state, JobState::Running | JobState::Queued))
    }

    /// The latest night in which anything has run.
    pub fn latest_night(&self, now: Moment) -> Option<Night> {
        Night::at(self.last_moments(now).max()?)
    }

    /// The first night for which a job is booked.
    pub fn first_booked_night(&self) -> Option<Night> {
        Night::at(self.jobs.iter().filter_map(|job| Some(job.active.first()?.start)).min()?)
    }

    /// The latest `most` nights in which anything has run, the latest first.
    pub fn nights(&self, now: Moment, most: usize) -> Vec<Night> {
        let starts = self.jobs.iter().flat_map(|job| &job.active).map(|active| active.start);
        let moments = starts.chain(self.last_moments(now));
        let nights = moments.filter(|at| *at <= now).filter_map(Night::at);
        BTreeSet::from_iter(nights).into_iter().rev().take(most).collect()
    }

    /// For each job and patch run that has begun, the last moment at which it belonged to a night.
    fn last_moments(&self, now: Moment) -> impl Iterator<Item = Moment> {
        let runs = self.patching.runs.values().copied().filter(move |starts| *starts <= now);
        self.jobs.iter().filter_map(move |job| job.last_active(now)).chain(runs)
    }
}
