//! Decides when the report of a night is sent.
//!
//! It is sent once nothing runs and nothing more is booked for that night, and at noon at the latest.
//! It is sent again only after a further push or patch run, or after a new failure. So
//! laptops that catch up one by one in the morning cause no further messages.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, Moment};
use serde::{Deserialize, Serialize};

use crate::{
    model::{
        admin::JobSummary,
        job::{JobState, Origin},
    },
    report::night::{Night, Work},
};

/// What a report covers, as far as that decides whether another is sent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Covered {
    /// The start of the night.
    night: Moment,
    /// The jobs that had ended, of any night, each with how many of its deliveries and installs had failed.
    ended: BTreeMap<JobId, u64>,
    /// The night's runs of `fdist patch`.
    runs: BTreeSet<u64>,
}

/// The night whose report is due, given what the last report has covered.
pub fn due(work: &Work, sent: &Covered, now: Moment) -> Option<(Night, Covered)> {
    let present = Night::at(now)?;
    // After an outage, the last night may be days ago. The first report of all does not go back so far.
    let past = work.latest_night(Moment(present.period.start.0 - 1));
    let past = past.filter(|night| sent.night > Moment(0) || Some(*night) == present.previous());
    // What a job does after noon belongs to the next night's report.
    let past = past.filter(|night| night.period.start > sent.night);
    let mut nights = past.into_iter().chain(is_over(work, present).then_some(present));
    let night = nights.find(|night| sent.is_outdated_by(&work.of(*night), *night))?;
    Some((night, sent.after(work, night, now)))
}

fn is_over(work: &Work, night: Night) -> bool {
    let mut scheduled = work.jobs.iter().filter(|job| job.state == JobState::Scheduled);
    work.patching.next.is_none_or(|at| at >= night.period.end)
        && !work.is_running()
        && scheduled.all(|job| job.starts.is_none_or(|at| at >= night.period.end))
}

impl Covered {
    /// What a report of this night covers, if it is made at `now`.
    fn after(&self, work: &Work, night: Night, now: Moment) -> Self {
        let covered = |job: &JobSummary| {
            let ended_in_time = night.contains(now) || job.ended < Some(night.period.end);
            let own = (job.state.has_ended() && ended_in_time).then(|| failures(job));
            Some((job.job, own.or_else(|| self.ended.get(&job.job).copied())?))
        };
        Self {
            night: night.period.start,
            ended: work.jobs.iter().filter_map(covered).collect(),
            runs: work.of(night).patching.runs.into_keys().collect(),
        }
    }

    /// Whether this work of the night has anything that the administrator has yet to hear of.
    fn is_outdated_by(&self, work: &Work, night: Night) -> bool {
        let is_later = night.period.start > self.night;
        let is_news = |job: &JobSummary| {
            // fdist starts these jobs by itself, for latecomers too. A patch run counts in their place.
            let is_automatic = job.origin == Origin::Assignment || job.name.is_os_mirror();
            let began_earlier = job.active.first().is_some_and(|it| it.start < night.period.start);
            match self.ended.get(&job.job) {
                Some(known) => failures(job) > *known,
                None if job.state.has_ended() => {
                    !is_automatic || began_earlier || failures(job) > 0
                }
                None => is_later,
            }
        };
        let has_new_run = work.patching.runs.keys().any(|run| !self.runs.contains(run));
        night.period.start >= self.night && (has_new_run || work.jobs.iter().any(is_news))
    }
}

fn failures(job: &JobSummary) -> u64 {
    job.failed + job.install_failed
}

#[cfg(test)]
mod tests {
    use fdist_proto::{Span, Window};

    use super::*;
    use crate::{model::patch::PatchOutline, report::test_ledger::summary};

    fn night() -> Night {
        Night::parse("2027-01-09").unwrap()
    }

    /// So many hours after the noon at which the night begins.
    fn hour(hours: u64) -> Moment {
        night().period.start + Span::seconds(hours * 3600)
    }

    fn ended(job: u64, hours: u64) -> JobSummary {
        JobSummary { ended: Some(hour(hours)), ..summary(job) }
    }

    fn open(job: u64, state: JobState, hours: u64) -> JobSummary {
        let (starts, active) = (Some(hour(hours)), Window { start: hour(hours), end: hour(hours) });
        JobSummary { state, starts, ended: None, active: vec![active], ..summary(job) }
    }

    /// Whether a report is sent at this hour. `sent` remembers it.
    fn sends(sent: &mut Covered, jobs: &[JobSummary], hours: u64) -> bool {
        let work = Work { jobs: jobs.into(), ..Work::default() };
        due(&work, sent, hour(hours)).map(|(_, covered)| *sent = covered).is_some()
    }

    #[test]
    fn the_report_waits_for_all_that_is_booked_for_the_night_but_not_for_later_ones() {
        let sent = &mut Covered::default();
        assert!(!sends(sent, &[], 15));
        assert!(!sends(sent, &[ended(1, 2), open(2, JobState::Scheduled, 14)], 3));
        assert!(!sends(sent, &[ended(1, 2), open(2, JobState::Running, 14)], 14));
        let jobs = [ended(1, 2), ended(2, 15), open(3, JobState::Scheduled, 38)];
        assert!(sends(sent, &jobs, 15) && !sends(sent, &jobs, 16) && !sends(sent, &jobs, 25));
    }

    #[test]
    fn a_night_whose_work_does_not_end_is_reported_at_noon() {
        let (sent, jobs) = (&mut Covered::default(), [open(1, JobState::Running, 14)]);
        assert!(!sends(sent, &jobs, 23) && sends(sent, &jobs, 24) && !sends(sent, &jobs, 25));
    }

    #[test]
    fn a_patch_run_is_reported_without_any_job_once_it_has_stopped_trying() {
        let is_due = |next| {
            let patching = PatchOutline { runs: [(1, hour(14))].into(), next: Some(hour(next)) };
            due(&Work { jobs: Vec::new(), patching }, &Covered::default(), hour(15)).is_some()
        };
        assert!(!is_due(16) && is_due(38));
    }

    #[test]
    fn a_night_is_reported_after_a_long_outage_but_its_catching_up_is_not() {
        let sent = &mut Covered::default();
        assert!(!sends(sent, &[ended(1, 15)], 70) && sends(sent, &[ended(1, 15)], 15));
        assert!(sends(sent, &[ended(1, 15), ended(2, 39)], 100));
        assert!(!sends(sent, &[ended(1, 116), ended(2, 39)], 116));
    }

    #[test]
    fn a_latecomer_brings_another_report_only_if_it_fails() {
        let sent = &mut Covered::default();
        let assigned = |job, install_failed| JobSummary {
            origin: Origin::Assignment,
            install_failed,
            ..ended(job, 20)
        };
        assert!(sends(sent, &[ended(1, 15)], 15));
        assert!(!sends(sent, &[ended(1, 20), assigned(2, 0)], 20));
        assert!(sends(sent, &[ended(1, 20), assigned(2, 1)], 20));
        assert!(sends(sent, &[ended(1, 20), assigned(2, 1), ended(3, 21)], 21));
    }
}
