//! A sleep task with a stand-in for logind, over a private D-Bus connection.

use std::{
    io::Read,
    net::Ipv4Addr,
    os::unix::net::UnixStream,
    sync::{Arc, Mutex},
    time::Duration,
};

use fdist_proto::{Moment, SleepMode, Span};
use rustix::time::{TimerfdClockId, timerfd_gettime};
use tokio::sync::mpsc;
use zbus::{Connection, Guid, OwnedFd, connection::Builder, interface};

use crate::{
    host::{
        Alarm, Clock, Logind,
        logind::{InhibitorRow, JobRow, SessionRow},
        sleep::{PowerEvent, SleepSettings, Sleeper, controls::PowerControls, task::SleepTask},
        sysfs::tests::FakeSysfs,
    },
    power::{Boot, Facts, Memory, Need, Policy, Sleep},
};

const MANAGER: &str = "/org/freedesktop/login1";
const SESSION: &str = "/org/freedesktop/login1/session/c1";

pub struct Fixture {
    pub sleeper: Sleeper,
    pub state: Arc<Mutex<LogindState>>,
    pub sysfs: FakeSysfs,
    events: mpsc::Receiver<PowerEvent>,
    alarm: std::os::fd::OwnedFd,
    bus: Connection,
}

#[derive(Default)]
pub struct LogindState {
    /// What `CanSuspend` answers, whatever locks are held.
    pub answer: Option<&'static str>,
    pub others: Vec<InhibitorRow>,
    /// Each request to go down, with its flags.
    pub requests: Vec<(&'static str, u64)>,
    pub session_lists: u32,
    /// The unit that systemd is starting.
    pub job: &'static str,
    /// The last action that a program asked for, and what the lid does.
    pub actions: (&'static str, &'static str),
    logged_in: bool,
    /// What each lock inhibits and its mode, and our end of it.
    locks: Vec<(String, UnixStream)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Session {
    pub class: &'static str,
    pub kind: &'static str,
    pub state: &'static str,
    pub remote: bool,
    pub idle: bool,
    pub locked: bool,
}

pub fn settings(mode: SleepMode) -> SleepSettings {
    SleepSettings {
        mode,
        command: None,
        wake_on_lan_declared: Some(false),
        use_battery: true,
        check_in: None,
        switch_time: Span::seconds(3),
        unattended_boot: None,
        power_on_file: Default::default(),
    }
}

/// The next event that is not about saving or reporting.
pub async fn event(events: &mut mpsc::Receiver<PowerEvent>) -> Option<PowerEvent> {
    loop {
        match events.recv().await {
            Some(PowerEvent::Save(_) | PowerEvent::ReportDue) => {}
            event => return event,
        }
    }
}

impl Fixture {
    /// A machine that has been on for a long time.
    pub async fn new(session: Option<Session>) -> Self {
        Self::with(session, Boot { id: 1, ..Boot::default() }, Memory::default()).await
    }

    /// A machine that fdist's alarm woke or switched on a while ago, and that has its coordinator.
    pub async fn woken(session: Option<Session>, was_off: bool) -> Self {
        let (then, first) =
            (Clock::new().now() - Span::seconds(200), Boot { id: 1, ..Boot::default() });
        let mut policy = Policy::fresh(SleepMode::Restore, Span::ZERO);
        let boot = if was_off {
            policy.set_need(Moment(0), Need::Free { wake_at: Some(then + Span::seconds(90)) });
            let facts = Facts { has_alarm: true, unattended_boot: true, ..Facts::default() };
            Boot {
                id: 2,
                at: policy.powers_off(then - Span::seconds(600), facts).unwrap(),
                ..first
            }
        } else {
            let sleep = Sleep { begun_by_us: false, ended_by_alarm: true, hibernated: false };
            policy.resumed(then + Span::seconds(200), sleep);
            first
        };
        let fixture = Self::with(session, boot, policy.history.memory(Span(u64::MAX))).await;
        fixture.sleeper.reachable(Ipv4Addr::LOCALHOST.into());
        fixture
    }

    pub fn in_an_hour(&self) -> Option<Moment> {
        Some(Clock::new().now() + Span::seconds(3600))
    }

    /// It is zero if no alarm is set.
    pub fn seconds_to_alarm(&self) -> i64 {
        timerfd_gettime(&self.alarm).unwrap().it_value.tv_sec
    }

    pub async fn event(&mut self) -> Option<PowerEvent> {
        event(&mut self.events).await
    }

    pub async fn signal(&self, start: bool) {
        let interface = "org.freedesktop.login1.Manager";
        let sent =
            self.bus.emit_signal(None::<&str>, MANAGER, interface, "PrepareForSleep", &start);
        sent.await.unwrap();
    }

    pub async fn wait_for(&self, condition: impl Fn(&LogindState) -> bool) {
        let polls = async {
            while !condition(&self.state.lock().unwrap()) {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), polls).await.expect("logind never saw it");
    }

    async fn with(session: Option<Session>, boot: Boot, memory: Memory) -> Self {
        let state = LogindState { logged_in: session.is_some(), ..LogindState::default() };
        let state = Arc::new(Mutex::new(state));
        let (ours, theirs) = UnixStream::pair().unwrap();
        let server = Builder::unix_stream(theirs).p2p().server(Guid::generate());
        let server = server.serve_at(MANAGER, Manager(state.clone()));
        let server = server.serve_at("/org/freedesktop/systemd1", Systemd(state.clone()));
        let server = server.serve_at(SESSION, session.unwrap_or_default());
        let (bus, logind) =
            tokio::join!(server.build(), Logind::on(Builder::unix_stream(ours).p2p()));

        let (clock, sysfs) = (Clock::new(), FakeSysfs::new());
        let power_on_file = sysfs.root().join("power-on-at");
        let settings =
            SleepSettings { use_battery: false, power_on_file, ..settings(SleepMode::Suspend) };
        let mut controls = PowerControls::new(settings, clock.clone(), sysfs.system());
        let real_alarm = Alarm::on(TimerfdClockId::Boottime, clock.clone()).unwrap();
        let alarm = real_alarm.timer();
        (controls.logind, controls.alarm) = (Some(logind.unwrap()), Some(real_alarm));
        controls.boot = Boot { suspended: controls.boot.suspended, ..boot };
        let (sleeper, events) = SleepTask::spawn(clock, memory, async { controls }).unwrap();
        Self { sleeper, events, state, sysfs, alarm, bus: bus.unwrap() }
    }
}

impl LogindState {
    /// `lock` is what it inhibits and its mode, as in "sleep block".
    pub fn holds(&self, lock: &str) -> bool {
        // Reading from a dropped lock gives end-of-file, and reading from a held one would block.
        self.locks.iter().any(|(held, end)| held == lock && (&*end).read(&mut [0]).is_err())
    }
}

struct Manager(Arc<Mutex<LogindState>>);

#[interface(name = "org.freedesktop.login1.Manager")]
impl Manager {
    fn can_suspend(&self) -> &str {
        let state = self.0.lock().unwrap();
        let blocked = state.others.iter().any(|row| row.0.contains("sleep") && row.3 != "delay");
        state.answer.unwrap_or(if blocked { "challenge" } else { "yes" })
    }

    fn can_hibernate(&self) -> &str {
        "yes"
    }

    fn can_power_off(&self) -> &str {
        "yes"
    }

    fn suspend_with_flags(&self, flags: u64) {
        self.0.lock().unwrap().requests.push(("suspend", flags));
    }

    fn power_off_with_flags(&self, flags: u64) {
        self.0.lock().unwrap().requests.push(("power-off", flags));
    }

    fn reboot_with_flags(&self, flags: u64) {
        self.0.lock().unwrap().requests.push(("reboot", flags));
    }

    fn inhibit(&self, what: &str, _who: &str, _why: &str, mode: &str) -> OwnedFd {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        self.0.lock().unwrap().locks.push((format!("{what} {mode}"), ours));
        std::os::fd::OwnedFd::from(theirs).into()
    }

    fn list_inhibitors(&self) -> Vec<InhibitorRow> {
        let state = self.0.lock().unwrap();
        let own =
            ("sleep".into(), "fdist".into(), "".into(), "block".into(), 9, std::process::id());
        state.others.iter().cloned().chain(state.holds("sleep block").then_some(own)).collect()
    }

    fn list_sessions(&self) -> Vec<SessionRow> {
        let mut state = self.0.lock().unwrap();
        state.session_lists += 1;
        let row = ("c1".into(), 1000, "person".into(), "seat0".into(), SESSION.try_into().unwrap());
        state.logged_in.then_some(row).into_iter().collect()
    }

    #[zbus(property)]
    fn scheduled_shutdown(&self) -> (String, u64) {
        (self.0.lock().unwrap().actions.0.into(), 0)
    }

    #[zbus(property)]
    fn handle_lid_switch(&self) -> &str {
        self.0.lock().unwrap().actions.1
    }

    #[zbus(property)]
    fn handle_lid_switch_external_power(&self) -> &str {
        ""
    }

    #[zbus(property)]
    fn handle_suspend_key(&self) -> &str {
        "suspend"
    }

    #[zbus(property)]
    fn handle_power_key(&self) -> &str {
        "poweroff"
    }

    #[zbus(property)]
    fn idle_action(&self) -> &str {
        "ignore"
    }
}

struct Systemd(Arc<Mutex<LogindState>>);

#[interface(name = "org.freedesktop.systemd1.Manager")]
impl Systemd {
    fn list_jobs(&self) -> Vec<JobRow> {
        let (unit, path) = (self.0.lock().unwrap().job, || SESSION.try_into().unwrap());
        vec![(1, unit.into(), "start".into(), "waiting".into(), path(), path())]
    }
}

#[interface(name = "org.freedesktop.login1.Session")]
impl Session {
    #[zbus(property)]
    fn class(&self) -> &str {
        self.class
    }

    #[zbus(property, name = "Type")]
    fn kind(&self) -> &str {
        self.kind
    }

    #[zbus(property)]
    fn state(&self) -> &str {
        self.state
    }

    #[zbus(property)]
    fn remote(&self) -> bool {
        self.remote
    }

    #[zbus(property)]
    fn idle_hint(&self) -> bool {
        self.idle
    }

    #[zbus(property)]
    fn idle_since_hint(&self) -> u64 {
        1
    }

    #[zbus(property)]
    fn locked_hint(&self) -> bool {
        self.locked
    }
}
