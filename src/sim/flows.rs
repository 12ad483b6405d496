//! All simulated transfers, from the dial to the moment at which both ends learn how they ended.

use std::collections::BTreeMap;

use fdist_proto::{ChunkSet, JobId, Moment, Party, Request, Span, TroubleKind, chunk_count};

use super::{
    agenda::{Agenda, Event, FlowEvent, HANDSHAKE, LATENCY, ServerEvent, Timer},
    bandwidth::Streams,
    ends::Ends,
    flow::{Flow, FlowState},
    hosts::{host_of, peer_id},
    scenario::{Defect, Scenario},
};
use crate::{
    coordinator,
    model::{
        fleet::{HostIndex, SERVER},
        units::Rate,
    },
    peer::{self, FetchFailure, JobEvent, TransferId, UploadAction},
};

/// Flows move in steps. The fastest download takes this many, unless a step would leave its limits.
const STEPS_PER_DOWNLOAD: f64 = 400.0;
const SHORTEST_STEP: Span = Span::millis(1);
const LONGEST_STEP: Span = Span::millis(100);
const FIRST_RESEND: Span = Span::millis(30);

pub struct Flows<'a> {
    scenario: &'a Scenario,
    all: BTreeMap<TransferId, Flow>,
    opened: u64,
    step: Span,
    timer: Timer,
    shares_outdated: bool,
}

impl<'a> Flows<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let fastest = scenario.fleet.hosts.iter().map(|host| host.upload.0).fold(0.0, f64::max);
        let step = Span::from_secs_f64(scenario.size.bits() / fastest / STEPS_PER_DOWNLOAD);
        Self {
            scenario,
            all: BTreeMap::new(),
            opened: 0,
            step: step.clamp(SHORTEST_STEP, LONGEST_STEP),
            timer: Timer::default(),
            shares_outdated: false,
        }
    }

    pub fn handle(&mut self, ends: &mut Ends, event: FlowEvent) {
        match event {
            FlowEvent::Fetch { to, fetch, from, request } => {
                self.dial(ends, to, fetch, from, request)
            }
            FlowEvent::AbortFetch { to, fetch } => self.abort_fetch(ends, to, fetch),
            FlowEvent::Upload(sender, action) => self.upload(ends, sender, action),
            FlowEvent::Break { host, crashed } => self.break_all_of(ends.agenda, host, crashed),
            FlowEvent::Reshare => self.shares_outdated = true,
            FlowEvent::Connect(id) => self.connect(ends, id),
            FlowEvent::TimeOut(id) => {
                let sends_nothing = |flow: &Flow| {
                    flow.accepted && ends.defect(flow.from) == Some(Defect::SendsNothing)
                };
                let silent = self.all.get(&id).is_some_and(sends_nothing);
                self.fail(
                    ends,
                    id,
                    if silent { TroubleKind::Silent } else { TroubleKind::Unreachable },
                );
            }
            FlowEvent::Step if self.timer.fire(ends.agenda.now) => self.step(ends),
            FlowEvent::Step => {}
        }
    }

    fn dial(&mut self, ends: &mut Ends, to: HostIndex, fetch: u64, from: Party, request: Request) {
        self.opened += 1;
        let (id, from) = (TransferId(self.opened), from.peer().map_or(SERVER, host_of));
        let size = ends.machine(to).disk.spools.get(&request.job).map_or(0, |it| it.payload.size);
        self.all.insert(id, Flow::new(ends.agenda.now, from, to, fetch, request, size));
        ends.agenda.after(HANDSHAKE, Event::Flow(FlowEvent::Connect(id)));
    }

    fn connect(&mut self, ends: &mut Ends, transfer: TransferId) {
        let Some(flow) = self.all.get(&transfer).filter(|it| it.state != FlowState::Broken) else {
            return;
        };
        let (now, from, request) = (ends.agenda.now, peer_id(flow.to), flow.request.clone());
        let firewalled = ends.defect(flow.from) == Some(Defect::Firewalled);
        if firewalled || !ends.is_reachable(flow.from) || !ends.is_reachable(flow.to) {
            // The handshake is sent again, and the wait doubles each time.
            let again = now + (now - flow.dialled).max(FIRST_RESEND);
            let give_up = flow.dialled + self.scenario.patience;
            let next = if again < give_up { FlowEvent::Connect } else { FlowEvent::TimeOut };
            ends.agenda.at(again.min(give_up), Event::Flow(next(transfer)));
        } else if flow.from == SERVER {
            let asked = coordinator::Event::Asked { transfer, from, request };
            ends.agenda.push(Event::Server(ServerEvent::Input(asked)));
        } else {
            let asked = peer::Event::Asked { transfer, from, request };
            ends.machines[flow.from - 1].tell(ends.agenda, asked);
        }
    }

    fn upload(&mut self, ends: &mut Ends, sender: HostIndex, action: UploadAction) {
        match action {
            UploadAction::Refuse(id) => self.fail(ends, id, TroubleKind::Refused),
            UploadAction::Abort(id) => self.fail(ends, id, TroubleKind::Unreachable),
            UploadAction::Accept { transfer, job, .. } => match self.all.get_mut(&transfer) {
                Some(flow) => flow.accepted = true,
                None => ends.served(sender, job, transfer, 0, false),
            },
            UploadAction::Grant(id) => {
                if let Some(flow) =
                    self.all.get_mut(&id).filter(|it| it.state == FlowState::Waiting)
                {
                    flow.state = FlowState::Moving(ends.agenda.now);
                    self.shares_outdated = true;
                    self.step_at(ends.agenda, ends.agenda.now);
                }
            }
        }
    }

    fn abort_fetch(&mut self, ends: &mut Ends, to: HostIndex, fetch: u64) {
        let mut flows = self.all.iter_mut();
        let Some((&id, flow)) = flows.find(|(_, it)| it.to == to && it.fetch == Some(fetch)) else {
            return;
        };
        if flow.accepted && flow.state != FlowState::Broken {
            return self.end(ends, id, Err(FetchFailure::Aborted));
        }
        // The sender cannot be told, so only the receiver's side ends now.
        ends.fetched(flow, Err(FetchFailure::Aborted));
        self.break_flow(ends.agenda, id);
    }

    fn break_all_of(&mut self, agenda: &mut Agenda, host: HostIndex, crashed: bool) {
        let mut broken = Vec::new();
        for (id, flow) in self.all.iter_mut().filter(|(_, it)| it.from == host || it.to == host) {
            match (crashed, flow.from == host) {
                (true, true) => flow.accepted = false,
                (true, false) => flow.fetch = None,
                (false, _) => {}
            }
            broken.push(*id);
        }
        for id in broken {
            self.break_flow(agenda, id);
        }
    }

    fn step(&mut self, ends: &mut Ends) {
        let moving = self.all.iter().filter(|(_, flow)| flow.is_moving());
        let mut supplied: Vec<TransferId> = moving.map(|(id, _)| *id).collect();
        supplied.retain(|id| self.advance(ends, *id));
        if std::mem::take(&mut self.shares_outdated) {
            self.share_links(ends);
        }
        // The next step comes no later than the first flow can complete, so that its end is exact.
        if self.all.values().any(Flow::is_moving) {
            let flows = supplied.iter().filter_map(|id| self.all.get(id));
            let next = flows.filter_map(Flow::time_left).fold(self.step, Span::min);
            self.step_at(ends.agenda, ends.agenda.now + next);
        }
    }

    fn step_at(&mut self, agenda: &mut Agenda, moment: Moment) {
        self.timer.set(agenda, Some(moment), Event::Flow(FlowEvent::Step));
    }

    /// Brings a flow up to now. Says whether it goes on, and its sender had enough chunks for it.
    fn advance(&mut self, ends: &mut Ends, id: TransferId) -> bool {
        let Some(flow) = self.all.get_mut(&id) else { return false };
        match ends.defect(flow.from) {
            Some(Defect::SendsWrongBytes) => self.fail(ends, id, TroubleKind::Corrupt),
            Some(Defect::SendsNothing) => self.break_flow(ends.agenda, id),
            _ if flow.from == SERVER && !ends.server_is_up => {
                flow.state = FlowState::Moving(ends.agenda.now);
            }
            _ => {
                let supplied = ends.carry(flow);
                flow.vary(ends.agenda.now, self.scenario.noise, &mut ends.agenda.random);
                if !flow.is_complete() {
                    return supplied;
                }
                self.end(ends, id, Ok(()));
            }
        }
        false
    }

    fn share_links(&mut self, ends: &Ends) {
        let flows: Vec<&mut Flow> = self.all.values_mut().filter(|it| it.is_moving()).collect();
        let mut first_jobs = BTreeMap::new();
        for Flow { from, to, request, .. } in flows.iter().map(|flow| &**flow) {
            let first = first_jobs.entry((*from, *to)).or_insert(request.job);
            *first = request.job.min(*first);
        }
        let mut streams = Streams::default();
        for flow in &flows {
            // A payload that follows another, and has yet to reach its sender, takes nothing of a link.
            let follows = flow.request.job > first_jobs[&(flow.from, flow.to)];
            let cap = match flow.request.max_rate {
                _ if follows && ends.has_nothing_for(flow) => 0.0,
                cap => cap.map_or(f64::INFINITY, |cap| cap as f64),
            };
            streams.add(Rate(cap), ends.path(flow.from, flow.to));
        }
        for (flow, rate) in flows.into_iter().zip(streams.share_fairly()) {
            flow.share = rate.0 / 8.0;
        }
    }

    fn break_flow(&mut self, agenda: &mut Agenda, id: TransferId) {
        if let Some(flow) = self.all.get_mut(&id).filter(|it| it.state != FlowState::Broken) {
            flow.state = FlowState::Broken;
            self.shares_outdated = true;
            agenda.after(self.scenario.patience, Event::Flow(FlowEvent::TimeOut(id)));
        }
    }

    fn fail(&mut self, ends: &mut Ends, id: TransferId, kind: TroubleKind) {
        self.end(ends, id, Err(FetchFailure::Trouble(kind)));
    }

    fn end(&mut self, ends: &mut Ends, id: TransferId, result: Result<(), FetchFailure>) {
        let Some(mut flow) = self.all.remove(&id) else { return };
        self.shares_outdated = true;
        let complete = result.is_ok();
        ends.fetched(&mut flow, result);
        if flow.accepted {
            ends.served(flow.from, flow.request.job, id, flow.bytes, complete);
        }
    }
}

impl Ends<'_, '_> {
    /// Moves the chunks whose time has come from the sender's spool to the receiver's. Says whether
    /// the sender had them all.
    fn carry(&mut self, flow: &mut Flow) -> bool {
        let (job, root, nothing) = (flow.request.job, flow.request.root, ChunkSet::default());
        let source = (flow.from != SERVER).then(|| {
            let spool = self.machine(flow.from).disk.spools.get(&job);
            spool.filter(|spool| spool.payload.root == root).map_or(&nothing, |spool| &spool.held)
        });
        let (arrived, supplied) = flow.advance(self.agenda.now, source);
        let receiver = &mut self.machines[flow.to - 1];
        if let Some(spool) = receiver.disk.spools.get_mut(&job).filter(|it| it.payload.root == root)
        {
            for chunks in arrived {
                spool.held.insert(chunks);
            }
            let share = spool.held.count() as f64 / chunk_count(spool.payload.size) as f64;
            receiver.downloaded(self.agenda, share);
        }
        supplied
    }

    fn has_nothing_for(&self, flow: &Flow) -> bool {
        let spool = || self.machine(flow.from).disk.spools.get(&flow.request.job);
        flow.from != SERVER && spool().is_none_or(|spool| spool.held.count() == 0)
    }

    fn fetched(&mut self, flow: &mut Flow, result: Result<(), FetchFailure>) {
        if let Some(fetch) = flow.fetch.take() {
            let event = JobEvent::Fetched { fetch, bytes: flow.bytes, result };
            self.machines[flow.to - 1].transfer_ended(
                self.agenda,
                Span::ZERO,
                flow.request.job,
                event,
            );
        }
    }

    fn served(
        &mut self,
        sender: HostIndex,
        job: JobId,
        transfer: TransferId,
        bytes: u64,
        complete: bool,
    ) {
        if sender == SERVER {
            let served = coordinator::Event::Served { job, transfer, bytes, complete };
            self.agenda.push(Event::Server(ServerEvent::Input(served)));
        } else {
            let served = JobEvent::Served { transfer, bytes, complete };
            self.machines[sender - 1].transfer_ended(self.agenda, LATENCY, job, served);
        }
    }
}
