//! Who sends to whom in a round, and when.
//!
//! In a tree, following the senders from any peer that lacks chunks leads to the coordinator or to a
//! peer that has them all.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Activity, Cut, Moment, Party, PeerId, Span, Status, Window, chunk_count};

use super::participant::{Feed, Participant, Stage};
use crate::model::{
    fleet::{Fleet, Host, SERVER},
    network::Network,
    units::Rate,
};

/// How often the participants that will soon be due are picked out from the rest.
const LOOKAHEAD: Span = Span::seconds(30);

pub struct Topology {
    /// How the payload is divided into blocks.
    pub layout: Cut,
    /// When the schedule starts, and when it is now expected to end.
    pub window: Window,
    pub night_end: Moment,
    /// Whether every participant has just one sender. Only a tree can be repaired.
    pub is_tree: bool,
    pub network: Network,
    /// When a participant last got another sender.
    pub repaired_at: Moment,
    /// When the coordinator last went on after a pause. No rate from before then is judged.
    pub resumed_at: Moment,
    server: Host,
    participants: BTreeMap<PeerId, Participant>,
    /// For each sender, the participants that have a feed from it.
    receivers: BTreeMap<Party, BTreeSet<PeerId>>,
    /// How many participants have not finished.
    active: usize,
    /// The hosts whose instructions have changed since [`Topology::take_revised`].
    revised: BTreeSet<Party>,
    /// The only participants that can be due before `horizon`. Checks skip all others, because most
    /// of a large fleet is asleep at any time.
    due_soon: BTreeSet<PeerId>,
    horizon: Moment,
}

impl Topology {
    /// Leaves out the participants that would start at or after `night_end`.
    pub fn new(
        layout: Cut,
        window: Window,
        night_end: Moment,
        fleet: &Fleet,
        mut participants: BTreeMap<PeerId, Participant>,
    ) -> Self {
        let is_tree = participants.values().all(|participant| participant.feeds.len() == 1);
        participants.retain(|_, participant| participant.start() < night_end);
        let kept: BTreeSet<PeerId> = participants.keys().copied().collect();
        let mut receivers = BTreeMap::<_, BTreeSet<_>>::new();
        for (peer, participant) in &mut participants {
            participant.feeds.retain(|feed| feed.from.peer().is_none_or(|it| kept.contains(&it)));
            participant.progress.expected = participant.start();
            for feed in &participant.feeds {
                receivers.entry(feed.from).or_default().insert(*peer);
            }
        }
        Self {
            layout,
            window,
            night_end,
            is_tree,
            network: fleet.network.clone(),
            repaired_at: Moment(0),
            resumed_at: Moment(0),
            server: fleet.hosts[SERVER],
            active: participants.len(),
            participants,
            receivers,
            revised: BTreeSet::from([Party::Coordinator]),
            due_soon: BTreeSet::new(),
            horizon: Moment(0),
        }
    }

    pub fn chunks(&self) -> u64 {
        chunk_count(self.layout.size)
    }

    /// How long `chunks` take at `rate`.
    pub fn time_for(&self, chunks: u64, rate: Rate) -> Span {
        let bits = 8.0 * self.layout.size as f64 * chunks as f64 / self.chunks() as f64;
        Span::from_secs_f64(bits / rate.0)
    }

    /// How long the chunks that the participant lacks take at `rate`.
    pub fn time_left(&self, participant: &Participant, rate: Rate) -> Span {
        self.time_for(self.chunks() - participant.progress.held, rate)
    }

    pub fn lacks_chunks(&self, participant: &Participant) -> bool {
        participant.progress.held < self.chunks()
    }

    /// The highest rate at which the host can receive. Every chunk starts at the coordinator.
    pub fn best_rate(&self, host: &Host) -> Rate {
        host.download.min(self.server.upload)
    }

    pub fn server_rate(&self) -> Rate {
        self.server.upload
    }

    pub fn is_on_shared_medium(&self, participant: &Participant) -> bool {
        self.network.switch(participant.host.zone).shared
    }

    /// Replaces the network and the server, and moves each participant to the host that `place` gives.
    pub fn relocate(
        &mut self,
        network: Network,
        server: Host,
        place: impl Fn(PeerId) -> Option<Host>,
    ) {
        (self.network, self.server) = (network, server);
        for (peer, Participant { host, .. }) in &mut self.participants {
            if let Some(Host { site, zone, can_relay, .. }) = place(*peer) {
                *host = Host { site, zone, can_relay: can_relay && host.can_relay, ..*host };
            }
        }
    }

    pub fn is_finished(&self) -> bool {
        self.active == 0
    }

    pub fn get(&self, peer: PeerId) -> Option<&Participant> {
        self.participants.get(&peer)
    }

    pub fn get_mut(&mut self, peer: PeerId) -> Option<&mut Participant> {
        self.participants.get_mut(&peer)
    }

    /// The participant, unless it has finished.
    pub fn active(&self, peer: PeerId) -> Option<&Participant> {
        self.get(peer).filter(|participant| participant.is_active())
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Participant> {
        self.participants.values()
    }

    pub fn active_peers(&self) -> impl Iterator<Item = PeerId> {
        self.participants.iter().filter(|(_, it)| it.is_active()).map(|(peer, _)| *peer)
    }

    pub fn due_soon(&self) -> impl Iterator<Item = (PeerId, &Participant)> {
        self.due_soon.iter().filter_map(|peer| Some((*peer, self.get(*peer)?)))
    }

    /// The sender as a participant; `None` for the coordinator, and for a peer that was removed.
    pub fn relay(&self, sender: Party) -> Option<&Participant> {
        self.get(sender.peer()?)
    }

    pub fn host(&self, party: Party) -> Option<&Host> {
        match party {
            Party::Coordinator => Some(&self.server),
            Party::Peer(peer) => self.get(peer).map(|participant| &participant.host),
        }
    }

    pub fn held_by(&self, sender: Party) -> u64 {
        self.relay(sender).map_or(self.chunks(), |relay| relay.progress.held)
    }

    pub fn receivers_of(&self, from: Party) -> impl Iterator<Item = (PeerId, &Participant)> {
        let receivers = self.receivers.get(&from).into_iter().flatten();
        receivers.filter_map(|peer| Some((*peer, self.get(*peer)?)))
    }

    /// The receivers of `from` that still lack chunks.
    pub fn dependants(&self, from: Party) -> impl Iterator<Item = (PeerId, &Participant)> {
        self.receivers_of(from).filter(|(_, receiver)| self.lacks_chunks(receiver))
    }

    pub fn has_dependants(&self, peer: PeerId) -> bool {
        self.dependants(Party::Peer(peer)).next().is_some()
    }

    /// The peer and all that depend on it, directly or through others.
    pub fn subtree(&self, root: PeerId) -> BTreeSet<PeerId> {
        let (mut found, mut next) = (BTreeSet::from([root]), vec![root]);
        while let Some(peer) = next.pop() {
            let dependants = self.dependants(Party::Peer(peer)).map(|(dependant, _)| dependant);
            next.extend(dependants.filter(|dependant| found.insert(*dependant)));
        }
        found
    }

    /// Records a status. Returns the peer's stage if the status is about its current instructions.
    pub fn record_status(
        &mut self,
        now: Moment,
        peer: PeerId,
        status: Status,
        patience: Span,
    ) -> Option<Stage> {
        let held_chunks = status.held_chunks.min(self.chunks());
        let participant = self.participants.get_mut(&peer).filter(|it| it.is_active())?;
        self.due_soon.insert(peer);
        if status.revision != participant.revision {
            participant.record_outdated_status(now, status.activity);
            return None;
        }
        participant.record_status(now, Status { held_chunks, ..status }, patience);
        if let Activity::Resting { next_in: Some(next_in) } = status.activity {
            // Whatever a peer claims, it is not waited for past the end of the schedule.
            participant.progress.expected = (now + next_in).min(self.window.end.max(now));
        }
        Some(participant.stage)
    }

    /// Makes sure that [`Topology::due_soon`] holds every participant that is due by `moment`.
    pub fn look_ahead_to(&mut self, moment: Moment) {
        if moment >= self.horizon {
            self.horizon = moment + LOOKAHEAD;
            let is_due = |it: &Participant| it.is_active() && it.progress.expected <= self.horizon;
            let due = self.participants.iter().filter(|(_, participant)| is_due(participant));
            self.due_soon = due.map(|(peer, _)| *peer).collect();
        }
    }

    /// Adds a participant that has no feed yet.
    pub fn insert(&mut self, peer: PeerId, participant: Participant) {
        self.active += 1;
        if self.participants.insert(peer, participant).is_some_and(|old| old.is_active()) {
            self.active -= 1;
        }
    }

    pub fn remove(&mut self, peer: PeerId) {
        if self.participants.remove(&peer).is_some_and(|participant| participant.is_active()) {
            self.active -= 1;
        }
        self.receivers.remove(&Party::Peer(peer));
    }

    pub fn finish(&mut self, peer: PeerId) {
        if let Some(participant) = self.participants.get_mut(&peer).filter(|it| it.is_active()) {
            participant.stage = Stage::Finished;
            self.active -= 1;
        }
    }

    /// Takes away the peer's feeds.
    pub fn disconnect(&mut self, peer: PeerId) {
        let Some(participant) = self.participants.get_mut(&peer) else { return };
        for feed in std::mem::take(&mut participant.feeds) {
            self.receivers.entry(feed.from).or_default().remove(&peer);
            self.revised.insert(feed.from);
        }
    }

    /// Gives a peer that has no feed this one.
    pub fn connect(&mut self, now: Moment, peer: PeerId, feed: Feed, rate: Rate) {
        let (from, start) = (feed.from, feed.window.start);
        self.repaired_at = now;
        if let Some(participant) = self.get_mut(peer) {
            participant.switch_feed(now, feed, rate);
        }
        // A sender that would sleep until after the start must be woken earlier.
        if let Some(relay) = from.peer().and_then(|from| self.get_mut(from))
            && start < relay.progress.expected
        {
            (relay.progress.expected, relay.progress.acknowledged) = (start, false);
        }
        self.receivers.entry(from).or_default().insert(peer);
        self.revised.extend([from, Party::Peer(peer)]);
        self.due_soon.extend(from.peer().into_iter().chain([peer]));
    }

    /// Moves these peers' feeds to a later time. A sleeping peer is not woken for this: it learns
    /// of it when its alarm rings, and goes back to sleep.
    pub fn delay(&mut self, peers: &[PeerId], delay: Span) {
        self.window.end = self.window.end + delay;
        for peer in peers {
            let Some(participant) = self.participants.get_mut(peer) else { continue };
            for feed in &mut participant.feeds {
                feed.window.start = feed.window.start + delay;
                feed.window.end = feed.window.end + delay;
                self.revised.insert(feed.from);
            }
            participant.progress.expected = participant.progress.expected.max(participant.start());
            self.revised.insert(Party::Peer(*peer));
        }
    }

    /// Records that the coordinator sends at only `rate`, so that no peer is expected to get more.
    pub fn limit_server(&mut self, rate: Rate) {
        self.server.upload = rate;
        for participant in self.participants.values_mut() {
            participant.rate = participant.rate.min(rate);
        }
    }

    pub fn revise_receivers_of(&mut self, peer: PeerId) {
        let receivers = self.receivers.get(&Party::Peer(peer)).into_iter().flatten();
        self.revised.extend(receivers.map(|receiver| Party::Peer(*receiver)));
    }

    /// Returns the hosts whose instructions have changed, and gives each the new `revision`.
    pub fn take_revised(&mut self, revision: u64) -> BTreeSet<Party> {
        let revised = std::mem::take(&mut self.revised);
        for peer in revised.iter().filter_map(|party| party.peer()) {
            if let Some(participant) = self.get_mut(peer) {
                participant.revision = revision;
            }
        }
        revised
    }
}
