//! Virtual time: one queue of things to happen, taken in order.

use std::collections::BTreeMap;

use fdist_proto::{
    Encoding, FromPeer, Hash, JobId, Moment, Payload, PeerId, Release, ReleaseKind, Span, Window,
};

use super::{Outcome, Scenario, flows::Flows, machine::Machine, server::Server};
use crate::{
    coordinator::{AdminError, LinkId},
    model::{
        fleet::HostIndex,
        job::{JobSpec, JobState},
    },
    peer,
};

pub const JOB: JobId = JobId(1);
/// One way, through a switch or two.
pub const LATENCY: Span = Span(100);
/// An arbitrary evening.
const EVENING: Moment = Moment(1_800_000_000_000_000);
/// The job is pushed this long after the daemons start, and for this much later.
const SETTLE: Span = Span::seconds(1);
const NOTICE: Span = Span::seconds(600);
/// After the job, or after healing, this long passes before anyone looks.
const AFTERMATH: Span = Span::seconds(300);
const HEALINGS: usize = 3;

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub now: Moment,
    pub random: fastrand::Rng,
    pub server: Server,
    /// The one at the server's index is never started.
    pub machines: Vec<Machine>,
    pub flows: Flows,
    pub links_opened: u64,
    /// From when awake time is counted.
    pub job_start: Moment,
    queue: BTreeMap<(Moment, u64), Happening>,
    scheduled: u64,
}

pub enum Happening {
    ServerTick,
    ServerHears {
        link: LinkId,
        host: HostIndex,
        message: Box<FromPeer>,
    },
    ServerNoticesClose {
        link: LinkId,
        host: HostIndex,
    },
    ServerStores,
    ServerStops,
    ServerStarts,
    PeerTick(HostIndex),
    /// For the run of its daemon with this number.
    PeerEvent {
        host: HostIndex,
        run: u64,
        event: Box<peer::Event>,
    },
    PeerHears {
        link: LinkId,
        host: HostIndex,
        message: Box<fdist_proto::CoordinatorMessage>,
    },
    PeerNoticesClose {
        link: LinkId,
        host: HostIndex,
    },
    /// A handshake ends: the peer's own dial with this number, or else the coordinator's.
    Connects {
        host: HostIndex,
        dial: Option<u64>,
    },
    /// Ends the sleep with this number.
    Wakes {
        host: HostIndex,
        sleep: u64,
    },
    Boots(HostIndex),
    Reconnected(HostIndex),
    FlowStarts(u64),
    FlowTimesOut(u64),
    FlowsStep,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut random = fastrand::Rng::with_seed(scenario.seed);
        let machines = scenario.fleet.hosts.iter().map(|_| Machine::new(&mut random)).collect();
        let mut world = Self {
            scenario,
            now: EVENING,
            random,
            server: Server::new(scenario),
            machines,
            flows: Flows::new(scenario),
            links_opened: 0,
            job_start: EVENING + SETTLE + NOTICE,
            queue: BTreeMap::new(),
            scheduled: 0,
        };
        world.start_server();
        world.peers().for_each(|host| world.boot(host));
        world.run_for(SETTLE);
        world
    }

    /// Pushes for later, so that every peer has been asleep, as at night.
    pub fn submit(&mut self) -> Result<(), AdminError> {
        let scenario = self.scenario;
        let spec = JobSpec {
            release: self.release(),
            targets: Vec::new(),
            scheme: scenario.scheme,
            blocks: scenario.blocks,
            nights: vec![Window { start: self.job_start, end: Moment(u64::MAX) }],
            pilot: None,
        };
        self.submit_to_server(spec)?;
        for (after, outage) in &scenario.coordinator_outages {
            self.at(self.job_start + *after, Happening::ServerStops);
            self.at(self.job_start + *after + *outage, Happening::ServerStarts);
        }
        self.run_for(NOTICE / 2);
        self.peers().for_each(|host| self.afflict(host, 0.0));
        Ok(())
    }

    /// Until the job has ended, and a while longer.
    pub fn run_to_end(&mut self) {
        loop {
            while !self.server.state().has_ended() && self.step() {}
            self.run_for(AFTERMATH);
            if self.server.state().has_ended() || self.queue.is_empty() {
                return;
            }
        }
    }

    /// Morning comes, more than once if a fault is still to strike.
    pub fn heal(&mut self) {
        for _ in 0..HEALINGS {
            if self.server.state() == JobState::Done {
                return;
            }
            self.peers().for_each(|host| self.recover(host));
            self.run_for(AFTERMATH);
            self.run_to_end();
        }
    }

    pub fn finish(self) -> Outcome {
        let peers = self.peers().map(|host| self.truth(host)).collect();
        Outcome { ledger: self.server.into_ledger(), peers }
    }

    pub fn peers(&self) -> std::ops::Range<HostIndex> {
        1..self.machines.len()
    }

    pub fn release(&self) -> Release {
        let name = "simulated".parse().expect("a valid name");
        let Payload { root, size, .. } = self.payload();
        Release { name, kind: ReleaseKind::File { mode: 0o644 }, hash: root, size, signature: None }
    }

    pub fn payload(&self) -> Payload {
        Payload { root: Hash([0; 32]), size: self.scenario.size.0, encoding: Encoding::Plain }
    }

    pub fn at(&mut self, moment: Moment, happening: Happening) {
        self.scheduled += 1;
        self.queue.insert((moment.max(self.now), self.scheduled), happening);
    }

    pub fn after(&mut self, delay: Span, happening: Happening) {
        self.at(self.now + delay, happening);
    }

    fn run_for(&mut self, span: Span) {
        let end = self.now + span;
        while self.queue.first_key_value().is_some_and(|((at, _), _)| *at <= end) {
            self.step();
        }
        self.now = end;
    }

    fn step(&mut self) -> bool {
        let Some(((at, _), happening)) = self.queue.pop_first() else { return false };
        self.now = at;
        match happening {
            Happening::ServerTick => self.server_tick(),
            Happening::ServerHears { link, host, message } => {
                self.server_hears(link, host, *message)
            }
            Happening::ServerNoticesClose { link, host } => self.server_notices_close(link, host),
            Happening::ServerStores => self.store(),
            Happening::ServerStops => self.stop_server(),
            Happening::ServerStarts => self.start_server(),
            Happening::PeerTick(host) => self.peer_tick(host),
            Happening::PeerEvent { host, run, event } => self.peer_event(host, run, *event),
            Happening::PeerHears { link, host, message } => self.peer_hears(link, host, *message),
            Happening::PeerNoticesClose { link, host } => self.peer_notices_close(link, host),
            Happening::Connects { host, dial } => self.connect(host, dial),
            Happening::Wakes { host, sleep } => self.wake(host, sleep),
            Happening::Boots(host) => self.boot(host),
            Happening::Reconnected(host) => self.plug_in(host),
            Happening::FlowStarts(flow) => self.start_flow(flow),
            Happening::FlowTimesOut(flow) => self.time_out(flow),
            Happening::FlowsStep => self.step_flows(),
        }
        true
    }
}

/// A host's index is written into its identity, so that each leads to the other.
pub fn peer_id(host: HostIndex) -> PeerId {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&(host as u64).to_be_bytes());
    PeerId(Hash(bytes))
}

pub fn host_of(PeerId(Hash(bytes)): PeerId) -> HostIndex {
    bytes[..8].iter().fold(0, |index, byte| index << 8 | usize::from(*byte))
}
