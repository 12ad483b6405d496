//! The schedule for a batch of peers, and a new one for a wave whose network has turned out otherwise.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Party, PeerId, SleepMode, Span};

use super::{batches::Batch, beliefs, parts, round_jobs::RoundJobs};
use crate::{
    coordinator::{
        context::Context,
        draft::{Draft, live_request},
        map::Map,
        round::{Replan, Round},
        survey,
    },
    model::{
        fleet::{Fleet, Host, SERVER},
        schedule::Scheme,
        units::Bytes,
    },
    plan::{self, PlanError, PlanRequest},
};

/// A plan that costs at most this many times as much as another is as good.
const AS_GOOD: f64 = 1.01;

/// Plans the batch's payloads as if they were one.
pub fn draft(cx: &Context, map: &Map, batch: &Batch) -> Result<Draft, PlanError> {
    let (first, (size, rebuild)) = (batch.items[0], parts::totals(&batch.items));
    // Only a peer that has one sender for everything can take the payloads one after another.
    let scheme = match first.scheme {
        Scheme::Auto if batch.items.len() > 1 => Scheme::Chain,
        scheme => scheme,
    };
    let live = live_request(Bytes(size), cx.settings.max_awake);
    let request = PlanRequest { scheme, blocks: first.blocks, ..live };
    let peers: Vec<_> = batch.peers.iter().map(|peer| peer.id).collect();
    let leaves = batch.peers.iter().filter(|peer| peer.needs.iter().any(|need| !need.may_relay));
    let leaves: BTreeSet<_> = leaves.map(|peer| peer.id).collect();
    let fleet = fleet_of(cx, map, &peers, |peer| !leaves.contains(&peer));
    let mut draft = plan_for(cx, map, fleet, peers, rebuild, request.clone())?;
    // A chain takes the least of the coordinator's link, and so leaves the most for other rounds.
    if scheme == Scheme::Auto && draft.plan.scheme == Scheme::Parallel {
        let request = PlanRequest { scheme: Scheme::Chain, ..request };
        let chain = plan_for(cx, map, draft.fleet.clone(), draft.peers.clone(), rebuild, request)?;
        if chain.plan.cost.energy <= draft.plan.cost.energy * AS_GOOD {
            draft = chain;
        }
    }
    if beliefs::needs_head_start(&beliefs::about(cx, map, &draft.peers), &draft) {
        draft.give_head_start();
    }
    Ok(draft)
}

/// Whether the peer may be out of reach while it waits for a window.
pub fn may_sleep(cx: &Context, peer: PeerId) -> bool {
    let profile = cx.roster.get(peer).and_then(|record| record.profile.as_ref());
    profile.is_some_and(|profile| profile.sleep != SleepMode::Idle)
}

/// Chains the peers of one site's running wave anew, with at most `wave_size` of them at a time.
/// `surveyed` says how often each peer has been surveyed in this round.
pub fn replan(
    cx: &Context,
    jobs: &RoundJobs,
    round: &mut Round,
    map: &Map,
    mut peers: Vec<PeerId>,
    surveyed: &BTreeMap<PeerId, u32>,
    wave_size: Option<u64>,
) {
    let waves = round.waves(cx.now);
    peers.retain(|peer| round.is_active(*peer) && waves.bytes_left(*peer) > 0);
    let site_of = |peer: &PeerId| map.switch_of(Party::Peer(*peer)).map(|switch| &switch.site);
    let Some(site) = peers.first().map(site_of) else { return };
    let is_later =
        |peer: &PeerId| waves.starts_later(*peer) && site_of(peer) == site && !peers.contains(peer);
    let later: Vec<_> = round.active_peers().filter(is_later).collect();
    let source = waves.source_of(&peers);
    let has_newcomers = later.iter().any(|peer| beliefs::needs_place(cx, map, *peer));
    let relays = |peer: &PeerId| {
        host_of(cx, map, *peer, jobs.may_relay(*peer)).is_some_and(|it| it.can_relay)
    };
    let candidates = peers.iter().copied().filter(|peer| has_newcomers && relays(peer));
    let landmarks = survey::landmarks(cx, candidates, |it| surveyed.get(&it) > Some(&1));
    let has_others = peers.iter().any(|peer| !beliefs::is_stray(cx, map, *peer));
    // Peers that take turns would keep the later waves waiting, so they get a round after those.
    let must_wait = |peer: &mut PeerId| {
        let host = map.host(cx, Party::Peer(*peer));
        !later.is_empty() && host.is_some_and(|host| map.network.switch(host.zone).shared)
            || has_others && beliefs::is_stray(cx, map, *peer)
    };
    let postponed: Vec<_> = peers.extract_if(.., must_wait).collect();
    peers.retain(|peer| !landmarks.contains(peer));
    // As in any round, no peer should wait behind one that has further to go.
    peers.sort_by_key(|peer| waves.bytes_left(*peer));
    let draft = peers.last().map(|peer| waves.bytes_left(*peer)).map(|size| {
        let live = live_request(Bytes(size), wave_size.unwrap_or(cx.settings.max_awake));
        let request = PlanRequest { scheme: Scheme::Chain, ..live };
        let mut fleet = fleet_of(cx, map, &peers, |peer| jobs.may_relay(peer));
        fleet.hosts[SERVER] = map.host(cx, source).unwrap_or(fleet.hosts[SERVER]);
        plan_for(cx, map, fleet, peers, round.rebuild(), request)
    });
    // If the planner refuses, the old plan still delivers.
    if let Ok(draft) = draft.transpose() {
        round.replan(cx.now, &Replan { source, draft, landmarks, postponed, later });
    }
}

/// The peer as the planner should see it in a round in which it `may_relay`, or may not.
pub fn host_of(cx: &Context, map: &Map, peer: PeerId, may_relay: bool) -> Option<Host> {
    let host = map.host(cx, Party::Peer(peer))?;
    Some(Host { can_relay: host.can_relay && may_relay, ..host })
}

/// The coordinator and these peers, on the map's network.
pub fn fleet_of(
    cx: &Context,
    map: &Map,
    peers: &[PeerId],
    may_relay: impl Fn(PeerId) -> bool,
) -> Fleet {
    let peers = peers.iter().filter_map(|peer| host_of(cx, map, *peer, may_relay(*peer)));
    Fleet {
        hosts: [map.server(cx)].into_iter().chain(peers).collect(),
        network: map.network.clone(),
    }
}

fn plan_for(
    cx: &Context,
    map: &Map,
    fleet: Fleet,
    peers: Vec<PeerId>,
    rebuild: Span,
    request: PlanRequest,
) -> Result<Draft, PlanError> {
    let site_rates = map.site_rates(cx);
    let plan = plan::plan(&fleet, &PlanRequest { site_rates: site_rates.clone(), ..request })?;
    Ok(Draft { peers, fleet, plan, rebuild, site_rates })
}
