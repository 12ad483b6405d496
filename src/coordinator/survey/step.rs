//! One step of a survey: who loads whom, who pings whom, and for how long.
//!
//! Hosts are numbered from 0 within their survey. Rates count headers too, as they do on the wire.

use std::net::SocketAddr;

use fdist_proto::{
    LOADED_PINGS, LONGEST_STEP, PING_BYTES, ProbeLoad, ProbeResult, ProbeStep, QUIET_PINGS, Span,
    SurveyId,
};

use crate::model::{
    statistics::median,
    units::{Bytes, Rate},
};

/// The load warms up for as long as a port takes to send this much, which is more than a switch
/// holds for one link.
const WARM_UP: Bytes = Bytes(250_000);
const WARM_UP_RANGE: (Span, Span) = (Span::millis(50), Span::millis(400));
/// The shares of a landmark's port that pings may take, without load and beside it.
const QUIET_SHARE: f64 = 0.4;
const LOADED_SHARE: f64 = 0.11;
/// A load has got through if this share of it has.
pub const UNHINDERED: f64 = 0.85;
/// A step has had its load if most senders reached this share of their rates.
const LOADED: f64 = 0.7;
const SHORTEST_QUIET: Span = Span::millis(15);
const SHORTEST_PINGING: Span = Span::millis(30);

pub struct Step {
    pub flows: Vec<Flow>,
    /// For each host, the hosts to which it times round trips.
    pub targets: Vec<Vec<usize>>,
    pub timing: Timing,
}

/// The load from one host to another. No host sends two, and none receives two.
#[derive(Clone, Copy)]
pub struct Flow {
    pub from: usize,
    pub to: usize,
    pub rate: Rate,
}

/// The four parts of a step, as [`ProbeStep`] describes them.
#[derive(Clone, Copy)]
pub struct Timing {
    pub quiet: Span,
    pub warm_up: Span,
    pub pinging: Span,
    pub hold: Span,
}

/// A step that has run, with the result of each host that gave one.
pub struct Outcome {
    pub step: Step,
    pub results: Vec<Option<ProbeResult>>,
}

impl Step {
    /// A step of `hosts` hosts in which nobody pings.
    pub fn load_only(hosts: usize, flows: Vec<Flow>, timing: Timing) -> Self {
        Self { flows, targets: vec![Vec::new(); hosts], timing }
    }

    /// Whether the host has anything to send or to measure.
    pub fn involves(&self, host: usize) -> bool {
        !self.targets[host].is_empty()
            || self.flows.iter().any(|flow| flow.from == host || flow.to == host)
    }

    /// Each host's order, given where each listens for probes.
    pub fn orders(
        &self,
        survey: SurveyId,
        number: u32,
        addresses: &[SocketAddr],
    ) -> Vec<ProbeStep> {
        let Timing { quiet, warm_up, pinging, hold } = self.timing;
        let order = |targets: &Vec<usize>| ProbeStep {
            survey,
            number,
            load: None,
            targets: targets.iter().map(|target| addresses[*target]).collect(),
            callers: Vec::new(),
            quiet,
            warm_up,
            pinging,
            hold,
        };
        let mut orders: Vec<_> = self.targets.iter().map(order).collect();
        for Flow { from, to, rate } in self.flows.iter().copied() {
            orders[from].load = Some(ProbeLoad { to: addresses[to], rate: rate.0 as u64 });
            orders[to].callers.push(addresses[from]);
        }
        for (caller, targets) in self.targets.iter().enumerate() {
            for target in targets {
                orders[*target].callers.push(addresses[caller]);
            }
        }
        orders
    }
}

impl Timing {
    /// The shortest step that works on ports of this rate, if one host exchanges pings with up to
    /// `partners` others.
    pub fn new(port: Rate, partners: usize, hold: Span) -> Self {
        let longest = LONGEST_STEP / 4;
        let time_for = |pings: u8, share: f64| {
            let bytes = Bytes(partners as u64 * u64::from(pings) * PING_BYTES);
            Span::from(bytes / (port * share)).min(longest)
        };
        Self {
            quiet: time_for(QUIET_PINGS, QUIET_SHARE).max(SHORTEST_QUIET),
            warm_up: Span::from(WARM_UP / port).clamp(WARM_UP_RANGE.0, WARM_UP_RANGE.1),
            pinging: time_for(LOADED_PINGS, LOADED_SHARE).max(SHORTEST_PINGING),
            hold: hold.min(longest),
        }
    }

    pub fn length(&self) -> Span {
        self.quiet + self.warm_up + self.pinging + self.hold
    }
}

impl Outcome {
    /// What arrived of the flow. No receiver is believed if it claims more than was sent.
    pub fn received(&self, flow: &Flow) -> Option<Rate> {
        let result = self.results[flow.to].as_ref()?;
        Some(Rate(result.received_rate as f64).min(flow.rate))
    }

    /// What the path let through of the flow. If a busy sender fell short of its rate and nothing
    /// was lost, that was not due to the path.
    pub fn passed(&self, flow: &Flow) -> Option<Rate> {
        let (sent, received) = (self.sent(flow), self.received(flow)?);
        let was_short = sent.0 > 0.0 && sent < flow.rate * UNHINDERED;
        Some(if was_short && received >= sent * UNHINDERED { flow.rate } else { received })
    }

    /// Each flow whose receiver gave a result, with the rate that `measure` gives for it.
    pub fn deliveries(&self, measure: fn(&Self, &Flow) -> Option<Rate>) -> Vec<Flow> {
        let delivered = |flow: &Flow| Some(Flow { rate: measure(self, flow)?, ..*flow });
        self.step.flows.iter().filter_map(delivered).collect()
    }

    /// Whether most senders have kept to their rates.
    pub fn was_loaded(&self) -> bool {
        median(self.step.flows.iter().map(|flow| self.sent(flow) / flow.rate)) >= Some(LOADED)
    }

    fn sent(&self, flow: &Flow) -> Rate {
        let bytes = Bytes(self.results[flow.from].as_ref().map_or(0, |result| result.sent_bytes));
        Rate(bytes.bits() / (self.step.timing.length() - self.step.timing.quiet).as_secs_f64())
    }

    /// The load that all hosts sent together.
    pub fn bytes_sent(&self) -> Bytes {
        let seconds = self.step.timing.length().as_secs_f64();
        let sent = |flow: &Flow| {
            let most = (flow.rate.0 / 8.0 * seconds) as u64;
            Some(Bytes(self.results[flow.from].as_ref()?.sent_bytes.min(most)))
        };
        self.step.flows.iter().filter_map(sent).sum()
    }
}
