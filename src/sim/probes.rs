//! The probes of a survey, as a fluid: loads are rates, and a link that is offered too much has a
//! full queue at once.
//!
//! Probes and transfers do not meet, since a survey pauses its job.

use std::collections::BTreeMap;

use fdist_proto::{
    ANSWER_WAIT, LOADED_PINGS, LONGEST_STEP, MAX_CALLERS, MAX_TARGETS, Moment, PING_BYTES,
    ProbeResult, ProbeStep, QUIET_PINGS, RoundTrips, Span, SurveyId, SurveyOrder, SurveyReply,
};

use super::{
    agenda::{Event, LATENCY, MachineEvent, ProbeEvent, ProbePhase, ServerEvent},
    bandwidth::{Overload, Streams},
    ends::Ends,
    hosts::{self, PROBE_PORT},
    scenario::{Defect, Lie},
};
use crate::{
    coordinator::{self, PAYLOAD_SHARE},
    model::{
        fleet::{HostIndex, SERVER},
        units::{Bytes, Rate},
    },
};

/// A round trip is longer than its queues explain by a random time of up to this.
const JITTER: Span = Span(60);
/// A host gives a lost ping up after twice its longest round trip, and this.
const ANSWER_SLACK: Span = Span::millis(20);
/// A liar makes a host seem this many full queues farther away.
const FALSE_QUEUES: u64 = 4;

pub struct Probes {
    pub totals: ProbeTotals,
    members: BTreeMap<HostIndex, Member>,
    /// The network under the loads that run, until one of them starts or ends.
    loaded: Option<LoadedNetwork>,
    random: fastrand::Rng,
}

/// What all surveys so far have cost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ProbeTotals {
    /// The loads, the pings and their answers, headers included.
    pub bytes: Bytes,
    /// The time from joining a survey to leaving it, summed over the hosts.
    pub host_time: Span,
}

struct Member {
    survey: SurveyId,
    joined: Moment,
    step: Option<RunningStep>,
}

struct RunningStep {
    order: ProbeStep,
    started: Moment,
    result: ProbeResult,
}

struct LoadedNetwork {
    valid_until: Moment,
    overload: Overload,
    /// The load that reaches each host, counted as the payload that would take its place.
    received: BTreeMap<HostIndex, Rate>,
}

impl Probes {
    pub fn new(seed: u64) -> Self {
        let (totals, members) = Default::default();
        Self { totals, members, loaded: None, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn handle(&mut self, ends: &mut Ends, host: HostIndex, event: ProbeEvent) {
        let now = ends.agenda.now;
        let joined = self.members.get(&host).map(|member| member.survey);
        match event {
            ProbeEvent::Order(SurveyOrder::Join { survey, .. }) => {
                self.leave(now, host);
                self.members.insert(host, Member { survey, joined: now, step: None });
                reply(ends, host, SurveyReply::Joined { survey, port: Some(PROBE_PORT) });
            }
            ProbeEvent::Order(order) if Some(order.survey()) != joined => {}
            ProbeEvent::Order(SurveyOrder::Step(order)) => self.start(ends, host, order),
            ProbeEvent::Order(SurveyOrder::Leave(_)) | ProbeEvent::Crash => self.leave(now, host),
            ProbeEvent::Phase { started, number, phase } => {
                let is_meant =
                    |it: &RunningStep| (it.started, it.order.number) == (started, number);
                if self.step_of(host).is_some_and(is_meant) {
                    self.advance(ends, host, phase);
                }
            }
        }
    }

    fn leave(&mut self, now: Moment, host: HostIndex) {
        if let Some(member) = self.members.remove(&host) {
            self.totals.host_time = self.totals.host_time + (now - member.joined);
            self.loaded = None;
        }
    }

    fn start(&mut self, ends: &mut Ends, host: HostIndex, order: ProbeStep) {
        let Some(member) = self.members.get_mut(&host) else { return };
        assert!(
            order.targets.len() <= MAX_TARGETS
                && order.callers.len() <= MAX_CALLERS
                && length(&order) <= LONGEST_STEP,
            "host {host} is given a step beyond the protocol's limits"
        );
        let result = ProbeResult {
            survey: order.survey,
            number: order.number,
            sent_bytes: 0,
            received_rate: 0,
            round_trips: vec![RoundTrips::default(); order.targets.len()],
        };
        let step = RunningStep { order, started: ends.agenda.now, result };
        step.book(ends, host, step.order.quiet / 2, ProbePhase::Quiet);
        (member.step, self.loaded) = (Some(step), None);
    }

    /// Measures in the middle of the quiet part and of the loaded part, and reports after the end.
    fn advance(&mut self, ends: &mut Ends, host: HostIndex, phase: ProbePhase) {
        if phase != ProbePhase::Report {
            self.update_network(ends);
        }
        let taken = self.members.get_mut(&host).and_then(|member| member.step.take());
        let Some(mut step) = taken else { return };
        let ProbeStep { quiet, warm_up, pinging, .. } = step.order;
        match phase {
            ProbePhase::Quiet => {
                for (target, trips) in step.order.targets.iter().zip(&mut step.result.round_trips) {
                    trips.quiet = self.ping(ends, host, hosts::probe_host(*target), false).0;
                }
                let middle = (quiet + warm_up + pinging / 2).min(length(&step.order) - LATENCY * 2);
                step.book(ends, host, middle, ProbePhase::Loaded);
            }
            ProbePhase::Loaded => {
                self.measure_under_load(ends, host, &mut step);
                step.book(ends, host, step.report_time(), ProbePhase::Report);
            }
            ProbePhase::Report => return reply(ends, host, SurveyReply::Measured(step.result)),
        }
        self.members.entry(host).and_modify(|member| member.step = Some(step));
    }

    fn measure_under_load(&mut self, ends: &Ends, host: HostIndex, step: &mut RunningStep) {
        let seconds = (length(&step.order) - step.order.quiet).as_secs_f64();
        let sent = self.load(ends, host, &step.order).map_or(0.0, |(_, rate)| rate.0);
        let RunningStep { order, result, .. } = step;
        result.sent_bytes = (sent * seconds / 8.0) as u64;
        self.totals.bytes.0 += result.sent_bytes;
        for (target, trips) in order.targets.iter().zip(&mut result.round_trips) {
            (trips.loaded, trips.lost) = self.ping(ends, host, hosts::probe_host(*target), true);
        }
        let received = self.loaded.as_ref().and_then(|it| it.received.get(&host).copied());
        let claimed = match self.lie(ends, host) {
            None => received.unwrap_or_default(),
            Some(Lie::Near) => ends.scenario.fleet.hosts[host].download,
            Some(_) => Rate(0.0),
        };
        result.received_rate = (claimed.0 / PAYLOAD_SHARE).round() as u64;
    }

    /// The least round trip of the quiet or the loaded pings, and how many were lost.
    fn ping(
        &mut self,
        ends: &Ends,
        from: HostIndex,
        to: Option<HostIndex>,
        is_loaded: bool,
    ) -> (Option<Span>, u8) {
        let pings = if is_loaded { LOADED_PINGS } else { QUIET_PINGS };
        self.totals.bytes.0 += u64::from(pings) * PING_BYTES;
        let Some(to) = to.filter(|to| self.answers(ends, from, *to)) else { return (None, pings) };
        let (mut queues, mut passing) = (0, 1.0);
        if let Some(full) = self.loaded.as_ref().map(|it| &it.overload.full) {
            let hops = ends.path(from, to).chain(ends.path(to, from));
            for share in hops.filter_map(|(hop, _)| full.get(&hop)) {
                (queues, passing) = (queues + 1, passing * share);
            }
        }
        let queue = ends.scenario.queue;
        let is_answered = |_: &u8| !queue.drops_pings || self.random.f64() < passing;
        let mut answered = (0..pings).filter(is_answered).count() as u8;
        self.totals.bytes.0 += u64::from(answered) * PING_BYTES;
        // A responder lies about how long it held a ping. It cannot bring back one that was lost.
        for liar in [to, from].into_iter().filter(|_| is_loaded) {
            match self.lie(ends, liar) {
                Some(Lie::Near) if liar == from => (queues, answered) = (0, pings),
                Some(Lie::Near) => queues = 0,
                Some(_) => queues += FALSE_QUEUES,
                None => {}
            }
        }
        let jitter = (0..answered).map(|_| Span(self.random.u64(..=JITTER.0))).min();
        (jitter.map(|jitter| LATENCY * 2 + queue.delay * queues + jitter), pings - answered)
    }

    /// The lie that the host tells this time, which is never `Random`.
    fn lie(&mut self, ends: &Ends, host: HostIndex) -> Option<Lie> {
        match ends.defect(host)? {
            Defect::Lies(Lie::Random) => {
                Some(if self.random.bool() { Lie::Near } else { Lie::Far })
            }
            Defect::Lies(lie) => Some(lie),
            _ => None,
        }
    }

    fn answers(&self, ends: &Ends, from: HostIndex, to: HostIndex) -> bool {
        let survey = |host| self.members.get(&host).map(|member| member.survey);
        survey(to) == survey(from)
            && ends.is_reachable(from)
            && ends.is_reachable(to)
            && ends.defect(to) != Some(Defect::Firewalled)
    }

    /// The receiver and the rate of the step's load, if that receiver answers.
    fn load(&self, ends: &Ends, from: HostIndex, order: &ProbeStep) -> Option<(HostIndex, Rate)> {
        let load = order.load?;
        let to = hosts::probe_host(load.to).filter(|to| self.answers(ends, from, *to))?;
        Some((to, Rate(load.rate as f64)))
    }

    fn update_network(&mut self, ends: &Ends) {
        let now = ends.agenda.now;
        if self.loaded.as_ref().is_some_and(|loaded| now < loaded.valid_until) {
            return;
        }
        let (mut streams, mut receivers) = (Streams::default(), Vec::new());
        let mut valid_until = Moment(u64::MAX);
        for (&from, member) in &self.members {
            let Some(RunningStep { order, started, .. }) = &member.step else { continue };
            let (start, end) = (*started + order.quiet, *started + length(order));
            let changes = [start, end].into_iter().filter(|change| *change > now);
            valid_until = changes.fold(valid_until, Moment::min);
            if let Some((to, rate)) = self.load(ends, from, order)
                && (start..end).contains(&now)
            {
                streams.add(rate * PAYLOAD_SHARE, ends.path(from, to));
                receivers.push(to);
            }
        }
        let (overload, mut received) = (streams.overload(), BTreeMap::new());
        for (to, rate) in receivers.into_iter().zip(&overload.arriving) {
            *received.entry(to).or_default() += *rate;
        }
        self.loaded = Some(LoadedNetwork { valid_until, overload, received });
    }

    fn step_of(&self, host: HostIndex) -> Option<&RunningStep> {
        self.members.get(&host)?.step.as_ref()
    }
}

impl RunningStep {
    /// Books a phase for this long after the step's start.
    fn book(&self, ends: &mut Ends, host: HostIndex, after: Span, phase: ProbePhase) {
        let event = ProbeEvent::Phase { started: self.started, number: self.order.number, phase };
        ends.agenda.at(self.started + after, Event::Probe(host, event));
    }

    /// How long after its start the step is over, and its last ping is answered or given up.
    fn report_time(&self) -> Span {
        let trips = &self.result.round_trips;
        let longest = trips.iter().filter_map(|trips| trips.loaded.or(trips.quiet)).max();
        let wait = match longest {
            _ if trips.iter().all(|it| it.lost == 0) => longest.unwrap_or_default(),
            Some(longest) => longest * 2 + ANSWER_SLACK,
            None => ANSWER_WAIT,
        };
        length(&self.order) + (wait.min(ANSWER_WAIT) - self.order.hold)
    }
}

fn length(step: &ProbeStep) -> Span {
    step.quiet + step.warm_up + step.pinging + step.hold
}

fn reply(ends: &mut Ends, host: HostIndex, reply: SurveyReply) {
    ends.agenda.push(match host {
        SERVER => Event::Server(ServerEvent::Input(coordinator::Event::Probed(reply))),
        _ => Event::Machine(host, MachineEvent::Probed(reply)),
    });
}
