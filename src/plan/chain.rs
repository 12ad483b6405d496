//! The chain: every peer gets all blocks in ascending order from one sender, and wakes once.
//!
//! Among equals, each peer feeds the next one slot later. Where the pace changes, the next peer is
//! fed by whichever of a few nearby hosts adds the least energy, so the chain grows side branches.
//! A sender comes from the peer's own zone if that has the payload, and else from its own site if
//! that has: this is what makes one copy cross each link.

use super::{
    Problem,
    waves::{self, Opening, Turn},
};
use crate::model::{
    fleet::{Host, HostIndex, SERVER},
    schedule::Run,
    units::{Joules, Seconds},
};

pub(super) fn runs(problem: &Problem, blocks: u64) -> Vec<Run> {
    let zones = problem.sites.iter().map(|site| site.zones.len()).sum();
    let mut tree = Tree {
        problem,
        blocks,
        slot: problem.slot(blocks),
        hosts: vec![Progress::default(); problem.fleet.hosts.len()],
        zones: vec![Feeders::default(); zones],
        sites: vec![SiteProgress::default(); problem.sites.len()],
        anywhere: Feeders::default(),
    };
    waves::turns(problem).iter().map(|turn| tree.attach(turn)).collect()
}

/// The two whole numbers around the β that balances δ against the one slot that each relay lags.
pub(super) fn best_blocks(problem: &Problem, limit: u64) -> Vec<u64> {
    let (mut power, mut overhead) = (0.0, 0.0);
    for host in problem.fleet.peers().map(|peer| &problem.fleet.hosts[peer]) {
        let pace = (problem.fastest / host.relay_rate()).max(1.0);
        power += pace * host.power().0;
        overhead += pace * host.block_joules.0;
    }
    let n = problem.fleet.peers().len() as f64;
    let best = (power * problem.slot(1).0 / overhead * (n - 1.0) / (n + 1.0)).sqrt() as u64;
    [best, best.saturating_add(1)].map(|blocks| blocks.clamp(1, limit)).into()
}

/// The schedule so far. Times are in slots.
struct Tree<'a> {
    problem: &'a Problem<'a>,
    blocks: u64,
    slot: Seconds,
    hosts: Vec<Progress>,
    zones: Vec<Feeders>,
    sites: Vec<SiteProgress>,
    anywhere: Feeders,
}

/// All zero for the server, which holds everything from the start.
#[derive(Clone, Copy, Default)]
struct Progress {
    site: usize,
    receives_from: f64,
    receives_until: f64,
    pace: f64,
    sends_until: f64,
}

#[derive(Clone, Copy, Default)]
struct SiteProgress {
    feeders: Feeders,
    wave_start: f64,
    wave_end: f64,
    link_busy_until: f64,
}

/// The peers of some area that are worth asking to send.
#[derive(Clone, Copy, Default)]
struct Feeders {
    latest: Option<HostIndex>,
    cheapest: Option<HostIndex>,
    fastest: Option<HostIndex>,
}

impl Tree<'_> {
    fn attach(&mut self, turn: &Turn) -> Run {
        let hosts = &self.problem.fleet.hosts;
        if let Some(opening) = turn.opens {
            self.sites[turn.site].wave_start = self.sites[turn.site].wave_end;
            if opening == Opening::Server {
                self.dismiss_feeders(turn);
            }
        }
        let run = self.choose(turn);
        if turn.opens == Some(Opening::Handover) {
            self.dismiss_feeders(turn);
            if run.from != SERVER {
                self.sites[turn.site].feeders.admit(run.from, hosts);
                if hosts[run.from].shares_zone(&hosts[run.to]) {
                    self.zones[turn.zone].admit(run.from, hosts);
                }
            }
        }
        self.book(turn, &run);
        run
    }

    /// The wave before has gone to sleep.
    fn dismiss_feeders(&mut self, turn: &Turn) {
        self.zones[turn.zone] = Feeders::default();
        self.sites[turn.site].feeders = Feeders::default();
    }

    fn choose(&self, turn: &Turn) -> Run {
        let (feeders, server) = self.nearest_feeders(turn);
        let Some(latest) = feeders.latest else { return self.offer(SERVER, turn) };
        let others = [server.then_some(SERVER), feeders.cheapest, feeders.fastest];
        let others = others.map(|from| Some(self.offer(from?, turn)));
        let others = || others.iter().flatten();

        let onward = self.offer(latest, turn);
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

    /// The feeders of the smallest area round the peer that has the payload, and whether the
    /// server is in that area.
    fn nearest_feeders(&self, turn: &Turn) -> (Feeders, bool) {
        let hosts = &self.problem.fleet.hosts;
        let (server, peer) = (&hosts[SERVER], &hosts[turn.peer]);
        let areas = [
            (self.zones[turn.zone], server.shares_zone(peer)),
            (self.sites[turn.site].feeders, server.site == peer.site),
        ];
        // After the first wave, peers of other sites are asleep or count against their own limit.
        let anywhere = if turn.wave == 0 { self.anywhere } else { Feeders::default() };
        let has_payload = |(feeders, server): &(Feeders, bool)| *server || feeders.latest.is_some();
        areas.into_iter().find(has_payload).unwrap_or((anywhere, true))
    }

    /// The earliest run from `from` that never has to wait for a block. Behind a slower link that
    /// means a late start, which lets the receiver sleep meanwhile.
    fn offer(&self, from: HostIndex, turn: &Turn) -> Run {
        let (sender, site) = (&self.hosts[from], &self.sites[turn.site]);
        let pace = self.problem.pace(from, turn.peer);
        let first_block_held = sender.receives_from + sender.pace;
        let catch_up = (self.blocks - 1) as f64 * (sender.pace - pace).max(0.0);
        let link_free = self.problem.cap(from, turn.peer).map_or(0.0, |_| site.link_busy_until);
        let start = (first_block_held + catch_up)
            .max(sender.sends_until)
            .max(site.wave_start)
            .max(link_free);
        Run::whole(from, turn.peer, start, self.blocks, pace)
    }

    /// What the run adds for its two hosts. A relay is charged at least its own pace, which it will
    /// be held to as soon as it sends.
    fn added_energy(&self, run: &Run) -> Joules {
        let hosts = &self.problem.fleet.hosts;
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
            if receiver.can_relay { self.problem.fastest / receiver.upload } else { 0.0 };
        let receiving = self.blocks as f64 * run.slots_per_block.max(own_pace);
        waiting + slot_cost(sender) * sending + slot_cost(receiver) * receiving
    }

    fn book(&mut self, turn: &Turn, run: &Run) {
        let hosts = &self.problem.fleet.hosts;
        let end = run.end_slot();
        self.hosts[run.from].sends_until = end;
        self.hosts[run.to] = Progress {
            site: turn.site,
            receives_from: run.first_slot,
            receives_until: end,
            pace: run.slots_per_block,
            sends_until: 0.0,
        };
        for peer in [run.from, run.to].into_iter().filter(|&host| host != SERVER) {
            let site = &mut self.sites[self.hosts[peer].site];
            site.wave_end = site.wave_end.max(end);
        }
        let site = &mut self.sites[turn.site];
        if self.problem.cap(run.from, run.to).is_some() {
            site.link_busy_until = end;
        }
        if hosts[run.to].can_relay {
            for feeders in [&mut self.zones[turn.zone], &mut site.feeders, &mut self.anywhere] {
                feeders.admit(run.to, hosts);
            }
        }
    }
}

impl Feeders {
    /// A tie goes to the newcomer, which stays awake longest.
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
