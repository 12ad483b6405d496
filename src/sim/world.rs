//! Everything that is simulated, and the loop that hands each event to the part that it concerns.

use fdist_proto::{JobId, Moment, Span, Window};

use super::{
    agenda::{Agenda, Event, HANDSHAKE, MachineEvent, ServerEvent},
    database::Database,
    ends::Ends,
    flows::Flows,
    machine::Machine,
    probes::Probes,
    scenario::Scenario,
    server::Server,
};
use crate::{
    coordinator::AdminError,
    model::{fleet::HostIndex, job::JobSpec},
    peer,
};

/// An arbitrary evening.
const EVENING: Moment = Moment(1_800_000_000_000_000);
/// The time for the daemons to start and connect.
const STARTUP: Span = Span::seconds(1);
/// After the last job has ended, this much time passes before anyone looks.
const AFTERMATH: Span = Span::seconds(300);
/// A job for the night is pushed this long before its start, so that the peers are asleep by then.
const NOTICE: Span = Span::seconds(600);
/// This long after the push, the owners suspend their machines and go home.
const OWNERS_LEAVE: Span = Span::seconds(60);
const DIAL_TIMEOUT: Span = Span::seconds(3);

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub agenda: Agenda,
    pub server: Server<'a>,
    /// One for each of the fleet's hosts after the server.
    pub machines: Vec<Machine<'a>>,
    pub probes: Probes,
    /// Until then the coordinator's process stands still, and what is sent to it waits.
    pub server_paused_until: Moment,
    flows: Flows<'a>,
}

impl<'a> World<'a> {
    /// A coordinator with all its peers connected.
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut agenda = Agenda::new(EVENING, scenario.seed);
        let machines = scenario.fleet.peers().map(|host| Machine::new(scenario, host, &mut agenda));
        let machines = machines.collect();
        let (server, flows) = (Server::new(scenario), Flows::new(scenario));
        let probes = Probes::new(scenario.seed);
        let mut world = Self {
            scenario,
            agenda,
            server,
            machines,
            probes,
            server_paused_until: Moment(0),
            flows,
        };
        world.agenda.push(Event::Server(ServerEvent::Start));
        world.tell_all(EVENING, || MachineEvent::Boot);
        world.run_until(EVENING + STARTUP);
        world
    }

    pub fn now(&self) -> Moment {
        self.agenda.now
    }

    pub fn database(&self) -> &Database {
        &self.server.database
    }

    pub fn submit(&mut self, spec: JobSpec) -> Result<JobId, AdminError> {
        self.server.submit(&mut self.agenda, spec)
    }

    /// Books the job for the night, sends the owners home, and runs until the job has ended.
    pub fn push_overnight(&mut self, mut spec: JobSpec) -> Result<JobId, AdminError> {
        let start = self.now() + NOTICE;
        spec.nights.push(Window { start, end: Moment(u64::MAX) });
        let job = self.submit(spec)?;
        for (after, outage) in &self.scenario.coordinator_outages {
            self.agenda.at(start + *after, Event::Server(ServerEvent::Stop));
            self.agenda.at(start + *after + *outage, Event::Server(ServerEvent::Start));
        }
        self.tell_all(self.now() + OWNERS_LEAVE, || MachineEvent::OwnerSuspends);
        self.tell_all(self.now() + NOTICE / 2, || MachineEvent::NightBegins);
        self.run_until_jobs_end(Moment(u64::MAX));
        Ok(job)
    }

    pub fn tell_all(&mut self, moment: Moment, event: impl Fn() -> MachineEvent) {
        for host in 1..=self.machines.len() {
            self.agenda.at(moment, Event::Machine(host, event()));
        }
    }

    pub fn run_until(&mut self, moment: Moment) {
        while self.step(moment) {}
        self.agenda.now = self.agenda.now.max(moment);
    }

    /// Runs until every job has ended and stayed so for a while, or until nothing more happens by
    /// `limit`.
    pub fn run_until_jobs_end(&mut self, limit: Moment) {
        loop {
            while !self.database().all_jobs_ended() {
                if !self.step(limit) {
                    return;
                }
            }
            self.run_until(self.now() + AFTERMATH);
            if self.database().all_jobs_ended() {
                return;
            }
        }
    }

    /// Handles the next event, and says whether there was one by `limit`.
    pub fn step(&mut self, limit: Moment) -> bool {
        let Some(event) = self.agenda.next_by(limit) else { return false };
        #[cfg(test)]
        tracing::trace!("{:.6} s: {event:?}", (self.now() - EVENING).as_secs_f64());
        let Self { scenario, agenda, server, machines, probes, server_paused_until, flows } = self;
        let is_paused = agenda.now < *server_paused_until;
        let server_is_up = server.is_up() && !is_paused;
        match event {
            Event::Server(_) if is_paused => agenda.at(*server_paused_until, event),
            Event::Server(event) => server.handle(agenda, event),
            Event::Machine(host, event) => machines[host - 1].handle(agenda, event),
            Event::Flow(event) => {
                flows.handle(&mut Ends { scenario, agenda, machines, server_is_up }, event);
            }
            Event::Probe(host, event) => {
                probes.handle(&mut Ends { scenario, agenda, machines, server_is_up }, host, event);
            }
            Event::Dial { host, attempt } => {
                let is_answered = server_is_up && machines[host - 1].is_reachable();
                let delay = if is_answered { HANDSHAKE } else { DIAL_TIMEOUT };
                agenda.after(delay, Event::Handshake { host, attempt: Some(attempt) });
            }
            Event::Handshake { host, attempt } => self.end_handshake(host, attempt),
        }
        true
    }

    fn end_handshake(&mut self, host: HostIndex, attempt: Option<u64>) {
        let machine = &mut self.machines[host - 1];
        if attempt.is_some_and(|attempt| !machine.is_dialling(attempt)) {
            return;
        }
        if let Some(stream) = machine.is_reachable().then(|| self.server.accept(host)).flatten() {
            machine.connected(&mut self.agenda, stream);
        } else if attempt.is_some() {
            machine.tell(&mut self.agenda, peer::Event::Disconnected);
        }
    }
}
