//! Mending a tree: taking a peer out, and finding the cheapest sender for one that has none.
//!
//! A peer is never given a sender that depends on it, so the tree stays a tree.

use std::collections::BTreeMap;

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{Exit, Feed, Finding, Round, Seat};
use crate::model::{fleet::Host, units::Rate};

/// A sender takes on another receiver if all of them together want no more than this of its rate.
const OVERBOOKING: f64 = 1.1;
/// A sender that has a receiver counts as this much dearer: its spare room is only a belief.
const BUSY_SURCHARGE: f64 = 1.1;
/// A sender slower than this share of a receiver's rate would hold it back.
const FAST_ENOUGH: f64 = 0.75;

impl Round {
    /// Seats a latecomer that holds `held` chunks, if a sender is to be had. Returns its window.
    pub fn admit(&mut self, now: Moment, peer: PeerId, host: Host, held: u64) -> Option<Window> {
        let awake = |seat: &&Seat| seat.is_awake() && seat.sender.host.site == host.site;
        if !self.is_tree
            || now < self.window.start
            || self.seats.values().filter(awake).count() >= self.max_awake
        {
            return None;
        }
        let mut seat = Seat::new(host, 0);
        seat.held = held.min(self.chunks() - 1);
        seat.rate = Rate(host.download.0.min(self.server.host.upload.0));
        self.seats.insert(peer, seat);
        let Some(from) = self.cheapest_sender(now, peer) else {
            self.seats.remove(&peer);
            return None;
        };
        self.open_seats += 1;
        Some(self.feed(now, peer, from, None))
    }

    /// Takes the peer out of the round, and gives its receivers other senders.
    pub fn unseat(&mut self, now: Moment, peer: PeerId, exit: Exit) {
        if !self.seats.contains_key(&peer) {
            return;
        }
        self.findings.push(Finding::Unseated(peer, exit));
        self.bypass(now, peer);
        if self.seats.remove(&peer).is_some_and(|seat| !seat.done) {
            self.open_seats -= 1;
        }
        self.receivers.remove(&Party::Peer(peer));
    }

    /// The peer has done its part and rests. Any receiver that it has left needs another sender.
    pub(super) fn retire(&mut self, now: Moment, peer: PeerId) {
        let Some(seat) = self.seats.get_mut(&peer).filter(|seat| !seat.done) else { return };
        seat.done = true;
        self.open_seats -= 1;
        // One that it served in full may not have said so yet. If it does lack chunks, it will
        // report trouble. One that is yet to start can be spared that.
        let unbegun = self
            .dependants(Party::Peer(peer))
            .filter(|(_, seat)| self.is_tree && seat.start() > now);
        for orphan in unbegun.map(|(orphan, _)| orphan).collect::<Vec<_>>() {
            self.adopt(now, orphan, None);
        }
    }

    /// Makes the peer a leaf: its receivers get its sender, and it looks for another.
    pub(super) fn move_aside(&mut self, now: Moment, peer: PeerId) {
        self.bypass(now, peer);
        if self.is_tree && self.seats.get(&peer).is_some_and(|seat| seat.held < self.chunks()) {
            self.adopt(now, peer, None);
        }
    }

    /// Cuts the peer's feeds, and hands its place to the fastest of its receivers.
    fn bypass(&mut self, now: Moment, peer: PeerId) {
        let mut orphans: Vec<_> =
            self.dependants(Party::Peer(peer)).map(|(id, seat)| (id, seat.rate)).collect();
        if !self.is_tree {
            let needed = !orphans.is_empty();
            return self.findings.extend(needed.then_some(Finding::Broken));
        }
        let lacking = self.seats.get(&peer).is_some_and(|seat| seat.held < self.chunks());
        let mut place = self.seats.get(&peer).and_then(|seat| seat.feeds.first().cloned());
        if lacking {
            self.cut_feed(peer);
        }
        orphans.sort_by(|a, b| b.1.0.total_cmp(&a.1.0));
        orphans.iter().for_each(|(orphan, _)| self.cut_feed(*orphan));
        for (orphan, _) in orphans {
            self.adopt(now, orphan, place.take());
        }
    }

    /// Finds a sender for a seated peer. One that others depend on is never turned away.
    pub(super) fn adopt(&mut self, now: Moment, peer: PeerId, place: Option<Feed>) {
        self.cut_feed(peer);
        let Some(seat) = self.seats.get(&peer) else { return };
        let place =
            place.filter(|place| self.can_send(place.from, seat) && self.is_rooted(place.from));
        let from =
            place.as_ref().map(|place| place.from).or_else(|| self.cheapest_sender(now, peer));
        let needed = self.dependants(Party::Peer(peer)).next().is_some();
        match from.or(needed.then_some(Party::Coordinator)) {
            Some(from) => drop(self.feed(now, peer, from, place.map(|place| place.window))),
            None => self.unseat(now, peer, Exit::Deferred),
        }
    }

    fn cut_feed(&mut self, peer: PeerId) {
        let feeds = self.seats.get_mut(&peer).map(|seat| std::mem::take(&mut seat.feeds));
        for feed in feeds.into_iter().flatten() {
            self.receivers.entry(feed.from).or_default().remove(&peer);
            self.revised.insert(feed.from);
        }
    }

    /// Has `from` send the peer all that it lacks. An inherited `place` keeps its turn at the sender.
    fn feed(&mut self, now: Moment, peer: PeerId, from: Party, place: Option<Window>) -> Window {
        let sender = from.peer().and_then(|from| self.seats.get(&from));
        let ready = sender.map_or(now, Seat::start).max(now);
        let upload = self.sender(from).map_or(f64::INFINITY, |sender| sender.host.upload.0);
        let (seat, whole) = (&self.seats[&peer], self.cut.whole());
        let rate = Rate(seat.sender.host.download.0.min(upload).min(self.server.host.upload.0));
        // A peer that rests until its old start is left to rest.
        let resting_until = if seat.is_awake() { now } else { seat.expected };
        let start = ready.max(resting_until).max(place.map_or(now, |place| place.start));
        let finish = start + self.time_for(self.chunks() - seat.held, rate);
        let window = Window {
            start,
            end: place.map_or(finish, |place| place.end.max(start + Span::millis(2))),
        };
        self.window.end = self.window.end.max(finish);

        self.seats.entry(peer).and_modify(|seat| {
            seat.feeds = vec![Feed { from, window, runs: vec![whole] }];
            (seat.rate, seat.stirred, seat.trouble) = (rate, now, None);
            seat.expected = if seat.is_awake() { seat.expected } else { start };
            seat.samples.clear();
        });
        if let Party::Peer(from) = from {
            // A sender that rests until after the start must be called.
            if let Some(seat) = self.seats.get_mut(&from).filter(|seat| start < seat.expected) {
                (seat.expected, seat.briefed) = (start, false);
            }
        }
        self.receivers.entry(from).or_default().insert(peer);
        self.revised.extend([from, Party::Peer(peer)]);
        self.near.extend(from.peer().into_iter().chain([peer]));
        window
    }

    fn can_send(&self, from: Party, to: &Seat) -> bool {
        let willing = |from: &Seat| !from.done && from.sender.host.can_relay;
        !to.avoid.contains(&from)
            && from.peer().is_none_or(|from| self.seats.get(&from).is_some_and(willing))
    }

    /// Whether the chunks that `party` lacks will reach it. Not so behind a peer without a sender.
    fn is_rooted(&self, mut party: Party) -> bool {
        for _ in 0..=self.seats.len() {
            let Party::Peer(peer) = party else { return true };
            match self.seats.get(&peer) {
                Some(seat) if seat.held == self.chunks() => return true,
                Some(Seat { feeds, .. }) if !feeds.is_empty() => party = feeds[0].from,
                _ => return false,
            }
        }
        false
    }

    /// The sender with room for the peer that adds the fewest joules, nearest first.
    fn cheapest_sender(&self, now: Moment, peer: PeerId) -> Option<Party> {
        let seat = &self.seats[&peer];
        let host = &seat.sender.host;
        let wanted = host.download.0.min(self.server.host.upload.0);
        let needs = self.time_for(self.chunks() - seat.held, Rate(wanted));
        let mut load = BTreeMap::<Party, f64>::new();
        let busy = self.seats.values().filter(|other| other.held < self.chunks());
        for (feed, rate) in busy.filter_map(|other| Some((other.feeds.first()?, other.rate))) {
            *load.entry(feed.from).or_default() += rate.0;
        }
        let price = |from: Party| {
            let sender = &self.sender(from)?.host;
            let load = *load.get(&from).unwrap_or(&0.0);
            let room = OVERBOOKING * sender.upload.0 - load;
            if room < wanted.min(sender.upload.0)
                || sender.upload.0 < FAST_ENOUGH * wanted
                || !self.can_send(from, seat)
            {
                return None;
            }
            let (start, awake_anyway) = match from.peer().map(|from| &self.seats[&from]) {
                Some(other)
                    if other.rate.0 < FAST_ENOUGH * wanted && other.held < self.chunks() =>
                {
                    return None;
                }
                Some(other) => {
                    (other.start().max(now), self.time_for(self.chunks() - other.held, other.rate))
                }
                None => (now, Span::ZERO),
            };
            let wait = (start - now).min(seat.off_and_on());
            let joules = host.watts.0 * wait.as_secs_f64()
                + sender.watts.0 * (needs - awake_anyway).as_secs_f64();
            let busy = load > 0.0;
            (start < self.until).then_some((
                sender.site != host.site,
                sender.zone != host.zone,
                (joules * if busy { BUSY_SURCHARGE } else { 1.0 }) as u64,
                busy,
                start,
                from,
            ))
        };
        let others = self.seated().filter(|other| *other != peer).map(Party::Peer);
        let mut offers: Vec<_> = others.chain([Party::Coordinator]).filter_map(price).collect();
        offers.sort();
        offers.into_iter().map(|(.., from)| from).find(|from| self.is_rooted(*from))
    }
}
