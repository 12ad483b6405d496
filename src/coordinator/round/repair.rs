//! Changing a running round: adding a peer, removing one, and giving a peer another sender.

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{
    finding::{Finding, Removal},
    participant::{Feed, Participant},
    senders,
    topology::Topology,
};
use crate::model::{fleet::Host, units::Rate};

/// Changes a running round. If the topology is a tree, every change leaves it one.
pub struct Repair<'a> {
    pub now: Moment,
    topology: &'a mut Topology,
    findings: &'a mut Vec<Finding>,
}

impl<'a> Repair<'a> {
    pub fn new(now: Moment, topology: &'a mut Topology, findings: &'a mut Vec<Finding>) -> Self {
        Self { now, topology, findings }
    }

    pub fn topology(&self) -> &Topology {
        self.topology
    }

    pub fn topology_mut(&mut self) -> &mut Topology {
        self.topology
    }

    pub fn report(&mut self, finding: Finding) {
        self.findings.push(finding);
    }

    /// Adds a latecomer that holds `held` chunks, if a sender has room for it. Returns its window.
    pub fn add(&mut self, peer: PeerId, host: Host, held: u64) -> Option<Window> {
        let mut participant = Participant::new(host, 0);
        participant.progress.held = held.min(self.topology.chunks() - 1);
        participant.rate = self.topology.best_rate(&host);
        participant.planned_rate = participant.rate;
        self.topology.insert(peer, participant);
        let Some(from) = senders::cheapest(self.topology, self.now, peer) else {
            self.topology.remove(peer);
            return None;
        };
        self.connect(peer, from, None)
    }

    /// Takes the peer out of the round, and gives its receivers other senders.
    pub fn remove(&mut self, peer: PeerId, removal: Removal) {
        if self.topology.get(peer).is_some() {
            self.report(Finding::Removed(peer, removal));
            self.bypass(peer);
            self.topology.remove(peer);
        }
    }

    /// The peer has done its work and may sleep, so a receiver that it has not begun to serve gets
    /// another sender.
    pub fn finish(&mut self, peer: PeerId) {
        self.topology.finish(peer);
        // A receiver that has begun may have every chunk and not have said so yet. If it does lack
        // chunks, it will report a failed fetch.
        let waiting = (self.topology.dependants(Party::Peer(peer)))
            .filter(|(_, receiver)| self.topology.is_tree && receiver.start() > self.now);
        for orphan in waiting.map(|(orphan, _)| orphan).collect::<Vec<_>>() {
            self.replace_sender(orphan);
        }
    }

    /// Makes a relay that has failed `receiver` a leaf for the rest of the round.
    pub fn stop_relaying(&mut self, relay: PeerId, receiver: PeerId) {
        if let Some(receiver) = self.topology.get_mut(receiver) {
            receiver.failed_senders.push(Party::Peer(relay));
        }
        if let Some(relay) = self.topology.get_mut(relay) {
            relay.host.can_relay = false;
        }
        self.make_leaf(relay);
    }

    /// Plans with `rate` from now on for `receiver`, and for the link of `slow`, which is either that
    /// receiver or its sender.
    pub fn slow_down(&mut self, slow: Party, receiver: PeerId, rate: Rate) {
        let Party::Peer(slow) = slow else { return self.topology.limit_server(rate) };
        if let Some(receiver) = self.topology.get_mut(receiver) {
            receiver.rate = rate;
        }
        if let Some(Participant { host, .. }) = self.topology.get_mut(slow) {
            host.upload = rate;
            if slow == receiver {
                host.download = rate;
            }
        }
    }

    /// Makes the peer a leaf: its receivers get its sender, and it gets another.
    pub fn make_leaf(&mut self, peer: PeerId) {
        self.bypass(peer);
        if self.topology.is_tree && self.lacks_chunks(peer) {
            self.replace_sender(peer);
        }
    }

    pub fn replace_sender(&mut self, peer: PeerId) {
        if self.topology.is_tree {
            self.reconnect(peer, None);
        } else {
            self.report(Finding::Broken);
        }
    }

    /// Disconnects the peer from both sides. The fastest of its receivers inherits its feed.
    fn bypass(&mut self, peer: PeerId) {
        let dependants = self.topology.dependants(Party::Peer(peer));
        let mut orphans: Vec<_> = dependants.map(|(id, orphan)| (id, orphan.rate)).collect();
        if !self.topology.is_tree {
            if !orphans.is_empty() {
                self.report(Finding::Broken);
            }
            return;
        }
        let mut inherited = self.topology.get(peer).and_then(|it| it.feeds.first().cloned());
        if self.lacks_chunks(peer) {
            self.topology.disconnect(peer);
        }
        orphans.sort_by(|(_, a), (_, b)| b.0.total_cmp(&a.0));
        for (orphan, _) in &orphans {
            self.topology.disconnect(*orphan);
        }
        for (orphan, _) in orphans {
            self.reconnect(orphan, inherited.take());
        }
    }

    /// Gives the peer the inherited feed if that is usable, and otherwise the cheapest sender. If no
    /// sender has room, the peer is removed, unless others depend on it.
    fn reconnect(&mut self, peer: PeerId, inherited: Option<Feed>) {
        self.topology.disconnect(peer);
        let topology = &*self.topology;
        let Some(participant) = topology.get(peer) else { return };
        let inherited = inherited.filter(|feed| {
            senders::may_send(topology, feed.from, participant)
                && senders::is_supplied(topology, feed.from)
        });
        let from = (inherited.as_ref().map(|feed| feed.from))
            .or_else(|| senders::cheapest(topology, self.now, peer))
            .or_else(|| topology.has_dependants(peer).then_some(Party::Coordinator));
        if let Some(from) = from {
            self.connect(peer, from, inherited.map(|feed| feed.window));
        } else {
            self.remove(peer, Removal::Deferred);
        }
    }

    /// Has `from` send the peer all that it lacks, and returns the window for that. An `inherited`
    /// window keeps its place in the order in which the sender serves its receivers.
    pub fn connect(
        &mut self,
        peer: PeerId,
        from: Party,
        inherited: Option<Window>,
    ) -> Option<Window> {
        let (now, topology) = (self.now, &mut *self.topology);
        let receiver = topology.get(peer)?;
        let best = topology.best_rate(&receiver.host);
        let path = |sender| topology.network.path_rate(sender, &receiver.host).unwrap_or(best);
        let rate = topology.host(from).map_or(best, |it| best.min(it.upload).min(path(it)));
        let sender_ready = topology.relay(from).map_or(now, Participant::start).max(now);
        // A sleeping peer is not woken before the time for which it has set its alarm.
        let receiver_ready = if receiver.is_awake() { now } else { receiver.progress.expected };
        let start = sender_ready.max(receiver_ready).max(inherited.map_or(now, |it| it.start));
        let finish = start + topology.time_left(receiver, rate);
        let end = inherited.map_or(finish, |window| window.end.max(start + Span::millis(2)));
        let window = Window { start, end };
        topology.window.end = topology.window.end.max(finish);
        topology.connect(
            now,
            peer,
            Feed { from, window, runs: vec![topology.layout.whole()] },
            rate,
        );
        for behind in topology.subtree(peer) {
            topology.get_mut(behind).into_iter().for_each(|it| it.progress.disturbed_at = now);
        }
        Some(window)
    }

    fn lacks_chunks(&self, peer: PeerId) -> bool {
        self.topology.get(peer).is_some_and(|participant| self.topology.lacks_chunks(participant))
    }
}
