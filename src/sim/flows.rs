//! Transfers as flows: each takes its fair share of the links that it crosses, and brings only
//! chunks that its sender holds.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use fdist_proto::{
    CHUNK_BYTES, Moment, Party, Request, Span, TroubleKind, chunk_bytes, chunk_count,
};

use super::{
    Scenario, Trouble,
    world::{Happening, JOB, LATENCY, World, host_of, peer_id},
};
use crate::{
    coordinator,
    model::fleet::{HostIndex, SERVER},
    peer::{self, FetchFailure, JobEvent, TransferId, UploadAction},
};

/// A flow moves in steps of this share of the fastest download, within these limits.
const STEPS_PER_DOWNLOAD: f64 = 400.0;
const STEP_LIMITS: (Span, Span) = (Span::millis(1), Span::millis(100));
const FIRST_RESEND: Span = Span::millis(30);
const NOISE_PERIOD: Span = Span::seconds(1);

pub struct Flows {
    /// A flow's number is also its transfer's at the sender.
    all: BTreeMap<u64, Flow>,
    opened: u64,
    step: Span,
    next_step: Option<Moment>,
    shares_stale: bool,
}

struct Flow {
    from: HostIndex,
    to: HostIndex,
    /// Its number at the receiver, until that has been told of its end.
    fetch: Option<u64>,
    /// Whether the sender has yet to be told of its end.
    accepted: bool,
    request: Request,
    left: VecDeque<Range<u64>>,
    /// When it last moved; `None` until it is granted, and once it is broken.
    moved: Option<Moment>,
    dialled: Moment,
    broken: bool,
    bytes: u64,
    /// Bytes per second.
    share: f64,
    noise: (f64, Moment),
    /// Bytes that have had their time, and are not yet a whole chunk.
    credit: f64,
}

/// A link that flows share, in one direction.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Pipe {
    IntoHost(HostIndex),
    IntoZone(u32, u32),
    OutOfZone(u32, u32),
    OutOfHost(HostIndex),
}

impl Flows {
    pub fn new(scenario: &Scenario) -> Self {
        let fastest = scenario.fleet.hosts.iter().map(|host| host.upload.0).fold(0.0, f64::max);
        let step = Span::from_secs_f64(8.0 * scenario.size.0 as f64 / fastest / STEPS_PER_DOWNLOAD);
        let step = step.clamp(STEP_LIMITS.0, STEP_LIMITS.1);
        Self { all: BTreeMap::new(), opened: 0, step, next_step: None, shares_stale: false }
    }

    pub fn reshare(&mut self) {
        self.shares_stale = true;
    }
}

impl World<'_> {
    pub fn fetch(&mut self, to: HostIndex, fetch: u64, from: Party, request: Request) {
        self.flows.opened += 1;
        let flow = Flow {
            from: from.peer().map_or(SERVER, host_of),
            to,
            fetch: Some(fetch),
            accepted: false,
            left: request.chunks.iter().cloned().collect(),
            request,
            moved: None,
            dialled: self.now,
            broken: false,
            bytes: 0,
            share: 0.0,
            noise: (1.0, Moment(0)),
            credit: 0.0,
        };
        self.flows.all.insert(self.flows.opened, flow);
        self.after(LATENCY * 3, Happening::FlowStarts(self.flows.opened));
    }

    pub fn start_flow(&mut self, id: u64) {
        let Some(flow) = self.flows.all.get(&id).filter(|flow| !flow.broken) else { return };
        let (sender, transfer, from, request) =
            (flow.from, TransferId(id), peer_id(flow.to), flow.request.clone());
        let open = |host: HostIndex| {
            if host == SERVER { self.server.is_up() } else { self.machines[host].is_reachable() }
        };
        if !open(sender) || !open(flow.to) || self.machines[sender].trouble == Some(Trouble::Walled)
        {
            // A handshake is sent again after twice the wait each time.
            let (again, give_up) = (
                self.now + (self.now - flow.dialled).max(FIRST_RESEND),
                flow.dialled + self.scenario.patience,
            );
            self.at(
                again.min(give_up),
                if again < give_up {
                    Happening::FlowStarts(id)
                } else {
                    Happening::FlowTimesOut(id)
                },
            );
        } else if sender == SERVER {
            self.tell_server(coordinator::Event::Asked { transfer, from, request });
        } else {
            self.tell_peer(sender, peer::Event::Asked { transfer, from, request });
        }
    }

    pub fn upload(&mut self, sender: HostIndex, action: UploadAction) {
        match action {
            UploadAction::Refuse(TransferId(id)) => {
                self.end_flow(id, Err(FetchFailure::Trouble(TroubleKind::Refused)))
            }
            UploadAction::Abort(TransferId(id)) => {
                self.end_flow(id, Err(FetchFailure::Trouble(TroubleKind::Unreachable)))
            }
            UploadAction::Accept { transfer, .. } => match self.flows.all.get_mut(&transfer.0) {
                Some(flow) => flow.accepted = true,
                None => self.tell_sender(sender, transfer, 0, false),
            },
            UploadAction::Grant(TransferId(id)) => {
                if let Some(flow) = self.flows.all.get_mut(&id).filter(|flow| !flow.broken) {
                    flow.moved = Some(self.now);
                    self.flows.reshare();
                    self.step_at(self.now);
                }
            }
        }
    }

    pub fn abort_fetch(&mut self, host: HostIndex, fetch: u64) {
        let found = self
            .flows
            .all
            .iter_mut()
            .find(|(_, flow)| flow.to == host && flow.fetch == Some(fetch));
        let Some((&id, flow)) = found else { return };
        if flow.accepted && !flow.broken {
            return self.end_flow(id, Err(FetchFailure::Aborted));
        }
        let (bytes, result) = (flow.bytes, Err(FetchFailure::Aborted));
        flow.fetch = None;
        self.tell_job_after(Span::ZERO, host, JobEvent::Fetched { fetch, bytes, result });
        self.break_flow(id);
    }

    /// Stops the host's flows. Their other ends wait in vain; a host that is `gone` hears nothing.
    pub fn sever_flows(&mut self, host: HostIndex, gone: bool) {
        let mut severed = Vec::new();
        for (id, flow) in
            self.flows.all.iter_mut().filter(|(_, flow)| flow.from == host || flow.to == host)
        {
            flow.accepted &= !(gone && flow.from == host);
            flow.fetch.take_if(|_| gone && flow.to == host);
            severed.push(*id);
        }
        severed.into_iter().for_each(|id| self.break_flow(id));
    }

    pub fn time_out(&mut self, id: u64) {
        let Some(flow) = self.flows.all.get(&id) else { return };
        let mute = flow.accepted && self.machines[flow.from].trouble == Some(Trouble::Mute);
        self.end_flow(
            id,
            Err(FetchFailure::Trouble(if mute {
                TroubleKind::Silent
            } else {
                TroubleKind::Unreachable
            })),
        );
    }

    pub fn step_flows(&mut self) {
        if self.flows.next_step.take_if(|at| *at <= self.now).is_none() {
            return;
        }
        let moving = self.flows.all.iter().filter(|(_, flow)| flow.moved.is_some());
        let mut starved = Vec::new();
        for id in moving.map(|(id, _)| *id).collect::<Vec<_>>() {
            starved.extend((!self.advance_flow(id)).then_some(id));
        }
        if std::mem::take(&mut self.flows.shares_stale) {
            self.share_links();
        }
        // The next step comes no later than the first flow can end, so that ends are exact.
        let size = self.scenario.size.0;
        let until_done =
            |(id, flow): (&u64, &Flow)| match flow.left.front().filter(|_| flow.left.len() == 1) {
                Some(last) if starved.binary_search(id).is_err() => {
                    let bytes = chunk_bytes(size, last.clone());
                    Span::from_secs_f64(
                        ((bytes.end - bytes.start) as f64 - flow.credit)
                            / (flow.share * flow.noise.0),
                    ) + Span(1)
                }
                _ => self.flows.step,
            };
        if let Some(soonest) =
            self.flows.all.iter().filter(|(_, flow)| flow.moved.is_some()).map(until_done).min()
        {
            self.step_at(self.now + soonest.min(self.flows.step));
        }
    }

    fn step_at(&mut self, at: Moment) {
        if self.flows.next_step.is_none_or(|next| at < next) {
            self.flows.next_step = Some(at);
            self.at(at, Happening::FlowsStep);
        }
    }

    /// Brings a flow up to now, and says whether its sender had enough for it.
    fn advance_flow(&mut self, id: u64) -> bool {
        let size = self.scenario.size.0;
        let Some(flow) = self.flows.all.get_mut(&id) else { return true };
        let Some(since) = flow.moved.as_mut().map(|moved| std::mem::replace(moved, self.now))
        else {
            return true;
        };
        match self.machines[flow.from].trouble {
            Some(Trouble::Lies) => {
                self.end_flow(id, Err(FetchFailure::Trouble(TroubleKind::Corrupt)))
            }
            Some(Trouble::Mute) => self.break_flow(id),
            _ => {
                flow.credit += flow.share * flow.noise.0 * (self.now - since).as_secs_f64();
                if self.scenario.noise > 0.0 && self.now >= flow.noise.1 {
                    flow.noise = (
                        (1.0 + self.scenario.noise * gaussian(&mut self.random)).max(0.05),
                        self.now + NOISE_PERIOD,
                    );
                }
                let mut supplied = true;
                while let Some(next) = flow.left.front_mut() {
                    let bytes = |chunks: Range<u64>| chunk_bytes(size, chunks).size_hint().0 as f64;
                    let affordable = if bytes(next.clone()) <= flow.credit {
                        next.end - next.start
                    } else {
                        flow.credit as u64 / CHUNK_BYTES
                    };
                    let held = if flow.from == SERVER {
                        u64::MAX
                    } else {
                        self.machines[flow.from].held.held_from(next.start)
                    };
                    let chunks = next.start..next.start + affordable.min(held);
                    (flow.credit, flow.bytes) = (
                        flow.credit - bytes(chunks.clone()),
                        flow.bytes + bytes(chunks.clone()) as u64,
                    );
                    next.start = chunks.end;
                    self.machines[flow.to].held.insert(chunks);
                    if !next.is_empty() {
                        supplied = held >= affordable;
                        break;
                    }
                    flow.left.pop_front();
                }
                // Time spent waiting for the sender cannot be made up.
                flow.credit =
                    if supplied { flow.credit } else { flow.credit.min(CHUNK_BYTES as f64) };
                let (to, done) = (flow.to, flow.left.is_empty());
                if done {
                    self.end_flow(id, Ok(()));
                }
                self.afflict(to, self.machines[to].held.count() as f64 / chunk_count(size) as f64);
                return supplied;
            }
        }
        true
    }

    /// Each link in turn fills its flows evenly, as far as the links before it have let them.
    fn share_links(&mut self) {
        let hosts = &self.scenario.fleet.hosts;
        let mut pipes = BTreeMap::<Pipe, Vec<usize>>::new();
        let mut flows: Vec<&mut Flow> =
            self.flows.all.values_mut().filter(|flow| flow.moved.is_some()).collect();
        for (index, flow) in flows.iter_mut().enumerate() {
            flow.share = flow.request.max_rate.map_or(f64::INFINITY, |cap| cap as f64 / 8.0);
            let (from, to) = (&hosts[flow.from], &hosts[flow.to]);
            let crosses =
                self.scenario.uplink.is_some() && (from.site, from.zone) != (to.site, to.zone);
            let uplinks = [Pipe::OutOfZone(from.site, from.zone), Pipe::IntoZone(to.site, to.zone)];
            for pipe in [Pipe::IntoHost(flow.to), Pipe::OutOfHost(flow.from)]
                .into_iter()
                .chain(uplinks.into_iter().filter(|_| crosses))
            {
                pipes.entry(pipe).or_default().push(index);
            }
        }
        let real = |host: HostIndex| match self.machines[host].trouble {
            Some(Trouble::Slow(share)) => share,
            _ => 1.0,
        };
        for (pipe, mut users) in pipes {
            let bits = match pipe {
                Pipe::IntoHost(host) => hosts[host].download.0 * real(host),
                Pipe::OutOfHost(host) => hosts[host].upload.0 * real(host),
                Pipe::IntoZone(..) | Pipe::OutOfZone(..) => {
                    self.scenario.uplink.map_or(f64::INFINITY, |rate| rate.0)
                }
            };
            users.sort_by(|a, b| flows[*a].share.total_cmp(&flows[*b].share));
            let mut room = bits / 8.0;
            for (served, user) in users.iter().enumerate() {
                flows[*user].share = flows[*user].share.min(room / (users.len() - served) as f64);
                room -= flows[*user].share;
            }
        }
    }

    fn break_flow(&mut self, id: u64) {
        if let Some(flow) = self.flows.all.get_mut(&id).filter(|flow| !flow.broken) {
            (flow.moved, flow.broken) = (None, true);
            self.flows.reshare();
            self.after(self.scenario.patience, Happening::FlowTimesOut(id));
        }
    }

    fn end_flow(&mut self, id: u64, result: Result<(), FetchFailure>) {
        let Some(Flow { from, to, fetch, accepted, bytes, .. }) = self.flows.all.remove(&id) else {
            return;
        };
        self.flows.reshare();
        let (transfer, complete) = (TransferId(id), result.is_ok());
        if let Some(fetch) = fetch {
            self.tell_job_after(Span::ZERO, to, JobEvent::Fetched { fetch, bytes, result });
        }
        if accepted {
            self.tell_sender(from, transfer, bytes, complete);
        }
    }

    fn tell_sender(&mut self, sender: HostIndex, transfer: TransferId, bytes: u64, complete: bool) {
        match sender {
            SERVER => {
                self.tell_server(coordinator::Event::Served { job: JOB, transfer, bytes, complete })
            }
            _ => {
                self.tell_job_after(LATENCY, sender, JobEvent::Served { transfer, bytes, complete })
            }
        }
    }
}

/// Box and Muller's transform.
fn gaussian(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}
