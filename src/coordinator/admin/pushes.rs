//! `fdist push`, its dry run, `fdist cancel`, and the questions about jobs and releases.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, PeerId, Release, ReleaseName};

use super::{AdminError, covered, parse_targets};
use crate::{
    coordinator::{
        Base, Coordinator, PayloadRequest, PreparedPayload, catalog::views, job::Job,
        scheduler::Preview, targets,
    },
    model::{
        admin::JobSummary,
        catalog::{Assignment, PushRecord, Target},
        job::{JobSpec, JobState, Ledger, Origin},
        releases::{Hours, ReleasesView},
    },
};

/// A release in the release store, and what to do with it.
#[derive(Clone, Debug)]
pub struct NewPush {
    pub spec: JobSpec,
    pub user: Option<String>,
    /// Also assigns it to the targets, with these hours.
    pub assign: Option<Hours>,
    /// The groups that invites name. A release can be assigned to one before any peer has enrolled.
    pub invited_groups: Vec<String>,
}

/// A job as it would start now.
#[derive(Clone, Debug)]
pub struct PlannedJob {
    pub spec: JobSpec,
    pub peers: Vec<PeerId>,
}

impl Coordinator {
    /// What `--to` means. `invited_groups` is given for an assignment, which needs no peer yet.
    pub fn targets(
        &self,
        texts: &[String],
        invited_groups: Option<&[String]>,
    ) -> Result<Vec<Target>, AdminError> {
        if invited_groups.is_none() && self.context.roster.records().next().is_none() {
            return Err(AdminError::NoPeers);
        }
        parse_targets(&self.context, texts, invited_groups.unwrap_or_default())
    }

    pub fn push(&mut self, now: Moment, push: NewPush) -> Result<JobId, AdminError> {
        self.context.now = now;
        let (targets, mut planned) = self.plan_push(&push)?;
        let name = planned.spec.release.name.clone();
        let record = self.context.names.edit(&name);
        planned.spec.number = Some(record.add_release(&planned.spec.release, push.user, Some(now)));
        let job = self.start_job(planned, &targets, None);
        if let Some(hours) = push.assign {
            let assignments = targets.into_iter().map(|target| Assignment {
                target,
                push: job,
                job,
                hours,
                ended_by: None,
            });
            self.context.names.edit(&name).assignments.extend(assignments);
        }
        self.advance();
        Ok(job)
    }

    /// The targets of a push, and the job that it would start.
    pub fn plan_push(&self, push: &NewPush) -> Result<(Vec<Target>, PlannedJob), AdminError> {
        let (cx, Release { name, kind, hash, .. }) = (&self.context, &push.spec.release);
        let targets =
            self.targets(&push.spec.targets, push.assign.map(|_| &*push.invited_groups))?;
        let peers: Vec<_> = covered(cx, &targets).iter().map(|peer| peer.id).collect();
        if peers.is_empty() && push.spec.pilot.is_some() {
            return Err(AdminError::NoPilots);
        }
        let number = cx.names.get(name).and_then(|record| record.number_of(*kind, *hash));
        Ok((targets, PlannedJob { spec: JobSpec { number, ..push.spec.clone() }, peers }))
    }

    /// The payloads that [`Self::preview`] needs.
    pub fn payloads(&self, job: &PlannedJob) -> Vec<PayloadRequest> {
        Preview::new(&self.context, &job.peers, job.spec.clone()).payloads(&self.context)
    }

    /// The ledger that the job would start with if every target were there.
    pub fn preview(
        &mut self,
        now: Moment,
        PlannedJob { spec, peers }: PlannedJob,
        payloads: BTreeMap<Base, PreparedPayload>,
    ) -> Result<Ledger, AdminError> {
        self.context.now = now;
        Ok(Preview::new(&self.context, &peers, spec).plan(&self.context, payloads)?)
    }

    pub fn cancel(&mut self, now: Moment, id: JobId) -> Result<(), AdminError> {
        let cx = &mut self.context;
        cx.now = now;
        let job =
            self.jobs.get_mut(id).filter(|job| job.is_open()).ok_or(AdminError::NotOpen(id))?;
        let Ledger { job: record, members } = job.ledger();
        let name = &record.spec.release.name;
        let assignments = || cx.names.get(name).into_iter().flat_map(|it| &it.assignments);
        let has_assignment = assignments().any(|assignment| assignment.job == id);
        let goes_on = match record.spec.origin {
            Origin::Assignment => true,
            Origin::Rollback => record.released && assignments().next().is_some(),
            Origin::Push => false,
        };
        let note = match (goes_on, has_assignment) {
            (true, _) => Some(
                "an assignment serves its remaining peers in a day; `fdist unassign` ends that",
            ),
            (false, true) => {
                Some("its assignment has ended with it; `fdist assign` lists what is left")
            }
            (false, false) => None,
        };
        for (peer, _) in members.iter().filter(|(_, it)| goes_on && it.state.is_undecided()) {
            cx.copies.edit(*peer, name, |copy| copy.repairs.cancelled(now));
        }
        let note = note.map(str::to_owned);
        job.end(cx, JobState::Cancelled, note);
        self.advance();
        Ok(())
    }

    /// Returns `None` once the job is closed and stored.
    pub fn ledger(&self, id: JobId) -> Option<&Ledger> {
        self.jobs.get(id).map(Job::ledger)
    }

    /// The jobs that are open, or of which the database may not have everything yet.
    pub fn summaries(&self) -> Vec<JobSummary> {
        self.jobs.all().map(|job| job.ledger().into()).collect()
    }

    /// The same jobs as far as the peer is in them, each without its other members.
    pub fn history(&self, peer: PeerId) -> Vec<Ledger> {
        let of_peer = |Ledger { job, members }: &Ledger| {
            let members = [(peer, members.get(&peer)?.clone())].into();
            Some(Ledger { job: job.clone(), members })
        };
        self.jobs.all().filter_map(|job| of_peer(job.ledger())).collect()
    }

    /// The number of the latest job, which is 0 before the first.
    pub fn latest_job(&self) -> JobId {
        self.jobs.latest()
    }

    /// Whether the job is in its roll call, or waits for its payloads.
    pub fn is_planning(&self, id: JobId) -> bool {
        self.jobs.get(id).is_some_and(Job::is_planning)
    }

    pub fn releases(&self, name: Option<&ReleaseName>) -> Result<ReleasesView, AdminError> {
        let cx = &self.context;
        match (views::releases(&cx.names, &cx.copies, &cx.roster, name), name) {
            (view, Some(name)) if view.names.is_empty() => {
                Err(AdminError::UnknownName(name.clone()))
            }
            (view, _) => Ok(view),
        }
    }

    /// The releases whose files must stay. Each says whether it is likely to be sent again, which
    /// makes its packs worth keeping.
    pub fn kept_releases(&self) -> Vec<(Release, bool)> {
        let mut kept = Vec::new();
        for record in self.context.names.all() {
            let open =
                self.jobs.all().filter(|job| job.is_open()).map(|job| &job.ledger().job.spec);
            let in_jobs = open.filter(|spec| spec.release.name == record.name).map(|it| it.number);
            let assigned = views::assignments(record).into_iter().map(|it| Some(it.release));
            let in_use: Vec<_> =
                in_jobs.chain(assigned).chain([record.latest_released()]).collect();
            for (number, release) in record.releases.iter().filter(|(_, release)| release.kept) {
                kept.push((release.release.clone(), in_use.contains(&Some(*number))));
            }
        }
        kept
    }

    /// Starts a job for a release that the catalog has. `rollback` is the first job of the rollback
    /// that it is part of.
    pub(super) fn start_job(
        &mut self,
        PlannedJob { spec, peers }: PlannedJob,
        targets: &[Target],
        rollback: Option<JobId>,
    ) -> JobId {
        let (cx, name, number) = (&mut self.context, spec.release.name.clone(), spec.number);
        let job = self.jobs.add(cx, spec, &peers);
        let push =
            number.map(|release| (job, PushRecord::new(release, targets.to_vec(), rollback)));
        cx.names.edit(&name).pushes.extend(push);
        for peer in peers {
            targets::intend(cx, &name, job, peer);
        }
        job
    }
}
