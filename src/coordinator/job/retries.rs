//! When and how a member is tried again after a failed attempt. A restart forgets all of this.

use std::collections::BTreeMap;

use fdist_proto::{Moment, PeerId, Span};

/// After this many failures a peer no longer relays, so that its next one holds up nobody else.
const LEAF_AFTER: u32 = 2;
/// After this many it is left alone for a pause, which grows with each further failure.
const PAUSE_AFTER: u32 = 5;
const PAUSE: Span = Span::seconds(60);
const GIVE_UP_AFTER: u32 = 10;

#[derive(Default)]
pub struct Retries(BTreeMap<PeerId, Attempts>);

/// The place that a member may have in a schedule. Within one job it only ever gets narrower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    #[default]
    Relay,
    /// It must not send to other peers.
    Leaf,
    /// It must neither send to other peers nor fetch from them.
    Isolated,
}

/// What follows from a failed attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Soon,
    AfterPause,
    Never,
}

#[derive(Default)]
struct Attempts {
    failures: u32,
    role: Role,
    /// No roll call asks the member before this time.
    not_before: Option<Moment>,
}

impl Retries {
    pub fn role(&self, peer: PeerId) -> Role {
        self.0.get(&peer).map_or(Role::Relay, |attempts| attempts.role)
    }

    pub fn not_before(&self, peer: PeerId) -> Option<Moment> {
        self.0.get(&peer)?.not_before
    }

    pub fn is_due(&self, now: Moment, peer: PeerId) -> bool {
        self.not_before(peer).is_none_or(|at| at <= now)
    }

    pub fn restrict(&mut self, peer: PeerId, role: Role) {
        let attempts = self.0.entry(peer).or_default();
        attempts.role = attempts.role.max(role);
    }

    /// Leaves the member out of roll calls until `moment`, or until it connects.
    pub fn wait_until(&mut self, peer: PeerId, moment: Moment) {
        self.0.entry(peer).or_default().not_before = Some(moment);
    }

    /// Lets the member be asked at once, unless it is in a pause after its failures. Says whether it
    /// was waiting.
    pub fn end_wait(&mut self, peer: PeerId) -> bool {
        let attempts = self.0.get_mut(&peer).filter(|it| it.failures < PAUSE_AFTER);
        attempts.and_then(|attempts| attempts.not_before.take()).is_some()
    }

    pub fn failed(&mut self, now: Moment, peer: PeerId) -> Retry {
        let attempts = self.0.entry(peer).or_default();
        attempts.failures += 1;
        if attempts.failures >= LEAF_AFTER {
            attempts.role = attempts.role.max(Role::Leaf);
        }
        let pauses = (attempts.failures + 1).saturating_sub(PAUSE_AFTER);
        attempts.not_before = (pauses > 0).then(|| now + PAUSE * u64::from(pauses));
        match attempts.failures {
            ..PAUSE_AFTER => Retry::Soon,
            PAUSE_AFTER..GIVE_UP_AFTER => Retry::AfterPause,
            GIVE_UP_AFTER.. => Retry::Never,
        }
    }
}

#[cfg(test)]
mod tests {
    use fdist_proto::Hash;

    use super::*;

    const PEER: PeerId = PeerId(Hash([1; 32]));
    const NOW: Moment = Moment(0);

    #[test]
    fn a_peer_that_keeps_failing_becomes_a_leaf_then_pauses_and_is_given_up() {
        let mut retries = Retries::default();
        let mut fail = || {
            let retry = retries.failed(NOW, PEER);
            let pause = retries.not_before(PEER).map(|at| (at - NOW).as_secs_f64());
            (retry, retries.role(PEER), pause)
        };
        let steps: Vec<_> = (0..10).map(|_| fail()).collect();
        assert_eq!(steps[0], (Retry::Soon, Role::Relay, None));
        assert_eq!(steps[1], (Retry::Soon, Role::Leaf, None));
        assert_eq!(steps[4], (Retry::AfterPause, Role::Leaf, Some(60.0)));
        assert_eq!(steps[8], (Retry::AfterPause, Role::Leaf, Some(300.0)));
        assert_eq!(steps[9].0, Retry::Never);
    }

    #[test]
    fn connecting_ends_a_wait_but_not_a_pause() {
        let mut retries = Retries::default();
        retries.wait_until(PEER, NOW + PAUSE);
        retries.end_wait(PEER);
        assert!(retries.is_due(NOW, PEER));
        while retries.failed(NOW, PEER) == Retry::Soon {}
        retries.end_wait(PEER);
        assert!(!retries.is_due(NOW, PEER));
    }

    #[test]
    fn an_isolated_peer_stays_isolated() {
        let mut retries = Retries::default();
        retries.restrict(PEER, Role::Isolated);
        retries.restrict(PEER, Role::Leaf);
        for _ in 0..LEAF_AFTER {
            retries.failed(NOW, PEER);
        }
        assert_eq!(retries.role(PEER), Role::Isolated);
    }
}
