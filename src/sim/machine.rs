//! A simulated peer: its machine, and the disk, clock, power and cable around it.

use fdist_proto::{ChunkSet, Farewell, FromPeer, Hello, Mac, Moment, Span, chunk_count};

use super::{
    Trouble, Truth,
    world::{Happening, JOB, LATENCY, World},
};
use crate::{
    coordinator::LinkId,
    model::{fleet::HostIndex, units::Joules},
    peer::{Action, Event, JobEvent, Journal, Peer},
    power::Need,
};

const DIAL_TIMEOUT: Span = Span::seconds(3);
const IDLE_TIMEOUT: Span = Span::seconds(60);
const DISK: Span = Span(200);
const MAX_CLOCK_SKEW: Span = Span::seconds(3600);

#[derive(Default)]
pub struct Machine {
    pub held: ChunkSet,
    /// The affliction that is in force.
    pub trouble: Option<Trouble>,
    peer: Option<Peer>,
    /// Counts the starts of its daemon.
    run: u64,
    journal: Journal,
    skew: Span,
    timer: Option<Moment>,
    link: Option<LinkId>,
    dials: u64,
    asleep_since: Option<Moment>,
    resumed: Option<Moment>,
    sleeps: u64,
    afflicted: bool,
    needed_since: Option<Moment>,
    awake: Span,
    wakes: u64,
    truth: Truth,
}

impl Machine {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        Self { skew: Span(random.u64(..MAX_CLOCK_SKEW.0)), ..Self::default() }
    }

    pub fn is_reachable(&self) -> bool {
        self.peer.is_some()
            && self.asleep_since.is_none()
            && !matches!(self.trouble, Some(Trouble::CutOff(_)))
    }
}

impl World<'_> {
    pub fn boot(&mut self, host: HostIndex) {
        let (seed, machine) = (self.random.u64(..), &mut self.machines[host]);
        if machine.peer.is_none() {
            machine.peer = Some(Peer::new(self.now + machine.skew, machine.journal.clone(), seed));
            machine.trouble = None;
            self.drain_peer(host);
        }
    }

    /// Lets the peer's affliction strike, if it has got that far.
    pub fn afflict(&mut self, host: HostIndex, progress: f64) {
        let due = self
            .scenario
            .afflictions
            .get(&host)
            .filter(|affliction| affliction.at_progress <= progress);
        let Some(affliction) = due.filter(|_| !self.machines[host].afflicted) else { return };
        (self.machines[host].afflicted, self.machines[host].trouble) =
            (true, Some(affliction.trouble));
        match affliction.trouble {
            Trouble::Dies => self.cut_power(host),
            Trouble::Restarts(after) => {
                self.cut_power(host);
                self.after(after, Happening::Boots(host));
            }
            Trouble::CutOff(span) => {
                if let Some(link) = self.machines[host].link {
                    self.after(span.min(IDLE_TIMEOUT), Happening::PeerNoticesClose { link, host });
                }
                self.sever_flows(host, false);
                self.after(span, Happening::Reconnected(host));
            }
            Trouble::Lies | Trouble::Mute | Trouble::Walled | Trouble::Slow(_) => {
                self.flows.reshare()
            }
        }
    }

    pub fn plug_in(&mut self, host: HostIndex) {
        self.machines[host].trouble.take_if(|trouble| matches!(trouble, Trouble::CutOff(_)));
    }

    /// Every fault clears, and someone switches the machine on.
    pub fn recover(&mut self, host: HostIndex) {
        self.machines[host].trouble = None;
        self.boot(host);
        self.wake(host, self.machines[host].sleeps);
    }

    pub fn truth(&self, host: HostIndex) -> Truth {
        let (machine, figures) = (&self.machines[host], &self.scenario.fleet.hosts[host]);
        let seconds =
            machine.awake.as_secs_f64() + 2.0 * figures.switch_time.0 * machine.wakes as f64;
        Truth {
            down: machine.peer.is_none(),
            joules: Joules((figures.watts.0 - figures.sleep_watts.0) * seconds),
            still_awake: machine.needed_since.is_some(),
            ..machine.truth.clone()
        }
    }

    pub fn tell_peer(&mut self, host: HostIndex, event: Event) {
        let machine = &mut self.machines[host];
        if let Some(peer) = &mut machine.peer {
            let now = self.now + machine.skew;
            if matches!(
                event,
                Event::Tick | Event::Message(_) | Event::Job(_, JobEvent::Fetched { .. })
            ) {
                peer.handle(now, Event::Job(JOB, JobEvent::Progress(machine.held.clone())));
            }
            peer.handle(now, event);
            self.drain_peer(host);
        }
    }

    /// Tells the present run of the peer's daemon, a little later.
    pub fn tell_job_after(&mut self, delay: Span, host: HostIndex, event: JobEvent) {
        let (run, event) = (self.machines[host].run, Box::new(Event::Job(JOB, event)));
        self.after(delay, Happening::PeerEvent { host, run, event });
    }

    pub fn peer_event(&mut self, host: HostIndex, run: u64, event: Event) {
        if self.machines[host].run == run {
            self.tell_peer(host, event);
        }
    }

    pub fn peer_tick(&mut self, host: HostIndex) {
        let machine = &mut self.machines[host];
        if machine.timer.take_if(|at| *at <= self.now).is_some() && machine.asleep_since.is_none() {
            self.tell_peer(host, Event::Tick);
        }
    }

    pub fn peer_hears(
        &mut self,
        link: LinkId,
        host: HostIndex,
        message: fdist_proto::CoordinatorMessage,
    ) {
        if self.machines[host].link == Some(link) && self.machines[host].is_reachable() {
            self.tell_peer(host, Event::Message(message));
        }
    }

    pub fn peer_notices_close(&mut self, link: LinkId, host: HostIndex) {
        if self.machines[host].link.take_if(|own| *own == link).is_some() {
            self.after(IDLE_TIMEOUT, Happening::ServerNoticesClose { link, host });
            self.tell_peer(host, Event::Disconnected);
        }
    }

    pub fn connect(&mut self, host: HostIndex, dial: Option<u64>) {
        let machine = &self.machines[host];
        if dial.is_some_and(|dial| dial != machine.dials) {
            return;
        }
        if !(machine.is_reachable() && self.server.is_up()) {
            return dial.into_iter().for_each(|_| self.tell_peer(host, Event::Disconnected));
        }
        self.hang_up(host);
        self.links_opened += 1;
        let (link, profile) = (LinkId(self.links_opened), self.profile(host));
        self.server.links.insert(link, host);
        let machine = &mut self.machines[host];
        machine.link = Some(link);
        let hello = Hello {
            instance: machine.run,
            version: String::new(),
            profile,
            wall_clock: self.now + machine.skew,
            resumed_ago: machine.resumed.take().map(|at| self.now - at),
            jobs: Vec::new(),
        };
        self.tell_peer(host, Event::Connected(Box::new(hello)));
    }

    pub fn magic_packet(&mut self, Mac([.., a, b, c, d]): Mac) {
        let host = u32::from_be_bytes([a, b, c, d]) as HostIndex;
        if self.machines[host].asleep_since.is_some() {
            self.set_alarm(
                host,
                self.now + Span::from_secs_f64(self.scenario.fleet.hosts[host].switch_time.0),
            );
        }
    }

    pub fn wake(&mut self, host: HostIndex, sleep: u64) {
        let machine = &mut self.machines[host];
        if let Some(since) = machine.asleep_since.take_if(|_| machine.sleeps == sleep) {
            machine.resumed = Some(self.now);
            self.tell_peer(host, Event::Resumed { slept: self.now - since });
        }
    }

    fn drain_peer(&mut self, host: HostIndex) {
        while let Some(action) = self.machines[host].peer.as_mut().and_then(Peer::poll_action) {
            self.peer_acts(host, action);
        }
        let machine = &mut self.machines[host];
        let deadline = machine.peer.as_ref().and_then(Peer::deadline).map(|at| at - machine.skew);
        if let Some(at) = deadline.filter(|at| machine.timer.is_none_or(|timer| *at < timer)) {
            machine.timer = Some(at);
            self.at(at, Happening::PeerTick(host));
        }
    }

    fn peer_acts(&mut self, host: HostIndex, action: Action) {
        let (root, whole) = (self.payload().root, 0..chunk_count(self.scenario.size.0));
        let machine = &mut self.machines[host];
        match action {
            Action::Dial => {
                machine.dials += 1;
                let dial = Some(machine.dials);
                let answered = machine.is_reachable() && self.server.is_up();
                self.after(
                    if answered { LATENCY * 3 } else { DIAL_TIMEOUT },
                    Happening::Connects { host, dial },
                );
            }
            Action::HangUp => self.hang_up(host),
            Action::Leave { back_in, wake_at, suspending } => {
                let sleeps = suspending || self.would_sleep(host, wake_at);
                let farewell = if sleeps { Farewell::Sleeping } else { Farewell::Silent };
                self.peer_acts(host, Action::Send(FromPeer::Goodbye { farewell, back_in }.into()));
                if let Some(link) = self.machines[host].link {
                    self.after(LATENCY * 2, Happening::PeerNoticesClose { link, host });
                }
            }
            Action::Send(message) => {
                let fdist_proto::PeerMessage::Base(mut message) = message else { return };
                if let FromPeer::Account { account, .. } = &mut message {
                    account.sleeps_after = self.scenario.sleep;
                }
                if let Some(link) = machine.link.filter(|_| machine.is_reachable()) {
                    self.after(
                        LATENCY,
                        Happening::ServerHears { link, host, message: Box::new(message) },
                    );
                }
            }
            Action::Inspect { .. } => {
                let held = (machine.truth.published > 0).then_some(root);
                self.tell_job_after(DISK, host, JobEvent::Inspected(Ok(held)));
            }
            Action::Open { .. } => {
                let held = Ok(machine.held.clone());
                self.tell_job_after(DISK, host, JobEvent::Opened { root, held });
            }
            Action::Fetch { fetch, from, request, .. } => self.fetch(host, fetch, from, request),
            Action::AbortFetch(fetch) => self.abort_fetch(host, fetch),
            Action::Upload(action) => self.upload(host, action),
            Action::Publish { .. } => {
                assert!(machine.held.covers(&whole), "host {host} publishes what it does not hold");
                machine.truth.published += 1;
                self.tell_job_after(DISK, host, JobEvent::Published(Ok(())));
            }
            Action::Install { .. } => {
                self.tell_job_after(Span::ZERO, host, JobEvent::Installed(None))
            }
            Action::Forget(_) => machine.held = ChunkSet::default(),
            Action::Save(journal) => machine.journal = journal,
            Action::Need(need) => self.need(host, need),
            Action::Wake { mac, .. } => self.magic_packet(mac),
            Action::Window { .. } | Action::Summoned | Action::Refused(_) => {}
        }
    }

    fn need(&mut self, host: HostIndex, need: Need) {
        match need {
            Need::Awake { .. } => drop(self.machines[host].needed_since.get_or_insert(self.now)),
            Need::Free { .. } => self.release_machine(host),
            Need::Rest { wake_at } => {
                self.release_machine(host);
                if self.would_sleep(host, wake_at) && self.machines[host].asleep_since.is_none() {
                    self.tell_peer(host, Event::Suspending);
                    let machine = &mut self.machines[host];
                    (machine.asleep_since, machine.sleeps) = (Some(self.now), machine.sleeps + 1);
                    let alarm = wake_at.map(|at| at - machine.skew);
                    alarm.into_iter().for_each(|at| self.set_alarm(host, at));
                }
            }
        }
    }

    /// Books the stretch for which the job has kept the machine up. The roll call in the evening,
    /// when it is on anyway, costs nothing.
    fn release_machine(&mut self, host: HostIndex) {
        let machine = &mut self.machines[host];
        if let Some(since) = machine.needed_since.take().filter(|_| self.now > self.job_start) {
            machine.awake = machine.awake + (self.now - since);
            machine.wakes += 1;
            machine.truth.longest_awake = machine.truth.longest_awake.max(self.now - since);
        }
    }

    fn would_sleep(&self, host: HostIndex, wake_at: Option<Moment>) -> bool {
        let figures = &self.scenario.fleet.hosts[host];
        let gap = wake_at
            .map_or(f64::INFINITY, |at| (at - (self.now + self.machines[host].skew)).as_secs_f64());
        self.scenario.sleep && figures.can_sleep && gap > 2.0 * figures.switch_time.0
    }

    fn set_alarm(&mut self, host: HostIndex, at: Moment) {
        let late = Span(self.random.u64(..=self.scenario.wake_spread.0));
        self.at(at + late, Happening::Wakes { host, sleep: self.machines[host].sleeps });
    }

    fn hang_up(&mut self, host: HostIndex) {
        let machine = &mut self.machines[host];
        machine.dials += 1;
        let notice = if machine.is_reachable() { LATENCY } else { IDLE_TIMEOUT };
        if let Some(link) = machine.link.take() {
            self.after(notice, Happening::ServerNoticesClose { link, host });
        }
    }

    /// The last tenth of what it had written never reached its disk.
    fn cut_power(&mut self, host: HostIndex) {
        self.release_machine(host);
        let machine = &mut self.machines[host];
        (machine.peer, machine.timer, machine.asleep_since, machine.run) =
            (None, None, None, machine.run + 1);
        let kept = machine
            .held
            .ranges()
            .iter()
            .map(|range| range.start..range.end - (range.end - range.start) / 10);
        machine.held = kept.collect::<Vec<_>>().into();
        self.hang_up(host);
        self.sever_flows(host, true);
    }
}
