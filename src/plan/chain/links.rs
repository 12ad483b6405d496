//! What the runs that are planned so far take of each uplink and shared medium, over time.

use std::collections::BTreeMap;

use crate::{
    model::{fleet::HostIndex, network::Link, schedule::Run, units::Rate},
    plan::PlanContext,
};

/// The share by which rounding may push a sum of rates past a link's rate.
const RATE_ROUNDING: f64 = 1e-9;

pub(super) struct LinkBookings<'a> {
    context: &'a PlanContext<'a>,
    loads: BTreeMap<Link, Load>,
}

/// The slots in which a link's load changes, in order, each with the bit/s from then on.
#[derive(Default)]
struct Load(Vec<(f64, f64)>);

impl<'a> LinkBookings<'a> {
    pub fn new(context: &'a PlanContext<'a>) -> Self {
        Self { context, loads: BTreeMap::new() }
    }

    /// The run, delayed until all its links have room for it from its start to its end.
    pub fn fit(&self, mut run: Run) -> Run {
        if self.loads.is_empty() {
            return run;
        }
        let rate = self.context.rate_of(&run).0 * self.crossings(run.from, run.to);
        let length = run.count as f64 * run.slots_per_block;
        loop {
            let start =
                self.booked(run.from, run.to).fold(run.first_slot, |start, (load, limit)| {
                    load.first_gap(start, length, (limit.0 * (1.0 + RATE_ROUNDING) - rate).max(0.0))
                });
            if start <= run.first_slot {
                return run;
            }
            run.first_slot = start;
        }
    }

    /// The highest rate for which the booked links between two hosts have room in `slot`.
    pub fn spare(&self, from: HostIndex, to: HostIndex, slot: f64) -> Rate {
        let spare = self.booked(from, to).map(|(load, limit)| limit - Rate(load.at(slot)));
        spare.fold(Rate(f64::INFINITY), Rate::min) / self.crossings(from, to)
    }

    pub fn book(&mut self, run: &Run) {
        for (link, _) in self.context.limited_links(run.from, run.to) {
            let rate = self.context.rate_of(run).0;
            self.loads.entry(link).or_default().add(run.first_slot, run.end_slot(), rate);
        }
    }

    fn booked(&self, from: HostIndex, to: HostIndex) -> impl Iterator<Item = (&Load, Rate)> {
        let links = self.context.limited_links(from, to);
        links.filter_map(|(link, limit)| Some((self.loads.get(&link)?, limit)))
    }

    /// How often a transfer crosses each of its links. Within a zone, the only link is a medium.
    fn crossings(&self, from: HostIndex, to: HostIndex) -> f64 {
        let hosts = &self.context.fleet.hosts;
        if hosts[from].shares_zone(&hosts[to]) { 2.0 } else { 1.0 }
    }
}

impl Load {
    fn at(&self, slot: f64) -> f64 {
        self.0[..self.changes_by(slot)].last().map_or(0.0, |(_, load)| *load)
    }

    /// The first slot from `start` on at which the load stays at most `most` for `length` slots.
    fn first_gap(&self, mut start: f64, length: f64, most: f64) -> f64 {
        for pair in self.0[self.changes_by(start).saturating_sub(1)..].windows(2) {
            let ((from, load), (until, _)) = (pair[0], pair[1]);
            if from >= start + length {
                break;
            }
            if load > most {
                start = until;
            }
        }
        start
    }

    fn add(&mut self, start: f64, end: f64, rate: f64) {
        let (first, last) = (self.split_at(start), self.split_at(end));
        for (_, load) in &mut self.0[first..last] {
            *load += rate;
        }
    }

    /// Makes sure that there is an entry for `slot`, and returns its index.
    fn split_at(&mut self, slot: f64) -> usize {
        let index = self.0.partition_point(|(from, _)| *from < slot);
        if self.0.get(index).is_none_or(|(from, _)| *from > slot) {
            self.0.insert(index, (slot, self.at(slot)));
        }
        index
    }

    fn changes_by(&self, slot: f64) -> usize {
        self.0.partition_point(|(from, _)| *from <= slot)
    }
}
