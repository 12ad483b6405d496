//! Noticing faults, and telling the peer at fault from those who merely wait behind it.

use fdist_proto::{Moment, Party, PeerId, Span, TroubleKind};

use super::{Exit, Feed, Finding, Round, Seat, Trouble};
use crate::model::{
    job::{Fault, FaultKind},
    units::Joules,
};

/// How long a peer may check, publish or install before the round goes on without it.
const LONGEST_CHORE: Span = Span::seconds(3600);
/// How often the seats that will soon be due are picked out from the rest.
const FORESIGHT: Span = Span::seconds(30);

enum Verdict {
    Unheard,
    /// Its sender has failed it.
    Failed(Party, TroubleKind),
    /// It gets nothing, although it could.
    Stuck,
}

impl Round {
    /// Looks at every seat, if it is time to.
    pub fn watch(&mut self, now: Moment) {
        if now < self.deadline() {
            return;
        }
        // A coordinator that was itself held up has statuses waiting to be read.
        let held_up = now - self.deadline() > self.patience / 4;
        self.next_watch = now + if held_up { self.patience / 4 } else { self.patience / 8 };
        if held_up {
            return;
        }
        if now + self.patience >= self.horizon {
            self.horizon = now + self.patience + FORESIGHT;
            let near =
                self.seats.iter().filter(|(_, seat)| !seat.done && seat.expected <= self.horizon);
            self.near = near.map(|(peer, _)| *peer).collect();
        }
        let due = self.near_seats().filter(|(_, seat)| !seat.done && seat.expected <= now);
        for peer in due.map(|(peer, _)| peer).collect::<Vec<_>>() {
            match self.seats.get(&peer).filter(|seat| !seat.done).map(|seat| self.judge(now, seat))
            {
                Some(Some(Verdict::Unheard)) => {
                    let appeared = self.seats[&peer].is_awake();
                    let kind = if appeared { FaultKind::Lost } else { FaultKind::Absent };
                    self.lose(now, peer, kind, Exit::Vanished);
                }
                Some(Some(Verdict::Failed(sender, kind))) => {
                    self.sender_failed(now, peer, sender, kind)
                }
                Some(Some(Verdict::Stuck)) => self.stuck(now, peer),
                Some(None) if self.is_tree => self.check_pace(now, peer),
                _ => {}
            }
        }
        if self.is_tree {
            self.keep_waves_apart(now);
        }
    }

    /// Goes on without a peer that is gone, or that cannot go on.
    pub fn lose(&mut self, now: Moment, peer: PeerId, kind: FaultKind, exit: Exit) {
        let Some(seat) = self.seats.get(&peer).filter(|seat| !seat.done) else { return };
        if !seat.delivered || self.dependants(Party::Peer(peer)).next().is_some() {
            self.blame(now, Party::Peer(peer), kind, peer, seat.expected.min(now));
        }
        self.unseat(now, peer, exit);
    }

    /// Records a fault, at the price of the time since `since` for all who are awake behind `first`.
    /// A wait that several faults cause together is charged to the first.
    pub(super) fn blame(
        &mut self,
        now: Moment,
        blame: Party,
        kind: FaultKind,
        first: PeerId,
        since: Moment,
    ) {
        let victims = self.subtree(first).into_iter().filter(|peer| Party::Peer(*peer) != blame);
        let mut cost = Joules(0.0);
        for peer in victims {
            let Some(seat) = self.seats.get_mut(&peer).filter(|seat| seat.is_awake()) else {
                continue;
            };
            let charged_until = std::mem::replace(&mut seat.charged_until, now);
            let waited = now - since.max(seat.start()).max(charged_until);
            let host = &seat.sender.host;
            cost.0 += (host.watts.0 - host.sleep_watts.0) * waited.as_secs_f64();
        }
        self.findings.push(Finding::Fault(Fault { at: now, kind, blame, cost }));
    }

    /// Whether the seat's sender is still busy with a receiver that the schedule puts first.
    pub(super) fn is_queued(&self, seat: &Seat) -> bool {
        seat.feeds.first().is_some_and(|feed| {
            let earlier = |first: &Feed| {
                first.from == feed.from && first.window.end <= feed.window.start + Span::millis(1)
            };
            let ahead = |other: &Seat| {
                other.is_fetching() && !std::ptr::eq(other, seat) && other.feeds.iter().any(earlier)
            };
            self.near_seats().any(|(_, other)| ahead(other))
        })
    }

    fn judge(&self, now: Moment, seat: &Seat) -> Option<Verdict> {
        let still = now - seat.stirred;
        if now - seat.expected > self.patience {
            return Some(Verdict::Unheard);
        }
        if !seat.is_fetching() {
            return (seat.is_awake() && still > LONGEST_CHORE + self.window.length())
                .then_some(Verdict::Stuck);
        }
        if let Some(Trouble { from: sender, kind, first, last }) = seat.trouble {
            // A sender that is gone is found out by its own silence, and one that woke late is
            // not at fault either: it must have been there before the attempt, and after it.
            let throughout = |from: &Seat| {
                last - from.present_since > self.patience * 3 / 4 && from.expected > first
            };
            let spoke = |from: &Seat| from.done || from.is_awake() && throughout(from);
            let there = sender.peer().and_then(|from| self.seats.get(&from)).is_none_or(spoke);
            if kind == TroubleKind::Corrupt || there && still > self.patience {
                return Some(Verdict::Failed(sender, kind));
            }
        }
        let limit = self.patience * 2 + self.time_for(2, seat.rate);
        let stuck = match &seat.feeds[..] {
            [feed] if self.is_tree => {
                // The sender's last chunk may be so new that the receiver has not told of it yet.
                let ahead = self.held_by(feed.from) > seat.held;
                still > limit
                    && ahead
                    && !self.is_queued(seat)
                    && self.supplied_since(feed.from, seat, now - limit)
            }
            _ => still > limit * 3 + self.window.length() / self.cut.blocks.max(1) * 2,
        };
        stuck.then_some(Verdict::Stuck)
    }

    /// Whether the sender has had something for the seat ever since `since`, and was free to send it.
    fn supplied_since(&self, from: Party, seat: &Seat, since: Moment) -> bool {
        let busy = |(_, other): (_, &Seat)| other.held == self.chunks() && other.stirred > since;
        let had_more =
            |sender: &Seat| match sender.samples.iter().find(|(_, held)| *held > seat.held) {
                Some((at, _)) => *at <= since + self.patience,
                None => sender.stirred <= since + self.patience,
            };
        !self.receivers_of(from).any(busy)
            && from.peer().and_then(|from| self.seats.get(&from)).is_none_or(had_more)
    }

    fn sender_failed(&mut self, now: Moment, peer: PeerId, sender: Party, kind: TroubleKind) {
        let seat = &self.seats[&peer];
        let (since, second_time) = (seat.stirred, !seat.avoid.is_empty());
        let fault = match kind {
            TroubleKind::Corrupt => FaultKind::Corrupt,
            TroubleKind::Silent => FaultKind::Silent,
            TroubleKind::Unreachable | TroubleKind::Refused => FaultKind::Unreachable,
        };
        let retired = |from: PeerId| self.seats.get(&from).is_none_or(|seat| seat.done);
        match sender {
            // It rests, with every right: it waited, and the receiver did not come in time.
            Party::Peer(from) if retired(from) && kind != TroubleKind::Corrupt => {
                if self.is_tree {
                    self.adopt(now, peer, None);
                } else {
                    self.findings.push(Finding::Broken);
                }
            }
            // A receiver that two senders have failed is the likelier cause, and harms no third.
            Party::Peer(_) if second_time => {
                self.blame(now, Party::Peer(peer), FaultKind::Unreachable, peer, since);
                self.unseat(now, peer, Exit::Isolated);
            }
            Party::Peer(from) => {
                self.blame(now, sender, fault, peer, since);
                self.seats.entry(peer).and_modify(|seat| seat.avoid.push(sender));
                self.findings.push(Finding::NoRelay {
                    peer: from,
                    distrusted: fault != FaultKind::Unreachable,
                });
                self.seats.entry(from).and_modify(|seat| seat.sender.host.can_relay = false);
                self.move_aside(now, from);
            }
            Party::Coordinator => {
                self.blame(now, sender, fault, peer, since);
                self.unseat(now, peer, Exit::Deferred);
            }
        }
    }

    /// Either the peer takes nothing in, or its sender only pretends. The second victim tells which.
    fn stuck(&mut self, now: Moment, peer: PeerId) {
        let seat = &self.seats[&peer];
        let (since, rate) = (seat.stirred, seat.rate);
        let from =
            seat.feeds.first().map(|feed| feed.from).filter(|_| self.is_tree && seat.is_fetching());
        let sender =
            from.filter(|from| *from != Party::Coordinator).and_then(|from| self.sender_mut(from));
        if let (Some(from), Some((first, _))) =
            (from, sender.and_then(|sender| sender.suspect.replace((peer, rate))))
        {
            self.findings.push(Finding::Acquitted { peer: first, sender: from });
            return self.sender_failed(now, peer, from, TroubleKind::Silent);
        }
        self.blame(now, Party::Peer(peer), FaultKind::Stuck, peer, since);
        self.unseat(now, peer, Exit::Deferred);
    }
}
