//! When the peer asks for the reboot that installs need. One reboot serves all its jobs.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, Reboot, Span};

use super::{Action, Outbox, job::Job};

/// A machine that still runs this long after it was told to reboot is not going to.
const LONGEST_SHUTDOWN: Span = Span::seconds(300);

#[derive(Default)]
pub(super) struct Reboots {
    asked_at: Option<Moment>,
}

impl Reboots {
    /// Asks for a reboot if a job awaits one, once the peer has nothing else to do and `is_free`.
    pub fn step(
        &mut self,
        now: Moment,
        is_free: bool,
        jobs: &mut BTreeMap<JobId, Job>,
        out: &mut Outbox,
    ) {
        if self.deadline().is_some_and(|at| now >= at) {
            self.put_off(now, "it was told to reboot, and did not".into(), jobs, out);
        }
        let is_busy = |job: &Job| job.has_work(now) || job.has_near_transfer(now);
        if self.asked_at.is_none()
            && is_free
            && jobs.values().any(Job::awaits_reboot)
            && !jobs.values().any(is_busy)
        {
            self.asked_at = Some(now);
            out.push(Action::Reboot { by: jobs.values().filter_map(Job::reboot_by).min() });
        }
    }

    pub fn put_off(
        &mut self,
        now: Moment,
        why: String,
        jobs: &mut BTreeMap<JobId, Job>,
        out: &mut Outbox,
    ) {
        self.asked_at = None;
        for job in jobs.values_mut() {
            job.end_reboot(now, Reboot::PutOff(why.clone().into()), out);
        }
    }

    /// Whether the machine is about to go down, so that no install may begin.
    pub fn is_under_way(&self) -> bool {
        self.asked_at.is_some()
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.asked_at.map(|at| at + LONGEST_SHUTDOWN)
    }
}
