//! A simulated `fdistd peer`: its state machine, and the runtime that carries out its actions.

use std::collections::VecDeque;

use fdist_proto::{
    CoordinatorMessage, Farewell, Feature, Features, FromPeer, Hello, Install, InstallStatus,
    JobId, Moment, PeerMessage, ReleaseList, ReleaseName, Span, ToPeer, Withdrawn,
};

use super::{
    agenda::{Agenda, Event, FlowEvent, LATENCY, MachineEvent, ProbeEvent, ServerEvent, Work},
    disk::Disk,
    hosts,
    scenario::Scenario,
    sleep::Power,
};
use crate::{
    coordinator::StreamId,
    model::{fleet::HostIndex, network::Zone},
    peer::{self, Action, JobEvent, Peer},
};

/// How long a connection takes to time out when nothing arrives on it.
pub const IDLE_TIMEOUT: Span = Span::seconds(60);
const DISK_TIME: Span = Span(200);

pub struct Daemon {
    /// Tells this start of the daemon from all others.
    pub instance: u64,
    pub power: Power,
    pub stream: Option<StreamId>,
    /// The number of its latest dial. An earlier one has been given up.
    pub dial: u64,
    peer: Peer,
    /// Its last resume, until a hello has told of it.
    resumed_at: Option<Moment>,
    /// The results of work that came while the machine slept.
    deferred: VecDeque<Work>,
    /// Nothing is published while an earlier release is being published or installed.
    busy_until: Moment,
    /// Whether both ends of the stream are known to have the feature for release lists.
    takes_lists: bool,
    list_is_due: bool,
    /// The last list on this stream.
    last_list: Option<ReleaseList>,
}

/// What a daemon's actions affect.
pub struct Surroundings<'a> {
    pub scenario: &'a Scenario,
    pub host: HostIndex,
    pub zone: Zone,
    pub agenda: &'a mut Agenda,
    pub disk: &'a mut Disk,
    /// The time on the machine's own clock.
    pub now: Moment,
    pub unplugged: bool,
}

impl Daemon {
    pub fn start(around: &mut Surroundings) -> Self {
        let Surroundings { scenario, host, now, .. } = *around;
        let instance = around.agenda.random.u64(..);
        let mut daemon = Self {
            instance,
            power: Power::new(now, &scenario.fleet.hosts[host], scenario.peer(host)),
            stream: None,
            dial: instance / 2,
            peer: Peer::new(now, around.disk.journal.clone(), instance),
            resumed_at: None,
            deferred: VecDeque::new(),
            busy_until: Moment(0),
            takes_lists: false,
            list_is_due: false,
            last_list: None,
        };
        daemon.run_actions(around);
        daemon
    }

    /// When the state machine or the sleep policy next needs a tick.
    pub fn deadline(&self, now: Moment) -> Option<Moment> {
        self.peer.deadline().into_iter().chain(self.power.policy.deadline(now)).min()
    }

    pub fn tell(&mut self, around: &mut Surroundings, event: peer::Event) {
        use peer::Event::{Job, Message, Tick};
        if matches!(event, Tick | Message(_) | Job(_, JobEvent::Fetched { .. })) {
            for (job, spool) in &around.disk.spools {
                self.peer.handle(around.now, Job(*job, JobEvent::Progress(spool.held.clone())));
            }
        }
        self.peer.handle(around.now, event);
        self.run_actions(around);
    }

    /// A new control stream is open, and replaces any other.
    pub fn connected(&mut self, around: &mut Surroundings, stream: StreamId) {
        self.hang_up(around);
        self.stream = Some(stream);
        (self.takes_lists, self.last_list) = (false, None);
        self.power.policy.reachable(around.now);
        let Surroundings { scenario, host, now, .. } = *around;
        let sleep = scenario.peer(host).sleep;
        let hello = Hello {
            instance: self.instance,
            version: String::new(),
            profile: hosts::profile(scenario, host, sleep, self.power.abilities()),
            wall_clock: now,
            resumed_ago: self.resumed_at.take().map(|at| now - at),
            jobs: Vec::new(),
        };
        let features = MachineEvent::Features(stream, Features::all());
        around.agenda.after(LATENCY * 2, Event::Machine(host, features));
        self.tell(around, peer::Event::Connected(Box::new(hello)));
    }

    /// The coordinator has announced its features, so the peer can say how it is attached and list
    /// its releases.
    pub fn receive_features(&mut self, around: &mut Surroundings, features: &Features) {
        let own = &around.scenario.peer(around.host).features;
        self.takes_lists = [own, features].iter().all(|it| it.contains(Feature::ReleaseList));
        self.list_is_due = true;
        if features.contains(Feature::Attachment) {
            let attachment = hosts::attachment(around.scenario, around.host, around.zone);
            self.send(around, PeerMessage::Attachment(attachment));
        }
        self.send_list(around);
    }

    pub fn receive(&mut self, around: &mut Surroundings, message: CoordinatorMessage) {
        if !around.scenario.peer(around.host).features.allows(&message) {
            return;
        }
        if let CoordinatorMessage::Base(ToPeer::Welcome { wake_time: Some(time), .. }) = message {
            self.power.policy.recall_wake_time(time);
        }
        self.tell(around, peer::Event::Message(message));
    }

    pub fn closed(&mut self, around: &mut Surroundings) {
        if let Some(stream) = self.stream.take() {
            around.agenda.after(IDLE_TIMEOUT, Event::Server(ServerEvent::Closed(stream)));
            self.tell(around, peer::Event::Disconnected);
        }
    }

    pub fn resumed(&mut self, around: &mut Surroundings, slept: Span) {
        self.resumed_at = Some(around.now);
        self.tell(around, peer::Event::Resumed { slept });
        while let Some(work) = self.deferred.pop_front() {
            self.complete(around, work);
        }
    }

    pub fn complete(&mut self, around: &mut Surroundings, work: Work) {
        self.list_is_due |= !matches!(work, Work::Done(..));
        match work {
            work if self.power.is_asleep() => self.deferred.push_back(work),
            Work::Inspect(job, release) => {
                let found = Ok(around.disk.holding(&release));
                self.send(around, PeerMessage::CopyReport(around.disk.report(&release.name)));
                self.tell(around, peer::Event::Job(job, JobEvent::Inspected(found)));
            }
            Work::Publish(job, release, payload) => {
                let installer = around.scenario.peer(around.host).installer.as_ref();
                let install = installer.map(|_| InstallStatus::Running);
                let name = release.name.clone();
                let result = around.disk.publish(around.agenda.now, job, release, payload, install);
                self.send(around, PeerMessage::CopyReport(around.disk.report(&name)));
                self.after(around, DISK_TIME, Work::Done(job, JobEvent::Published(result)));
            }
            Work::Installed(job, name, install) => {
                around.disk.record_install(&name, install.as_ref().map(|it| it.status));
                self.tell(around, peer::Event::Job(job, JobEvent::Installed(install)));
            }
            Work::Withdraw(name) => {
                around.disk.withdraw(around.agenda.now, &name);
                self.tell(around, peer::Event::Withdrawn(Withdrawn { name, result: Ok(()) }));
            }
            Work::Verify => {
                around.disk.verify();
                self.send_list(around);
            }
            Work::Done(job, event) => self.tell(around, peer::Event::Job(job, event)),
        }
    }

    pub fn hang_up(&mut self, around: &mut Surroundings) {
        self.dial += 1;
        if let Some(stream) = self.stream.take() {
            let delay = if around.unplugged { IDLE_TIMEOUT } else { LATENCY };
            around.agenda.after(delay, Event::Server(ServerEvent::Closed(stream)));
        }
    }

    fn run_actions(&mut self, around: &mut Surroundings) {
        while let Some(action) = self.peer.poll_action() {
            self.act(around, action);
        }
        self.send_list(around);
    }

    fn act(&mut self, around: &mut Surroundings, action: Action) {
        let Surroundings { host, now, .. } = *around;
        match action {
            Action::Dial => {
                self.dial += 1;
                around.agenda.push(Event::Dial { host, attempt: self.dial });
            }
            Action::HangUp => self.hang_up(around),
            Action::Leave { back_in, wake_at, suspending } => {
                let sleeps = suspending || self.power.would_sleep(now, wake_at);
                let farewell = if sleeps { Farewell::Sleeping } else { Farewell::Silent };
                self.send_list(around);
                self.send(around, FromPeer::Goodbye { farewell, back_in }.into());
                if let Some(stream) = self.stream {
                    around
                        .agenda
                        .after(LATENCY * 2, Event::Machine(host, MachineEvent::Closed(stream)));
                }
            }
            Action::Send(mut message) => {
                if let PeerMessage::Base(FromPeer::Account { account, .. }) = &mut message {
                    account.sleeps_after &= self.power.would_sleep(now, None);
                }
                self.send(around, message);
            }
            Action::Inspect { job, release } => {
                self.after(around, DISK_TIME, Work::Inspect(job, release))
            }
            Action::Open { job, payload, .. } => {
                let (root, held) = (payload.root, Ok(around.disk.open(job, payload)));
                self.after(around, DISK_TIME, Work::Done(job, JobEvent::Opened { root, held }));
            }
            Action::Fetch { fetch, from, request, .. } => {
                around.agenda.push(Event::Flow(FlowEvent::Fetch {
                    to: host,
                    fetch,
                    from,
                    request,
                }));
            }
            Action::AbortFetch(fetch) => {
                around.agenda.push(Event::Flow(FlowEvent::AbortFetch { to: host, fetch }));
            }
            Action::Upload(action) => {
                around.agenda.push(Event::Flow(FlowEvent::Upload(host, action)))
            }
            Action::Publish { job, release, payload } => {
                assert!(
                    around.disk.is_complete(job, payload),
                    "host {host} publishes what it lacks"
                );
                let delay = self.occupy(now, around.scenario.rebuild);
                self.after(around, delay, Work::Publish(job, release, payload));
            }
            Action::Install { job, name } => self.install(around, job, name),
            Action::Withdraw(name) => self.after(around, DISK_TIME, Work::Withdraw(name)),
            Action::Forget(job) => around.disk.spools.retain(|kept, _| *kept != job),
            Action::Save(journal) => around.disk.journal = journal,
            Action::Need(need) => self.power.policy.set_need(now, need),
            Action::WokenByPacket => self.power.policy.woken_by_packet(now),
            Action::Wake { mac, .. } => {
                around
                    .agenda
                    .push(Event::Machine(hosts::host_with(mac), MachineEvent::MagicPacket));
            }
            Action::Probe(order) => {
                around.agenda.push(Event::Probe(host, ProbeEvent::Order(order)))
            }
            Action::Window { .. } | Action::Refused(_) => {}
        }
    }

    fn install(&mut self, around: &mut Surroundings, job: JobId, name: ReleaseName) {
        around.disk.installs.push(job);
        let Some(installer) = &around.scenario.peer(around.host).installer else {
            return self.after(around, Span::ZERO, Work::Installed(job, name, None));
        };
        around.disk.record_install(&name, Some(InstallStatus::Running));
        let fails = around.disk.release(&name).is_none_or(|it| installer.fails_on.contains(&it));
        let install =
            Install { status: InstallStatus::Exited(fails.into()), output: String::new() };
        let delay = self.occupy(around.now, installer.takes);
        self.after(around, delay, Work::Installed(job, name, Some(install)));
    }

    /// Sends the list, if the daemon may have noticed a change and the list does differ.
    fn send_list(&mut self, around: &mut Surroundings) {
        if self.takes_lists
            && std::mem::take(&mut self.list_is_due)
            && let Some(list) = ReleaseList::new(around.disk.list())
            && self.last_list.replace(list.clone()).as_ref() != Some(&list)
        {
            self.send(around, PeerMessage::ReleaseList(list.clone()));
            for name in list.into_releases().keys() {
                self.send(around, PeerMessage::CopyReport(around.disk.report(name)));
            }
        }
    }

    /// Queues work behind the publishing and installing under way, and returns the time until its end.
    fn occupy(&mut self, now: Moment, takes: Span) -> Span {
        self.busy_until = self.busy_until.max(now) + takes;
        self.busy_until - now
    }

    fn after(&self, around: &mut Surroundings, delay: Span, work: Work) {
        let event = MachineEvent::Work { instance: self.instance, work };
        around.agenda.after(delay, Event::Machine(around.host, event));
    }

    fn send(&self, around: &mut Surroundings, message: PeerMessage) {
        let is_known = around.scenario.peer(around.host).features.allows(&message);
        if let Some(stream) = self.stream.filter(|_| is_known && !around.unplugged) {
            around.agenda.after(LATENCY, Event::Server(ServerEvent::Message(stream, message)));
        }
    }
}
