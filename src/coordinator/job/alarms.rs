//! When the members that wait for a later round will wake by themselves.

use std::collections::BTreeMap;

use fdist_proto::{Moment, PeerId, SleepMode, Span};

use crate::{
    coordinator::wake,
    model::{
        job::{JobSpec, Ledger},
        roster::PeerRecord,
    },
};

/// A peer is not told to wake sooner than this, because it might not be asleep by then.
pub const SHORTEST_STANDBY: Span = Span::seconds(5);
/// The members are not told of a delay that is shorter than this.
const WORTH_TELLING: Span = Span::seconds(30);

#[derive(Default)]
pub struct Alarms {
    /// When the job expects its turn, as its waiting members were last told.
    expected_turn: Option<Moment>,
    /// When the pilots were planned to have installed, for as long as the others wait for them.
    pub pilots_end: Option<Moment>,
    set: BTreeMap<PeerId, Moment>,
}

/// Only a peer that may fall asleep, and that no magic packet can wake, needs an alarm.
pub fn is_needed(record: &PeerRecord) -> bool {
    let may_sleep = (record.profile.as_ref())
        .is_some_and(|profile| profile.sleep != SleepMode::Idle && !profile.spare_battery);
    may_sleep && wake::target(record).is_none()
}

impl Alarms {
    /// After a restart, the members of the lost round still wake for their planned windows.
    pub fn restore(now: Moment, ledger: &Ledger) -> Self {
        let in_round = ledger.members.iter().filter(|(_, member)| member.state.is_in_round());
        let set = in_round.filter_map(|(peer, member)| {
            let mut starts = member.host.planned.iter().map(|window| window.start);
            Some((*peer, starts.find(|start| *start > now)?))
        });
        Self { expected_turn: None, pilots_end: None, set: set.collect() }
    }

    pub fn get(&self, peer: PeerId) -> Option<Moment> {
        self.set.get(&peer).copied()
    }

    pub fn set(&mut self, peer: PeerId, alarm: Option<Moment>) {
        match alarm {
            Some(moment) => self.set.insert(peer, moment),
            None => self.set.remove(&peer),
        };
    }

    /// The job must wait for another one until `turn`. Says whether its members should be told.
    pub fn expect_turn(&mut self, now: Moment, turn: Moment) -> bool {
        let is_news =
            self.expected_turn.is_none_or(|told| told <= now || turn > told + WORTH_TELLING);
        if is_news {
            self.expected_turn = Some(turn);
        }
        is_news
    }

    /// When to look whether the pilots have finished. The later they are, the longer the next sleep,
    /// so an install of unknown length costs the others only a few wakes.
    pub fn after_pilots(&self, now: Moment) -> Option<Moment> {
        self.pilots_end.map(|end| end.max(now) + (now - end))
    }

    pub fn turn_came(&mut self) {
        self.expected_turn = None;
    }

    /// When waiting members should next be awake: after the job's current round if it has one, or
    /// when its turn comes, and in either case within its nights.
    pub fn next(&self, now: Moment, spec: &JobSpec, round_end: Option<Moment>) -> Option<Moment> {
        let after = round_end.or(self.expected_turn).unwrap_or(now);
        Some(spec.night_from(after.max(now + SHORTEST_STANDBY))?.start)
    }
}
