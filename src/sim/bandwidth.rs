//! How traffic shares the links that it crosses: transfers fairly, and probes by losing packets.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use super::ends::Hop;
use crate::model::units::Rate;

/// The losses of unresponsive streams have settled when no link's changes by more than this.
const SETTLED: f64 = 1e-6;
const MOST_ROUNDS: usize = 100;

/// Streams, each with the rate that it asks for and the hops that it crosses.
#[derive(Default)]
pub struct Streams {
    demands: Vec<Rate>,
    /// The hops of one stream after another, each with its rate and the number of its stream.
    crossings: Vec<(Hop, Rate, usize)>,
}

/// What becomes of streams that do not slow down.
#[derive(Default)]
pub struct Overload {
    /// The rate at which each stream arrives.
    pub arriving: Vec<Rate>,
    /// The hops that are offered more than they carry, with the share of the packets that pass.
    pub full: BTreeMap<Hop, f64>,
}

/// A hop that is crossed more than once.
struct SharedHop {
    spare: f64,
    streams: Vec<usize>,
    /// How many of its crossings have no rate yet.
    open: usize,
}

/// What can stop a stream's rate from rising.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Limit {
    OfStream(usize),
    OfHop(usize),
}

impl Streams {
    pub fn add(&mut self, demand: Rate, path: impl Iterator<Item = (Hop, Rate)>) {
        let stream = self.demands.len();
        self.demands.push(demand);
        self.crossings.extend(path.map(|(hop, rate)| (hop, rate, stream)));
    }

    /// The max-min fair rate of each stream. All rates rise together, and each stops when it meets
    /// its demand or one of its hops is full.
    pub fn share_fairly(self) -> Vec<Rate> {
        let Self { demands: mut rates, mut crossings } = self;
        crossings.sort_unstable_by_key(|(hop, ..)| *hop);
        let mut hops = Vec::new();
        let mut open = BTreeMap::<usize, Vec<usize>>::new();
        for same in crossings.chunk_by(|a, b| a.0 == b.0) {
            let (_, rate, stream) = same[0];
            if same.len() == 1 {
                rates[stream] = rates[stream].min(rate);
                continue;
            }
            let streams: Vec<usize> = same.iter().map(|(.., stream)| *stream).collect();
            streams.iter().for_each(|stream| open.entry(*stream).or_default().push(hops.len()));
            hops.push(SharedHop { spare: rate.0, open: streams.len(), streams });
        }
        // The bits of a positive float sort as it does.
        let entry = |level: f64, limit| Reverse((level.to_bits(), limit));
        let own = open.keys().map(|stream| entry(rates[*stream].0, Limit::OfStream(*stream)));
        let shared = hops.iter().enumerate().map(|(it, hop)| entry(hop.level(), Limit::OfHop(it)));
        let mut limits: BinaryHeap<_> = own.chain(shared).collect();
        while let Some(Reverse((level, limit))) = limits.pop() {
            let level = f64::from_bits(level);
            let stopped = match limit {
                Limit::OfStream(stream) => vec![stream],
                Limit::OfHop(hop) if hops[hop].open == 0 => continue,
                Limit::OfHop(hop) if hops[hop].level() > level => {
                    limits.push(entry(hops[hop].level(), limit));
                    continue;
                }
                Limit::OfHop(hop) => std::mem::take(&mut hops[hop].streams),
            };
            for stream in stopped {
                for hop in open.remove(&stream).into_iter().flatten() {
                    rates[stream] = Rate(level);
                    hops[hop].spare -= level;
                    hops[hop].open -= 1;
                }
            }
        }
        rates
    }

    /// Sends every stream at its demand. A hop that is offered too much drops the same share of
    /// each. Streams can meet in any order, so the losses are computed again until they settle.
    pub fn overload(self) -> Overload {
        let mut overload = Overload::default();
        for _ in 0..MOST_ROUNDS {
            let mut arriving = self.demands.clone();
            let mut usage = BTreeMap::<Hop, f64>::new();
            for (hop, rate, stream) in &self.crossings {
                *usage.entry(*hop).or_default() += arriving[*stream] / *rate;
                arriving[*stream] = arriving[*stream] * overload.passing(*hop);
            }
            let is_settled = |(hop, usage): (&Hop, &f64)| {
                (overload.passing(*hop) - usage.max(1.0).recip()).abs() <= SETTLED
            };
            let has_settled = usage.iter().all(is_settled);
            let full = usage.into_iter().filter(|(_, usage)| *usage > 1.0 + SETTLED);
            overload =
                Overload { arriving, full: full.map(|(hop, it)| (hop, it.recip())).collect() };
            if has_settled {
                break;
            }
        }
        overload
    }
}

impl Overload {
    fn passing(&self, hop: Hop) -> f64 {
        self.full.get(&hop).copied().unwrap_or(1.0)
    }
}

impl SharedHop {
    /// The rate at which its open crossings would fill it.
    fn level(&self) -> f64 {
        self.spare.max(0.0) / self.open as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Streams with these demands over these hops. Hop `n` carries `n`.
    fn streams(all: &[(f64, &[usize])]) -> Streams {
        let mut streams = Streams::default();
        for (demand, hops) in all {
            streams.add(Rate(*demand), hops.iter().map(|it| (Hop::Into(*it), Rate(*it as f64))));
        }
        streams
    }

    #[test]
    fn what_one_transfer_cannot_use_goes_to_the_others() {
        let any = f64::INFINITY;
        let all = [(any, &[30, 10][..]), (any, &[10]), (any, &[30]), (3.0, &[30]), (any, &[8, 8])];
        assert_eq!(streams(&all).share_fairly(), [5.0, 5.0, 22.0, 3.0, 4.0].map(Rate));
    }

    #[test]
    fn probes_lose_the_same_share_at_each_full_hop() {
        let overload = streams(&[(30.0, &[20, 16]), (10.0, &[20]), (5.0, &[16, 5])]).overload();
        assert_eq!(overload.arriving, [12.0, 5.0, 4.0].map(Rate));
        assert_eq!(overload.full, [(Hop::Into(16), 0.8), (Hop::Into(20), 0.5)].into());
    }
}
