//! The simulated coordinator: its state machine, its database, and its ends of the control streams.

use std::{collections::BTreeMap, sync::Arc};

use fdist_proto::{Features, FromPeer, Hash, JobId, Moment, PeerMessage, SleepMode, Span};

use super::{
    agenda::{
        Agenda, Event, FlowEvent, HANDSHAKE, LATENCY, MachineEvent, ProbeEvent, ServerEvent, Timer,
    },
    calendar::Utc,
    database::Database,
    disk::payload,
    hosts::{self, host_of, peer_id},
    scenario::Scenario,
};
use crate::{
    coordinator::{
        self, Action, AdminError, Coordinator, NewPush, PayloadRequest, PreparedPayload,
        RetentionLimits, Settings, StreamId,
    },
    model::{
        fleet::{HostIndex, SERVER},
        job::JobSpec,
        roster::PeerRecord,
    },
    power::Abilities,
};

const COMMIT_TIME: Span = Span::millis(2);
/// How long a peer takes to notice that the coordinator was killed.
const NOTICE_KILL: Span = Span::seconds(1);
const RETENTION: RetentionLimits = RetentionLimits { latest: 3, held: 10 };

pub struct Server<'a> {
    scenario: &'a Scenario,
    pub database: Database,
    /// `None` while the process is not running.
    process: Option<Process>,
    streams_opened: u64,
}

struct Process {
    coordinator: Coordinator,
    streams: BTreeMap<StreamId, HostIndex>,
    timer: Timer,
    committing: bool,
}

impl<'a> Server<'a> {
    /// A coordinator with every peer enrolled, which is not started yet.
    pub fn new(scenario: &'a Scenario) -> Self {
        let enrolled = scenario.fleet.peers().filter(|host| scenario.peer(*host).enrolled);
        let peers = enrolled.map(|host| {
            let (id, setup) = (peer_id(host), scenario.peer(host));
            (id, PeerRecord::new(id, setup.name.clone(), setup.groups.clone()))
        });
        let database = Database { peers: peers.collect(), ..Database::default() };
        Self { scenario, database, process: None, streams_opened: 0 }
    }

    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    /// The running state machine.
    #[cfg(test)]
    pub fn coordinator(&self) -> &Coordinator {
        &self.process.as_ref().expect("the coordinator runs").coordinator
    }

    /// Accepts a control stream from the host. Returns `None` if the coordinator is not running.
    pub fn accept(&mut self, host: HostIndex) -> Option<StreamId> {
        self.streams_opened += 1;
        let stream = StreamId(self.streams_opened);
        self.process.as_mut()?.streams.insert(stream, host);
        Some(stream)
    }

    pub fn submit(&mut self, agenda: &mut Agenda, spec: JobSpec) -> Result<JobId, AdminError> {
        let push = NewPush { spec, user: None, assign: None, invited_groups: Vec::new() };
        self.administer(agenda, |coordinator, now| coordinator.push(now, push))
    }

    /// Makes one of the administrator's calls, and stores its result at once, as the runtime does
    /// before it answers. An administrator who finds the coordinator stopped starts it first.
    pub fn administer<T>(
        &mut self,
        agenda: &mut Agenda,
        call: impl FnOnce(&mut Coordinator, Moment) -> T,
    ) -> T {
        let result = call(&mut self.start(agenda.now).coordinator, agenda.now);
        self.run_actions(agenda);
        self.handle(agenda, ServerEvent::Commit);
        result
    }

    pub fn handle(&mut self, agenda: &mut Agenda, event: ServerEvent) {
        let now = agenda.now;
        if matches!(event, ServerEvent::Start) {
            self.start(now);
        }
        let Some(process) = &mut self.process else { return };
        match event {
            ServerEvent::Start => {}
            ServerEvent::Stop => {
                for (stream, host) in &process.streams {
                    agenda.after(NOTICE_KILL, Event::Machine(*host, MachineEvent::Closed(*stream)));
                }
                agenda.push(Event::Flow(FlowEvent::Break { host: SERVER, crashed: true }));
                agenda.push(Event::Probe(SERVER, ProbeEvent::Crash));
                self.process = None;
            }
            ServerEvent::Tick if !process.timer.fire(now) => {}
            ServerEvent::Tick => process.coordinator.handle(now, coordinator::Event::Tick),
            ServerEvent::Commit => {
                process.committing = false;
                let mut changes = process.coordinator.take_changes();
                for (stream, acknowledgement) in std::mem::take(&mut changes.acknowledgements) {
                    process.act(
                        self.scenario,
                        agenda,
                        Action::Send(stream, acknowledgement.into()),
                    );
                }
                self.database.store(changes);
                process.coordinator.stored();
            }
            ServerEvent::Message(stream, message) => {
                process.receive(self.scenario, now, stream, message)
            }
            ServerEvent::Closed(stream) => {
                if let Some(peer) = process.streams.remove(&stream).map(peer_id) {
                    process.coordinator.handle(now, coordinator::Event::Closed { stream, peer });
                }
            }
            ServerEvent::Input(event) => process.coordinator.handle(now, event),
        }
        self.run_actions(agenda);
    }

    fn start(&mut self, now: Moment) -> &mut Process {
        let scenario @ Scenario { fleet, patience, max_awake, .. } = self.scenario;
        self.process.get_or_insert_with(|| {
            let settings = Settings {
                profile: hosts::profile(scenario, SERVER, SleepMode::Idle, Abilities::default()),
                patience: *patience,
                max_awake: *max_awake,
                site_rates: BTreeMap::new(),
                switches: hosts::declared_switches(scenario),
                auto_survey: scenario.auto_survey,
                address: Some(hosts::address(SERVER).ip()),
                secret: Hash::of(&now.0.to_le_bytes()),
                retention: RETENTION,
                calendar: Arc::new(Utc),
            };
            let mut coordinator = Coordinator::new(now, settings, self.database.load());
            let attachment = hosts::attachment(scenario, SERVER, fleet.hosts[SERVER].zone);
            coordinator.handle(now, coordinator::Event::Attached(attachment));
            Process {
                coordinator,
                streams: BTreeMap::new(),
                timer: Timer::default(),
                committing: false,
            }
        })
    }

    fn run_actions(&mut self, agenda: &mut Agenda) {
        let Some(process) = &mut self.process else { return };
        while let Some(action) = process.coordinator.poll_action() {
            process.act(self.scenario, agenda, action);
        }
        process.timer.set(agenda, process.coordinator.deadline(), Event::Server(ServerEvent::Tick));
        if !process.committing && process.coordinator.has_changes() {
            process.committing = true;
            agenda.after(COMMIT_TIME, Event::Server(ServerEvent::Commit));
        }
    }
}

impl Process {
    fn receive(
        &mut self,
        scenario: &Scenario,
        now: Moment,
        stream: StreamId,
        message: PeerMessage,
    ) {
        let Some(&host) = self.streams.get(&stream) else { return };
        let peer = peer_id(host);
        let event = match message {
            PeerMessage::Base(FromPeer::Hello(hello)) => {
                let features: Features = scenario.peer(host).features.clone();
                coordinator::Event::Connected {
                    stream,
                    peer,
                    address: hosts::address(host),
                    features,
                    hello,
                }
            }
            message => coordinator::Event::Message { stream, peer, message },
        };
        self.coordinator.handle(now, event);
    }

    fn act(&mut self, scenario: &Scenario, agenda: &mut Agenda, action: Action) {
        match action {
            Action::Send(stream, message) => {
                if let Some(&host) = self.streams.get(&stream)
                    && scenario.peer(host).features.allows(&message)
                {
                    agenda.after(
                        LATENCY,
                        Event::Machine(host, MachineEvent::Message(stream, message)),
                    );
                }
            }
            Action::Close(stream) => {
                if let Some(host) = self.streams.remove(&stream) {
                    agenda.after(LATENCY, Event::Machine(host, MachineEvent::Closed(stream)));
                }
            }
            Action::Dial { peer, .. } => {
                agenda.after(HANDSHAKE, Event::Handshake { host: host_of(peer), attempt: None });
            }
            Action::Wake { mac, .. } => {
                agenda.push(Event::Machine(hosts::host_with(mac), MachineEvent::MagicPacket));
            }
            Action::Prepare(job, request) => {
                let PayloadRequest { release, base, earlier, missing, .. } = *request;
                let prepared = PreparedPayload {
                    payload: payload(&release, earlier.map(|it| it.hash), !missing.is_empty()),
                    rebuild: scenario.rebuild,
                };
                let event = coordinator::Event::Prepared { job, base, prepared: Ok(prepared) };
                agenda.push(Event::Server(ServerEvent::Input(event)));
            }
            Action::Upload(action) => agenda.push(Event::Flow(FlowEvent::Upload(SERVER, action))),
            Action::Probe(order) => agenda.push(Event::Probe(SERVER, ProbeEvent::Order(order))),
            Action::Ended(_) | Action::Prune => {}
        }
    }
}
