//! Splits each site into waves, and puts the peers in the order in which the chain is built.
//!
//! Sites run side by side. Within a site, a wave starts when the one before it has ended. In each
//! wave, the fast peers of every zone come first and form the main chain, called the spine. The
//! other peers branch off it.

use super::PlanContext;
use crate::model::fleet::{HostIndex, SERVER};

/// A peer with less than this share of its zone's best rate is kept off the spine.
const SPINE_SHARE: f64 = 0.5;

/// A peer that waits to be added to the chain. Sites and zones are numbered from 0, in the order of
/// the layout.
#[derive(Clone, Copy)]
pub(super) struct QueuedPeer {
    pub peer: HostIndex,
    pub site: usize,
    pub zone: usize,
    pub wave: usize,
    /// Who sends to the wave, if this peer is the first of a wave. It is `None` throughout a site's
    /// first wave.
    pub starts_wave: Option<WaveSource>,
    on_spine: bool,
}

/// Who sends the payload to the first peer of a new wave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WaveSource {
    Server,
    /// A peer of the previous wave sends, because the server's copy would cross a link a second
    /// time. That peer stays awake, so the new wave has room for one peer less.
    PreviousWave,
}

pub(super) fn queue(context: &PlanContext) -> Vec<QueuedPeer> {
    let mut queue = Vec::with_capacity(context.fleet.hosts.len());
    let mut zone = 0;
    for (site, layout) in context.sites.iter().enumerate() {
        let first = queue.len();
        for peers in &layout.zones {
            let queued = |&peer| QueuedPeer {
                peer,
                site,
                zone,
                wave: 0,
                starts_wave: None,
                on_spine: false,
            };
            queue.extend(peers.iter().map(queued));
            zone += 1;
        }
        split_into_waves(context, &mut queue[first..]);
    }
    queue.sort_by_key(|queued| (queued.wave, !queued.on_spine));
    queue
}

fn split_into_waves(context: &PlanContext, site: &mut [QueuedPeer]) {
    let hosts = &context.fleet.hosts;
    let (mut first, mut wave) = (0, 0);
    while first < site.len() {
        let starts_wave = (first > 0).then(|| wave_source(context, &site[first - 1], &site[first]));
        site[first].starts_wave = starts_wave;
        let places =
            context.wave_size() - usize::from(starts_wave == Some(WaveSource::PreviousWave));
        let end = site.len().min(first.saturating_add(places));
        for zone in site[first..end].chunk_by_mut(|a, b| a.zone == b.zone) {
            let head = zone[0].peer;
            for queued in zone {
                let host = &hosts[queued.peer];
                let keeps_up = host.relay_rate() >= hosts[head].relay_rate() * SPINE_SHARE;
                queued.on_spine = queued.peer == head || (host.can_relay && keeps_up);
                queued.wave = wave;
            }
        }
        (first, wave) = (end, wave + 1);
    }
}

fn wave_source(context: &PlanContext, before: &QueuedPeer, first: &QueuedPeer) -> WaveSource {
    let (server, host) = (&context.fleet.hosts[SERVER], &context.fleet.hosts[first.peer]);
    let enters_new_zone = host.site == server.site && before.zone != first.zone;
    if host.shares_zone(server) || enters_new_zone || context.wave_size() == 1 {
        WaveSource::Server
    } else {
        WaveSource::PreviousWave
    }
}
