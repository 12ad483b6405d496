//! What a job does next when it is between rounds: end, wait, or call the roll.

use std::collections::BTreeSet;

use fdist_proto::{Moment, PeerId};

use super::{Queue, alarms::SHORTEST_STANDBY, members::Members, pilot::PilotGate};
use crate::{
    coordinator::context::Context,
    model::job::{JobState, Ledger, MemberState},
};

pub enum Step {
    End(JobState, Option<String>),
    /// Another job has the turn.
    Queue,
    WaitUntil(Moment),
    /// A pilot is still installing.
    AwaitPilots,
    /// A roll call ahead of the job's night books a round, and does not take the turn.
    RollCall {
        due: BTreeSet<PeerId>,
        takes_turn: bool,
    },
}

pub fn next_step(
    cx: &mut Context,
    members: &mut Members,
    gate: &mut PilotGate,
    queue: &Queue,
) -> Step {
    let night = members.ledger.job().spec.night_from(cx.now);
    if let Err(reason) = gate.update(cx, &mut members.ledger) {
        return Step::End(JobState::Halted, Some(reason));
    }
    let Some(night) = night else {
        for peer in members.ledger.waiting().clone() {
            members.out_of_nights(cx, peer);
        }
        if gate.is_open() && members.ledger.job().begun {
            members.ledger.begin(was_tried(members));
        }
        return end(members);
    };
    let night_has_begun = night.start <= cx.now;
    // An assignment's later peers wait for the soak too, even if the job itself has none left.
    let may_end = gate.is_open() || gate.has_passed() && !has_assignment(cx, members);
    if members.ledger.waiting().is_empty() && may_end {
        if !night_has_begun && !members.ledger.job().begun {
            // Other peers may yet become its targets.
            return Step::WaitUntil(night.start);
        }
        members.ledger.begin(was_tried(members));
        return end(members);
    }
    if let Some(soak_end) = gate.soak_end() {
        announce_turn(cx, members, soak_end);
        return Step::WaitUntil(soak_end);
    }
    if let Some(busy_until) = queue.busy_until.filter(|_| night_has_begun) {
        announce_turn(cx, members, busy_until.max(cx.now + SHORTEST_STANDBY));
        return Step::Queue;
    }
    let admitted = || members.ledger.waiting().iter().copied().filter(|peer| gate.admits(*peer));
    let due: BTreeSet<_> = admitted().filter(|it| members.retries.is_due(cx.now, *it)).collect();
    if !due.is_empty() {
        return Step::RollCall { due, takes_turn: night_has_begun };
    }
    let first_due = admitted().filter_map(|peer| members.retries.not_before(peer)).min();
    first_due.map_or(Step::AwaitPilots, Step::WaitUntil)
}

fn end(members: &Members) -> Step {
    let ledger = members.ledger.get();
    let note = ledger.members.is_empty().then(|| "its targets had no peer when it started".into());
    Step::End(if ledger.all_served() { JobState::Done } else { JobState::Partial }, note)
}

fn has_assignment(cx: &Context, members: &Members) -> bool {
    let (job, name) = (members.ledger.job().id, cx.names.get(&members.ledger.release().name));
    name.is_some_and(|name| name.assignments.iter().any(|assignment| assignment.job == job))
}

/// A job whose pilots have all left it or were superseded has passed nothing.
fn was_tried(members: &Members) -> bool {
    let Ledger { job, members } = members.ledger.get();
    job.spec.pilot.is_none() || members.values().any(|it| it.state != MemberState::Superseded)
}

/// Tells the waiting members when to be awake, if that is news.
fn announce_turn(cx: &mut Context, members: &mut Members, turn: Moment) {
    if members.alarms.expect_turn(cx.now, turn) {
        members.stand_by_all(cx, None);
    }
}
