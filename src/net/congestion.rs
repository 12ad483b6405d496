//! Congestion control for the sender of a transfer: Cubic, with a floor under its window on far
//! paths.
//!
//! Cubic takes every lost packet for congestion, so over a long round trip a little random loss
//! leaves most of the link unused. The floor follows BBR: it is a multiple of what the path has
//! been seen to deliver in its least round trip. Heavy loss lowers that multiple, down to nothing.
//! quinn's own BBR is no faster, and overfills the bottleneck until a tenth of all packets are lost.

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// A path whose least round trip is shorter than this has no floor.
const FAR: Duration = Duration::from_millis(10);

/// The delivery rate is measured over this many round trips, which evens out acknowledgements.
const SAMPLE_ROUND_TRIPS: u32 = 2;
/// The floor follows the best of this many latest samples.
const SAMPLES: usize = 4;

/// The floor's greatest multiple. What exceeds 1 finds out whether the path can carry more.
const MAX_GAIN: f64 = 2.0;
const GAIN_AFTER_LOSS: f64 = 0.8;
const GAIN_STEP: f64 = 0.05;

/// Loss is heavy if a sample loses more than this share of its bytes, and more than two packets.
const HEAVY_LOSS: f64 = 0.02;
const TWO_PACKETS_BYTES: u64 = 3000;

pub struct FlooredCubicFactory;

struct FlooredCubic {
    cubic: Box<dyn Controller>,
    /// The least round trip so far.
    round_trip: Duration,
    floor: Floor,
}

#[derive(Clone)]
struct Floor {
    bytes: u64,
    gain: f64,
    /// The latest delivery rates, in bytes per second.
    rates: [f64; SAMPLES],
    sample_start: Instant,
    delivered: u64,
    lost: u64,
}

impl ControllerFactory for FlooredCubicFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Arc::new(CubicConfig::default()).build(now, mtu);
        Box::new(FlooredCubic { cubic, round_trip: Duration::ZERO, floor: Floor::new(now) })
    }
}

impl Controller for FlooredCubic {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.cubic.on_sent(now, bytes, last_packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, idle, rtt);
        self.round_trip = rtt.min();
        self.floor.delivered += bytes;
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.cubic.on_end_acks(now, in_flight, idle, largest);
        self.floor.update(now, self.round_trip);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.cubic.on_congestion_event(now, sent, persistent, lost);
        self.floor.lost += lost;
        // Without a lost byte, the event is a router's explicit notice of congestion.
        if persistent || lost == 0 {
            self.floor = Floor { gain: 1.0, ..Floor::new(now) };
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(self.floor.bytes)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), floor: self.floor.clone(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

impl Floor {
    fn new(sample_start: Instant) -> Self {
        Self {
            bytes: 0,
            gain: MAX_GAIN,
            rates: [0.0; SAMPLES],
            sample_start,
            delivered: 0,
            lost: 0,
        }
    }

    /// Ends the current sample if it is long enough, and sets the floor by it.
    fn update(&mut self, now: Instant, round_trip: Duration) {
        if round_trip < FAR {
            *self = Self::new(now);
            return;
        }
        let elapsed = now.saturating_duration_since(self.sample_start);
        if elapsed < round_trip * SAMPLE_ROUND_TRIPS {
            return;
        }
        let is_congested = self.lost > TWO_PACKETS_BYTES
            && self.lost as f64 > HEAVY_LOSS * (self.delivered + self.lost) as f64;
        let gain = if is_congested { self.gain * GAIN_AFTER_LOSS } else { self.gain + GAIN_STEP };
        let (gain, mut rates) = (gain.min(MAX_GAIN), self.rates);
        rates.rotate_right(1);
        rates[0] = self.delivered as f64 / elapsed.as_secs_f64();
        let best = rates.into_iter().fold(0.0, f64::max);
        let bytes = (gain * best * round_trip.as_secs_f64()) as u64;
        *self = Self { bytes, gain, rates, ..Self::new(now) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes samples of a path that delivers 100 kB in each round trip and loses `lost` bytes.
    /// Returns the floor in kB.
    fn after(floor: &mut Floor, samples: usize, round_trip_millis: u64, lost: u64) -> u64 {
        let round_trip = Duration::from_millis(round_trip_millis);
        for _ in 0..samples * SAMPLE_ROUND_TRIPS as usize {
            floor.delivered += 100_000;
            floor.lost += lost;
            let round_trips = (floor.delivered / 100_000) as u32;
            floor.update(floor.sample_start + round_trip * round_trips, round_trip);
        }
        (floor.bytes + 500) / 1000
    }

    #[test]
    fn only_a_far_path_has_a_floor() {
        let mut floor = Floor::new(Instant::now());
        assert_eq!(after(&mut floor, 1, 30, 0), 200);
        assert_eq!(after(&mut floor, 1, 9, 0), 0);
    }

    #[test]
    fn light_loss_leaves_the_floor_and_heavy_loss_takes_it_away_for_a_while() {
        let mut floor = Floor::new(Instant::now());
        assert_eq!(after(&mut floor, 50, 30, 1500), 200);
        assert_eq!(after(&mut floor, 1, 30, 5000), 160);
        assert_eq!(after(&mut floor, 50, 30, 5000), 0);
        assert_eq!(after(&mut floor, 50, 30, 0), 200);
    }

    #[test]
    fn a_pause_is_outlasted_and_a_slower_path_is_followed() {
        let (mut floor, round_trip) = (Floor::new(Instant::now()), Duration::from_millis(50));
        after(&mut floor, 1, 50, 0);
        let floors = [(); SAMPLES].map(|()| {
            floor.delivered = 10_000;
            floor.update(floor.sample_start + Duration::from_secs(1), round_trip);
            (floor.bytes + 500) / 1000
        });
        assert_eq!(floors, [200, 200, 200, 1]);
    }
}
