//! Tests the sleep task against stand-ins for logind and the machine's files.

mod stand_in;

use std::{fs, os::unix::fs::PermissionsExt};

use fdist_proto::{LeftOnReason, PowerState, WakeTestReply};

use self::stand_in::{Fixture, Session, settings};
use super::*;

const DESKTOP: Session = Session {
    class: "user",
    kind: "wayland",
    state: "active",
    remote: false,
    idle: false,
    locked: false,
};

#[tokio::test]
async fn the_machine_is_held_on_in_a_window_and_suspended_in_a_gap() {
    let fixture = Fixture::new(None).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.holds("sleep block") && state.holds("sleep delay")).await;
    assert!(fixture.sleeper.would_sleep(fixture.in_an_hour()).await);
    assert!(fixture.state.lock().unwrap().requests.is_empty());

    fixture.sleeper.need(Need::Rest { wake_at: fixture.in_an_hour() });
    fixture.wait_for(|state| !state.requests.is_empty()).await;
    let state = fixture.state.lock().unwrap();
    assert_eq!((&state.requests[..], state.holds("sleep block")), (&[("suspend", 1)][..], false));
}

#[tokio::test]
async fn a_suspend_waits_for_the_goodbye_and_one_that_failed_is_booked_as_awake() {
    let mut fixture = Fixture::new(None).await;
    fixture.sleeper.need(Need::Rest { wake_at: fixture.in_an_hour() });
    fixture.wait_for(|state| !state.requests.is_empty()).await;

    fixture.signal(true).await;
    let Some(PowerEvent::Suspending(guard)) = fixture.event().await else { panic!() };
    assert!(fixture.sleeper.abilities().await.can_sleep);
    assert!(fixture.state.lock().unwrap().holds("sleep delay"));
    drop(guard);
    fixture.wait_for(|state| !state.holds("sleep delay")).await;

    fixture.signal(false).await;
    assert!(matches!(fixture.event().await, Some(PowerEvent::Resumed { slept: Span::ZERO })));
    fixture.wait_for(|state| state.holds("sleep delay")).await;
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
    for (session, sleeps) in [
        (DESKTOP, false),
        (Session { idle: true, ..DESKTOP }, true),
        (Session { locked: true, ..DESKTOP }, true),
        (Session { idle: true, remote: true, ..DESKTOP }, false),
        (Session { idle: true, kind: "tty", ..DESKTOP }, false),
        (Session { state: "online", ..DESKTOP }, true),
        (Session { state: "online", kind: "tty", ..DESKTOP }, false),
        (Session { state: "closing", ..DESKTOP }, true),
        (Session { class: "greeter", ..DESKTOP }, true),
    ] {
        let fixture = Fixture::new(Some(session)).await;
        fixture.sleeper.need(Need::Rest { wake_at: fixture.in_an_hour() });
        if sleeps {
            fixture.wait_for(|state| !state.requests.is_empty()).await;
        } else {
            fixture.wait_for(|state| state.session_lists > 0).await;
            assert!(!fixture.sleeper.would_sleep(fixture.in_an_hour()).await, "{session:?}");
            assert!(fixture.state.lock().unwrap().requests.is_empty(), "{session:?}");
        }
    }
}

#[tokio::test]
async fn losing_polkits_consent_or_the_mains_changes_the_abilities() {
    let mut fixture = Fixture::new(None).await;
    assert!(fixture.sleeper.abilities().await.can_sleep);
    fixture.state.lock().unwrap().answer = Some("challenge");
    assert!(!fixture.sleeper.would_sleep(fixture.in_an_hour()).await);
    assert!(matches!(fixture.event().await, Some(PowerEvent::Changed)));

    fixture.sysfs.set("power_supply/B/type", "Battery").set("power_supply/B/status", "Discharging");
    let spared = Abilities { spare_battery: true, ..Abilities::default() };
    assert_eq!(fixture.sleeper.abilities().await, spared);
}

#[tokio::test]
async fn without_a_bus_a_peer_idles() {
    let (sleeper, _events) =
        Sleeper::start(settings(SleepMode::Suspend), Clock::new(), Memory::default()).unwrap();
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
    let (sleeper, mut events) = Sleeper::start(settings, clock.clone(), Memory::default()).unwrap();

    for wake_at in [Some(clock.now() + Span::seconds(3600)), None] {
        sleeper.need(Need::Rest { wake_at });
        assert!(matches!(stand_in::event(&mut events).await, Some(PowerEvent::Suspending(_))));
        let Some(PowerEvent::Resumed { slept }) = stand_in::event(&mut events).await else {
            panic!()
        };
        assert_eq!(slept > Span::ZERO, wake_at.is_some());
    }
    let log = fs::read_to_string(folder.path().join("sleep.log")).unwrap();
    let [seconds, "unset"] = log.lines().collect::<Vec<_>>()[..] else { panic!("{log}") };
    assert!((3500.0..=3600.0).contains(&seconds.parse::<f64>().unwrap()));
}

#[tokio::test]
async fn the_peers_own_lock_does_not_hide_a_masked_suspend_target() {
    let fixture = Fixture::new(None).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.holds("sleep block")).await;
    // From systemd 257 on, a process's own lock changes the answer too.
    for (answer, can_sleep) in [("no", false), ("challenge", true), ("na", false)] {
        fixture.state.lock().unwrap().answer = Some(answer);
        assert_eq!(fixture.sleeper.abilities().await.can_sleep, can_sleep, "{answer}");
    }
}

#[tokio::test]
async fn the_lid_is_ignored_only_on_a_machine_that_fdist_woke_and_that_is_plugged_in() {
    const LID: &str = "handle-lid-switch block";
    let fixture = Fixture::new(None).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.holds("sleep block") && state.holds("sleep delay")).await;
    assert!(!fixture.state.lock().unwrap().holds(LID));

    let fixture = Fixture::woken(None, false).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.holds(LID)).await;
    fixture.sysfs.set("power_supply/B/type", "Battery").set("power_supply/B/status", "Discharging");
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| !state.holds(LID)).await;
}

#[tokio::test]
async fn an_idle_desktop_may_suspend_the_machine_in_a_window_which_then_wakes_at_once() {
    let mut fixture = Fixture::new(Some(Session { idle: true, ..DESKTOP })).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.session_lists > 0 && state.holds("sleep delay")).await;
    fixture.sleeper.abilities().await;
    assert!(!fixture.state.lock().unwrap().holds("sleep block"));
    assert_eq!(fixture.seconds_to_alarm(), 0);
    fixture.signal(true).await;
    assert!(matches!(fixture.event().await, Some(PowerEvent::Suspending(_))));
    assert!((1..=20).contains(&fixture.seconds_to_alarm()));

    let fixture = Fixture::new(Some(DESKTOP)).await;
    fixture.sleeper.need(Need::Awake { next: None });
    fixture.wait_for(|state| state.holds("sleep block")).await;
}

#[tokio::test]
async fn an_open_desktop_is_left_on_and_reported_unless_the_watcher_has_seen_no_input() {
    let fixture = Fixture::woken(Some(DESKTOP), false).await;
    let rest = Need::Rest { wake_at: None };
    let report = fixture.sleeper.report(Some(rest)).await;
    assert_eq!(
        (report.state, report.left_on.unwrap().reason),
        (PowerState::On, LeftOnReason::Desktop)
    );

    fixture.sysfs.write("run/fdist-input/activity.json", r#"{"watched_since":0,"last":null}"#);
    // A watcher that has been stopped may have left that file behind.
    assert_eq!(fixture.sleeper.report(Some(rest)).await.state, PowerState::On);
    let watcher = fs::File::open(fixture.sysfs.root().join("run/fdist-input")).unwrap();
    watcher.lock().unwrap();
    fixture.sleeper.need(rest);
    fixture.wait_for(|state| !state.requests.is_empty()).await;
    assert!(fixture.sleeper.report(None).await.left_on.unwrap().is_over);
}

#[tokio::test]
async fn a_machine_that_was_off_is_switched_off_unless_that_would_end_someones_programs() {
    let left_running = Session { state: "closing", ..DESKTOP };
    for (session, inhibited, request) in [
        (None, "idle", "power-off"),
        (Some(left_running), "idle", "suspend"),
        (None, "shutdown", "suspend"),
    ] {
        let fixture = Fixture::woken(session, true).await;
        let row = (inhibited.into(), "backup".into(), "running".into(), "block".into(), 0, 1);
        fixture.state.lock().unwrap().others = vec![row];
        fixture.sleeper.need(Need::Rest { wake_at: None });
        fixture.wait_for(|state| !state.requests.is_empty()).await;
        assert_eq!(fixture.state.lock().unwrap().requests, [(request, 1)]);
    }
}

#[tokio::test]
async fn only_a_shutdown_of_a_machine_that_boots_unattended_asks_for_the_real_time_clock() {
    for (job, crypttab, asks) in [
        ("poweroff.target", "", true),
        ("reboot.target", "", false),
        ("poweroff.target", "root UUID=1 none luks", false),
    ] {
        let fixture = Fixture::new(None).await;
        fixture.sysfs.write("etc/crypttab", crypttab);
        fixture.state.lock().unwrap().job = job;
        let window = fixture.in_an_hour();
        fixture.sleeper.need(Need::Free { wake_at: window });
        fixture.sleeper.stop().await.unwrap();
        let asked = fs::read_to_string(fixture.sysfs.root().join("power-on-at")).ok();
        let early =
            asked.map(|at| window.unwrap().0 / 1_000_000 - at.trim().parse::<u64>().unwrap());
        assert_eq!(
            early.map(|early| (89..=91).contains(&early)),
            asks.then_some(true),
            "{job} {crypttab}"
        );
    }
}

#[tokio::test]
async fn anothers_sleep_counts_as_a_suspend_only_if_it_cannot_be_a_hibernation() {
    for (asked_for, lid, state) in [
        ("suspend", "suspend", PowerState::Suspended),
        ("hibernate", "suspend", PowerState::Off),
        ("suspend", "suspend-then-hibernate", PowerState::MayHibernate),
        ("", "suspend", PowerState::MayHibernate),
    ] {
        let mut fixture = Fixture::new(None).await;
        fixture.state.lock().unwrap().actions = (asked_for, lid);
        fixture.wait_for(|state| state.holds("sleep delay")).await;
        fixture.signal(true).await;
        let _guard = fixture.event().await;
        assert_eq!(fixture.sleeper.report(None).await.state, state, "{asked_for} {lid}");
    }
}

#[tokio::test]
async fn a_reboot_needs_an_empty_machine_that_boots_by_itself() {
    let locked = Fixture::new(Some(Session { locked: true, ..DESKTOP })).await;
    assert_eq!(locked.sleeper.reboot(None).await.unwrap(), "\"person\" is logged in");

    let fixture = Fixture::new(Some(Session { class: "greeter", ..DESKTOP })).await;
    let row = ("sleep".into(), "backup".into(), "running".into(), "block".into(), 0, 1);
    fixture.state.lock().unwrap().others = vec![row];
    assert!(fixture.sleeper.reboot(None).await.unwrap().contains("backup"));
    fixture.state.lock().unwrap().others.clear();
    fixture.sysfs.write("etc/crypttab", "root UUID=1");
    assert!(fixture.sleeper.reboot(None).await.unwrap().contains("passphrase"));
    assert!(fixture.state.lock().unwrap().requests.is_empty());
    fixture.sysfs.write("etc/crypttab", "");
    assert_eq!(fixture.sleeper.reboot(fixture.in_an_hour()).await, None);
    assert_eq!(fixture.state.lock().unwrap().requests, [("reboot", 1)]);
}

#[tokio::test]
async fn a_wake_test_sets_its_alarm_and_spares_a_machine_in_use() {
    let test = WakeTest { id: 7, alarm_in: Span::seconds(1_000_000) };
    let used = Fixture::new(Some(DESKTOP)).await;
    used.sleeper.test(test);
    assert!(matches!(used.sleeper.report(None).await.test, Some((7, WakeTestReply::Declined(_)))));
    assert!(used.state.lock().unwrap().requests.is_empty());

    let fixture = Fixture::new(None).await;
    fixture.sleeper.test(test);
    fixture.wait_for(|state| !state.requests.is_empty()).await;
    assert!((1..=180).contains(&fixture.seconds_to_alarm()));
}
