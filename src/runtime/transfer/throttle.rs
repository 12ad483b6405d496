//! A cap on payload, shared by all transfers in one direction.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use fdist_proto::CHUNK_BYTES;
use tokio::time::{Instant, sleep_until};

use crate::model::units::Rate;

/// The most time that a transfer may make up after a late timer or a pause in its source.
const CATCH_UP: Duration = Duration::from_millis(100);

/// Clones share one cap. Under it, `s` bytes take `s / rate`, counted from the transfer's start.
#[derive(Clone, Debug)]
pub struct Throttle(Option<Arc<Cap>>);

#[derive(Debug)]
struct Cap {
    bytes_per_second: f64,
    /// When the bytes admitted so far will all have been sent, at the capped rate.
    busy_until: Mutex<Instant>,
}

impl Throttle {
    /// A throttle without a rate lets everything pass at once.
    pub fn new(rate: Option<Rate>) -> Self {
        Self(rate.map(|Rate(bits)| {
            let busy_until = Mutex::new(Instant::now());
            Arc::new(Cap { bytes_per_second: (bits / 8.0).max(1.0), busy_until })
        }))
    }

    pub(super) fn bits_per_second(&self) -> Option<u64> {
        self.0.as_ref().map(|cap| (cap.bytes_per_second * 8.0) as u64)
    }

    /// How many bytes to move at a time: 10 ms' worth, or a packet's if that takes under 100 ms.
    pub(super) fn step(&self) -> usize {
        let step = |rate: f64| (rate / 100.0).max((rate / 10.0).min(1024.0));
        let step = self.0.as_ref().map_or(f64::MAX, |cap| step(cap.bytes_per_second));
        step.clamp(1.0, CHUNK_BYTES as f64) as usize
    }

    /// Starts a transfer, which gets no credit for the idle time before it.
    pub(super) fn begin(&self) {
        if let Some(cap) = &self.0 {
            let mut busy_until = cap.busy_until();
            *busy_until = Instant::now().max(*busy_until);
        }
    }

    /// Waits for as long as `bytes` more take at the capped rate.
    pub(super) async fn pass(&self, bytes: usize) {
        if let Some(cap) = &self.0 {
            let now = Instant::now();
            let due = cap.admit(now, bytes);
            if due > now {
                sleep_until(due).await;
            }
        }
    }
}

impl Cap {
    fn admit(&self, now: Instant, bytes: usize) -> Instant {
        let mut busy_until = self.busy_until();
        let start = now.checked_sub(CATCH_UP).unwrap_or(now).max(*busy_until);
        *busy_until = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        *busy_until
    }

    fn busy_until(&self) -> MutexGuard<'_, Instant> {
        self.busy_until.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_timers_do_not_add_up_at_any_rate() {
        for bits in [1e5, 3e6, 5e7, 1e9, 2e9] {
            let throttle = Throttle::new(Some(Rate(bits)));
            let cap = throttle.0.as_ref().unwrap();
            let start = *cap.busy_until();
            let (mut now, mut sent) = (start, 0);
            while now < start + Duration::from_secs(5) {
                let due = cap.admit(now, throttle.step());
                if due > now {
                    now = due + Duration::from_millis(3);
                }
                sent += throttle.step();
            }
            let achieved = sent as f64 * 8.0 / (now - start).as_secs_f64();
            assert!((0.998..=1.0).contains(&(achieved / bits)), "{achieved} for {bits}");
        }
    }

    #[test]
    fn a_long_pause_earns_only_a_short_burst() {
        let cap = Throttle::new(Some(Rate(8e6))).0.unwrap();
        let later = Instant::now() + Duration::from_secs(60);
        assert_eq!(cap.admit(later, 1_000_000), later + Duration::from_secs(1) - CATCH_UP);
    }

    #[test]
    fn absurd_rates_still_move_bytes() {
        for bits in [0.0, -1.0, f64::NAN, f64::INFINITY] {
            let throttle = Throttle::new(Some(Rate(bits)));
            let (now, step) = (Instant::now(), throttle.step());
            assert!(step > 0);
            assert!(throttle.0.unwrap().admit(now, step) <= now + Duration::from_secs(1));
        }
    }
}
