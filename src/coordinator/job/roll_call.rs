//! The roll call before a round: which members have yet to say what they hold, and how long the
//! others wait for them.

use std::collections::BTreeSet;

use fdist_proto::{Moment, PeerId, Span};

/// However many peers are still checking their disks, the others wait no longer than this.
const LONGEST_ROLL_CALL: Span = Span::seconds(30);

/// A roll call is over when every member has answered, or none has been heard from for a while.
pub struct RollCall {
    unanswered: BTreeSet<PeerId>,
    started: Moment,
    deadline: Moment,
    patience: Span,
}

impl RollCall {
    pub fn new(now: Moment, members: BTreeSet<PeerId>, patience: Span) -> Self {
        Self { unanswered: members, started: now, deadline: now + patience, patience }
    }

    pub fn deadline(&self) -> Moment {
        self.deadline
    }

    pub fn is_over(&self, now: Moment) -> bool {
        self.unanswered.is_empty() || now >= self.deadline
    }

    /// The peer is still checking its disk. If it has yet to answer, the roll call waits for it.
    pub fn extend_for(&mut self, now: Moment, peer: PeerId) {
        if self.unanswered.contains(&peer) {
            let wanted = (now + self.patience).min(self.started + LONGEST_ROLL_CALL);
            self.deadline = self.deadline.max(wanted);
        }
    }

    /// An answer also gives the others more time, because a large fleet's answers arrive in a queue.
    pub fn answered(&mut self, now: Moment, peer: PeerId) {
        self.extend_for(now, peer);
        self.unanswered.remove(&peer);
    }

    /// Stops waiting for a peer whose answer is no longer needed.
    pub fn excuse(&mut self, peer: PeerId) {
        self.unanswered.remove(&peer);
    }

    pub fn into_unanswered(self) -> BTreeSet<PeerId> {
        self.unanswered
    }
}

#[cfg(test)]
mod tests {
    use fdist_proto::Hash;

    use super::*;

    const QUICK: PeerId = PeerId(Hash([1; 32]));
    const SLOW: PeerId = PeerId(Hash([2; 32]));

    fn at(seconds: u64) -> Moment {
        Moment(0) + Span::seconds(seconds)
    }

    fn roll_call() -> RollCall {
        RollCall::new(at(0), BTreeSet::from([QUICK, SLOW]), Span::seconds(2))
    }

    #[test]
    fn it_ends_at_once_when_nobody_is_left_to_answer() {
        let mut call = roll_call();
        call.answered(at(0), QUICK);
        assert!(!call.is_over(at(0)));
        call.excuse(SLOW);
        assert!(call.is_over(at(0)));
    }

    #[test]
    fn a_peer_that_has_answered_cannot_keep_it_open() {
        let mut call = roll_call();
        call.answered(at(1), QUICK);
        call.extend_for(at(2), QUICK);
        assert_eq!(call.deadline(), at(3));
        assert_eq!(call.into_unanswered(), BTreeSet::from([SLOW]));
    }

    #[test]
    fn a_peer_that_checks_its_disk_for_ever_holds_the_others_up_for_half_a_minute() {
        let mut call = roll_call();
        for second in 1..100 {
            call.extend_for(at(second), SLOW);
            assert_eq!(call.is_over(at(second)), second >= 30);
        }
    }
}
