//! The pings of one step: when each is due, and what its answer showed.
//!
//! A `Span` named `now` counts from the start of the step. A `Moment` is on the wall clock.

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    net::SocketAddr,
};

use fdist_proto::{ANSWER_WAIT, LOADED_PINGS, Moment, ProbeStep, QUIET_PINGS, RoundTrips, Span};

use super::LONGEST_TICK;

/// The time allowed for a host to get round to answering, before a ping can count as lost.
const ANSWER_SLACK: Span = Span::millis(20);

pub(super) struct Pings {
    /// In the order of their times.
    planned: VecDeque<Ping>,
    unanswered: HashMap<u32, Sent>,
    round_trips: Vec<RoundTrips>,
    /// The longest wait for an answer so far, with the time for which the ping was held.
    longest_wait: Option<Span>,
}

#[derive(Clone, Copy)]
pub(super) struct Ping {
    pub id: u32,
    pub to: SocketAddr,
    target: usize,
    loaded: bool,
    due: Span,
    /// After this it would time a network in another state than it was meant to, so it is left out.
    latest: Span,
}

struct Sent {
    ping: Ping,
    now: Span,
    at: Moment,
}

impl Pings {
    /// Spreads the pings evenly over their parts. Each host starts at a random target and phase, so
    /// that no target gets everyone's pings at once.
    pub fn plan(step: &ProbeStep) -> Self {
        let targets = step.targets.len();
        let (first, phase) = (random_id() as usize, u64::from(random_id() % 100));
        let part = |loaded, rounds: u8, start: Span, length: Span, slack: Span| {
            let count = targets * usize::from(rounds);
            (0..count).map(move |index| {
                let target = (first % targets + index) % targets;
                let due = start + length * (index as u64 * 100 + phase) / (count as u64 * 100);
                let latest = start + length + slack.max(LONGEST_TICK);
                Ping { id: random_id(), to: step.targets[target], target, loaded, due, latest }
            })
        };
        let quiet = part(false, QUIET_PINGS, Span::ZERO, step.quiet, Span::ZERO);
        let loaded = part(true, LOADED_PINGS, step.quiet + step.warm_up, step.pinging, step.hold);
        Self {
            planned: quiet.chain(loaded).collect(),
            unanswered: HashMap::new(),
            round_trips: vec![RoundTrips::default(); targets],
            longest_wait: None,
        }
    }

    pub fn next_due(&self) -> Option<Span> {
        self.planned.front().map(|ping| ping.due)
    }

    pub fn take_due(&mut self, now: Span) -> Option<Ping> {
        while self.next_due()? <= now {
            if let Some(ping) = self.planned.pop_front().filter(|ping| now <= ping.latest) {
                return Some(ping);
            }
        }
        None
    }

    pub fn sent(&mut self, ping: Ping, now: Span, at: Moment) {
        self.round_trips[ping.target].lost += u8::from(ping.loaded);
        self.unanswered.insert(ping.id, Sent { ping, now, at });
    }

    pub fn answered(&mut self, id: u32, at: Moment, held: Span) {
        let Some(sent) = self.unanswered.remove(&id) else { return };
        let wait = at - sent.at;
        self.longest_wait = self.longest_wait.max(Some(wait));
        let trips = &mut self.round_trips[sent.ping.target];
        let least = if sent.ping.loaded { &mut trips.loaded } else { &mut trips.quiet };
        *least = least.iter().copied().chain([wait - held]).min();
        trips.lost -= u8::from(sent.ping.loaded);
    }

    /// When the pings that are still unanswered count as lost.
    pub fn give_up_at(&self) -> Option<Span> {
        let lost_at = |sent: &Sent| {
            // A target that has not answered under load may lie behind a longer queue than any yet.
            let is_known = self.round_trips[sent.ping.target].loaded.is_some();
            let wait = self.longest_wait.map(|wait| if is_known { wait } else { wait * 2 });
            sent.now + wait.map_or(ANSWER_WAIT, |wait| (wait + ANSWER_SLACK).min(ANSWER_WAIT))
        };
        self.unanswered.values().map(lost_at).max()
    }

    pub fn round_trips(&self) -> Vec<RoundTrips> {
        self.round_trips.clone()
    }
}

/// A number that nobody can guess, so that only the receiver of a ping can answer it.
pub(super) fn random_id() -> u32 {
    RandomState::new().hash_one(()) as u32
}
