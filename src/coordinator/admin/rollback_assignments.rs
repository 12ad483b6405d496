//! What a rollback does to assignments, so that a machine which joins later does not get the release
//! that was taken back.

use std::collections::BTreeSet;

use fdist_proto::{JobId, ReleaseName};

use crate::{
    coordinator::{
        catalog::{rollback::Choice, standing::Wanted},
        context::Context,
    },
    model::{
        catalog::{Assignment, NameRecord, PushRecord, Target},
        releases::ReleaseNumber,
    },
};

/// An assignment that the rollback ends, and what takes its place.
pub struct Move {
    pub assignment: Assignment,
    to: Destination,
}

#[derive(Clone, Copy)]
enum Destination {
    Nowhere,
    EarlierPush(JobId, ReleaseNumber),
    /// The release that the administrator has named.
    Named(ReleaseNumber),
}

impl Move {
    pub fn release(&self) -> Option<ReleaseNumber> {
        match self.to {
            Destination::Nowhere => None,
            Destination::EarlierPush(_, release) | Destination::Named(release) => Some(release),
        }
    }
}

/// An assignment is moved only if the rollback speaks for its whole target.
pub fn moves(
    cx: &Context,
    name: &NameRecord,
    targets: &[Target],
    choice: &Choice,
    named: Option<ReleaseNumber>,
) -> Vec<Move> {
    let is_moved = |assignment: &&Assignment| {
        assignment.target.is_within(targets)
            && (named.is_some() || is_undone(choice, assignment))
            && !assignment.ended_by.is_some_and(|rollback| name.is_final(rollback))
    };
    let with_destination = |assignment: &Assignment| Move {
        assignment: assignment.clone(),
        to: named.map_or_else(|| earlier_push(cx, name, choice, assignment), Destination::Named),
    };
    name.assignments.iter().filter(is_moved).map(with_destination).collect()
}

/// Carries the moves out for the rollback whose first job is `rollback`.
pub fn apply(cx: &mut Context, name: &ReleaseName, moves: Vec<Move>, rollback: JobId) {
    for Move { assignment: old, to } in moves {
        if matches!(to, Destination::Named(_)) {
            keep_withdrawals(cx, name, rollback);
        }
        let assignments = &mut cx.names.edit(name).assignments;
        for assignment in assignments.iter_mut().filter(|it| **it == old) {
            assignment.ended_by = Some(rollback);
        }
        let push = match to {
            Destination::Nowhere => continue,
            Destination::EarlierPush(push, _) => push,
            Destination::Named(_) => rollback,
        };
        // An earlier assignment to the same target may just have been moved too.
        assignments.retain(|it| it.target != old.target || it.job != rollback);
        assignments.push(Assignment { push, job: rollback, ended_by: None, ..old });
    }
}

pub fn notes(name: &NameRecord, choice: &Choice, moves: &[Move]) -> Vec<String> {
    let mut notes = BTreeSet::new();
    for assignment in &name.assignments {
        let job = assignment.job;
        let whom = assignment.target.text().map_or("every peer".into(), |it| format!("{it:?}"));
        notes.extend(match moves.iter().find(|it| it.assignment == *assignment).map(Move::release) {
            Some(Some(release)) => Some(format!("The assignment to {whom} moves to release {release}.")),
            Some(None) => Some(format!("The assignment of job {job} to {whom} ends.")),
            None => (is_undone(choice, assignment) && !name.has_ended(assignment)).then(|| {
                format!(
                    "The release of job {job} stays assigned to {whom}, so a machine that joins later \
                     gets it; change that with `fdist assign`."
                )
            }),
        });
    }
    notes.into_iter().collect()
}

fn is_undone(choice: &Choice, assignment: &Assignment) -> bool {
    choice.undone.contains(&assignment.job) || choice.undone.contains(&assignment.push)
}

/// The latest push that went to the assignment's whole target, and whose release its peers return
/// to. A beta for some of them therefore never becomes the assignment of all.
fn earlier_push(
    cx: &Context,
    name: &NameRecord,
    choice: &Choice,
    assignment: &Assignment,
) -> Destination {
    let covered = choice.returns.iter().filter(|(peer, _)| {
        cx.roster.get(**peer).is_some_and(|peer| assignment.target.covers(peer))
    });
    let returned_to: BTreeSet<_> = covered.map(|(_, release)| *release).collect();
    // A rollback with several jobs has sent each of its releases to only some of its targets.
    let went_to_all = |push: &PushRecord| {
        let parts =
            name.pushes.values().filter(|it| it.rollback.is_some() && it.rollback == push.rollback);
        assignment.target.is_within(&push.targets) && parts.count() <= 1
    };
    let found = name.pushes.iter().rfind(|(job, push)| {
        let is_good = name.is_released(**job) && !choice.undone.contains(job);
        is_good && returned_to.contains(&push.release) && went_to_all(push)
    });
    found.map_or(Destination::Nowhere, |(job, push)| Destination::EarlierPush(*job, push.release))
}

/// An assignment of a named release is the latest decision, but must not undo a withdrawal.
fn keep_withdrawals(cx: &mut Context, name: &ReleaseName, rollback: JobId) {
    let peers = cx.copies.of_name(name).map(|(peer, _)| peer);
    let withdrawn: Vec<_> =
        peers.filter(|peer| cx.wanted(name, *peer) == Wanted::Nothing).collect();
    for peer in withdrawn {
        cx.copies.edit(peer, name, |copy| copy.withdrawn_after = Some(rollback));
    }
}
