//! A simulated `fdistd peer`: its state machine, and the runtime that carries out its actions.

use std::collections::VecDeque;

use fdist_proto::{
    CoordinatorMessage, Farewell, Feature, Features, FromPeer, Hello, Install, InstallStatus,
    JobId, Moment, PeerMessage, PowerReport, PowerState, ReleaseList, ReleaseName, Span, ToPeer,
    Withdrawn,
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
    power::{Abilities, Boot, Presence},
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
    /// What the coordinator was last told of the power.
    told: Option<(Abilities, PowerReport)>,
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
    pub boot: Boot,
    pub presence: &'a Presence,
}

impl Daemon {
    pub fn start(around: &mut Surroundings) -> Self {
        let Surroundings { scenario, host, now, boot, .. } = *around;
        let instance = around.agenda.random.u64(..);
        let mut daemon = Self {
            instance,
            power: Power::new(
                now,
                &scenario.fleet.hosts[host],
                scenario.peer(host),
                boot,
                around.disk.power.clone(),
            ),
            stream: None,
            dial: instance / 2,
            peer: Peer::new(now, around.disk.journal.clone(), instance, boot.id),
            resumed_at: None,
            deferred: VecDeque::new(),
            busy_until: Moment(0),
            takes_lists: false,
            list_is_due: false,
            last_list: None,
            told: None,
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
        self.power.policy.history.reachable(around.now);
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
        self.told = None;
        self.tell(around, peer::Event::Connected(Box::new(hello)));
    }

    /// Saves what the sleep policy must remember, and tells the coordinator what has changed.
    pub fn share_power(&mut self, around: &mut Surroundings) {
        around.disk.power = self.power.policy.history.memory(Span::ZERO);
        let (abilities, report) =
            (self.power.abilities(), self.power.report(Moment(0), PowerState::On));
        let before = self.told.replace((abilities, report.clone()));
        if before.as_ref().is_some_and(|before| before.0 != abilities) {
            let Surroundings { scenario, host, .. } = *around;
            let profile = hosts::profile(scenario, host, scenario.peer(host).sleep, abilities);
            self.send(around, FromPeer::Profile(Box::new(profile)).into());
        }
        if before.is_none_or(|before| before.1 != report) {
            self.send(around, PeerMessage::Power(PowerReport { sent_at: around.now, ..report }));
        }
    }

    /// Says goodbye as a daemon does that is told to stop, with its machine about to be in `state`.
    pub fn stop(&mut self, around: &mut Surroundings, state: PowerState) {
        self.share_power(around);
        self.say_goodbye(
            around,
            state,
            FromPeer::Goodbye { farewell: Farewell::Stopping, back_in: None },
        );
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
        let history = &mut self.power.policy.history;
        match &message {
            CoordinatorMessage::Base(ToPeer::Welcome { wake_time: Some(time), .. }) => {
                history.recall_wake_time(*time)
            }
            CoordinatorMessage::WakeAdvice(advice) => history.advise(around.now, advice),
            CoordinatorMessage::WakeTest(test) => {
                self.power.test(around.now, *test, around.presence)
            }
            _ => {}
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
                if around.scenario.peer(around.host).reboots
                    && install.as_ref().is_some_and(|it| it.status.succeeded())
                {
                    let needs_reboot = JobEvent::NeedsReboot { boot: around.boot.id };
                    self.peer.handle(around.now, peer::Event::Job(job, needs_reboot));
                }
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
                let in_gap = self.power.state_in_gap(now, wake_at, around.presence);
                let state = if suspending { PowerState::Suspended } else { in_gap };
                let farewell =
                    if state == PowerState::On { Farewell::Silent } else { Farewell::Sleeping };
                self.say_goodbye(around, state, FromPeer::Goodbye { farewell, back_in });
            }
            Action::Send(mut message) => {
                if let PeerMessage::Base(FromPeer::Account { account, .. }) = &mut message {
                    account.sleeps_after &=
                        self.power.state_in_gap(now, None, around.presence) != PowerState::On;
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
            Action::ResumeInstall { job, name } => self.resume_install(around, job, name),
            Action::Reboot { by } => self.reboot(around, by),
            Action::Withdraw(name) => self.after(around, DISK_TIME, Work::Withdraw(name)),
            Action::Forget(job) => around.disk.spools.retain(|kept, _| *kept != job),
            Action::Save(journal) => around.disk.journal = journal,
            Action::Need(need) => self.power.policy.set_need(now, need),
            Action::WokenByPacket => self.power.policy.history.woken_by_packet(now),
            Action::Wake { mac, .. } => {
                around
                    .agenda
                    .push(Event::Machine(hosts::host_with(mac), MachineEvent::MagicPacket));
            }
            Action::Probe(order) => {
                around.agenda.push(Event::Probe(host, ProbeEvent::Order(order)))
            }
            Action::Window { job, open: true } => self.power.policy.history.works_on(job),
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
        around.disk.supervised = Some((job, around.now + delay, install.clone()));
        self.after(around, delay, Work::Installed(job, name, Some(install)));
    }

    fn resume_install(&mut self, around: &mut Surroundings, job: JobId, name: ReleaseName) {
        let lost =
            (job, around.now, Install { status: InstallStatus::Lost, output: String::new() });
        let (_, end, install) =
            around.disk.supervised.clone().filter(|it| it.0 == job).unwrap_or(lost);
        let delay = self.occupy(around.now, end - around.now);
        self.after(around, delay, Work::Installed(job, name, Some(install)));
    }

    fn reboot(&mut self, around: &mut Surroundings, by: Option<Moment>) {
        match self.power.policy.check_reboot(around.now, by, (self.power.facts, around.presence)) {
            Ok(()) => {
                let reboot = MachineEvent::Reboot { instance: self.instance };
                around.agenda.after(DISK_TIME, Event::Machine(around.host, reboot));
            }
            Err(why) => self.peer.handle(around.now, peer::Event::NoReboot(why)),
        }
    }

    fn say_goodbye(&mut self, around: &mut Surroundings, state: PowerState, goodbye: FromPeer) {
        self.send_list(around);
        self.send(around, PeerMessage::Power(self.power.report(around.now, state)));
        self.send(around, goodbye.into());
        if let Some(stream) = self.stream {
            around
                .agenda
                .after(LATENCY * 2, Event::Machine(around.host, MachineEvent::Closed(stream)));
        }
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
