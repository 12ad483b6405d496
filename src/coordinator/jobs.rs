//! The jobs that may yet do something, and all that one of them means for the others: whose turn it
//! is, which release supersedes which, and what the catalog must know of each.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, Moment, PeerId, ReleaseName};

use super::{
    Action, Changes,
    catalog::retention,
    context::Context,
    job::{Job, Queue},
    roster::Reconnection,
};
use crate::model::{
    job::{JobRecord, JobSpec, JobState, Ledger, Origin},
    releases::ReleaseStatus,
};

pub(super) struct Jobs {
    jobs: BTreeMap<JobId, Job>,
    /// How far each job was when the catalog was last told.
    told: BTreeMap<JobId, Progress>,
    next: JobId,
    /// While this is set, a survey has the network to itself.
    held_until: Option<Moment>,
}

#[derive(Clone, Copy, PartialEq)]
struct Progress {
    status: ReleaseStatus,
    has_ever_ended: bool,
    is_open: bool,
}

impl Jobs {
    pub fn restore(cx: &mut Context, ledgers: Vec<Ledger>, next: JobId) -> Self {
        let jobs = ledgers.into_iter().map(|ledger| (ledger.job.id, Job::restore(cx, ledger)));
        Self { jobs: jobs.collect(), told: BTreeMap::new(), next, held_until: None }
    }

    /// The number of the latest job, which is 0 before the first.
    pub fn latest(&self) -> JobId {
        JobId(self.next.0 - 1)
    }

    pub fn add(&mut self, cx: &Context, spec: JobSpec, peers: &[PeerId]) -> JobId {
        let id = self.next;
        self.next = JobId(id.0 + 1);
        self.jobs.insert(id, Job::new(cx, id, peers, spec));
        id
    }

    pub fn get(&self, id: JobId) -> Option<&Job> {
        self.jobs.get(&id)
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Job> {
        self.jobs.get_mut(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Job> {
        self.jobs.values()
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        self.jobs.values_mut()
    }

    /// The open jobs of one name, oldest first.
    pub fn of_name<'a>(&'a mut self, name: &'a ReleaseName) -> impl Iterator<Item = &'a mut Job> {
        self.all_mut()
            .filter(move |job| job.is_open() && job.ledger().job.spec.release.name == *name)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.all().filter_map(Job::deadline).min()
    }

    /// Lets no job take the turn, and tells them to expect it at `moment`. `None` ends that.
    pub fn hold_until(&mut self, moment: Option<Moment>) {
        self.held_until = moment;
    }

    pub fn take_changes(&mut self, changes: &mut Changes) {
        for job in self.all_mut() {
            job.take_changes(changes);
        }
    }

    /// Forgets the jobs that are over, and of which the database has everything.
    pub fn forget_stored(&mut self) {
        self.jobs.retain(|_, job| !job.is_over() || job.has_changes());
        self.told.retain(|id, _| self.jobs.contains_key(id));
    }

    /// Gives a peer that has just connected its orders, and returns the jobs that have any.
    pub fn greet(&mut self, cx: &mut Context, peer: PeerId, how: &Reconnection) -> Vec<JobId> {
        // The newest job goes first, so that a peer that has missed several releases of one name
        // fetches only the newest.
        let (mut jobs, mut names) = (Vec::new(), Vec::new());
        for (id, job) in self.jobs.iter_mut().rev() {
            let JobSpec { release, origin, .. } = &job.ledger().job.spec;
            let (name, origin) = (release.name.clone(), *origin);
            if job.handle_hello(cx, peer, how, names.contains(&name)) {
                jobs.push(*id);
                names.extend((origin != Origin::Assignment).then_some(name));
            }
        }
        jobs
    }

    /// Lets every job do what is due. When a job gives up its turn or affects another, all jobs are
    /// asked again.
    pub fn advance(&mut self, cx: &mut Context) {
        let mut again = true;
        while std::mem::take(&mut again) {
            for id in self.jobs.keys().copied().collect::<Vec<_>>() {
                let was_active = !self.jobs[&id].ledger().job.state.has_ended();
                if was_active {
                    let queue = self.queue_for(cx.now, id);
                    let Some(job) = self.jobs.get_mut(&id) else { continue };
                    let had_turn = job.has_turn();
                    job.advance(cx, &queue);
                    again |= had_turn && !job.has_turn();
                }
                let has_moved_on = self.tell_catalog(cx, id);
                if was_active || has_moved_on {
                    again |= self.update_older(cx, id) || has_moved_on;
                }
            }
        }
    }

    /// What this job must know of the others to take its turn.
    pub fn queue_for(&self, now: Moment, id: JobId) -> Queue {
        let others = || self.jobs.iter().filter(|(other, _)| **other != id).map(|(_, job)| job);
        let running = others().find(|job| job.has_turn());
        let mut bookings: Vec<_> = others().filter_map(Job::booking).collect();
        bookings.sort();
        let busy_until = running.map(|job| job.booking().map_or(now, |it| it.end));
        Queue { busy_until: busy_until.or(self.held_until), bookings }
    }

    /// Drops the releases and records of this name that are no longer needed.
    pub fn apply_retention(&mut self, cx: &mut Context, name: &ReleaseName) {
        let in_jobs: BTreeSet<_> =
            self.of_name(name).filter_map(|job| job.ledger().job.spec.number).collect();
        retention::apply(
            &mut cx.names,
            &mut cx.copies,
            &cx.roster,
            cx.settings.retention,
            name,
            &in_jobs,
        );
        cx.outbox.push(Action::Prune);
    }

    /// Tells the catalog if the job has moved on, and says whether it has.
    fn tell_catalog(&mut self, cx: &mut Context, id: JobId) -> bool {
        let (job, told) = (&self.jobs[&id], self.told.get(&id).copied());
        let record = &job.ledger().job;
        let progress = Progress {
            status: ReleaseStatus::of_job(record, job.is_open()),
            has_ever_ended: record.state.has_ended() || told.is_some_and(|it| it.has_ever_ended),
            is_open: job.is_open(),
        };
        if self.told.insert(id, progress) == Some(progress) {
            return false;
        }
        let name = record.spec.release.name.clone();
        cx.names.set_status(job.ledger(), progress.status);
        cx.names.review(&name);
        if progress.status == ReleaseStatus::Halted {
            self.stop_halted_release(cx, id);
        }
        if progress.has_ever_ended {
            self.apply_retention(cx, &name);
        }
        true
    }

    /// Keeps the other jobs from handing out the release that this one has halted. A job whose own
    /// pilots have yet to try it goes on.
    fn stop_halted_release(&mut self, cx: &mut Context, id: JobId) {
        let JobSpec { release, number, .. } = self.jobs[&id].ledger().job.spec.clone();
        if !cx.names.get(&release.name).zip(number).is_some_and(|(it, number)| it.is_halted(number))
        {
            return;
        }
        let reason =
            format!("the pilots of job {id} have halted its release; push it again once it works");
        for job in self.of_name(&release.name).filter(|job| job.ledger().job.spec.number == number)
        {
            let Ledger { job: record, members } = job.ledger();
            if record.released {
                let undecided = members.iter().filter(|(_, member)| member.state.is_undecided());
                for peer in undecided.map(|(peer, _)| *peer).collect::<Vec<_>>() {
                    job.fail(cx, peer, reason.clone());
                }
            } else if record.spec.pilot.is_none() || record.soak_end.is_some() {
                job.end(cx, JobState::Halted, Some(reason.clone()));
            }
        }
    }

    /// Brings the older jobs of the same name into line with this one, and says whether any of them
    /// has got work from that.
    fn update_older(&mut self, cx: &mut Context, id: JobId) -> bool {
        let Some(job) = self.jobs.get_mut(&id) else { return false };
        // An older release must never overwrite this one, nor reach a peer that this job will serve.
        let mut superseded = job.take_delivered();
        let Ledger { job: JobRecord { spec, state, .. }, members } = job.ledger();
        if spec.origin == Origin::Assignment {
            // It only carries out what an earlier push has decided.
            return false;
        }
        if matches!(state, JobState::Done | JobState::Partial) {
            superseded = members.keys().copied().collect();
        }
        let (name, was_stopped) = (spec.release.name.clone(), state.was_stopped());
        let mut reopened = false;
        for older in self.of_name(&name).filter(|older| older.ledger().job.id < id) {
            older.supersede(cx, &superseded);
            // A missing peer that came back was left to this job, which now will not serve it.
            reopened |= was_stopped && older.catch_up_connected(cx);
        }
        reopened
    }
}
