//! Rates as they turn out: a slow peer is moved out of the way, and a late wave is put off.

use fdist_proto::{CHUNK_BYTES, Moment, Party, PeerId, Span};

use super::{Finding, Round, Seat};
use crate::model::{job::FaultKind, units::Rate};

/// A peer is slow below this share of the rate that it could have.
const SLOW_SHARE: f64 = 0.6;
/// A rate is judged over no fewer chunks than this, at the rate that is expected.
const FEWEST_CHUNKS: u64 = 12;
const MAX_SAMPLES: usize = 64;

impl Seat {
    pub(super) fn sample(&mut self, now: Moment, patience: Span) {
        if !self.is_fetching() {
            return self.samples.clear();
        }
        // The time before the first chunk is a wait, not a rate.
        if matches!(self.samples.make_contiguous(), [(_, only)] if *only == self.held) {
            self.samples.clear();
        }
        self.samples.push_back((now, self.held));
        let enough = Span::from_secs_f64(8.0 * (FEWEST_CHUNKS * CHUNK_BYTES) as f64 / self.rate.0);
        let keep = enough.max(patience) * 2;
        while self.samples.len() > MAX_SAMPLES
            || self.samples.get(1).is_some_and(|(at, _)| now - *at > keep)
        {
            self.samples.pop_front();
        }
    }

    /// Its rates between consecutive statuses, over at least the last `span`, and over all of it.
    fn recent_rates(&self, span: Span) -> Option<(Vec<f64>, f64)> {
        let last = *self.samples.back()?;
        let first = self.samples.iter().rposition(|(at, _)| last.0 - *at >= span)?;
        let rate = |from: &(Moment, u64), to: &(Moment, u64)| {
            8.0 * (to.1.saturating_sub(from.1) * CHUNK_BYTES) as f64
                / (to.0 - from.0).as_secs_f64().max(1e-3)
        };
        let steps = self.samples.range(first..).zip(self.samples.range(first + 1..));
        Some((steps.map(|(from, to)| rate(from, to)).collect(), rate(&self.samples[first], &last)))
    }
}

impl Round {
    /// Finds out whether the peer receives much less than its sender could give it.
    pub(super) fn check_pace(&mut self, now: Moment, peer: PeerId) {
        let seat = &self.seats[&peer];
        let Some(from) = seat.feeds.first().map(|feed| feed.from) else { return };
        let span = self.time_for(FEWEST_CHUNKS, seat.rate).max(self.patience * 7 / 10);
        let Some((steps, got)) = seat.recent_rates(span) else { return };
        // Behind a sender that still receives, the most to expect is what it got all along.
        let supply = match from.peer().and_then(|from| self.seats.get(&from)) {
            Some(sender) if sender.held < self.chunks() => sender
                .recent_rates(span)
                .and_then(|(steps, _)| steps.into_iter().reduce(f64::min))
                .unwrap_or(0.0),
            _ => f64::INFINITY,
        };
        let backlog = self.held_by(from).saturating_sub(seat.held);
        let lasting = self.time_for(backlog, Rate(got)) > self.patience;
        let could = supply.min(seat.rate.0);
        // A stream that has just stopped is not slow, and is found out in another way.
        let flowing = steps.last().is_some_and(|last| *last > 0.0);
        if got < SLOW_SHARE * could && flowing && lasting && !self.is_queued(seat) {
            let lost = Span::from_secs_f64(span.as_secs_f64() * (1.0 - got / could));
            self.slow(now, peer, from, Rate(got), now - lost);
        }
    }

    /// Puts off the coordinator's later receivers, and all behind them, while it is late with one.
    pub(super) fn keep_waves_apart(&mut self, now: Moment) {
        let served = |seat: &Seat| {
            let feed = seat.feeds.first().filter(|feed| feed.from == Party::Coordinator)?;
            (seat.held < self.chunks()).then_some(feed.window)
        };
        let begun = |seat: &Seat| seat.samples.len() >= 2;
        let heads = || self.near_seats().filter_map(|(_, seat)| Some((seat, served(seat)?)));
        let current = heads().filter(|(seat, _)| begun(seat)).max_by_key(|(_, window)| window.end);
        let Some((serving, window)) = current else { return };
        let follows = |seat: &Seat| {
            !begun(seat)
                && served(seat).is_some_and(|later| later.start + Span::millis(1) >= window.end)
        };
        let Some(next) =
            heads().filter(|(seat, _)| follows(seat)).map(|(_, later)| later.start).min()
        else {
            return;
        };
        let free = now + self.time_for(self.chunks() - serving.held, serving.rate);
        if now + self.patience >= next && free > next + self.patience {
            let later = self.dependants(Party::Coordinator).filter(|(_, seat)| follows(seat));
            let peers: Vec<PeerId> = later.flat_map(|(head, _)| self.subtree(head)).collect();
            self.put_off(&peers, free - next);
        }
    }

    /// Puts off the whole round.
    pub fn postpone(&mut self, delay: Span) {
        self.window.start = self.window.start + delay;
        self.put_off(&self.seated().collect::<Vec<_>>(), delay);
    }

    /// Those who rest are not called for this: they hear of it when they wake, and rest again.
    fn put_off(&mut self, peers: &[PeerId], delay: Span) {
        self.window.end = self.window.end + delay;
        for peer in peers {
            let Some(seat) = self.seats.get_mut(peer) else { continue };
            for feed in &mut seat.feeds {
                feed.window.start = feed.window.start + delay;
                feed.window.end = feed.window.end + delay;
                self.revised.insert(feed.from);
            }
            seat.expected = seat.expected.max(seat.start());
            self.revised.insert(Party::Peer(*peer));
        }
    }

    /// Only a trial tells a slow receiver from a slow sender: the receiver is moved aside first,
    /// and if the next one fares no better, it was the sender.
    fn slow(&mut self, now: Moment, peer: PeerId, from: Party, got: Rate, since: Moment) {
        let suspect = self.sender_mut(from).and_then(|sender| sender.suspect.replace((peer, got)));
        let alike = |(first, rate): &(PeerId, Rate)| {
            *first != peer && (rate.0 / got.0).ln().abs() < -SLOW_SHARE.ln()
        };
        let slow = match suspect.filter(alike) {
            Some((first, _)) => {
                self.findings.push(Finding::Acquitted { peer: first, sender: from });
                from
            }
            None if self.seats[&peer].slowed => Party::Peer(peer),
            None => {
                self.blame(now, Party::Peer(peer), FaultKind::Slow, peer, since);
                Party::Peer(peer)
            }
        };
        self.findings.push(Finding::Measured(slow, got));
        if let Some(sender) = self.sender_mut(slow) {
            sender.host.upload = got;
        }
        let Party::Peer(slow) = slow else {
            // Nobody gets more than the coordinator gives.
            return self
                .seats
                .values_mut()
                .for_each(|seat| seat.rate = Rate(seat.rate.0.min(got.0)));
        };
        self.seats.entry(peer).and_modify(|seat| seat.rate = got);
        let Some(seat) = self.seats.get_mut(&slow) else { return };
        if slow == peer {
            seat.sender.host.download = got;
        }
        let first_time = !std::mem::replace(&mut seat.slowed, true);
        if first_time && self.dependants(Party::Peer(slow)).next().is_some() {
            self.move_aside(now, slow);
        }
    }
}
