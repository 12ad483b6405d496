//! Tests the sleep task against a stand-in for logind, over a private D-Bus connection.

use std::{
    fs,
    io::Read,
    os::unix::{fs::PermissionsExt, net::UnixStream},
    sync::{Arc, Mutex},
    time::Duration,
};

use rustix::time::TimerfdClockId;
use zbus::{Connection, Guid, OwnedFd, connection::Builder, interface};

use super::*;
use crate::host::{
    Alarm, Logind,
    logind::{InhibitorRow, SessionRow},
    sysfs::tests::FakeSysfs,
};

const MANAGER: &str = "/org/freedesktop/login1";
const SESSION: &str = "/org/freedesktop/login1/session/c1";

#[tokio::test]
async fn the_machine_is_held_on_in_a_window_and_suspended_in_a_gap() {
    let fixture = Fixture::new(None).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.holds("block") && state.holds("delay")).await;
    assert!(fixture.sleeper.would_sleep(fixture.in_an_hour()).await);
    assert!(fixture.state.lock().unwrap().suspends.is_empty());

    fixture.sleeper.need(Need::Rest { wake_at: fixture.in_an_hour() });
    fixture.wait_for(|state| !state.suspends.is_empty()).await;
    let state = fixture.state.lock().unwrap();
    assert_eq!((&state.suspends[..], state.holds("block")), (&[1][..], false));
}

#[tokio::test]
async fn a_suspend_waits_for_the_goodbye_and_one_that_failed_is_booked_as_awake() {
    let mut fixture = Fixture::new(None).await;
    fixture.sleeper.need(Need::Rest { wake_at: fixture.in_an_hour() });
    fixture.wait_for(|state| !state.suspends.is_empty()).await;

    fixture.signal(true).await;
    let Some(PowerEvent::Suspending(guard)) = fixture.events.recv().await else { panic!() };
    assert!(fixture.sleeper.abilities().await.can_sleep);
    assert!(fixture.state.lock().unwrap().holds("delay"));
    drop(guard);
    fixture.wait_for(|state| !state.holds("delay")).await;

    fixture.signal(false).await;
    assert!(matches!(fixture.events.recv().await, Some(PowerEvent::Resumed { slept: Span::ZERO })));
    fixture.wait_for(|state| state.holds("delay")).await;
    assert!(!fixture.sleeper.would_sleep(fixture.in_an_hour()).await);
}

#[tokio::test]
async fn only_a_block_on_sleep_keeps_the_machine_on() {
    let fixture = Fixture::new(None).await;
    for (what, mode, sleeps) in [
        ("shutdown:sleep", "block", false),
        ("sleep", "block-weak", false),
        ("sleep", "delay", true),
        ("handle-lid-switch", "block", true),
    ] {
        let row = (what.into(), "backup".into(), "running".into(), mode.into(), 0, 1);
        fixture.state.lock().unwrap().others = vec![row];
        assert_eq!(
            fixture.sleeper.would_sleep(fixture.in_an_hour()).await,
            sleeps,
            "{what} {mode}"
        );
        assert!(fixture.sleeper.abilities().await.can_sleep);
    }
}

#[tokio::test]
async fn a_person_keeps_the_machine_on_unless_their_desktop_says_that_they_left() {
    let desktop = Session { class: "user", kind: "wayland", ..Session::default() };
    for (session, sleeps) in [
        (desktop, false),
        (Session { idle: true, ..desktop }, true),
        (Session { locked: true, ..desktop }, true),
        (Session { idle: true, remote: true, ..desktop }, false),
        (Session { idle: true, kind: "tty", ..desktop }, false),
        (Session { closing: true, ..desktop }, true),
        (Session { class: "greeter", ..desktop }, true),
    ] {
        let fixture = Fixture::new(Some(session)).await;
        fixture.sleeper.need(Need::Rest { wake_at: fixture.in_an_hour() });
        if sleeps {
            fixture.wait_for(|state| !state.suspends.is_empty()).await;
        } else {
            fixture.wait_for(|state| state.session_lists > 0).await;
            assert!(!fixture.sleeper.would_sleep(fixture.in_an_hour()).await, "{session:?}");
            assert!(fixture.state.lock().unwrap().suspends.is_empty(), "{session:?}");
        }
    }
}

#[tokio::test]
async fn losing_polkits_consent_or_the_mains_changes_the_abilities() {
    let mut fixture = Fixture::new(None).await;
    assert!(fixture.sleeper.abilities().await.can_sleep);
    fixture.state.lock().unwrap().refuses = true;
    assert!(!fixture.sleeper.would_sleep(fixture.in_an_hour()).await);
    assert!(matches!(fixture.events.recv().await, Some(PowerEvent::Changed)));

    fixture.sysfs.set("power_supply/B/type", "Battery").set("power_supply/B/status", "Discharging");
    let spared = Abilities { spare_battery: true, ..Abilities::default() };
    assert_eq!(fixture.sleeper.abilities().await, spared);
}

#[tokio::test]
async fn without_a_bus_a_peer_idles() {
    let (sleeper, _events) = Sleeper::start(settings(SleepMode::Suspend), Clock::new()).unwrap();
    assert!(!sleeper.would_sleep(None).await && !sleeper.abilities().await.can_sleep);
}

#[tokio::test]
async fn the_command_is_told_how_long_it_may_sleep_and_its_failure_is_no_sleep() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("sleep");
    let script = "#!/bin/sh\necho ${FDIST_WAKE_IN-unset} >>$0.log\ntest -n \"$FDIST_WAKE_IN\"\n";
    // A child process writes the script. If this process opened it for writing, another test's fork
    // could inherit the descriptor, and running the script would fail as busy.
    let mut writer = std::process::Command::new("sh");
    writer.args(["-c", "printf %s \"$1\" >\"$0\""]).arg(&program).arg(script).status().unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let clock = Clock::new();
    let settings = SleepSettings { command: Some(program), ..settings(SleepMode::Command) };
    let (sleeper, mut events) = Sleeper::start(settings, clock.clone()).unwrap();

    for wake_at in [Some(clock.now() + Span::seconds(3600)), None] {
        sleeper.need(Need::Rest { wake_at });
        assert!(matches!(events.recv().await, Some(PowerEvent::Suspending(_))));
        let Some(PowerEvent::Resumed { slept }) = events.recv().await else { panic!() };
        assert_eq!(slept > Span::ZERO, wake_at.is_some());
    }
    let log = fs::read_to_string(folder.path().join("sleep.log")).unwrap();
    let [seconds, "unset"] = log.lines().collect::<Vec<_>>()[..] else { panic!("{log}") };
    assert!((3500.0..=3600.0).contains(&seconds.parse::<f64>().unwrap()));
}

fn settings(mode: SleepMode) -> SleepSettings {
    SleepSettings {
        mode,
        command: None,
        wake_on_lan_declared: Some(false),
        use_battery: true,
        check_in: None,
        switch_time: Span::seconds(3),
    }
}

struct Fixture {
    sleeper: Sleeper,
    events: mpsc::Receiver<PowerEvent>,
    state: Arc<Mutex<LogindState>>,
    sysfs: FakeSysfs,
    bus: Connection,
}

impl Fixture {
    async fn new(session: Option<Session>) -> Self {
        let state = Arc::new(Mutex::new(LogindState {
            logged_in: session.is_some(),
            ..LogindState::default()
        }));
        let (ours, theirs) = UnixStream::pair().unwrap();
        let server = Builder::unix_stream(theirs).p2p().server(Guid::generate());
        let server = server.serve_at(MANAGER, Manager(state.clone()));
        let server = server.serve_at(SESSION, session.unwrap_or_default());
        let (bus, logind) =
            tokio::join!(server.build(), Logind::on(Builder::unix_stream(ours).p2p()));

        let (clock, sysfs) = (Clock::new(), FakeSysfs::new());
        let controls = PowerControls {
            logind: Some(logind.unwrap()),
            alarm: Some(Alarm::on(TimerfdClockId::Boottime, clock.clone()).unwrap()),
            sysfs: sysfs.sysfs(),
            booted: Moment(0),
        };
        let settings = SleepSettings { use_battery: false, ..settings(SleepMode::Suspend) };
        let (sleeper, events) = SleepTask::spawn(settings, clock, async { controls }).unwrap();
        Self { sleeper, events, state, sysfs, bus: bus.unwrap() }
    }

    fn in_an_hour(&self) -> Option<Moment> {
        Some(Clock::new().now() + Span::seconds(3600))
    }

    async fn signal(&self, start: bool) {
        let interface = "org.freedesktop.login1.Manager";
        let sent =
            self.bus.emit_signal(None::<&str>, MANAGER, interface, "PrepareForSleep", &start);
        sent.await.unwrap();
    }

    async fn wait_for(&self, condition: impl Fn(&LogindState) -> bool) {
        let polls = async {
            while !condition(&self.state.lock().unwrap()) {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), polls).await.expect("logind never saw it");
    }
}

#[derive(Default)]
struct LogindState {
    refuses: bool,
    logged_in: bool,
    others: Vec<InhibitorRow>,
    /// Each lock's mode, and our end of it.
    locks: Vec<(String, UnixStream)>,
    /// The flags of each request.
    suspends: Vec<u64>,
    session_lists: u32,
}

impl LogindState {
    fn holds(&self, mode: &str) -> bool {
        // Reading from a dropped lock gives end-of-file, and reading from a held one would block.
        self.locks.iter().any(|(held, lock)| held == mode && (&*lock).read(&mut [0]).is_err())
    }
}

struct Manager(Arc<Mutex<LogindState>>);

#[interface(name = "org.freedesktop.login1.Manager")]
impl Manager {
    fn can_suspend(&self) -> &str {
        let state = self.0.lock().unwrap();
        let blocked = state.others.iter().any(|row| row.0.contains("sleep") && row.3 != "delay");
        if state.refuses || blocked { "challenge" } else { "yes" }
    }

    fn suspend_with_flags(&self, flags: u64) {
        self.0.lock().unwrap().suspends.push(flags);
    }

    fn inhibit(&self, _what: &str, _who: &str, _why: &str, mode: &str) -> OwnedFd {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        self.0.lock().unwrap().locks.push((mode.into(), ours));
        std::os::fd::OwnedFd::from(theirs).into()
    }

    fn list_inhibitors(&self) -> Vec<InhibitorRow> {
        let state = self.0.lock().unwrap();
        let own =
            ("sleep".into(), "fdist".into(), "".into(), "block".into(), 9, std::process::id());
        state.others.iter().cloned().chain(state.holds("block").then_some(own)).collect()
    }

    fn list_sessions(&self) -> Vec<SessionRow> {
        let mut state = self.0.lock().unwrap();
        state.session_lists += 1;
        let row = ("c1".into(), 1000, "person".into(), "seat0".into(), SESSION.try_into().unwrap());
        state.logged_in.then_some(row).into_iter().collect()
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Session {
    class: &'static str,
    kind: &'static str,
    closing: bool,
    remote: bool,
    idle: bool,
    locked: bool,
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
        if self.closing { "closing" } else { "active" }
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
    fn locked_hint(&self) -> bool {
        self.locked
    }
}
