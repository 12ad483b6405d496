//! `fdist rollback`: turns the catalog's choice into jobs, and stops the pushes that it undoes.

use std::collections::BTreeSet;

use fdist_proto::{JobId, Moment, PeerId, PeerName, Release, ReleaseName};

use super::{
    AdminError, PlannedJob, covered, known_name,
    rollback_assignments::{self as assignments, Move},
};
use crate::{
    coordinator::{
        Coordinator,
        catalog::{
            rollback::{self, Choice, Stuck},
            views,
        },
        context::Context,
        jobs::Jobs,
    },
    model::{
        admin::{Return, RollbackView},
        catalog::{NameRecord, Target},
        job::{JobSpec, JobState, Ledger, Origin},
        releases::ReleaseNumber,
    },
};

/// What the administrator asks of a rollback.
pub struct NewRollback {
    pub name: ReleaseName,
    pub targets: Vec<String>,
    /// Without it, the coordinator chooses.
    pub release: Option<ReleaseNumber>,
    pub has_pilot: bool,
    /// Gives the job that delivers one release.
    pub spec: Box<dyn Fn(Release) -> JobSpec + Send>,
}

/// All that a rollback would do.
struct Plan {
    targets: Vec<Target>,
    choice: Choice,
    jobs: Vec<PlannedJob>,
    moves: Vec<Move>,
    view: RollbackView,
}

impl Coordinator {
    /// What the rollback would do, with a job for each of the view's returns.
    pub fn plan_rollback(
        &self,
        request: &NewRollback,
    ) -> Result<(RollbackView, Vec<PlannedJob>), AdminError> {
        let targets = self.targets(&request.targets, None)?;
        plan(&self.context, &self.jobs, request, targets).map(|plan| (plan.view, plan.jobs))
    }

    /// Starts the rollback, and returns a job for each of the view's returns.
    pub fn rollback(
        &mut self,
        now: Moment,
        request: &NewRollback,
    ) -> Result<(RollbackView, Vec<JobId>), AdminError> {
        self.context.now = now;
        let (name, targets) = (&request.name, self.targets(&request.targets, None)?);
        let Plan { targets, choice, jobs, moves, view } =
            plan(&self.context, &self.jobs, request, targets)?;
        let first = JobId(self.jobs.latest().0 + 1);
        stop_undone(&mut self.context, &mut self.jobs, name, &targets, &choice, first);
        let started =
            jobs.into_iter().map(|job| self.start_job(job, &targets, Some(first))).collect();
        let cx = &mut self.context;
        // The stuck peers fail in the first job, so that its report and its exit status tell of them.
        // They join it only now, so that none of them is a pilot.
        if let Some(job) = self.jobs.get_mut(first) {
            for (peer, stuck) in &choice.stuck {
                job.add_members(cx, &[*peer]);
                job.fail(cx, *peer, advice(*stuck));
            }
        }
        assignments::apply(cx, name, moves, first);
        self.advance();
        Ok((view, started))
    }
}

fn plan(
    cx: &Context,
    jobs: &Jobs,
    request: &NewRollback,
    targets: Vec<Target>,
) -> Result<Plan, AdminError> {
    let record = known_name(cx, &request.name)?;
    let mut choice = choose(cx, jobs, record, request, &targets)?;
    let moves = assignments::moves(cx, record, &targets, &choice, request.release);
    // A peer that held nothing before follows its assignment, as a newcomer would.
    let follows = |peer: &PeerId| {
        let peer = cx.roster.get(*peer)?;
        moves.iter().rfind(|it| it.assignment.target.covers(peer))?.release()
    };
    let followers: Vec<_> =
        choice.stuck.keys().filter_map(|it| Some((*it, follows(it)?))).collect();
    for (peer, release) in followers {
        choice.stuck.remove(&peer);
        choice.returns.insert(peer, release);
    }

    let (mut planned, mut returns) = (Vec::new(), Vec::new());
    for (number, peers) in choice.by_release() {
        let Some(release) = views::release(record, number) else { continue };
        let spec = (request.spec)(release.release.clone());
        let names = peers.iter().filter_map(|peer| name_of(cx, *peer)).collect();
        returns.push(Return { release, peers: names, job: None, plan: None });
        let spec = JobSpec { number: Some(number), origin: Origin::Rollback, ..spec };
        planned.push(PlannedJob { spec, peers });
    }
    let stuck =
        choice.stuck.iter().filter_map(|(it, stuck)| Some((name_of(cx, *it)?, advice(*stuck))));
    let view = RollbackView {
        undone: choice.undone.iter().copied().collect(),
        completes: choice.completes,
        returns,
        stuck: stuck.collect(),
        unchanged: choice.unchanged,
        notes: [
            assignments::notes(record, &choice, &moves),
            job_notes(cx, jobs, record, &targets, &choice),
        ]
        .concat(),
    };
    Ok(Plan { targets, choice, jobs: planned, moves, view })
}

/// A choice in which at least one peer returns to a release.
fn choose(
    cx: &Context,
    jobs: &Jobs,
    record: &NameRecord,
    request: &NewRollback,
    targets: &[Target],
) -> Result<Choice, AdminError> {
    let (name, peers) = (|| record.name.clone(), covered(cx, targets));
    if let Some(number) = request.release {
        record.kept(number).ok_or_else(|| AdminError::NotKept(name(), number))?;
        if record.is_halted(number) && !request.has_pilot {
            return Err(AdminError::Halted(name(), number));
        }
        let choice = rollback::to_release(record, &cx.copies, &peers, number);
        return if choice.returns.is_empty() {
            Err(AdminError::NotHeld(name()))
        } else {
            Ok(choice)
        };
    }
    let may_publish = |peer, id| {
        let running = jobs.get(id).filter(|job| job.is_running());
        let member = running.and_then(|job| job.ledger().members.get(&peer));
        member.is_some_and(|member| member.state.is_in_round())
    };
    let choice = rollback::undo_latest(record, &cx.copies, targets, &peers, may_publish);
    if !choice.returns.is_empty() {
        return Ok(choice);
    }
    let whom = |cause: &Stuck| {
        let peers = choice.stuck.iter().filter(|(_, stuck)| *stuck == cause);
        some_names(peers.filter_map(|(peer, _)| name_of(cx, *peer)).collect())
    };
    let reason = match (choice.undone.last(), choice.stuck.values().next()) {
        (None, _) => "no push of it has changed any of these peers".to_owned(),
        (Some(job), None) => format!(
            "job {job} was the last to change these peers, and they hold the last release that may \
             be returned to"
        ),
        (Some(job), Some(cause @ Stuck::NothingBefore)) => format!(
            "{} held none before job {job}, apart from halted or cancelled ones",
            whom(cause)
        ),
        (Some(job), Some(cause @ Stuck::NotKept(number))) => {
            format!(
                "release {number}, which {} held before job {job}, is no longer kept",
                whom(cause)
            )
        }
    };
    Err(AdminError::NoRollback(name(), reason))
}

/// What the rollback means for the name's other open jobs.
fn job_notes(
    cx: &Context,
    jobs: &Jobs,
    record: &NameRecord,
    targets: &[Target],
    choice: &Choice,
) -> Vec<String> {
    let undone = choice.undone.iter().filter_map(|job| record.pushes.get(job));
    let undone_releases: BTreeSet<_> = undone.map(|push| push.release).collect();
    let is_target =
        |peer: &PeerId| cx.roster.get(*peer).is_some_and(|it| Target::any_covers(targets, it));
    let mut notes = Vec::new();
    for Ledger { job, members } in jobs.all().filter(|job| job.is_open()).map(|job| job.ledger()) {
        let (id, spec) = (job.id, &job.spec);
        if spec.release.name != record.name || spec.origin == Origin::Assignment {
            continue;
        }
        let waiting =
            || members.iter().filter(|(_, it)| it.state.is_undecided()).map(|(peer, _)| peer);
        if !choice.undone.contains(&id) && waiting().any(|peer| choice.returns.contains_key(peer)) {
            notes.push(format!("Job {id} will no longer serve the peers that go back."));
        }
        if let Some(number) = spec.number.filter(|number| undone_releases.contains(number))
            && !waiting().all(is_target)
        {
            notes.push(format!(
                "Job {id} still delivers release {number} to other peers; `fdist cancel {id}` stops it."
            ));
        }
    }
    notes
}

/// No job may go on to deliver what the rollback takes back, even while the rollback is queued.
fn stop_undone(
    cx: &mut Context,
    jobs: &mut Jobs,
    name: &ReleaseName,
    targets: &[Target],
    choice: &Choice,
    rollback: JobId,
) {
    let peers: BTreeSet<_> = covered(cx, targets).iter().map(|peer| peer.id).collect();
    let (everyone, returning): (Vec<_>, Vec<_>) =
        (peers.iter().copied().collect(), choice.returns.keys().copied().collect());
    for job in jobs.of_name(name) {
        let ledger = job.ledger();
        if !choice.undone.contains(&ledger.job.id) {
            job.supersede(cx, &returning);
        } else if !ledger.job.state.has_ended()
            && ledger.members.keys().all(|it| peers.contains(it))
        {
            job.end(cx, JobState::Cancelled, Some(format!("job {rollback} rolls it back")));
        } else {
            job.supersede(cx, &everyone);
        }
    }
    let Some(record) = cx.names.get(name) else { return };
    for peer in everyone {
        cx.copies.edit(peer, name, |copy| {
            for push in &choice.undone {
                if copy.undone.get(push).is_none_or(|earlier| !record.is_final(*earlier)) {
                    copy.undone.insert(*push, rollback);
                }
            }
        });
    }
}

fn advice(stuck: Stuck) -> String {
    let cause = match stuck {
        Stuck::NothingBefore => "it held no release before that it could return to".to_owned(),
        Stuck::NotKept(number) => {
            format!("release {number}, which it held before, is no longer kept")
        }
    };
    format!(
        "{cause}; choose one with `fdist rollback --release`, or remove it with `fdist withdraw`"
    )
}

fn some_names(names: BTreeSet<PeerName>) -> String {
    const MOST: usize = 8;
    let mut shown: Vec<_> =
        names.iter().take(MOST).map(|it| format!("{:?}", it.as_str())).collect();
    shown.extend((names.len() > MOST).then(|| format!("and {} more", names.len() - MOST)));
    shown.join(", ")
}

fn name_of(cx: &Context, peer: PeerId) -> Option<PeerName> {
    cx.roster.get(peer).map(|record| record.name.clone())
}
