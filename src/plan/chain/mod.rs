//! The chain: every peer gets all blocks in ascending order from one sender, and wakes once.
//!
//! Where all hosts are equal, each peer sends to the next, one slot later. Where the pace changes,
//! the next peer receives from whichever of a few nearby hosts adds the least energy, so the chain
//! grows side branches. A sender comes from the peer's own switch if that has the payload, and
//! otherwise from the smallest subtree around it that has. This is why only one copy enters each.

mod leaves;
mod links;
mod progress;
mod senders;
mod waves;

use self::{
    progress::Progress,
    senders::Senders,
    waves::{QueuedPeer, WaveSource},
};
use super::PlanContext;
use crate::model::{fleet::SERVER, schedule::Run};

/// Where the switches are known from measurements, a wave may have to stop for a survey. A gap of
/// this share of its length follows it, so that the later waves need not wake twice.
const WAVE_GAP: f64 = 0.125;

pub(super) fn runs(context: &PlanContext, blocks: u64) -> Vec<Run> {
    let mut builder =
        ChainBuilder { progress: Progress::new(context, blocks), senders: Senders::new(context) };
    for queued in waves::queue(context) {
        builder.attach(&queued);
    }
    let ChainBuilder { mut progress, senders } = builder;
    for (site, layout) in context.layout.sites.iter().enumerate() {
        let wired = senders.of(layout.area, progress.sites[site].wave);
        leaves::serve(&mut progress, site, wired);
    }
    progress.runs
}

/// The two whole numbers on either side of the best β. More blocks cost more δ, but they shorten
/// the one slot by which each relay lags.
pub(super) fn best_blocks(context: &PlanContext, limit: u64) -> Vec<u64> {
    let (mut power, mut overhead) = (0.0, 0.0);
    for host in context.fleet.peers().map(|peer| &context.fleet.hosts[peer]) {
        let pace = (context.fastest / host.relay_rate()).max(1.0);
        power += pace * host.power().0;
        overhead += pace * host.block_joules.0;
    }
    let n = context.fleet.peers().len() as f64;
    let best = (power * context.slot(1).0 / overhead * (n - 1.0) / (n + 1.0)).sqrt() as u64;
    [best, best.saturating_add(1)].map(|blocks| blocks.clamp(1, limit)).into()
}

struct ChainBuilder<'a> {
    progress: Progress<'a>,
    senders: Senders<'a>,
}

impl ChainBuilder<'_> {
    fn attach(&mut self, queued: &QueuedPeer) {
        let site = &mut self.progress.sites[queued.site];
        if queued.starts_wave.is_some() {
            let zones = &self.progress.context.layout.sites[queued.site].zones;
            let share = if zones.iter().any(|zone| zone.sampled) { WAVE_GAP } else { 0.0 };
            let start = site.wave_end + share * (site.wave_end - site.wave_start);
            (site.wave, site.wave_start, site.wave_peers) = (queued.wave, start, 0);
        }
        site.wave_peers += 1;
        let run = match queued.starts_wave {
            Some(WaveSource::PreviousWave) => self.hand_over(queued),
            _ => self.choose(queued, queued.wave),
        };
        self.progress.record(run, queued.site);
        if self.progress.context.fleet.may_send(run.to) {
            self.senders.admit(run.to, queued.place.area, queued.wave);
        }
    }

    /// Feeds the first peer of a wave from the wave before. The sender joins the new wave.
    fn hand_over(&mut self, queued: &QueuedPeer) -> Run {
        let run = self.choose(queued, queued.wave - 1);
        if run.from != SERVER
            && let Some(area) = self.senders.nearest_area(queued.place.area, queued.wave - 1)
        {
            self.senders.admit(run.from, area, queued.wave);
            self.progress.sites[queued.site].wave_peers += 1;
        }
        run
    }

    /// The best run to the peer from the server or from a peer of `wave`.
    fn choose(&self, queued: &QueuedPeer, wave: usize) -> Run {
        let progress = &self.progress;
        let earliest_run = |from| progress.earliest_run(from, queued.peer, queued.site);
        let (senders, server) = self.senders.nearest(queued, wave);
        let Some(latest) = senders.latest else { return earliest_run(SERVER) };
        let others = [server.then_some(SERVER), senders.cheapest, senders.fastest];
        let others = others.map(|from| from.filter(|from| *from != latest).map(earliest_run));
        let others = || others.iter().flatten();

        let onward = earliest_run(latest);
        let keeps_pace = onward.slots_per_block <= progress.hosts[latest].pace
            && others().all(|other| onward.slots_per_block <= other.slots_per_block);
        if keeps_pace && progress.hosts[latest].sends_until == 0.0 {
            return onward;
        }
        let cheaper = |best: Run, other: &Run| {
            if progress.added_energy(other) < progress.added_energy(&best) { *other } else { best }
        };
        others().fold(onward, cheaper)
    }
}
