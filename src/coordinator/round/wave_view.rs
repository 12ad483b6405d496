//! What a new plan needs to know of the wave that is awake.

use std::collections::BTreeSet;

use fdist_proto::{CHUNK_BYTES, Moment, Party, PeerId, Span};

use super::{congestion::NOTICEABLY_SLOW, participant::Participant, topology::Topology};
use crate::model::units::{Joules, Seconds};

/// A round's waves at one moment.
#[derive(Clone, Copy)]
pub struct WaveView<'a> {
    pub(super) topology: &'a Topology,
    pub(super) now: Moment,
}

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

impl WaveView<'_> {
    /// The peers that are awake, and those that are due before the first of these should end.
    pub fn current(self) -> Wave {
        let Self { topology, now } = self;
        let active =
            || topology.active_peers().filter_map(|peer| Some((peer, topology.get(peer)?)));
        let lacking = || active().filter(|(_, it)| !is_nearly_done(topology, it));
        let awake = lacking().map(|(_, it)| it).filter(|it| it.is_awake());
        let end = awake.map(Participant::end).filter(|end| *end > now).min().unwrap_or(now);
        let is_due = |it: &Participant| {
            it.start() + Span::millis(1) < end && !topology.is_on_shared_medium(it)
        };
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

    /// The energy that the awake peers have spent on waiting since they began to fetch.
    pub fn lost_energy(self) -> Joules {
        let Self { topology, now } = self;
        let awake = topology.due_soon().map(|(_, it)| it).filter(|it| it.is_awake());
        awake.map(|it| it.host.power() * Seconds::from(lost_time(topology, it, now))).sum()
    }

    /// The sender through which the payload reaches these peers of one site. Outside the coordinator's
    /// site a new plan keeps it, which spares the site's link a second copy.
    pub fn source_of(self, peers: &[PeerId]) -> Party {
        let topology = self.topology;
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

    /// About how many bytes of the payload the peer lacks.
    pub fn bytes_left(self, peer: PeerId) -> u64 {
        let chunks = self.topology.chunks() - self.topology.held_by(Party::Peer(peer));
        (chunks * CHUNK_BYTES).min(self.topology.layout.size)
    }

    /// Whether the peer lacks chunks, and is not due yet.
    pub fn starts_later(self, peer: PeerId) -> bool {
        let participant = self.topology.active(peer).filter(|it| self.topology.lacks_chunks(it));
        participant.is_some_and(|it| !it.is_awake() && it.start() > self.now)
    }
}

/// Such a peer is the end of an earlier wave, and would only lose by a new plan.
fn is_nearly_done(topology: &Topology, participant: &Participant) -> bool {
    10 * participant.progress.held >= 9 * topology.chunks()
        && topology.time_left(participant, participant.rate) < Span::seconds(1)
}

fn lost_time(topology: &Topology, participant: &Participant, now: Moment) -> Span {
    let Some((since, held)) = participant.progress.began else { return Span::ZERO };
    let gained = participant.progress.held.saturating_sub(held);
    (now - since) - topology.time_for(gained, participant.planned_rate.min(topology.server_rate()))
}
