//! One simulated transfer: which chunks it has yet to bring, and how far it has got.

use std::{collections::VecDeque, ops::Range};

use fdist_proto::{CHUNK_BYTES, ChunkSet, Moment, Request, Span, chunk_bytes};

use crate::model::fleet::HostIndex;

const NOISE_PERIOD: Span = Span::seconds(1);

pub struct Flow {
    pub from: HostIndex,
    pub to: HostIndex,
    /// Its number at the receiver. It is `None` if the receiver need not be told of its end.
    pub fetch: Option<u64>,
    /// Whether the sender has accepted it, and so must be told of its end.
    pub accepted: bool,
    pub request: Request,
    pub dialled: Moment,
    pub state: FlowState,
    pub bytes: u64,
    /// Its share of the links, in bytes per second.
    pub share: f64,
    payload_size: u64,
    left: VecDeque<Range<u64>>,
    /// The factor on its share, and until when that factor holds.
    noise: (f64, Moment),
    /// The bytes that were transferred but do not fill a chunk yet.
    credit: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FlowState {
    /// It is connecting, or waits for its turn at the sender.
    Waiting,
    /// It is transferring, and its progress is computed up to this moment.
    Moving(Moment),
    /// Nothing more will arrive, and both ends wait for their time-outs.
    Broken,
}

impl Flow {
    pub fn new(
        now: Moment,
        from: HostIndex,
        to: HostIndex,
        fetch: u64,
        request: Request,
        payload_size: u64,
    ) -> Self {
        Self {
            from,
            to,
            fetch: Some(fetch),
            accepted: false,
            left: request.chunks.iter().cloned().collect(),
            request,
            dialled: now,
            state: FlowState::Waiting,
            bytes: 0,
            share: 0.0,
            payload_size,
            noise: (1.0, Moment(0)),
            credit: 0.0,
        }
    }

    pub fn is_moving(&self) -> bool {
        matches!(self.state, FlowState::Moving(_))
    }

    pub fn is_complete(&self) -> bool {
        self.left.is_empty()
    }

    /// How long it needs to complete, once it is down to its last range of chunks.
    pub fn time_left(&self) -> Option<Span> {
        let last = self.left.front().filter(|_| self.left.len() == 1 && self.share > 0.0)?;
        let seconds = (self.size_of(last.clone()) - self.credit) / (self.share * self.noise.0);
        Some(Span::from_secs_f64(seconds) + Span(1))
    }

    /// Draws a new factor on its rate once a second, with the standard deviation `noise`.
    pub fn vary(&mut self, now: Moment, noise: f64, random: &mut fastrand::Rng) {
        if noise > 0.0 && now >= self.noise.1 {
            self.noise = ((1.0 + noise * gaussian(random)).max(0.05), now + NOISE_PERIOD);
        }
    }

    /// Brings the flow up to `now`, with chunks from `source`, or from the coordinator if that is
    /// `None`. Returns the chunks that arrive, and whether the source had all that time allowed.
    pub fn advance(&mut self, now: Moment, source: Option<&ChunkSet>) -> (Vec<Range<u64>>, bool) {
        let mut arrived = Vec::new();
        let FlowState::Moving(since) = self.state else { return (arrived, true) };
        self.state = FlowState::Moving(now);
        self.credit += self.share * self.noise.0 * (now - since).as_secs_f64();
        while let Some(next) = self.left.pop_front() {
            let affordable = if self.size_of(next.clone()) <= self.credit {
                next.end - next.start
            } else {
                self.credit as u64 / CHUNK_BYTES
            };
            let available = source.map_or(u64::MAX, |held| held.held_from(next.start));
            let end = next.start + affordable.min(available);
            let bytes = self.size_of(next.start..end);
            self.credit -= bytes;
            self.bytes += bytes as u64;
            arrived.push(next.start..end);
            if end < next.end {
                self.left.push_front(end..next.end);
                if available < affordable {
                    // Time that was spent waiting for the sender cannot be made up.
                    self.credit = self.credit.min(CHUNK_BYTES as f64);
                }
                return (arrived, available >= affordable);
            }
        }
        (arrived, true)
    }

    fn size_of(&self, chunks: Range<u64>) -> f64 {
        let bytes = chunk_bytes(self.payload_size, chunks);
        (bytes.end - bytes.start) as f64
    }
}

/// A standard normal variable, by the Box–Muller transform.
fn gaussian(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}
