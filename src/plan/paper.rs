//! Algorithms 1 to 4 of *Greening File Distribution: Centralized or Distributed?*, as runs.
//!
//! The paper lists transfers slot by slot. Here its loops are reordered, so that all that one host
//! sends to another in a phase becomes one or two runs. `n` is the number of peers in the ring, and
//! `H_i` is `ring[i]`.
//!
//! The algorithms assume one rate, so a ring moves at the pace of its slowest link, and more
//! slowly still if several of its streams share an uplink. If the number of peers awake is limited,
//! each wave is a ring of its own. Peers that may not relay are served last, by the server.

use std::collections::BTreeMap;

use super::{Bound, PlanContext, PlanError, central};
use crate::model::{
    fleet::{Fleet, Host, HostIndex, SERVER},
    network::Link,
    schedule::{Run, Scheme},
    units::Rate,
};

pub(super) fn runs(context: &PlanContext, scheme: Scheme, blocks: u64) -> Vec<Run> {
    let (mut relays, leaves): (Vec<_>, Vec<_>) =
        context.peers().partition(|&peer| context.fleet.may_send(peer));
    let mut runs = Vec::new();
    let mut start = 0.0;
    for ring in relays.chunks_mut(context.wave_size()) {
        let n = ring.len() as u64;
        let h_min = if blocks < n { lead_with_cheapest(context, ring, blocks) } else { SERVER };
        let streams = if scheme == Scheme::OptK2 && blocks >= 2 * n && n > 1 { 2.0 } else { 1.0 };
        let first_run = runs.len();
        let mut wave = Wave { ring, runs: &mut runs };
        wave.seed(n.min(blocks));
        match scheme {
            _ if blocks < n => wave.algorithm_3(blocks, h_min),
            Scheme::OptK2 => wave.algorithm_4(blocks),
            _ => wave.algorithm_2(n, 0, blocks),
        }
        let runs = &mut runs[first_run..];
        let pace = pace(context, ring, streams).max(pace_of_uplinks(context, runs));
        for run in runs {
            (run.first_slot, run.slots_per_block) = (start + run.first_slot * pace, pace);
        }
        start += (n + blocks - 1) as f64 * pace;
    }
    runs.extend(central::serial(context, leaves.into_iter(), blocks, start));
    runs
}

/// Checks that every relay can receive two blocks in one slot, as Algorithm 4 requires.
pub(super) fn check_double_download(fleet: &Fleet) -> Result<(), PlanError> {
    let relays = || fleet.peers().filter(|&it| fleet.may_send(it)).map(|it| &fleet.hosts[it]);
    let upload = relays().map(|host| host.upload).fold(fleet.hosts[SERVER].upload, Rate::min);
    match relays().find(|host| host.download < upload * 2.0) {
        Some(host) => Err(PlanError::SlowDownload { upload, download: host.download }),
        None => Ok(()),
    }
}

/// The values of β that the paper's formulas favour. Those formulas leave out the cost of waking.
pub(super) fn best_blocks(context: &PlanContext, scheme: Scheme, limit: u64) -> Vec<u64> {
    let at_one_rate =
        |host: &Host| Host { upload: context.fastest, download: context.fastest, ..*host };
    let relays = context.peers().filter(|&peer| context.fleet.may_send(peer));
    let members = [SERVER].into_iter().chain(relays.take(context.wave_size()));
    let ring = Fleet::flat(members.map(|host| at_one_rate(&context.fleet.hosts[host])).collect());
    let n = ring.peers().len() as u64;
    if n == 0 {
        return vec![1];
    }
    // With one rate both ways the bound is the energy of Algorithms 1 to 3.
    let mut best = vec![Bound::new(&ring, context.request).best_blocks(limit)];
    if scheme == Scheme::OptK2 && n <= limit {
        // Where n divides β, Algorithm 4 has (n + 1/n)·β + n − 1 active slots.
        let power: f64 = ring.hosts.iter().map(|host| host.power().0).sum();
        let overhead: f64 = ring.hosts.iter().map(|host| host.block_joules.0).sum();
        let peers = n as f64;
        let ratio = power * context.slot(1).0 / overhead * (peers - 1.0) / (peers + 1.0 / peers);
        let squares = (ratio.sqrt() / peers) as u64;
        best.extend(
            [squares, squares.saturating_add(1)].map(|count| count.clamp(1, limit / n) * n),
        );
    }
    best
}

/// One ring's part of the schedule. Its slots count from 0, and a block takes one.
struct Wave<'a> {
    ring: &'a [HostIndex],
    runs: &'a mut Vec<Run>,
}

impl Wave<'_> {
    /// The first loop of every algorithm: in slot `j` the server sends block `j` to `H_j`.
    fn seed(&mut self, count: u64) {
        for j in 0..count {
            self.send(SERVER, self.h(j), j, j, 1);
        }
    }

    /// The rest of Algorithm 2 from `slot` on, for the `blocks` blocks that begin with `base`.
    /// With as many blocks as peers it is Algorithm 1.
    fn algorithm_2(&mut self, slot: u64, base: u64, blocks: u64) {
        let n = self.n();
        self.send(SERVER, self.h(n - 1), slot, base + n, blocks - n);
        for i in 1..n {
            self.pass_down(i, slot, base, blocks, blocks - 1);
        }
        self.send(self.h(0), self.h(n - 1), slot + blocks - n, base, n - 1);
    }

    fn algorithm_3(&mut self, blocks: u64, h_min: HostIndex) {
        let n = self.n();
        // In the paper's second loop, the blocks move up the ring side by side, and H_min supplies
        // block 0.
        for j in blocks..n {
            self.send(h_min, self.h(j + 1 - blocks), j, 0, 1);
        }
        for i in 1..n - 1 {
            let slots = blocks.max(i + 1)..n.min(i + blocks);
            let (first, count) = (i + blocks - slots.start, slots.end - slots.start);
            if let Some(run) = self.send(self.h(i), self.h(i + 1), slots.start, first, count) {
                run.stride = -1;
            }
        }
        // The second loop leaves both ends of the ring incomplete. In the third loop they send each
        // other what they lack.
        for t in 0..blocks - 1 {
            self.send(self.h(n - 1 - t), self.h(blocks - 2 - t), n + t, blocks - 1, 1);
            self.send(self.h(t), self.h(n + t - 1), n, t, blocks - 1 - t);
            if t > 0 {
                self.send(self.h(n - t), self.h(n - t - 1), n + t, 0, blocks - 1 - t);
            }
        }
    }

    /// While the ring completes one square of n blocks, the server seeds the next.
    fn algorithm_4(&mut self, blocks: u64) {
        let n = self.n();
        let squares = blocks / n - 1;
        for l in 0..squares {
            self.send(SERVER, self.h(0), n + l, (l + 1) * n, 1);
        }
        let mut slot = n + squares;
        for l in 0..squares {
            for j in 1..n {
                self.send(SERVER, self.h(j), slot + j - 1, (l + 1) * n + j, 1);
            }
            for i in 0..n {
                self.pass_down(i, slot, l * n, n, n - 1);
            }
            slot += n - 1;
        }
        self.algorithm_2(slot, squares * n, blocks - squares * n);
    }

    /// `H_i` sends `H_(i−1)` the `count` blocks `base + (i + t) mod cycle`, one a slot.
    fn pass_down(&mut self, i: u64, slot: u64, base: u64, cycle: u64, count: u64) {
        let (from, to) = (self.h(i), self.h(self.n() + i - 1));
        let before_wrap = count.min(cycle - i);
        self.send(from, to, slot, base + i, before_wrap);
        self.send(from, to, slot + before_wrap, base, count - before_wrap);
    }

    /// Adds an ascending run, unless it is empty.
    fn send(
        &mut self,
        from: HostIndex,
        to: HostIndex,
        slot: u64,
        first_block: u64,
        count: u64,
    ) -> Option<&mut Run> {
        if count == 0 {
            return None;
        }
        self.runs.push(Run { first_block, ..Run::whole(from, to, slot as f64, count, 1.0) });
        self.runs.last_mut()
    }

    fn n(&self) -> u64 {
        self.ring.len() as u64
    }

    fn h(&self, i: u64) -> HostIndex {
        self.ring[(i % self.n()) as usize]
    }
}

/// Returns H_min, the host with the least Δ. If that is a peer, the ring is turned to make it
/// `H_0`, which keeps neighbours together. A tie goes to the server.
fn lead_with_cheapest(context: &PlanContext, ring: &mut [HostIndex], blocks: u64) -> HostIndex {
    let slot_cost = |host: HostIndex| {
        let host = &context.fleet.hosts[host];
        (host.power() * context.slot(blocks) + host.block_joules).0
    };
    let cheapest =
        (0..ring.len()).min_by(|&a, &b| slot_cost(ring[a]).total_cmp(&slot_cost(ring[b])));
    match cheapest {
        Some(place) if slot_cost(ring[place]) < slot_cost(SERVER) => {
            ring.rotate_left(place);
            ring[0]
        }
        _ => SERVER,
    }
}

/// The slots per block of a ring in which a peer receives up to `streams` blocks at once.
fn pace(context: &PlanContext, ring: &[HostIndex], streams: f64) -> f64 {
    let hosts = &context.fleet.hosts;
    let site = hosts[ring[0]].site;
    let spans_sites = ring.iter().any(|&peer| hosts[peer].site != site);
    let limit = |&peer: &HostIndex| {
        // Two streams enter a site within a ring, the ring itself and one more, so each gets half
        // of the cap.
        let cap = match spans_sites {
            true => context.request.site_rates.get(&hosts[peer].site).map(|&cap| cap / 2.0),
            false => context.cap(SERVER, peer),
        };
        let own = hosts[peer].upload.min(hosts[peer].download / streams);
        cap.map_or(own, |cap| cap.min(own))
    };
    context.fastest / ring.iter().map(limit).fold(hosts[SERVER].upload, Rate::min)
}

/// The slots per block at which no uplink or shared medium is overloaded by the runs of a ring.
fn pace_of_uplinks(context: &PlanContext, runs: &[Run]) -> f64 {
    let mut links = BTreeMap::<Link, (Rate, Vec<(u64, i32)>)>::new();
    for run in runs {
        for (link, rate) in context.limited_links(run.from, run.to) {
            let (_, changes) = links.entry(link).or_insert((rate, Vec::new()));
            changes.extend([(run.first_slot as u64, 1), (run.end_slot() as u64, -1)]);
        }
    }
    let pace = |(rate, mut changes): (Rate, Vec<(u64, i32)>)| {
        changes.sort_unstable();
        let (mut streams, mut most) = (0, 0);
        for (_, change) in changes {
            streams += change;
            most = most.max(streams);
        }
        context.fastest / rate * f64::from(most)
    };
    links.into_values().map(pace).fold(0.0, f64::max)
}
