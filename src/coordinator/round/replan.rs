//! Giving the wave that is awake a new plan, while the later waves keep theirs.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{
    finding::Removal,
    participant::{Feed, Participant},
    repair::Repair,
    topology::Topology,
};
use crate::{
    coordinator::draft::Draft,
    model::{
        fleet::SERVER,
        units::{Joules, Rate, Seconds},
    },
};

/// A peer counts as slow if it has lately been below this share of its rate.
const SLOW: f64 = 0.75;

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
    let lacking = || active().filter(|(_, it)| topology.lacks_chunks(it));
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
        slow: shares.iter().filter(|(_, share)| *share < SLOW).map(|(peer, _)| *peer).collect(),
        share: shares.iter().map(|(_, share)| share).sum::<f64>() / shares.len().max(1) as f64,
    }
}

/// The energy that the awake peers have spent on waiting since they began to fetch.
pub fn lost_energy(topology: &Topology, now: Moment) -> Joules {
    let awake = topology.due_soon().map(|(_, it)| it).filter(|it| it.is_awake());
    awake.map(|it| it.host.power() * Seconds::from(lost_time(topology, it, now))).sum()
}

/// Gives the draft's peers its senders, and moves the peers of later waves behind its end. The
/// `landmarks` wake again with the next wave, and the `postponed` leave the round.
pub fn apply(
    repair: &mut Repair,
    draft: Option<&Draft>,
    landmarks: &[PeerId],
    postponed: &[PeerId],
) {
    let now = repair.now;
    let planned = draft.iter().flat_map(|draft| &draft.peers);
    let moved: BTreeSet<_> = planned.chain(landmarks).chain(postponed).copied().collect();
    let topology = repair.topology_mut();
    let lacks = |peer: &PeerId| topology.get(*peer).is_some_and(|it| topology.lacks_chunks(it));
    let later: Vec<_> =
        topology.active_peers().filter(|it| !moved.contains(it) && lacks(it)).collect();
    for peer in &moved {
        topology.disconnect(*peer);
    }
    let end = draft.map_or(now, |draft| connect_all(topology, now, draft));
    let starts = || later.iter().filter_map(|peer| Some((topology.get(*peer)?.start(), *peer)));
    let Some((next_start, first)) = starts().min() else {
        topology.window.end = end;
        return postponed.iter().for_each(|peer| repair.remove(*peer, Removal::Postponed));
    };
    let next_end = topology.get(first).map_or(next_start, Participant::end);
    let relays = |peer: &PeerId| topology.get(*peer).is_some_and(|it| it.host.can_relay);
    let in_next_wave = starts().filter(|(start, _)| *start + Span::millis(1) < next_end);
    let mut tail = in_next_wave.filter(|(_, peer)| relays(peer)).max().map_or(first, |it| it.1);
    topology.delay(&later, end - next_start);
    topology.window.end = topology.window.end.max(end);
    for landmark in landmarks {
        repair.connect(*landmark, Party::Peer(tail), None);
        tail = *landmark;
    }
    postponed.iter().for_each(|peer| repair.remove(*peer, Removal::Postponed));
}

/// Connects the draft's peers, and returns when the last should have published.
fn connect_all(topology: &mut Topology, now: Moment, draft: &Draft) -> Moment {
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
        let from =
            if run.from == SERVER { Party::Coordinator } else { Party::Peer(peers[run.from - 1]) };
        let window = Window { start, end: moment(run.end_slot()) };
        let block_bits = schedule.size.bits() / schedule.blocks as f64;
        let rate = Rate(block_bits / (schedule.slot.0 * run.slots_per_block));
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
