//! Splits each site's wired peers into waves, and puts them in the order in which the chain is
//! built.
//!
//! Sites run side by side. Within a site, a wave starts when the one before it has ended. In each
//! wave, the fast peers of every zone come first and form the main chain, called the spine. The
//! other peers branch off it.

use crate::{
    model::fleet::{HostIndex, SERVER},
    plan::{PlanContext, layout::ZoneLayout, tree::Place},
};

/// A peer with less than this share of its zone's best rate is kept off the spine.
const SPINE_SHARE: f64 = 0.5;
/// Multiples of this, the golden ratio's fraction, spread evenly between two whole numbers.
const STAGGER: f64 = 0.618_033_988_749_895;

/// A peer that waits to be added to the chain.
#[derive(Clone, Copy)]
pub(super) struct QueuedPeer<'a> {
    pub peer: HostIndex,
    /// The number of its site in the order of the layout.
    pub site: usize,
    pub place: &'a Place,
    pub wave: usize,
    /// Who sends to the wave, if this peer is the first of a wave. It is `None` throughout a site's
    /// first wave.
    pub starts_wave: Option<WaveSource>,
    role: Role,
}

/// Who sends the payload to the first peer of a new wave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WaveSource {
    Server,
    /// A peer of the previous wave sends, because the server's copy would cross a link a second
    /// time. That peer stays awake, so the new wave has room for one peer less.
    PreviousWave,
}

/// The peers of a wave are added in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Spine,
    SpineBehindThinLink,
    Branch,
}

/// A peer as the index of its zone in the site's layout, and its index in that zone.
type Position = (usize, usize);

pub(super) fn queue<'a>(context: &'a PlanContext) -> Vec<QueuedPeer<'a>> {
    let mut queue = Vec::with_capacity(context.fleet.hosts.len());
    for site in 0..context.layout.sites.len() {
        queue_site(context, site, &mut queue);
    }
    queue.sort_by_key(|queued| (queued.wave, queued.role));
    queue
}

fn queue_site<'a>(context: &'a PlanContext, site: usize, queue: &mut Vec<QueuedPeer<'a>>) {
    let (hosts, zones) = (&context.fleet.hosts, &context.layout.sites[site].zones);
    let is_dealt = zones.iter().any(|zone| zone.sampled);
    let mut order = deal(zones, context.wave_size());
    let (mut rest, mut wave, mut before) = (order.as_mut_slice(), 0, None);
    while let Some(&(first, _)) = rest.iter().take(context.wave_size()).min() {
        let mut starts_wave =
            before.map(|before| wave_source(context, before, &zones[first], is_dealt));
        let places =
            context.wave_size() - usize::from(starts_wave == Some(WaveSource::PreviousWave));
        let members;
        (members, rest) = rest.split_at_mut(places.min(rest.len()));
        members.sort_unstable();
        for part in members.chunk_by(|a, b| a.0 == b.0) {
            let zone = &zones[part[0].0];
            // A sampled zone may have dealt only its slow peers into this wave.
            let head = zone.peers[if zone.sampled { 0 } else { part[0].1 }];
            for position in part {
                let peer = zone.peers[position.1];
                let keeps_up = hosts[peer].relay_rate() >= hosts[head].relay_rate() * SPINE_SHARE;
                let leads = peer == head || *position == members[0];
                let role = match zone.place.behind_thin {
                    _ if !(leads || hosts[peer].can_relay && keeps_up) => Role::Branch,
                    Some(_) => Role::SpineBehindThinLink,
                    None => Role::Spine,
                };
                let (place, starts_wave) = (&zone.place, starts_wave.take());
                queue.push(QueuedPeer { peer, site, place, wave, starts_wave, role });
            }
            before = Some(zone);
        }
        wave += 1;
    }
}

/// The order in which the peers fill the waves. The peers of each sampled zone are spread evenly
/// over it, but never past a thin link, since every wave would then have to cross that link.
fn deal(zones: &[ZoneLayout], wave_size: usize) -> Vec<Position> {
    let positions =
        |(index, zone): (usize, &ZoneLayout)| (0..zone.peers.len()).map(move |it| (index, it));
    let mut order: Vec<Position> = zones.iter().enumerate().flat_map(positions).collect();
    if order.len() <= wave_size || !zones.iter().any(|zone| zone.sampled) {
        return order;
    }
    let behind_thin = |position: &Position| zones[position.0].place.behind_thin;
    for part in order.chunk_by_mut(|a, b| behind_thin(a) == behind_thin(b)) {
        let others = part.iter().filter(|(zone, _)| !zones[*zone].sampled).count() as f64;
        let mut others_seen = 0.0;
        // This says how far through the order a peer belongs, from 0 to 1.
        let share = |&(zone, index): &Position| {
            let share = if zones[zone].sampled {
                (index as f64 + (zone as f64 * STAGGER).fract()) / zones[zone].peers.len() as f64
            } else {
                others_seen += 1.0;
                (others_seen - 0.5) / others
            };
            (share, (zone, index))
        };
        let mut shares: Vec<(f64, Position)> = part.iter().map(share).collect();
        shares.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (position, (_, dealt)) in part.iter_mut().zip(shares) {
            *position = dealt;
        }
    }
    order
}

/// Who feeds a wave that begins in the zone `first`, after one that ended in `before`.
fn wave_source(
    context: &PlanContext,
    before: &ZoneLayout,
    first: &ZoneLayout,
    is_dealt: bool,
) -> WaveSource {
    let (server, host) = (&context.fleet.hosts[SERVER], &context.fleet.hosts[first.peers[0]]);
    // Waves that are dealt all cross the same links anyway.
    let is_open =
        before.place.top != first.place.top || (is_dealt && first.place.behind_thin.is_none());
    if host.shares_zone(server) || (host.site == server.site && is_open) || context.wave_size() == 1
    {
        WaveSource::Server
    } else {
        WaveSource::PreviousWave
    }
}
