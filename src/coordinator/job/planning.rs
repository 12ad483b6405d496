//! Planning the next round of a job, and finding a time for it.

use std::collections::BTreeMap;

use fdist_proto::{Party, PeerId, Span, Window};

use super::{Queue, beliefs, members::Members, retries::Role};
use crate::{
    coordinator::{
        PreparedPayload,
        context::Context,
        draft::{Draft, live_request},
        map::Map,
        round::{Replan, Round},
        survey,
    },
    model::{
        fleet::{Fleet, Host, SERVER},
        job::JobSpec,
        schedule::Scheme,
        units::Bytes,
    },
    plan::{self, PlanError, PlanRequest},
};

/// Whether there is anyone to plan for. Asking this is much cheaper than making a map.
pub fn has_cohort(cx: &Context, members: &Members) -> bool {
    members.cohorts.next(cx, members.ledger.waiting(), &members.retries).is_some()
}

/// Plans for the next cohort, if any waiting member has answered. With `repairable`, a scheme that
/// might not give a tree is replaced by a chain.
pub fn draft(
    cx: &Context,
    members: &Members,
    map: &Map,
    repairable: bool,
) -> Result<Option<Draft>, PlanError> {
    let Members { ledger, cohorts, retries, .. } = members;
    let Some(mut cohort) = cohorts.next(cx, ledger.waiting(), retries) else { return Ok(None) };
    if cohort.peers.iter().any(|peer| !beliefs::is_stray(cx, map, *peer)) {
        cohort.peers.retain(|peer| !beliefs::is_stray(cx, map, *peer));
    }
    let spec = &ledger.job().spec;
    let (scheme, blocks) = match spec.scheme {
        _ if cohort.isolated => (Scheme::Serial, None),
        Scheme::Auto | Scheme::Opt | Scheme::OptK2 if repairable => (Scheme::Chain, None),
        scheme => (scheme, spec.blocks),
    };
    let size = Bytes(cohort.prepared.payload.size);
    let request = PlanRequest { scheme, blocks, ..live_request(size, cx.settings.max_awake) };
    let fleet = fleet_of(cx, members, map, &cohort.peers);
    plan_for(cx, map, fleet, cohort.peers, cohort.prepared, request).map(Some)
}

/// Chains the peers of one site's running wave anew, with at most `wave_size` of them at a time.
/// `surveyed` says how often each peer has been surveyed in this round.
pub fn replan(
    cx: &Context,
    members: &Members,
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
    let relays = |peer: &PeerId| host_of(cx, members, map, *peer).is_some_and(|it| it.can_relay);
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
        let mut fleet = fleet_of(cx, members, map, &peers);
        fleet.hosts[SERVER] = map.host(cx, source).unwrap_or(fleet.hosts[SERVER]);
        plan_for(cx, map, fleet, peers, round.prepared(), request)
    });
    // If the planner refuses, the old plan still delivers.
    if let Ok(draft) = draft.transpose() {
        round.replan(cx.now, &Replan { source, draft, landmarks, postponed, later });
    }
}

/// The member as the planner should see it in this job.
pub fn host_of(cx: &Context, members: &Members, map: &Map, peer: PeerId) -> Option<Host> {
    let host = map.host(cx, Party::Peer(peer))?;
    Some(Host { can_relay: host.can_relay && members.retries.role(peer) == Role::Relay, ..host })
}

/// The coordinator and these peers, on the map's network.
pub fn fleet_of(cx: &Context, members: &Members, map: &Map, peers: &[PeerId]) -> Fleet {
    let peers = peers.iter().filter_map(|peer| host_of(cx, members, map, *peer));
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
    prepared: PreparedPayload,
    request: PlanRequest,
) -> Result<Draft, PlanError> {
    let site_rates = map.site_rates(cx);
    let plan = plan::plan(&fleet, &PlanRequest { site_rates: site_rates.clone(), ..request })?;
    Ok(Draft { peers, fleet, plan, prepared, site_rates })
}

/// The time from the draft's earliest start to the end of that night. If the job does not have its
/// turn, pass the `queue`, and the draft starts behind the rounds that other jobs have booked.
pub fn first_free_night(
    cx: &Context,
    spec: &JobSpec,
    draft: &Draft,
    queue: Option<&Queue>,
) -> Option<Window> {
    let mut night = spec.night_from(cx.now)?;
    for booking in queue.iter().flat_map(|queue| &queue.bookings) {
        if (booking.start..booking.end).contains(&night.start) {
            night = spec.night_from(booking.end)?;
        }
    }
    // A peer that is not connected may be asleep, and needs time to wake before its first window.
    let asleep = draft.members().filter(|(peer, ..)| cx.roster.stream(*peer).is_none());
    let leads = asleep.map(|(_, host, cost)| {
        let first_window = cost.windows.first().map_or(0.0, |(start, _)| start.0);
        Span::from_secs_f64(host.switch_time.0 - first_window)
    });
    spec.night_from(night.start.max(cx.now + leads.max().unwrap_or_default()))
}
