//! A job among the jobs that ran beside it, and what each of its hosts has used for it alone.

use std::collections::BTreeSet;

use fdist_proto::{JobId, Party};

use super::{
    shares::{Division, HostJobs},
    tolerance::{Allowance, Tolerance},
    usage::{HostUsage, JobBounds, model_energy},
};
use crate::model::{
    job::{HostRecord, Ledger},
    units::Seconds,
};

pub struct Company<'a> {
    own: (&'a Ledger, &'a JobBounds),
    others: Vec<(&'a Ledger, JobBounds)>,
    /// The bounds of all the jobs together.
    all: JobBounds,
    /// The jobs with which some peer has shared a wake, or is planned to.
    pub partners: BTreeSet<JobId>,
}

impl<'a> Company<'a> {
    /// Of `ledgers`, only those count whose jobs were open at the same time as this one.
    pub fn new(own: &'a Ledger, bounds: &'a JobBounds, ledgers: &'a [Ledger]) -> Self {
        let is_beside =
            |other: &&Ledger| other.job.id != own.job.id && own.job.overlaps(&other.job);
        let others: Vec<_> =
            ledgers.iter().filter(is_beside).map(|it| (it, JobBounds::new(it))).collect();
        let all = others.iter().fold(bounds.clone(), |all, (_, other)| all.joined(other));
        Self { own: (own, bounds), others, all, partners: BTreeSet::new() }
    }

    /// What the host has used for this job. If it shared a wake with others, that is its share.
    pub fn usage(&mut self, party: Party, host: &'a HostRecord) -> HostUsage {
        let (own, bounds) = self.own;
        let usage = HostUsage::new(host, bounds);
        let others = self.others.iter().filter_map(|(ledger, bounds)| {
            let record = ledger.host(party).filter(|it| bounds.is_plausible(&it.account))?;
            // What a job has planned and never run takes nothing from the others.
            let counts = !record.account.windows.is_empty()
                || !ledger.job.state.has_ended() && !record.planned.is_empty();
            counts.then_some((ledger.job.id, record))
        });
        let mut jobs = HostJobs(others.collect());
        if jobs.0.is_empty() || !bounds.is_plausible(&host.account) {
            return usage;
        }
        jobs.0.push((own.job.id, host));
        jobs.0.sort_by_key(|(job, _)| *job);
        let index = jobs.0.partition_point(|(job, _)| *job < own.job.id);
        let (measured, planned) = (jobs.measured(), jobs.planned());
        let partners: Vec<_> = measured.partners[index].union(&planned.partners[index]).collect();
        if partners.is_empty() {
            return usage;
        }
        if party != Party::Coordinator {
            self.partners.extend(partners.into_iter().map(|index| jobs.0[*index].0));
        }
        self.share(usage, &jobs, index, [&measured, &planned])
    }

    fn share(
        &self,
        alone: HostUsage,
        jobs: &HostJobs,
        index: usize,
        [measured, planned]: [&Division; 2],
    ) -> HostUsage {
        let (host, own, own_plan) =
            (jobs.0[index].1, measured.portions[index], planned.portions[index]);
        let whole = HostUsage::new(&jobs.joined(measured, planned), &self.all);
        let ratio = |part: f64, all: f64| if all > 0.0 { part / all } else { 0.0 };
        let awake = Seconds::from(own.time);
        let of_whole = ratio(awake.0, whole.awake_seconds.0);
        let of_alone = ratio(awake.0, (alone.awake_seconds - alone.waking_seconds).0).min(1.0);
        let waking = alone.waking_seconds * ratio(own.wakes as f64, alone.wakeups as f64);
        let slots = if host.account.transfers.is_empty() { 0.0 } else { host.active_slots };
        // One job's part of a wake depends on the others, so the wake is checked as a whole.
        let allowance = jobs.0.iter().map(|(_, host)| Allowance::of(host)).sum();
        let is_within = Tolerance::STATED.allows(
            whole.predicted_awake_seconds,
            planned.wakes.len(),
            whole.awake_seconds,
            allowance,
        );
        let planned_time = Seconds::from(own_plan.time);
        HostUsage {
            awake_seconds: awake + waking,
            waking_seconds: waking,
            predicted_awake_seconds: planned_time,
            wakeups: own.wakes.min(alone.wakeups),
            predicted_wakeups: own_plan.wakes,
            joules: model_energy(host, awake, self.all.possible_wakeups(host, own.wakes), slots),
            predicted_joules: model_energy(
                host,
                planned_time,
                own_plan.wakes as f64,
                host.active_slots,
            ),
            actual_joules: whole.actual_joules * of_whole,
            left_on_joules: whole.left_on_joules * of_whole,
            asleep_seconds: whole.asleep_seconds * of_whole,
            slept: alone.took_part() && whole.slept,
            within_tolerance: !self.all.has_ended() || is_within,
            metered: alone.metered.clone().map(|mut metered| {
                metered.joules *= of_alone;
                metered
            }),
            ..alone
        }
    }
}
