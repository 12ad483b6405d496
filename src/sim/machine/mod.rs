//! A simulated computer: its clock, its disk, its cable and its power, and the daemon that runs on it.

#[cfg(test)]
mod people;

use fdist_proto::{JobId, Moment, PowerState, SleepMode, Span};

use super::{
    agenda::{Agenda, Event, FlowEvent, MachineEvent, ProbeEvent, ServerEvent, Timer, Work},
    boots::Boots,
    daemon::{Daemon, IDLE_TIMEOUT, Surroundings},
    disk::Disk,
    scenario::{Defect, Scenario},
    sleep::Meter,
};
use crate::{
    coordinator::StreamId,
    model::{fleet::HostIndex, network::Zone, units::Joules},
    peer::{self, JobEvent},
    power::{Down, Need, Presence},
};

const MAX_CLOCK_SKEW: Span = Span::seconds(3600);
/// The time between the announcement of a suspend and the suspend, in which the peer says goodbye.
const GOODBYE_TIME: Span = Span::millis(1);
/// An owner whose suspend fdist has blocked tries again after this long.
const OWNER_RETRY: Span = Span::seconds(60);
/// How long the check of the copies takes at a start. The first list leaves before it has ended.
const FIRST_CHECK: Span = Span::millis(10);

pub struct Machine<'a> {
    scenario: &'a Scenario,
    host: HostIndex,
    /// The switch that it is plugged into now.
    pub zone: Zone,
    pub disk: Disk,
    /// The defect that is in force.
    pub defect: Option<Defect>,
    /// The defect that is yet to strike, and the share of a payload at which it will.
    latent_defect: Option<(Defect, f64)>,
    /// `None` while the machine is off.
    daemon: Option<Daemon>,
    boots: Boots,
    /// Who is at it.
    pub presence: Presence,
    /// How far its clock is ahead.
    skew: Span,
    timer: Timer,
    /// Counts its sleeps, so that the alarm of one cannot end the next.
    sleeps: u64,
    /// Whether an alarm or a magic packet ended its last sleep.
    woken_by_fdist: bool,
    /// How often one has.
    pub resumes: u64,
    meter: Meter,
    /// When its daemon last opened a control stream.
    pub connected_at: Moment,
}

impl<'a> Machine<'a> {
    /// A machine that is off.
    pub fn new(scenario: &'a Scenario, host: HostIndex, agenda: &mut Agenda) -> Self {
        Self {
            scenario,
            host,
            zone: scenario.fleet.hosts[host].zone,
            disk: Disk::default(),
            defect: None,
            latent_defect: scenario.peer(host).defect,
            daemon: None,
            boots: Boots::default(),
            presence: Presence::default(),
            skew: Span(agenda.random.u64(..MAX_CLOCK_SKEW.0)),
            timer: Timer::default(),
            sleeps: 0,
            woken_by_fdist: false,
            resumes: 0,
            meter: Meter::default(),
            connected_at: Moment(0),
        }
    }

    pub fn is_off(&self) -> bool {
        self.daemon.is_none()
    }

    pub fn is_reachable(&self) -> bool {
        !self.is_off() && !self.is_asleep() && !self.is_unplugged()
    }

    /// The energy that fdist has cost since the night began.
    pub fn joules(&self, now: Moment) -> Joules {
        self.meter.joules(now, &self.scenario.fleet.hosts[self.host])
    }

    /// Whether the daemon still waits for the outcome of the dial with this number.
    pub fn is_dialling(&self, attempt: u64) -> bool {
        self.daemon.as_ref().is_some_and(|daemon| daemon.dial == attempt) && !self.is_asleep()
    }

    pub fn handle(&mut self, agenda: &mut Agenda, event: MachineEvent) {
        let stream = self.daemon.as_ref().and_then(|daemon| daemon.stream);
        let arrives = |on: StreamId| stream == Some(on) && self.is_reachable();
        match event {
            MachineEvent::Boot => self.boot(agenda),
            MachineEvent::SwitchOn { after } => self.boots.switch_on(agenda, self.host, after),
            MachineEvent::Booted if self.boots.ready_at == Some(agenda.now) => self.boot(agenda),
            MachineEvent::Reboot { instance }
                if self.daemon.as_ref().is_some_and(|it| it.instance == instance) =>
            {
                self.run(agenda, |daemon, around| daemon.power.policy.reboots(around.now, true));
                self.stop_daemon(agenda, PowerState::On);
                self.boots.is_shut_down = true;
                self.boots.switch_on(agenda, self.host, self.boots.latest.id);
            }
            MachineEvent::NightBegins => {
                // In the evening the machine is on anyway, so its roll call costs nothing.
                self.meter = Meter::default();
                self.downloaded(agenda, 0.0);
            }
            MachineEvent::PlugIn if self.is_unplugged() => self.defect = None,
            MachineEvent::OwnerSuspends => self.owner_suspends(agenda),
            MachineEvent::Suspend => self.suspend(agenda),
            MachineEvent::MagicPacket if !self.is_unplugged() => self.take_magic_packet(agenda),
            MachineEvent::Resume { sleep, rang } if sleep == self.sleeps && self.is_asleep() => {
                (self.woken_by_fdist, self.resumes) = (true, self.resumes + 1);
                self.resume(agenda, rang);
            }
            MachineEvent::Message(on, message) if arrives(on) => {
                self.run(agenda, |daemon, around| daemon.receive(around, message));
            }
            MachineEvent::Features(on, features) if arrives(on) => {
                self.run(agenda, |daemon, around| daemon.receive_features(around, &features));
            }
            MachineEvent::Closed(on) if stream == Some(on) && !self.is_asleep() => {
                self.run(agenda, Daemon::closed);
            }
            MachineEvent::Work { instance, work } => self.run(agenda, |daemon, around| {
                if daemon.instance == instance {
                    daemon.complete(around, work);
                }
            }),
            MachineEvent::Verify => {
                self.run(agenda, |daemon, around| daemon.complete(around, Work::Verify));
            }
            MachineEvent::Probed(reply) if !self.is_asleep() => {
                self.tell(agenda, peer::Event::Probed(reply))
            }
            MachineEvent::Tick => self.tick(agenda),
            // Any other event has been overtaken, or has come while the machine could not take it.
            _ => {}
        }
    }

    pub fn connected(&mut self, agenda: &mut Agenda, stream: StreamId) {
        self.connected_at = agenda.now;
        self.run(agenda, |daemon, around| daemon.connected(around, stream));
    }

    pub fn tell(&mut self, agenda: &mut Agenda, event: peer::Event) {
        self.run(agenda, |daemon, around| daemon.tell(around, event));
    }

    /// Tells the daemon that runs now of the end of a transfer, after `delay`.
    pub fn transfer_ended(&self, agenda: &mut Agenda, delay: Span, job: JobId, event: JobEvent) {
        if let Some(Daemon { instance, .. }) = self.daemon {
            let event = MachineEvent::Work { instance, work: Work::Done(job, event) };
            agenda.after(delay, Event::Machine(self.host, event));
        }
    }

    /// The machine holds this share of a payload. If its defect waits for that, it strikes now.
    pub fn downloaded(&mut self, agenda: &mut Agenda, share: f64) {
        if let Some((defect, _)) = self.latent_defect.take_if(|(_, due)| *due <= share) {
            self.strike(agenda, defect);
        }
    }

    pub fn strike(&mut self, agenda: &mut Agenda, defect: Defect) {
        let host = self.host;
        self.defect = Some(defect);
        match defect {
            Defect::Dies => self.cut_power(agenda),
            Defect::Restarts(after) => {
                self.cut_power(agenda);
                agenda.after(after, Event::Machine(host, MachineEvent::Boot));
            }
            Defect::Unplugged(span) => {
                if let Some(stream) = self.daemon.as_ref().and_then(|daemon| daemon.stream) {
                    let closed = Event::Machine(host, MachineEvent::Closed(stream));
                    agenda.after(span.min(IDLE_TIMEOUT), closed);
                }
                agenda.push(Event::Flow(FlowEvent::Break { host, crashed: false }));
                agenda.after(span, Event::Machine(host, MachineEvent::PlugIn));
            }
            Defect::Slow(_) => agenda.push(Event::Flow(FlowEvent::Reshare)),
            Defect::SendsWrongBytes
            | Defect::SendsNothing
            | Defect::Firewalled
            | Defect::Lies(_) => {}
        }
    }

    fn is_asleep(&self) -> bool {
        self.daemon.as_ref().is_some_and(|daemon| daemon.power.is_asleep())
    }

    fn is_unplugged(&self) -> bool {
        matches!(self.defect, Some(Defect::Unplugged(_)))
    }

    /// Whether a job is keeping the machine awake.
    fn is_needed(&self) -> bool {
        let need = self.daemon.as_ref().map(|daemon| daemon.power.policy.need());
        matches!(need, Some(Need::Awake { .. }))
    }

    fn split<'b>(
        &'b mut self,
        agenda: &'b mut Agenda,
    ) -> (&'b mut Option<Daemon>, Surroundings<'b>) {
        let (now, unplugged) = (agenda.now + self.skew, self.is_unplugged());
        let Self { scenario, host, zone, disk, daemon, boots, presence, .. } = self;
        let (host, zone, boot) = (*host, *zone, boots.latest);
        (
            daemon,
            Surroundings { scenario, host, zone, agenda, disk, now, unplugged, boot, presence },
        )
    }

    /// Lets the daemon work, if the machine is on, and then does what its sleep policy asks for.
    fn run(&mut self, agenda: &mut Agenda, work: impl FnOnce(&mut Daemon, &mut Surroundings)) {
        let skew = self.skew;
        let (Some(daemon), mut around) = self.split(agenda) else { return };
        work(daemon, &mut around);
        match daemon.power.way_down(around.now, around.presence) {
            Some(Down::PowerOff) => return self.power_off(agenda),
            Some(_) => announce_suspend(daemon, &mut around, true),
            None => {}
        }
        daemon.share_power(&mut around);
        let stays_on = daemon.power.is_stranded(around.now);
        let deadline = daemon.deadline(around.now).filter(|_| !daemon.power.is_asleep());
        self.timer.set(
            agenda,
            deadline.map(|at| at - skew),
            Event::Machine(self.host, MachineEvent::Tick),
        );
        // A machine that stays on by its own configuration is not charged to a job.
        self.meter.set_running(agenda.now, self.is_needed() || self.woken_by_fdist && !stays_on);
    }

    fn tick(&mut self, agenda: &mut Agenda) {
        if self.timer.fire(agenda.now) && !self.is_asleep() {
            self.tell(agenda, peer::Event::Tick);
        }
    }

    fn boot(&mut self, agenda: &mut Agenda) {
        if self.is_off() {
            self.defect.take_if(|it| matches!(it, Defect::Dies | Defect::Restarts(_)));
            self.boots.begin(agenda.now + self.skew);
            self.disk.lose_unsynced();
            self.start_daemon(agenda);
        }
    }

    fn start_daemon(&mut self, agenda: &mut Agenda) {
        let (daemon, mut around) = self.split(agenda);
        let policy = &daemon.insert(Daemon::start(&mut around)).power.policy;
        self.woken_by_fdist |= policy.history.woken_at().is_some();
        self.run(agenda, |_, _| {});
        agenda.after(FIRST_CHECK, Event::Machine(self.host, MachineEvent::Verify));
    }

    fn stop_daemon(&mut self, agenda: &mut Agenda, state: PowerState) {
        if let (Some(daemon), mut around) = self.split(agenda) {
            daemon.stop(&mut around, state);
        }
        self.end_daemon(agenda);
    }

    fn power_off(&mut self, agenda: &mut Agenda) {
        let now = agenda.now + self.skew;
        let Some(Daemon { power, .. }) = &mut self.daemon else { return };
        if let Some(alarm) = power.policy.powers_off(now, power.facts) {
            self.boots.switch_on_at(agenda, self.host, alarm - self.skew);
        }
        self.stop_daemon(agenda, PowerState::Off);
        (self.boots.is_shut_down, self.woken_by_fdist) = (true, false);
        self.meter.set_running(agenda.now, false);
    }

    fn take_magic_packet(&mut self, agenda: &mut Agenda) {
        if self.scenario.peer(self.host).ignores_packets {
            return;
        } else if self.is_asleep() {
            return self.begin_resume(agenda, agenda.now, None);
        }
        self.woken_by_fdist |= self.boots.is_shut_down;
        self.boots.switch_on(agenda, self.host, self.boots.latest.id);
    }

    fn cut_power(&mut self, agenda: &mut Agenda) {
        self.end_daemon(agenda);
        self.boots.cut_power();
        self.woken_by_fdist = false;
        self.meter.set_running(agenda.now, false);
    }

    fn end_daemon(&mut self, agenda: &mut Agenda) {
        if let Some(stream) = self.daemon.take().and_then(|daemon| daemon.stream) {
            agenda.after(IDLE_TIMEOUT, Event::Server(ServerEvent::Closed(stream)));
        }
        agenda.push(Event::Flow(FlowEvent::Break { host: self.host, crashed: true }));
        agenda.push(Event::Probe(self.host, ProbeEvent::Crash));
    }

    /// The owner of a machine in `idle` mode, or of one that cannot sleep, leaves it on.
    fn owner_suspends(&mut self, agenda: &mut Agenda) {
        let Self { scenario, host, .. } = *self;
        let sleeps =
            scenario.peer(host).sleep != SleepMode::Idle && scenario.fleet.hosts[host].can_sleep;
        self.run(agenda, |daemon, around| {
            if !sleeps || !daemon.power.is_awake() {
                return;
            }
            if daemon.power.policy.inhibits(around.now) {
                around.agenda.after(OWNER_RETRY, Event::Machine(host, MachineEvent::OwnerSuspends));
            } else {
                announce_suspend(daemon, around, false);
            }
        });
    }

    fn suspend(&mut self, agenda: &mut Agenda) {
        let now = agenda.now + self.skew;
        let Some(daemon) = &mut self.daemon else { return };
        if !daemon.power.suspend(now) {
            return;
        }
        let alarm = daemon.power.alarm(now);
        (self.sleeps, self.woken_by_fdist) = (self.sleeps + 1, false);
        self.meter.set_running(agenda.now, false);
        agenda.push(Event::Flow(FlowEvent::Break { host: self.host, crashed: false }));
        if let Some(rang) = alarm {
            self.begin_resume(agenda, rang - self.skew, alarm);
        }
    }

    /// The machine is up one switch time after `from`, and later by its share of the spread.
    fn begin_resume(&self, agenda: &mut Agenda, from: Moment, rang: Option<Moment>) {
        let switch_time = Span::from_secs_f64(self.scenario.fleet.hosts[self.host].switch_time.0);
        let late = Span(agenda.random.u64(..=self.scenario.wake_spread.0));
        let resume = MachineEvent::Resume { sleep: self.sleeps, rang };
        agenda.at(from + switch_time + late, Event::Machine(self.host, resume));
    }

    fn resume(&mut self, agenda: &mut Agenda, rang: Option<Moment>) {
        self.run(agenda, |daemon, around| {
            if let Some(slept) = daemon.power.resume(around.now, rang) {
                daemon.resumed(around, slept);
            }
        });
    }
}

fn announce_suspend(daemon: &mut Daemon, around: &mut Surroundings, by_fdist: bool) {
    daemon.power.announce_suspend(around.now, by_fdist);
    daemon.tell(around, peer::Event::Suspending);
    around.agenda.after(GOODBYE_TIME, Event::Machine(around.host, MachineEvent::Suspend));
}
