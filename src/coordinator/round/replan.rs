//! Giving the wave that is awake a new plan, while the later waves keep theirs.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{
    finding::Removal,
    participant::{Feed, Participant},
    repair::Repair,
    senders,
    topology::Topology,
    waves,
};
use crate::{coordinator::draft::Draft, model::fleet::SERVER};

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
    waves::put_behind(topology, later, end);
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
