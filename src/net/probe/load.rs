//! Pacing the load that a host sends, and measuring the load that it receives.

use std::net::SocketAddr;

use fdist_proto::{LOAD_PAYLOAD_BYTES, Moment, ProbeLoad, Span, Window};

use super::{
    LONGEST_TICK, SHORTEST_TICK,
    socket::{MAX_BATCH, load_frame_bytes},
};
use crate::model::units::Rate;

/// Bit/s that no order can make a host exceed.
const MAX_LOAD: f64 = 10e9;
/// A tick lasts as long as this many packets, because larger bursts would overflow a shallow queue
/// and then leave it empty.
const PACKETS_PER_TICK: f64 = 4.0;
/// A tick that would be longer than this is doubled. So slow a link has no shallow queue, and a
/// thread that wakes half as often keeps its pace better on a busy machine.
const SLOW_TICK: Span = Span::millis(4);
/// A late tick sends at most the packets of this many ticks.
const CATCH_UP_TICKS: f64 = 2.0;

/// Says how many packets of load are due. Its times count from the start of the step.
pub(super) struct Pacer {
    pub to: SocketAddr,
    pub tick: Span,
    packets_per_second: f64,
    /// The packets that are due and not yet taken.
    credit: f64,
    last_taken: Option<Span>,
}

/// Counts the load that arrives within a window.
pub(super) struct RateMeter {
    window: Window,
    bytes: u64,
    /// When the load stops, by its senders' word.
    load_end: Option<Moment>,
}

impl Pacer {
    pub fn new(load: ProbeLoad, max_rate: Option<Rate>) -> Self {
        let frame_bits = load_frame_bytes(load.to) as f64 * 8.0;
        let cap = max_rate.map_or(f64::INFINITY, |rate| rate.0 / (LOAD_PAYLOAD_BYTES * 8) as f64);
        let packets_per_second = ((load.rate as f64).min(MAX_LOAD) / frame_bits).min(cap);
        let tick = Span::from_secs_f64(PACKETS_PER_TICK / packets_per_second);
        let tick = if tick > SLOW_TICK { tick * 2 } else { tick };
        let tick = tick.clamp(SHORTEST_TICK, LONGEST_TICK);
        Self { to: load.to, tick, packets_per_second, credit: 0.0, last_taken: None }
    }

    /// The packets to send now. The first call starts the load.
    pub fn take(&mut self, now: Span) -> usize {
        let since = self.last_taken.replace(now).map_or(self.tick, |last| now - last);
        let seconds = since.as_secs_f64().min(self.tick.as_secs_f64() * CATCH_UP_TICKS);
        self.credit += seconds * self.packets_per_second;
        let packets = self.credit.floor();
        self.credit -= packets;
        packets as usize
    }

    pub fn next_due(&self) -> Span {
        self.last_taken.map_or(Span::ZERO, |last| last + self.tick)
    }

    /// The most packets in one call: half of a tick's. A virtual switch queues a batch as one packet,
    /// and a shallow queue of larger ones would often be empty.
    pub fn batch(&self) -> usize {
        let per_tick = self.packets_per_second * self.tick.as_secs_f64();
        ((per_tick / 2.0).round() as usize).clamp(2, MAX_BATCH)
    }
}

impl RateMeter {
    pub fn new(window: Window) -> Self {
        Self { window, bytes: 0, load_end: None }
    }

    pub fn count(&mut self, at: Moment, from: SocketAddr, left: Span) {
        self.load_end = self.load_end.max(Some(at + left));
        if (self.window.start..self.window.end).contains(&at) {
            self.bytes += load_frame_bytes(from);
        }
    }

    /// Bit/s. A sender that got its order sooner also stops sooner, and the silence after that does
    /// not count, up to half of the window.
    pub fn rate(&self) -> u64 {
        let whole = self.window.length();
        let loaded = self.load_end.map_or(whole, |end| end - self.window.start);
        (self.bytes as f64 * 8.0 / loaded.clamp(whole / 2, whole).as_secs_f64()) as u64
    }
}
