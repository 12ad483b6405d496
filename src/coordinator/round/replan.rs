//! Giving the wave that is awake a new plan, while the later waves keep theirs.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{
    congestion::NOTICEABLY_SLOW,
    finding::Removal,
    participant::{Feed, Participant},
    repair::Repair,
    senders,
    topology::Topology,
};
use crate::{
    coordinator::draft::Draft,
    model::{
        fleet::SERVER,
        units::{Joules, Seconds},
    },
};

/// The peers that receive at the same time.
pub struct Wave {
    pub peers: BTreeSet<PeerId>,
    /// When the last of them is due.
    pub complete_at: Moment,
    /// Those of them that are slow.
    pub slow: BTreeSet<PeerId>,
    /// The share of their rates that they have had, on average.
    pub share: f64,
}

/// The peers that are awake, and those that are due before the first of these should end.
pub fn current_wave(topology: &Topology, now: Moment) -> Wave {
    let active = || topology.active_peers().filter_map(|peer| Some((peer, topology.get(peer)?)));
    let lacking = || active().filter(|(_, it)| !is_nearly_done(topology, it));
    let awake = lacking().map(|(_, it)| it).filter(|it| it.is_awake());
    let end = awake.map(Participant::end).filter(|end| *end > now).min().unwrap_or(now);
    let is_due =
        |it: &Participant| it.start() + Span::millis(1) < end && !topology.is_on_shared_medium(it);
    let members = || lacking().filter(|(_, it)| it.is_awake() || is_due(it));
    let share = |(peer, participant): (PeerId, &Participant)| {
        let samples = &participant.progress.samples;
        let rate =
            samples.recent(Span::seconds(1)).map(|it| it.mean).or(samples.since_first_chunks());
        let planned = participant.planned_rate.min(topology.server_rate());
        participant.is_fetching().then(|| (peer, rate.map_or(0.0, |rate| rate / planned)))
    };
    let shares: Vec<_> = members().filter_map(share).collect();
    Wave {
        peers: members().map(|(peer, _)| peer).collect(),
        complete_at: members().map(|(_, it)| it.start()).max().unwrap_or(now),
        slow: shares
            .iter()
            .filter(|(_, share)| *share < NOTICEABLY_SLOW)
            .map(|(peer, _)| *peer)
            .collect(),
        share: shares.iter().map(|(_, share)| share).sum::<f64>() / shares.len().max(1) as f64,
    }
}

/// Such a peer is the end of an earlier wave, and would only lose by a new plan.
fn is_nearly_done(topology: &Topology, participant: &Participant) -> bool {
    10 * participant.progress.held >= 9 * topology.chunks()
        && topology.time_left(participant, participant.rate) < Span::seconds(1)
}

/// The energy that the awake peers have spent on waiting since they began to fetch.
pub fn lost_energy(topology: &Topology, now: Moment) -> Joules {
    let awake = topology.due_soon().map(|(_, it)| it).filter(|it| it.is_awake());
    awake.map(|it| it.host.power() * Seconds::from(lost_time(topology, it, now))).sum()
}

/// The new plan for one site's wave.
pub struct Replan {
    /// The host that is the server of the draft.
    pub source: Party,
    /// The peers that go on at once, if any do.
    pub draft: Option<Draft>,
    /// The peers that wake again with the next wave.
    pub landmarks: Vec<PeerId>,
    /// The peers that leave the round.
    pub postponed: Vec<PeerId>,
    /// The peers of the site's later waves, which are moved behind the draft's end.
    pub later: Vec<PeerId>,
}

pub fn apply(repair: &mut Repair, Replan { source, draft, landmarks, postponed, later }: &Replan) {
    let now = repair.now;
    let planned = draft.iter().flat_map(|draft| &draft.peers);
    let moved: BTreeSet<_> = planned.chain(landmarks).chain(postponed).copied().collect();
    let topology = repair.topology_mut();
    moved.iter().for_each(|peer| topology.disconnect(*peer));
    let end = draft.as_ref().map_or(now, |draft| connect_all(topology, now, draft, *source));
    let starts = later.iter().filter_map(|peer| topology.get(*peer)).map(Participant::start);
    if let Some(next_start) = starts.min() {
        topology.delay(later, end - next_start);
    }
    let ends = topology.all().filter(|it| it.is_active()).map(Participant::end);
    topology.window.end = ends.fold(end, Moment::max);

    // A peer outside the wave keeps its sender only if that is free and has the payload by then.
    let mut orphans = Vec::new();
    for sender in &moved {
        let receivers =
            topology.dependants(Party::Peer(*sender)).filter(|it| !moved.contains(&it.0));
        let goes_on = !landmarks.contains(sender) && !postponed.contains(sender);
        orphans.extend(receivers.filter(|(_, it)| !goes_on || it.start() < end).map(|it| it.0));
    }
    orphans.iter().for_each(|orphan| repair.replace_sender(*orphan));
    let mut tail = next_tail(repair.topology(), later);
    for landmark in landmarks {
        match tail.replace(*landmark) {
            Some(sender) if repair.connect(*landmark, Party::Peer(sender), None).is_some() => {}
            _ => {
                tail = None;
                repair.remove(*landmark, Removal::Postponed);
            }
        }
    }
    postponed.iter().for_each(|peer| repair.remove(*peer, Removal::Postponed));
}

/// The sender through which the payload reaches these peers of one site. Outside the coordinator's
/// site a new plan keeps it, which spares the site's link a second copy.
pub fn source_of(topology: &Topology, peers: &[PeerId]) -> Party {
    let is_outside = |party: Party| party.peer().is_none_or(|peer| !peers.contains(&peer));
    let feeds = peers.iter().filter_map(|peer| topology.get(*peer)?.feeds.first());
    let first = feeds.filter(|feed| is_outside(feed.from)).min_by_key(|feed| feed.window.start);
    let site = |party: Party| topology.host(party).map(|host| host.site);
    let is_remote =
        peers.first().is_some_and(|it| site(Party::Peer(*it)) != site(Party::Coordinator));
    let upstream = |source| {
        let sender =
            |it: &Party| topology.relay(*it).filter(|it| topology.lacks_chunks(it))?.sender();
        std::iter::successors(Some(source), sender).take(topology.all().len())
    };
    let is_usable = |source: &Party| {
        topology.relay(*source).is_some_and(Participant::is_active)
            && upstream(*source).all(is_outside)
    };
    first
        .map(|feed| feed.from)
        .filter(|it| is_remote && is_usable(it))
        .unwrap_or(Party::Coordinator)
}

/// The last relay of the first of these peers' waves.
fn next_tail(topology: &Topology, later: &[PeerId]) -> Option<PeerId> {
    let relays = || {
        later
            .iter()
            .filter_map(|it| Some((*it, topology.get(*it)?)))
            .filter(|(_, it)| it.host.can_relay)
    };
    let (_, first) = relays().min_by_key(|(_, it)| it.start())?;
    let in_wave = relays().filter(|(_, it)| it.start() + Span::millis(1) < first.end());
    let (tail, _) = in_wave.max_by_key(|(_, it)| it.start())?;
    senders::is_supplied(topology, Party::Peer(tail)).then_some(tail)
}

/// Connects the draft's peers, with `source` in the server's place, and returns when the last should
/// have published.
fn connect_all(topology: &mut Topology, now: Moment, draft: &Draft, source: Party) -> Moment {
    let Draft { peers, fleet, plan, .. } = draft;
    let schedule = &plan.schedule;
    let moment = |slot: f64| now + Span::from_secs_f64(slot * schedule.slot.0);
    let mut runs: Vec<_> = schedule.runs.iter().collect();
    runs.sort_by(|a, b| a.first_slot.total_cmp(&b.first_slot));
    let mut starts = BTreeMap::new();
    for run in runs {
        // A peer that would follow its sender closely starts with it. It is awake anyway, and its
        // sender may hold chunks for it already.
        let start = match starts.get(&run.from) {
            Some((slot, start)) if run.first_slot - slot <= 2.0 * run.slots_per_block => *start,
            _ => moment(run.first_slot),
        };
        starts.insert(run.to, (run.first_slot, start));
        let from = if run.from == SERVER { source } else { Party::Peer(peers[run.from - 1]) };
        let window = Window { start, end: moment(run.end_slot()) };
        let rate = schedule.rate_of(run);
        let (peer, runs) = (peers[run.to - 1], vec![topology.layout.whole()]);
        topology.connect(now, peer, Feed { from, window, runs }, rate);
        if let Some(participant) = topology.get_mut(peer) {
            (participant.host, participant.planned_rate) = (fleet.hosts[run.to], rate);
            participant.progress.began = None;
        }
    }
    draft.end(now)
}

fn lost_time(topology: &Topology, participant: &Participant, now: Moment) -> Span {
    let Some((since, held)) = participant.progress.began else { return Span::ZERO };
    let gained = participant.progress.held.saturating_sub(held);
    (now - since) - topology.time_for(gained, participant.planned_rate.min(topology.server_rate()))
}
