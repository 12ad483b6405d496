//! What a job does next when it is between rounds: end, wait, or call the roll.

use std::collections::BTreeSet;

use fdist_proto::{Moment, PeerId};

use super::{alarms::SHORTEST_STANDBY, members::Members, pilot::PilotGate};
use crate::{
    coordinator::context::Context,
    model::job::{JobState, Ledger, MemberState},
};

/// What a job must know of the others before it calls the roll.
#[derive(Default)]
pub struct Queue {
    /// Another job is moving bytes, so this one may have to wait for its rounds.
    pub is_busy: bool,
    /// Another job is about to change what some of its waiting members hold under its name. This is
    /// when that should be over.
    pub blocked_until: Option<Moment>,
}

pub enum Step {
    End(JobState, Option<String>),
    /// It waits in this state for another job of its name.
    Queue(JobState),
    WaitUntil(Moment),
    /// A pilot is still installing.
    AwaitPilots,
    /// It would end, but some members are still publishing, installing or sending.
    AwaitRounds,
    /// It asks these members, and is in this state until its first round begins.
    RollCall {
        due: BTreeSet<PeerId>,
        state: JobState,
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
    members.alarms.pilots_end.take_if(|_| gate.has_passed());
    let has_rounds = cx.bookings.rounds_of(members.ledger.job().id).is_some();
    let Some(night) = night else {
        if has_rounds {
            return Step::AwaitRounds;
        }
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
        if has_rounds {
            return Step::AwaitRounds;
        }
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
    let waiting = if night_has_begun { JobState::Queued } else { JobState::Scheduled };
    if let Some(until) = queue.blocked_until {
        announce_turn(cx, members, until.max(cx.now + SHORTEST_STANDBY));
        return Step::Queue(waiting);
    }
    let (all, pilots) = (members.ledger.waiting(), gate.pilots());
    let admitted = || pilots.unwrap_or(all).iter().copied().filter(|peer| all.contains(peer));
    let due: BTreeSet<_> = admitted().filter(|it| members.retries.is_due(cx.now, *it)).collect();
    if !due.is_empty() {
        let state = if night_has_begun && !queue.is_busy { JobState::Running } else { waiting };
        return Step::RollCall { due, state };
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
