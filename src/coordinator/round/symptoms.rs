//! Telling a participant that has a problem from one that only waits behind another.

use fdist_proto::{Moment, Party, Span, TroubleKind};

use super::{
    participant::{FailedFetches, Feed, Participant},
    rates::FEWEST_CHUNKS,
    topology::Topology,
};
use crate::model::units::Rate;

/// A peer is slow below this share of the rate that it could have.
pub const SLOW_SHARE: f64 = 0.6;
/// How long a peer may check, publish or install before the round goes on without it.
const LONGEST_LOCAL_WORK: Span = Span::seconds(3600);

pub enum Symptom {
    /// Its status is overdue.
    Unresponsive,
    /// It cannot fetch from this sender.
    FetchFailed(Party, TroubleKind),
    /// It gains no chunks, although its sender has some for it.
    Stuck,
    Slow(Slow),
}

/// A participant receives less than its sender could give it, and has lost the time since `since`.
#[derive(Clone, Copy)]
pub struct Slow {
    pub from: Party,
    pub rate: Rate,
    pub since: Moment,
    /// It is above [`SLOW_SHARE`], and matters only because it holds up many.
    pub is_mild: bool,
}

/// The view of a round from which symptoms are read.
pub struct Symptoms<'a> {
    pub topology: &'a Topology,
    pub now: Moment,
    pub patience: Span,
    /// Whether a steady slowness may be judged after a fraction of the usual time.
    pub is_quick: bool,
}

impl Symptoms<'_> {
    /// What is wrong with a participant that is due, if anything.
    pub fn of(&self, participant: &Participant) -> Option<Symptom> {
        let progress = &participant.progress;
        let unchanged_for = self.now - progress.changed_at;
        if self.now - progress.expected > self.patience {
            return Some(Symptom::Unresponsive);
        }
        if !participant.is_fetching() {
            let limit = LONGEST_LOCAL_WORK + self.topology.window.length();
            return (participant.is_awake() && unchanged_for > limit).then_some(Symptom::Stuck);
        }
        if let Some(failed) = progress.failed_fetches
            && (failed.kind == TroubleKind::Corrupt
                || self.sender_was_present(failed) && unchanged_for > self.patience)
        {
            return Some(Symptom::FetchFailed(failed.from, failed.kind));
        }
        if self.is_stuck(participant, unchanged_for) {
            return Some(Symptom::Stuck);
        }
        self.topology.is_tree.then(|| self.slowness(participant)).flatten()
    }

    /// A failed fetch counts against a sender only if that was awake before the attempt and after
    /// it. A sender that woke late is not at fault, and one that is gone is found by its own silence.
    fn sender_was_present(&self, failed: FailedFetches) -> bool {
        self.topology.relay(failed.from).is_none_or(|relay| {
            let before = failed.last - relay.progress.present_since > self.patience * 3 / 4;
            let after = relay.progress.expected > failed.first;
            !relay.is_active() || relay.is_awake() && before && after
        })
    }

    fn is_stuck(&self, participant: &Participant, unchanged_for: Span) -> bool {
        let topology = self.topology;
        let limit = self.patience * 2 + topology.time_for(2, participant.rate);
        match &participant.feeds[..] {
            [feed] if topology.is_tree => {
                unchanged_for > limit
                    && topology.held_by(feed.from) > participant.progress.held
                    && !self.is_queued(participant)
                    && self.could_send_since(feed.from, participant, self.now - limit)
            }
            // With several senders, it is normal to wait for a slot or two.
            _ => {
                let slot = topology.window.length() / topology.layout.blocks.max(1);
                unchanged_for > limit * 3 + slot * 2
            }
        }
    }

    /// Whether the sender has had chunks for the receiver ever since `since`, and was free to send
    /// them. A sender that has only just got a chunk, or just finished another receiver, has not.
    fn could_send_since(&self, from: Party, receiver: &Participant, since: Moment) -> bool {
        let just_finished = |other: &Participant| {
            !self.topology.lacks_chunks(other) && other.progress.changed_at > since
        };
        let had_more = |relay: &Participant| {
            let ahead_since = relay.progress.samples.first_above(receiver.progress.held);
            ahead_since.unwrap_or(relay.progress.changed_at) <= since + self.patience
        };
        !self.topology.receivers_of(from).any(|(_, other)| just_finished(other))
            && self.topology.relay(from).is_none_or(had_more)
    }

    /// Whether the participant's sender is still busy with a receiver that the schedule puts first.
    fn is_queued(&self, participant: &Participant) -> bool {
        let Some(feed) = participant.feeds.first() else { return false };
        let is_earlier = |other: &Feed| {
            other.from == feed.from && other.window.end <= feed.window.start + Span::millis(1)
        };
        self.topology.due_soon().any(|(_, other)| {
            other.is_fetching()
                && !std::ptr::eq(other, participant)
                && other.feeds.iter().any(is_earlier)
        })
    }

    fn slowness(&self, participant: &Participant) -> Option<Symptom> {
        let quick = self.is_quick.then(|| self.slow_over(participant, self.patience / 7)).flatten();
        let steady = quick.filter(|(_, is_steady)| *is_steady);
        let (slow, _) = steady.or_else(|| self.slow_over(participant, self.patience * 7 / 10))?;
        Some(Symptom::Slow(slow))
    }

    /// Judges at least the last `span`, and also says whether every part of that was slow.
    fn slow_over(&self, participant: &Participant, span: Span) -> Option<(Slow, bool)> {
        let (topology, from) = (self.topology, participant.sender()?);
        let span = topology.time_for(FEWEST_CHUNKS, participant.rate).max(span);
        let measured = participant
            .progress
            .samples
            .recent(span)
            .filter(|it| it.since >= topology.resumed_at)?;
        // A sender that is still receiving can pass on no more than it has been getting itself.
        let possible = match topology.relay(from).filter(|relay| topology.lacks_chunks(relay)) {
            Some(relay) => relay.progress.samples.recent(span)?.lowest.min(participant.rate),
            None => participant.rate,
        };
        let backlog = topology.held_by(from).saturating_sub(participant.progress.held);
        let will_last = topology.time_for(backlog, measured.mean) > span.min(self.patience);
        // A stream that has stopped is not slow. It shows as stuck, or as a failed fetch.
        let is_flowing = measured.latest.0 > 0.0;
        let limit = possible * SLOW_SHARE;
        (measured.mean < limit && is_flowing && will_last && !self.is_queued(participant)).then(
            || {
                let lost =
                    (self.now - measured.since).as_secs_f64() * (1.0 - measured.mean / possible);
                let since = self.now - Span::from_secs_f64(lost);
                let is_steady = measured.is_detailed
                    && measured.lowest.0 > 0.0
                    && measured.highest < limit * 1.2;
                (Slow { from, rate: measured.mean, since, is_mild: false }, is_steady)
            },
        )
    }
}
