//! The jobs that may yet do something, and all that one of them means for the others: which must wait
//! for which, which release supersedes which, and what the catalog must know of each.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, Moment, PeerId, ReleaseName};

use super::{
    Action, Changes,
    catalog::retention,
    context::Context,
    job::{Job, Queue},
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
        Self { jobs: jobs.collect(), told: BTreeMap::new(), next }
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

    pub fn take_changes(&mut self, changes: &mut Changes) {
        for job in self.all_mut() {
            job.take_changes(changes);
        }
    }

    /// Forgets the jobs that are over, and of which the database has everything.
    pub fn forget_stored(&mut self, cx: &Context) {
        let has_rounds = |id: &JobId| cx.bookings.rounds_of(*id).is_some();
        self.jobs.retain(|id, job| job.is_open() || has_rounds(id) || job.has_changes());
        self.told.retain(|id, _| self.jobs.contains_key(id));
    }

    /// Gives a peer that has just connected its orders, and returns the jobs that have any.
    pub fn greet(&mut self, cx: &mut Context, peer: PeerId) -> Vec<JobId> {
        // The newest job goes first, so that a peer that has missed several releases of one name
        // fetches only the newest.
        let (mut jobs, mut names) = (Vec::new(), Vec::new());
        for (id, job) in self.jobs.iter_mut().rev() {
            let JobSpec { release, origin, .. } = &job.ledger().job.spec;
            let (name, origin) = (release.name.clone(), *origin);
            if job.handle_hello(cx, peer, names.contains(&name)) {
                jobs.push(*id);
                names.extend((origin != Origin::Assignment).then_some(name));
            }
        }
        jobs
    }

    /// Lets every job do what is due. When a job affects another, all jobs are asked again.
    pub fn advance(&mut self, cx: &mut Context) {
        let mut again = true;
        while std::mem::take(&mut again) {
            for id in self.jobs.keys().copied().collect::<Vec<_>>() {
                let was_active = !self.jobs[&id].ledger().job.state.has_ended();
                if was_active {
                    self.jobs.entry(id).and_modify(|job| job.end_wait(cx));
                    let queue = self.queue_for(cx, id);
                    let Some(job) = self.jobs.get_mut(&id) else { continue };
                    job.advance(cx, &queue);
                }
                let has_moved_on = self.tell_catalog(cx, id);
                if was_active || has_moved_on {
                    again |= self.update_older(cx, id) || has_moved_on;
                }
            }
        }
    }

    /// The job that is moving bytes or is about to, other than `except`.
    pub fn busy(&self, cx: &Context, except: Option<JobId>) -> Option<JobId> {
        let is_busy = |job: &&Job| {
            job.is_running() && (job.is_planning() || job.members.transfers_end(cx).is_some())
        };
        self.all().filter(is_busy).map(Job::id).find(|id| Some(*id) != except)
    }

    /// What this job must know of the others to call the roll.
    fn queue_for(&self, cx: &Context, id: JobId) -> Queue {
        let job = &self.jobs[&id];
        if !job.is_idle() || job.members.ledger.waiting().is_empty() {
            return Queue::default();
        }
        let mut others = self.all().filter(|other| other.id() != id);
        let blocker = others.find(|other| blocks(cx, other, job));
        Queue {
            is_busy: self.busy(cx, Some(id)).is_some(),
            blocked_until: blocker.map(|it| it.members.transfers_end(cx).unwrap_or(cx.now)),
        }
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
        let mut superseded = job.members.take_delivered();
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
            reopened |= was_stopped && older.take_over(cx);
        }
        reopened
    }
}

/// Whether `job` must not ask its waiting members yet, because `other` is about to change what some
/// of them hold under their common name.
fn blocks(cx: &Context, other: &Job, job: &Job) -> bool {
    let (theirs, ours) = (&other.members.ledger, &job.members.ledger);
    if theirs.release().name != ours.release().name || theirs.job().state.has_ended() {
        return false;
    }
    theirs.job().spec.night_from(cx.now).is_some_and(|night| night.start <= cx.now)
        && (!theirs.in_round().is_disjoint(ours.waiting())
            || other.is_planning() && !theirs.waiting().is_disjoint(ours.waiting()))
}
