//! Choosing a new sender for a participant.

use std::collections::BTreeMap;

use fdist_proto::{Moment, Party, PeerId, Span};

use super::{participant::Participant, topology::Topology};
use crate::model::{
    fleet::Host,
    network::{Link, LinkKind},
};

/// A sender takes another receiver if all of them together want at most this share of its rate.
const OVERBOOKING: f64 = 1.1;
/// The price of a sender that has a receiver is raised by this factor, because its spare capacity
/// is only an estimate.
const BUSY_SURCHARGE: f64 = 1.1;
/// A sender that is slower than this share of a receiver's rate would hold the receiver back.
const FAST_ENOUGH: f64 = 0.75;

/// What a sender would cost. Prices compare field by field, and the lowest is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Price {
    crosses_sites: bool,
    /// How many uplinks lie between it and the receiver.
    links: usize,
    joules: u64,
    busy: bool,
    start: Moment,
}

/// The nearest sender that has room for the peer, and of those the one that adds the fewest joules.
pub fn cheapest(topology: &Topology, now: Moment, peer: PeerId) -> Option<Party> {
    let receiver = topology.get(peer)?;
    let mut loads = BTreeMap::<Party, f64>::new();
    for other in topology.all().filter(|other| topology.lacks_chunks(other)) {
        if let Some(sender) = other.sender() {
            *loads.entry(sender).or_default() += other.rate.0;
        }
    }
    let link_loads = link_loads(topology, now, receiver);
    let priced = |from: Party| {
        topology.host(from).filter(|sender| has_room(topology, &link_loads, sender, receiver))?;
        let load = loads.get(&from).copied().unwrap_or_default();
        Some((price(topology, now, from, load, receiver)?, from))
    };
    let others = topology.active_peers().filter(|other| *other != peer).map(Party::Peer);
    let mut candidates: Vec<_> = others.chain([Party::Coordinator]).filter_map(priced).collect();
    candidates.sort();
    candidates.into_iter().map(|(_, from)| from).find(|from| is_supplied(topology, *from))
}

/// Whether `from` may relay, and has not failed this receiver before.
pub fn may_send(topology: &Topology, from: Party, receiver: &Participant) -> bool {
    let relays = |peer| topology.active(peer).is_some_and(|relay| relay.host.can_relay);
    !receiver.failed_senders.contains(&from) && from.peer().is_none_or(relays)
}

/// Whether the chunks that `party` lacks will reach it. They will not if it, or any peer upstream
/// of it, has no sender. Choosing only such senders also keeps the tree free of cycles.
pub fn is_supplied(topology: &Topology, mut party: Party) -> bool {
    for _ in 0..=topology.all().len() {
        let Party::Peer(peer) = party else { return true };
        let Some(participant) = topology.get(peer) else { return false };
        if !topology.lacks_chunks(participant) {
            return true;
        }
        let Some(sender) = participant.sender() else { return false };
        party = sender;
    }
    false
}

/// What each link carries while the receiver would fetch, in bit/s.
fn link_loads(topology: &Topology, now: Moment, receiver: &Participant) -> BTreeMap<Link, f64> {
    let start = receiver.progress.expected.max(now);
    let end = start + topology.time_left(receiver, topology.best_rate(&receiver.host));
    let overlaps = |it: &&Participant| it.start() < end && (it.end() > start || it.is_awake());
    let mut loads = BTreeMap::new();
    for other in topology.all().filter(|other| topology.lacks_chunks(other)).filter(overlaps) {
        let Some(sender) = other.sender().and_then(|from| topology.host(from)) else { continue };
        for link in topology.network.path(sender, &other.host) {
            *loads.entry(link).or_default() += other.rate.0;
        }
    }
    loads
}

/// Whether every link on the way is idle, or can carry this transfer too. A radio serves one at a time.
fn has_room(
    topology: &Topology,
    loads: &BTreeMap<Link, f64>,
    sender: &Host,
    receiver: &Participant,
) -> bool {
    let wanted = topology.best_rate(&receiver.host);
    topology.network.path(sender, &receiver.host).all(|link| {
        let fits = |load: &f64| {
            topology.network.rate_of(link).is_none_or(|it| load + wanted.0 <= OVERBOOKING * it.0)
        };
        loads.get(&link).is_none_or(|load| link.kind != LinkKind::Medium && fits(load))
    })
}

/// Returns `None` if `from`, whose receivers already take `load` bit/s, is no use to the receiver.
fn price(
    topology: &Topology,
    now: Moment,
    from: Party,
    load: f64,
    receiver: &Participant,
) -> Option<Price> {
    let (sender, host) = (topology.host(from)?, &receiver.host);
    let wanted = topology.best_rate(host);
    let room = OVERBOOKING * sender.upload.0 - load;
    if room < wanted.min(sender.upload).0
        || sender.upload.0 < FAST_ENOUGH * wanted.0
        || !may_send(topology, from, receiver)
    {
        return None;
    }
    let (start, awake_anyway) = match topology.relay(from) {
        Some(relay) if relay.rate.0 < FAST_ENOUGH * wanted.0 && topology.lacks_chunks(relay) => {
            return None;
        }
        Some(relay) => (relay.start().max(now), topology.time_left(relay, relay.rate)),
        None => (now, Span::ZERO),
    };
    let receiver_waits = (start - now).min(receiver.break_even_gap());
    let sender_stays = topology.time_left(receiver, wanted) - awake_anyway;
    let joules =
        host.watts.0 * receiver_waits.as_secs_f64() + sender.watts.0 * sender_stays.as_secs_f64();
    let busy = load > 0.0;
    (start < topology.night_end).then_some(Price {
        crosses_sites: sender.site != host.site,
        links: topology.network.path(sender, host).count(),
        joules: (joules * if busy { BUSY_SURCHARGE } else { 1.0 }) as u64,
        busy,
        start,
    })
}
