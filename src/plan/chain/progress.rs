//! The chain as far as it has been built, and when a further run can start. Times are in slots.

use super::links::LinkBookings;
use crate::{
    model::{
        fleet::{Host, HostIndex, SERVER},
        schedule::Run,
        units::{Joules, Seconds},
    },
    plan::PlanContext,
};

pub(super) struct Progress<'a> {
    pub context: &'a PlanContext<'a>,
    pub hosts: Vec<HostProgress>,
    /// In the order of the layout.
    pub sites: Vec<SiteProgress>,
    pub links: LinkBookings<'a>,
    pub runs: Vec<Run>,
    blocks: u64,
    slot: Seconds,
}

/// When a host receives and sends. The server starts with all zeros, because it holds everything
/// from the start.
#[derive(Clone, Copy, Default)]
pub(super) struct HostProgress {
    site: usize,
    pub receives_from: f64,
    pub receives_until: f64,
    pub pace: f64,
    pub sends_until: f64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct SiteProgress {
    /// The number of the current wave, and how many peers are awake in it.
    pub wave: usize,
    pub wave_peers: usize,
    pub wave_start: f64,
    pub wave_end: f64,
    link_busy_until: f64,
}

impl<'a> Progress<'a> {
    pub fn new(context: &'a PlanContext<'a>, blocks: u64) -> Self {
        Self {
            context,
            hosts: vec![HostProgress::default(); context.fleet.hosts.len()],
            sites: vec![SiteProgress::default(); context.layout.sites.len()],
            links: LinkBookings::new(context),
            runs: Vec::with_capacity(context.fleet.peers().len()),
            blocks,
            slot: context.slot(blocks),
        }
    }

    /// The earliest run at full speed to a peer of `site`, once `from` has sent all else.
    pub fn earliest_run(&self, from: HostIndex, to: HostIndex, site: usize) -> Run {
        self.run_from(self.free_from(from, to, site), from, to, self.context.pace(from, to))
    }

    /// The slot from which the sender, the current wave and the link into the site allow a run.
    pub fn free_from(&self, from: HostIndex, to: HostIndex, site: usize) -> f64 {
        let site = &self.sites[site];
        let link_free = self.context.cap(from, to).map_or(0.0, |_| site.link_busy_until);
        self.hosts[from].sends_until.max(site.wave_start).max(link_free)
    }

    /// The earliest run from `slot` on that never has to wait for a block, and for which its links
    /// have room. If the sender receives more slowly than it sends, the run starts late, and the
    /// receiver can sleep until then.
    pub fn run_from(&self, slot: f64, from: HostIndex, to: HostIndex, pace: f64) -> Run {
        let sender = &self.hosts[from];
        let first_block_held = sender.receives_from + sender.pace;
        let catch_up = (self.blocks - 1) as f64 * (sender.pace - pace).max(0.0);
        let start = (first_block_held + catch_up).max(slot);
        self.links.fit(Run::whole(from, to, start, self.blocks, pace))
    }

    /// The energy that the run adds for its two hosts. A receiver that may relay is charged for at
    /// least its own upload pace, because it will be limited to that as soon as it sends.
    pub fn added_energy(&self, run: &Run) -> Joules {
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

    /// Adds a run to a peer of `site`.
    pub fn record(&mut self, run: Run, site: usize) {
        let end = run.end_slot();
        let sender = &mut self.hosts[run.from];
        sender.sends_until = sender.sends_until.max(end);
        self.hosts[run.to] = HostProgress {
            site,
            receives_from: run.first_slot,
            receives_until: end,
            pace: run.slots_per_block,
            sends_until: 0.0,
        };
        for peer in [run.from, run.to].into_iter().filter(|&host| host != SERVER) {
            let site = &mut self.sites[self.hosts[peer].site];
            site.wave_end = site.wave_end.max(end);
        }
        if self.context.cap(run.from, run.to).is_some() {
            self.sites[site].link_busy_until = end;
        }
        self.links.book(&run);
        self.runs.push(run);
    }
}
