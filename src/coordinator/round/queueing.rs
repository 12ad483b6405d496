//! How long a participant's heartbeats wait in queues on their way to the coordinator.
//!
//! The two clocks differ by an unknown amount, so the quickest heartbeat so far stands for no wait.

use std::collections::VecDeque;

use fdist_proto::{Moment, Span};

/// A wait counts only if this many heartbeats in a row have had it, and the last is this recent.
const IN_A_ROW: usize = 3;
const RECENT: Span = Span::millis(300);
/// The two clocks may drift apart by this share of the time that passes.
const DRIFT: f64 = 200e-6;

#[derive(Default)]
pub struct Queueing {
    /// When the last heartbeat came, and the least difference between the clocks, in seconds.
    least: Option<(Moment, f64)>,
    waits: VecDeque<Span>,
}

impl Queueing {
    pub fn record(&mut self, now: Moment, sent_at: Moment) {
        let difference = (now - sent_at).as_secs_f64() - (sent_at - now).as_secs_f64();
        let drifted = |(at, least): (Moment, f64)| least + DRIFT * (now - at).as_secs_f64();
        let least = self.least.map_or(difference, drifted).min(difference);
        self.least = Some((now, least));
        self.waits.truncate(IN_A_ROW - 1);
        self.waits.push_front(Span::from_secs_f64(difference - least));
    }

    /// How long each of the latest heartbeats has waited at least.
    pub fn wait(&self, now: Moment) -> Option<Span> {
        let (at, _) = self.least?;
        self.waits
            .iter()
            .copied()
            .min()
            .filter(|_| self.waits.len() == IN_A_ROW && now - at <= RECENT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wait in whole milliseconds, after heartbeats that each took so many.
    fn wait_after(clock_offset: u64, millis: &[u64]) -> Option<u64> {
        let (mut queueing, mut now) = (Queueing::default(), Moment(5_000_000_000));
        for (index, took) in (0..).zip(millis) {
            now = Moment(5_000_000_000) + Span::millis(100 * index + took);
            queueing.record(now, Moment(clock_offset) + Span::millis(100 * index));
        }
        queueing.wait(now).map(|wait| (wait.0 + 500) / 1000)
    }

    #[test]
    fn only_a_lasting_wait_counts_whichever_clock_is_ahead() {
        for offset in [0, 9_000_000_000] {
            assert_eq!(wait_after(offset, &[1, 40]), None);
            assert_eq!(wait_after(offset, &[1, 40, 1, 40]), Some(0));
            assert_eq!(wait_after(offset, &[1, 40, 31, 45]), Some(30));
        }
    }
}
