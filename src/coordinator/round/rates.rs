//! Measuring a participant's download rate from its statuses.

use std::collections::VecDeque;

use fdist_proto::{CHUNK_BYTES, Moment, Span};

use crate::model::units::Rate;

/// A rate is judged over at least the time that this many chunks should take.
pub const FEWEST_CHUNKS: u64 = 12;
const MAX_SAMPLES: usize = 64;
/// A stretch of time is judged in this many parts, which tells a steady rate from a stall.
const PARTS: usize = 3;

/// The recent statuses of a participant that is fetching: when each came, and the chunks then held.
#[derive(Default)]
pub struct RateSamples(VecDeque<(Moment, u64)>);

/// The rates within one stretch of time.
#[derive(Clone, Copy)]
pub struct MeasuredRates {
    /// When the stretch began.
    pub since: Moment,
    pub mean: Rate,
    /// The lowest, the highest and the last rate of its parts.
    pub lowest: Rate,
    pub highest: Rate,
    pub latest: Rate,
    /// Whether there were enough statuses for all its parts.
    pub is_detailed: bool,
}

impl RateSamples {
    /// Adds a sample, and drops those that are too old to matter at the `expected` rate.
    pub fn push(&mut self, now: Moment, held: u64, expected: Rate, patience: Span) {
        // The time before the first chunk arrives is spent waiting, and says nothing about the rate.
        if self.0.len() == 1 && self.0[0].1 == held {
            self.clear();
        }
        self.0.push_back((now, held));
        let enough = Span::from_secs_f64(8.0 * (FEWEST_CHUNKS * CHUNK_BYTES) as f64 / expected.0);
        let keep = enough.max(patience) * 2;
        while self.0.len() > MAX_SAMPLES || self.0.get(1).is_some_and(|(at, _)| now - *at > keep) {
            self.0.pop_front();
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Whether chunks have begun to arrive.
    pub fn has_begun(&self) -> bool {
        self.0.len() >= 2
    }

    /// The time of the oldest sample with more than `chunks`.
    pub fn first_above(&self, chunks: u64) -> Option<Moment> {
        self.0.iter().find(|(_, held)| *held > chunks).map(|(at, _)| *at)
    }

    /// The rates over at least the last `span`, or `None` if the samples do not reach that far back.
    pub fn recent(&self, span: Span) -> Option<MeasuredRates> {
        let last = self.0.len().checked_sub(1)?;
        let first = self.0.iter().rposition(|(at, _)| self.0[last].0 - *at >= span)?;
        let parts = PARTS.min(last - first);
        let edge = |part: usize| first + (last - first) * part / parts;
        let rates = || (0..parts).map(|part| self.rate(edge(part), edge(part + 1)));
        Some(MeasuredRates {
            since: self.0[first].0,
            mean: self.rate(first, last),
            lowest: rates().reduce(Rate::min)?,
            highest: rates().reduce(Rate::max)?,
            latest: rates().next_back()?,
            is_detailed: parts == PARTS,
        })
    }

    /// The rate since the first chunks came, if it rests on enough of them.
    pub fn since_first_chunks(&self) -> Option<Rate> {
        self.since_first_chunks_after(Moment(0))
    }

    /// The same for the chunks that came after `moment`, which leaves out a pause at that time.
    pub fn since_first_chunks_after(&self, moment: Moment) -> Option<Rate> {
        let from = self.0.partition_point(|(at, _)| *at < moment) + 1;
        let (first, last) = (self.0.get(from)?, self.0.back()?);
        (last.1.saturating_sub(first.1) >= FEWEST_CHUNKS / 3)
            .then(|| self.rate(from, self.0.len() - 1))
    }

    fn rate(&self, from: usize, to: usize) -> Rate {
        let (from, to) = (self.0[from], self.0[to]);
        let bits = 8.0 * (to.1.saturating_sub(from.1) * CHUNK_BYTES) as f64;
        Rate(bits / (to.0 - from.0).as_secs_f64().max(1e-3))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_for_a_repair_is_left_out_of_the_rate_after_it() {
        let (mut samples, at) = (RateSamples::default(), |millis| Moment(0) + Span::millis(millis));
        for (millis, held) in [(100, 0), (200, 10), (300, 12), (400, 14), (500, 24), (600, 34)] {
            samples.push(at(millis), held, Rate(5e7), Span::seconds(2));
        }
        let chunks_a_second =
            |rate: Option<Rate>| (rate.unwrap().0 / 8.0 / CHUNK_BYTES as f64).round();
        assert_eq!(chunks_a_second(samples.since_first_chunks()), 60.0);
        assert_eq!(chunks_a_second(samples.since_first_chunks_after(at(250))), 100.0);
    }
}
