//! The chain: every peer gets all blocks in ascending order from one sender, and wakes once.
//!
//! Where all hosts are equal, each peer sends to the next, one slot later. Where the pace changes,
//! the next peer receives from whichever of a few nearby hosts adds the least energy, so the chain
//! grows side branches. A sender comes from the peer's own zone if that has the payload, and
//! otherwise from its own site if that has it. This is why only one copy crosses each link.

use super::{
    PlanContext,
    waves::{self, QueuedPeer, WaveSource},
};
use crate::model::{
    fleet::{Host, HostIndex, SERVER},
    schedule::Run,
    units::{Joules, Seconds},
};

pub(super) fn runs(context: &PlanContext, blocks: u64) -> Vec<Run> {
    let zones = context.sites.iter().map(|site| site.zones.len()).sum();
    let mut builder = ChainBuilder {
        context,
        blocks,
        slot: context.slot(blocks),
        hosts: vec![HostProgress::default(); context.fleet.hosts.len()],
        zones: vec![SenderCandidates::default(); zones],
        sites: vec![SiteProgress::default(); context.sites.len()],
        anywhere: SenderCandidates::default(),
    };
    waves::queue(context).iter().map(|queued| builder.attach(queued)).collect()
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

/// The schedule as far as it has been built. Times are in slots.
struct ChainBuilder<'a> {
    context: &'a PlanContext<'a>,
    blocks: u64,
    slot: Seconds,
    hosts: Vec<HostProgress>,
    zones: Vec<SenderCandidates>,
    sites: Vec<SiteProgress>,
    anywhere: SenderCandidates,
}

/// When a host receives and sends. The server starts with all zeros, because it holds everything
/// from the start.
#[derive(Clone, Copy, Default)]
struct HostProgress {
    site: usize,
    receives_from: f64,
    receives_until: f64,
    pace: f64,
    sends_until: f64,
}

#[derive(Clone, Copy, Default)]
struct SiteProgress {
    senders: SenderCandidates,
    wave_start: f64,
    wave_end: f64,
    link_busy_until: f64,
}

/// The peers that are considered as senders within one zone, one site or the whole fleet.
#[derive(Clone, Copy, Default)]
struct SenderCandidates {
    latest: Option<HostIndex>,
    cheapest: Option<HostIndex>,
    fastest: Option<HostIndex>,
}

impl ChainBuilder<'_> {
    fn attach(&mut self, queued: &QueuedPeer) -> Run {
        let hosts = &self.context.fleet.hosts;
        if let Some(wave_source) = queued.starts_wave {
            self.sites[queued.site].wave_start = self.sites[queued.site].wave_end;
            if wave_source == WaveSource::Server {
                self.clear_senders(queued);
            }
        }
        let run = self.choose(queued);
        if queued.starts_wave == Some(WaveSource::PreviousWave) {
            self.clear_senders(queued);
            if run.from != SERVER {
                self.sites[queued.site].senders.admit(run.from, hosts);
                if hosts[run.from].shares_zone(&hosts[run.to]) {
                    self.zones[queued.zone].admit(run.from, hosts);
                }
            }
        }
        self.record(queued, &run);
        run
    }

    /// Forgets the senders of the previous wave, because they have gone to sleep.
    fn clear_senders(&mut self, queued: &QueuedPeer) {
        self.zones[queued.zone] = SenderCandidates::default();
        self.sites[queued.site].senders = SenderCandidates::default();
    }

    fn choose(&self, queued: &QueuedPeer) -> Run {
        let (senders, server) = self.nearest_senders(queued);
        let Some(latest) = senders.latest else { return self.earliest_run(SERVER, queued) };
        let others = [server.then_some(SERVER), senders.cheapest, senders.fastest];
        let others = others.map(|from| Some(self.earliest_run(from?, queued)));
        let others = || others.iter().flatten();

        let onward = self.earliest_run(latest, queued);
        let keeps_pace = onward.slots_per_block <= self.hosts[latest].pace
            && others().all(|other| onward.slots_per_block <= other.slots_per_block);
        if keeps_pace && self.hosts[latest].sends_until == 0.0 {
            return onward;
        }
        let cheaper = |best: Run, other: &Run| {
            if self.added_energy(other) < self.added_energy(&best) { *other } else { best }
        };
        others().fold(onward, cheaper)
    }

    /// The senders of the smallest area around the peer that has the payload, and whether the
    /// server is in that area.
    fn nearest_senders(&self, queued: &QueuedPeer) -> (SenderCandidates, bool) {
        let hosts = &self.context.fleet.hosts;
        let (server, peer) = (&hosts[SERVER], &hosts[queued.peer]);
        let areas = [
            (self.zones[queued.zone], server.shares_zone(peer)),
            (self.sites[queued.site].senders, server.site == peer.site),
        ];
        // After the first wave, peers of other sites are asleep or count against their own limit.
        let anywhere = if queued.wave == 0 { self.anywhere } else { SenderCandidates::default() };
        let has_payload =
            |(senders, server): &(SenderCandidates, bool)| *server || senders.latest.is_some();
        areas.into_iter().find(has_payload).unwrap_or((anywhere, true))
    }

    /// The earliest run from `from` that never has to wait for a block. If the sender receives more
    /// slowly than it sends, the run starts late, and the receiver can sleep until then.
    fn earliest_run(&self, from: HostIndex, queued: &QueuedPeer) -> Run {
        let (sender, site) = (&self.hosts[from], &self.sites[queued.site]);
        let pace = self.context.pace(from, queued.peer);
        let first_block_held = sender.receives_from + sender.pace;
        let catch_up = (self.blocks - 1) as f64 * (sender.pace - pace).max(0.0);
        let link_free = self.context.cap(from, queued.peer).map_or(0.0, |_| site.link_busy_until);
        let start = (first_block_held + catch_up)
            .max(sender.sends_until)
            .max(site.wave_start)
            .max(link_free);
        Run::whole(from, queued.peer, start, self.blocks, pace)
    }

    /// The energy that the run adds for its two hosts. A receiver that may relay is charged for at
    /// least its own upload pace, because it will be limited to that as soon as it sends.
    fn added_energy(&self, run: &Run) -> Joules {
        let hosts = &self.context.fleet.hosts;
        let (sender, receiver) = (&hosts[run.from], &hosts[run.to]);
        let slot_cost = |host: &Host| host.power() * self.slot + host.block_joules;

        let progress = &self.hosts[run.from];
        let busy_until = progress.receives_until.max(progress.sends_until);
        let mut waiting = sender.power() * self.slot * (run.first_slot - busy_until).max(0.0);
        if sender.can_sleep && sender.switch_energy() < waiting {
            waiting = sender.switch_energy();
        }
        let sending = run.end_slot() - run.first_slot.max(busy_until);
        let own_pace =
            if receiver.can_relay { self.context.fastest / receiver.upload } else { 0.0 };
        let receiving = self.blocks as f64 * run.slots_per_block.max(own_pace);
        waiting + slot_cost(sender) * sending + slot_cost(receiver) * receiving
    }

    fn record(&mut self, queued: &QueuedPeer, run: &Run) {
        let hosts = &self.context.fleet.hosts;
        let end = run.end_slot();
        self.hosts[run.from].sends_until = end;
        self.hosts[run.to] = HostProgress {
            site: queued.site,
            receives_from: run.first_slot,
            receives_until: end,
            pace: run.slots_per_block,
            sends_until: 0.0,
        };
        for peer in [run.from, run.to].into_iter().filter(|&host| host != SERVER) {
            let site = &mut self.sites[self.hosts[peer].site];
            site.wave_end = site.wave_end.max(end);
        }
        let site = &mut self.sites[queued.site];
        if self.context.cap(run.from, run.to).is_some() {
            site.link_busy_until = end;
        }
        if hosts[run.to].can_relay {
            for senders in [&mut self.zones[queued.zone], &mut site.senders, &mut self.anywhere] {
                senders.admit(run.to, hosts);
            }
        }
    }
}

impl SenderCandidates {
    /// Adds a peer. It wins a tie with an earlier one, because it stays awake longer anyway.
    fn admit(&mut self, peer: HostIndex, hosts: &[Host]) {
        self.latest = Some(peer);
        if self.cheapest.is_none_or(|other| hosts[peer].power() <= hosts[other].power()) {
            self.cheapest = Some(peer);
        }
        if self.fastest.is_none_or(|other| hosts[peer].upload >= hosts[other].upload) {
            self.fastest = Some(peer);
        }
    }
}
