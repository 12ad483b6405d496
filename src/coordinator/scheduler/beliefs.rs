//! What a round should believe of the network, from the surveys and the rates that are on record.

use std::collections::BTreeMap;

use fdist_proto::{Party, PeerId, Span};

use crate::{
    coordinator::{
        context::Context,
        draft::Draft,
        host_model,
        map::Map,
        round::{NetworkBeliefs, SLOW_SHARE, WORTH_A_SURVEY},
        survey,
    },
    model::{fleet::SERVER, map::Source, roster::PeerRecord, units::Bytes},
};

/// Fewer peers than this cannot congest their site.
pub const FEWEST_PEERS: usize = 3;
/// A peer that a survey could not place is not the reason for another for this long. Nor is mild
/// slowness, in a site in which a job's survey has found no bottleneck.
const RETRY_AFTER: Span = Span::seconds(7 * 24 * 3600);
/// After a survey that found nothing new, mild slowness in its site is accepted until the next night.
const TOLERATED_FOR: Span = Span::seconds(20 * 3600);
/// A payload of this size may take long enough for a survey, however fast the links claim to be.
const LARGE: Bytes = Bytes(16 << 20);

/// The beliefs for a round of these peers.
pub fn about(cx: &Context, map: &Map, peers: &[PeerId]) -> NetworkBeliefs {
    let mut beliefs = NetworkBeliefs {
        server_peak: cx.roster.learned(Party::Coordinator).and_then(|it| it.peak_rate),
        server_is_guess: host_model::stated_link(cx, Party::Coordinator).is_guess,
        unplaced: peers.iter().copied().filter(|peer| needs_place(cx, map, *peer)).collect(),
        ..NetworkBeliefs::default()
    };
    let mut counts = BTreeMap::<&Option<String>, usize>::new();
    for peer in peers.iter().filter(|peer| !is_on_loopback(cx, **peer)) {
        if let Some(switch) = map.switch_of(Party::Peer(*peer)) {
            *counts.entry(&switch.site).or_default() += 1;
        }
    }
    for (number, site) in (0..).zip(map.sites()) {
        let last = cx.measured.surveys().iter().find(|it| it.site == *site);
        let last = last.filter(|it| it.job.is_some() && it.peers > it.unreached);
        let is_measured = cx.measured.has_bottlenecks(site);
        let is_tolerated = last.is_some_and(|last| match is_measured {
            true => last.placed == 0 && cx.now - last.window.end < TOLERATED_FOR,
            false => cx.now - last.window.end < RETRY_AFTER,
        });
        if counts.get(site).is_some_and(|peers| *peers >= FEWEST_PEERS) {
            beliefs.congestible.insert(number);
            beliefs.measured.extend(is_measured.then_some(number));
            beliefs.tolerated.extend(is_tolerated.then_some(number));
        }
    }
    beliefs
}

/// Whether the coordinator has yet to prove its rate. Until it has, a slow coordinator and a full
/// uplink cannot be told apart.
pub fn needs_head_start(beliefs: &NetworkBeliefs, draft: &Draft) -> bool {
    let (size, rate) = (draft.plan.schedule.size, draft.fleet.hosts[SERVER].upload);
    !beliefs.congestible.is_empty()
        && beliefs.server_peak.is_none_or(|peak| peak < rate * SLOW_SHARE)
        && (size.0 >= LARGE.0 || Span::from(size / rate) >= WORTH_A_SURVEY)
}

/// Whether the peer has no place in a site whose switches matter, and a survey may give it one.
pub fn needs_place(cx: &Context, map: &Map, peer: PeerId) -> bool {
    let may_be_surveyed = |record: &PeerRecord| {
        survey::is_able(record)
            && record.learned.surveyed_at.is_none_or(|at| cx.now - at > RETRY_AFTER)
    };
    is_unplaced(cx, map, peer)
        && cx.settings.auto_survey
        && cx.roster.get(peer).is_some_and(may_be_surveyed)
}

/// Whether the peer has no place in a site whose switches matter, and no survey will give it one.
/// It could fill an uplink wherever it stood in a chain, so such peers get a round of their own.
pub fn is_stray(cx: &Context, map: &Map, peer: PeerId) -> bool {
    is_unplaced(cx, map, peer) && !needs_place(cx, map, peer)
}

fn is_unplaced(cx: &Context, map: &Map, peer: PeerId) -> bool {
    let switch = map.switch_of(Party::Peer(peer));
    switch.is_some_and(|it| it.source == Source::Assumed && cx.measured.has_bottlenecks(&it.site))
}

/// Peers on the coordinator's own machine have no network between them.
fn is_on_loopback(cx: &Context, peer: PeerId) -> bool {
    cx.roster.get(peer).and_then(|record| record.address).is_some_and(|it| it.ip().is_loopback())
}
