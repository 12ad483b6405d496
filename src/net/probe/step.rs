//! One running step: what to send when, and when its result is complete.

use std::{net::SocketAddr, time::Instant};

use fdist_proto::{
    FIREWALL_OPENER, LOAD_PAYLOAD_BYTES, LONGEST_STEP, MAX_CALLERS, MAX_TARGETS, Moment,
    PING_PAYLOAD_BYTES, Probe, ProbeKey, ProbeResult, ProbeStep, Span, Window,
};

use super::{
    load::{Pacer, RateMeter},
    pings::{Pings, random_id},
    socket::{ProbeSocket, load_frame_bytes, wall_clock},
};
use crate::model::units::Rate;

/// How often the receiver of the load is pinged until it answers.
const HANDSHAKE_RETRY: Span = Span::millis(10);
/// The received load is counted for at least this long, if the warm-up can make up for it.
const SHORTEST_COUNT: Span = Span::millis(20);

/// A step, and when the daemon got it. Its parts count from then, so that a thread which is late
/// leaves pings out, and does not send them after the other hosts have stopped their load.
pub(super) struct StepOrder {
    step: ProbeStep,
    started: Instant,
    wall: Moment,
}

pub(super) struct Step {
    order: ProbeStep,
    started: Instant,
    pings: Pings,
    pacer: Option<Pacer>,
    /// Present until the receiver of the load has answered.
    handshake: Option<Handshake>,
    sent_bytes: u64,
    received: RateMeter,
}

struct Handshake {
    id: u32,
    due: Span,
}

impl StepOrder {
    pub fn new(step: ProbeStep) -> Self {
        Self { step, started: Instant::now(), wall: wall_clock() }
    }
}

impl Step {
    pub fn start(order: StepOrder, max_rate: Option<Rate>, socket: &ProbeSocket) -> Self {
        let (started, wall, order) = (order.started, order.wall, bounded(order.step));
        for caller in &order.callers {
            socket.send(&FIREWALL_OPENER, *caller);
        }
        let end = length(&order);
        let count_from = (order.quiet + order.warm_up).min(end - SHORTEST_COUNT).max(order.quiet);
        Self {
            started,
            pings: Pings::plan(&order),
            pacer: order.load.map(|load| Pacer::new(load, max_rate)),
            handshake: order.load.map(|_| Handshake { id: random_id(), due: Span::ZERO }),
            sent_bytes: 0,
            received: RateMeter::new(Window { start: wall + count_from, end: wall + end }),
            order,
        }
    }

    /// The time since the start.
    pub fn now(&self) -> Span {
        self.started.elapsed().into()
    }

    pub fn receive(&mut self, probe: Probe, from: SocketAddr, at: Moment) {
        match probe {
            Probe::Answer { id, held } => {
                self.handshake.take_if(|handshake| handshake.id == id);
                self.pings.answered(id, at, held);
            }
            Probe::Load { step, left } if step == self.order.number => {
                self.received.count(at, from, left);
            }
            Probe::Load { .. } | Probe::Ping { .. } => {}
        }
    }

    /// Sends what is due. Pings go first, or they would wait behind the load in this host's port.
    pub fn send(&mut self, socket: &mut ProbeSocket, key: &ProbeKey) {
        while let Some(ping) = self.pings.take_due(self.now()) {
            let packet = key.encode(Probe::Ping { id: ping.id });
            let at = wall_clock();
            socket.send(&packet, ping.to);
            self.pings.sent(ping, self.now(), at);
        }
        let now = self.now();
        let left = length(&self.order) - now;
        let Some(pacer) = self.pacer.as_mut().filter(|_| left > Span::ZERO) else { return };
        match &mut self.handshake {
            Some(handshake) if now >= handshake.due => {
                handshake.due = now + HANDSHAKE_RETRY;
                socket.send(&key.encode(Probe::Ping { id: handshake.id }), pacer.to);
            }
            None if now >= self.order.quiet => {
                let mut packet = [0; LOAD_PAYLOAD_BYTES];
                let header = key.encode(Probe::Load { step: self.order.number, left });
                packet[..PING_PAYLOAD_BYTES].copy_from_slice(&header);
                let due = pacer.take(now);
                for done in (0..due).step_by(pacer.batch()) {
                    let sent = socket.send_load(&packet, pacer.batch().min(due - done), pacer.to);
                    self.sent_bytes += sent as u64 * load_frame_bytes(pacer.to);
                }
            }
            _ => {}
        }
    }

    /// When the next burst is due, while this host sends load.
    pub fn next_burst(&self, now: Span) -> Option<Span> {
        let is_loading = (self.order.quiet..length(&self.order)).contains(&now);
        self.pacer.as_ref().filter(|_| is_loading && self.handshake.is_none()).map(Pacer::next_due)
    }

    /// When there is next something to do, apart from the bursts of a load that runs.
    pub fn next_due(&self, now: Span) -> Span {
        let end = length(&self.order);
        let handshake = self.handshake.as_ref().map(|it| it.due).filter(|_| now < end);
        let load = self.pacer.as_ref().map(|_| self.order.quiet).filter(|start| now < *start);
        let sends = [self.pings.next_due(), handshake, load];
        let report = if now < end { end } else { self.pings.give_up_at().unwrap_or(end) };
        sends.into_iter().flatten().fold(report, Span::min)
    }

    /// The result, if it is complete. All that arrived before `now` must have been received.
    pub fn result(&self, now: Span) -> Option<ProbeResult> {
        let is_over = now >= length(&self.order)
            && self.pings.next_due().is_none()
            && self.pings.give_up_at().is_none_or(|at| now >= at);
        is_over.then(|| ProbeResult {
            survey: self.order.survey,
            number: self.order.number,
            sent_bytes: self.sent_bytes,
            received_rate: self.received.rate(),
            round_trips: self.pings.round_trips(),
        })
    }
}

/// The step within the protocol's limits. The parts of one that is too long shrink in proportion.
pub(super) fn bounded(mut step: ProbeStep) -> ProbeStep {
    step.targets.truncate(MAX_TARGETS);
    step.callers.truncate(MAX_CALLERS);
    let parts = [&mut step.quiet, &mut step.warm_up, &mut step.pinging, &mut step.hold];
    let longest = u128::from(LONGEST_STEP.0);
    let total = parts.iter().map(|part| u128::from(part.0)).sum::<u128>().max(longest);
    for part in parts {
        part.0 = (u128::from(part.0) * longest / total) as u64;
    }
    step
}

fn length(step: &ProbeStep) -> Span {
    step.quiet + step.warm_up + step.pinging + step.hold
}
