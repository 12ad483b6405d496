//! The paper's two baselines, in which only the server sends.

use std::collections::BTreeMap;

use super::PlanContext;
use crate::model::{
    fleet::{HostIndex, SERVER},
    network::Link,
    schedule::Run,
    units::Rate,
};

/// Sends all blocks to one peer after another, from slot `start` on.
pub(super) fn serial(
    context: &PlanContext,
    peers: impl Iterator<Item = HostIndex>,
    blocks: u64,
    mut start: f64,
) -> Vec<Run> {
    let serve = |peer| {
        let run = Run::whole(SERVER, peer, start, blocks, context.pace(SERVER, peer));
        start = run.end_slot();
        run
    };
    peers.map(serve).collect()
}

/// Sends the uncut payload to all peers of a wave at once. They share the server's upload equally,
/// and what a slow one cannot use goes to the others.
pub(super) fn parallel(context: &PlanContext) -> Vec<Run> {
    let peers: Vec<HostIndex> = context.peers().collect();
    let mut runs = Vec::with_capacity(peers.len());
    let mut end = 0.0_f64;
    for wave in peers.chunks(context.wave_size()) {
        let start = end;
        let mut spare = context.fleet.hosts[SERVER].upload;
        for (served, (peer, limit)) in slowest_first(context, wave).into_iter().enumerate() {
            let rate = limit.min(spare / (wave.len() - served) as f64);
            spare = spare - rate;
            let run = Run::whole(SERVER, peer, start, 1, context.fastest / rate);
            end = end.max(run.end_slot());
            runs.push(run);
        }
    }
    runs
}

/// Pairs each peer with the highest rate that it can receive at, slowest first. That rate is its
/// own download rate, or its share of a link on the way if that is lower.
fn slowest_first(context: &PlanContext, wave: &[HostIndex]) -> Vec<(HostIndex, Rate)> {
    let hosts = &context.fleet.hosts;
    let mut sharers = BTreeMap::<u32, f64>::new();
    let mut crossings = BTreeMap::<Link, f64>::new();
    for &peer in wave {
        for (link, _) in context.limited_links(SERVER, peer) {
            *crossings.entry(link).or_default() += 1.0;
        }
        *sharers.entry(hosts[peer].site).or_default() += 1.0;
    }
    let limit = |&peer: &HostIndex| {
        let host = &hosts[peer];
        let share = context.cap(SERVER, peer).map(|cap| cap / sharers[&host.site]);
        let links = context.limited_links(SERVER, peer).map(|(link, rate)| rate / crossings[&link]);
        (peer, links.chain(share).fold(host.download, Rate::min))
    };
    let mut limits: Vec<_> = wave.iter().map(limit).collect();
    limits.sort_by(|a, b| a.1.0.total_cmp(&b.1.0));
    limits
}
