//! Machines that are off or hibernating, reboots, check-ins and wake tests.

use std::{fs, process::Command, thread, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::{
    package::{ALLOW_INSTALLS, INSTALLS_DEBS},
    run, suspend_by_hand,
    testbed::Testbed,
    wait_for,
};

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_machine_that_is_off_is_switched_on_by_a_packet_and_off_again() {
    let mut testbed = Testbed::joined(&[]);
    testbed.guest.go_down("poweroff", "SHUTDOWN");
    assert_eq!((testbed.guest.board().alarm, &testbed.peer()["power"]), (None, &json!("off")));
    testbed.push_file("by-packet", &[]);
    boots_for_its_job(&mut testbed, 1);

    // This time a person switches it on, and the job's packets come while it boots.
    testbed.guest.board().press_power_button();
    let switched_on = testbed.guest.expect("POWER_ON");
    thread::sleep(Duration::from_secs(15));
    testbed.push_file("attended", &[]);
    testbed.guest.await_shell();
    assert_eq!(testbed.ended_job().1["state"], "delivered");
    wait_for("the time at which it would go off", || (now() > switched_on + 150.0).then_some(()));
    testbed.guest.assert_no_power_event();
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_booking_sets_the_clock_at_shutdown_unless_a_passphrase_is_needed() {
    let mut testbed = Testbed::joined(&[]);
    testbed.guest.board().ignores_packets = true;
    let due = book(&mut testbed, "by-alarm", 150);
    testbed.guest.go_down("poweroff", "SHUTDOWN");
    let early = due - testbed.guest.board().alarm.expect("the clock's alarm is set");
    assert!((85..=95).contains(&early), "the alarm is {early} s before the job");
    boots_for_its_job(&mut testbed, 0);

    testbed.guest.board().press_power_button();
    testbed.guest.expect("POWER_ON");
    testbed.guest.await_shell();
    testbed.guest.board().ignores_packets = false;
    testbed.guest.sh("echo 'root UUID=1 none luks' >/etc/crypttab; systemctl start fdistd
        fdist doctor | grep passphrase");
    book(&mut testbed, "locked", 90);
    testbed.guest.go_down("poweroff", "SHUTDOWN");
    assert_eq!(testbed.guest.board().alarm, None);
    assert_eq!(testbed.ended_job().1["state"], "missing");
    thread::sleep(Duration::from_secs(5));
    testbed.guest.assert_no_power_event();
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_booking_ends_a_hibernation_and_the_machine_hibernates_again() {
    let mut testbed = Testbed::joined(&[]);
    testbed.guest.board().ignores_packets = true;
    testbed.guest.sh("mkswap /dev/vdb; swapon /dev/vdb");
    let due = book(&mut testbed, "by-alarm", 150);
    testbed.guest.go_down("hibernate", "SHUTDOWN");
    assert!(testbed.guest.board().alarm.is_some_and(|alarm| alarm < due));
    testbed.guest.expect("POWER_ON");
    // Until the window it only suspends, and it remembers how it was found.
    while testbed.guest.next_event().0 != "SHUTDOWN" {}
    assert_eq!(testbed.ended_job().1["state"], "delivered");
    testbed.guest.board().press_power_button();
    testbed.guest.expect("POWER_ON");
    testbed.guest.await_shell();
    assert_eq!(
        testbed.guest.sh("journalctl -b -u systemd-hibernate | grep -c 'Entering sleep'"),
        "2"
    );
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_pilot_reboots_after_its_install_reports_and_sleeps_again() {
    let mut testbed = Testbed::joined(&[INSTALLS_DEBS, "reboot = \"if-needed\""]);
    testbed.guest.sh(ALLOW_INSTALLS);
    let packages = [1, 2].map(|version| needs_reboot(&testbed, version));
    suspend_by_hand(&mut testbed);
    testbed.push_to_guest(&packages[0], &["--pilot", "1"]);
    let woke = testbed.guest.expect("WAKEUP");
    testbed.guest.expect("REBOOT");
    let report = testbed.json(&["report"]);
    assert_eq!(report["peers"][0]["reboot"]["state"], "pending");
    assert_ne!(report["state"], "done");
    let awake = testbed.guest.expect("SUSPEND") - woke;
    let (report, row) = testbed.ended_job();
    assert_eq!((&report["state"], &row["reboot"]["state"]), (&json!("done"), &json!("done")));
    println!(
        "awake for {awake:.1} s by QEMU, and {} s by the report: {}",
        row["awake_seconds"], row["reboot"]
    );

    testbed.guest.wake_by_hand();
    let _session = testbed.log_in();
    testbed.push_to_guest(&packages[1], &[]);
    let reboot = &testbed.ended_job().1["reboot"];
    assert_eq!(
        (&reboot["state"], &reboot["reason"]),
        (&json!("put-off"), &json!("\"person\" is logged in"))
    );
    println!("{}", testbed.says(&["report"]));
    testbed.guest.assert_no_power_event();
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_check_in_finds_the_job_that_no_packet_could_announce() {
    let mut testbed = Testbed::joined(&[]);
    let at = (Timestamp::now() + SignedDuration::from_secs(45)).strftime("%T");
    testbed.guest.sh(&format!(
        "sed -i 's/^wake-on-lan = true/wake-on-lan = false/' /etc/fdist/peer.toml
        echo 'check-in = \"{at}\"' >>/etc/fdist/peer.toml; systemctl restart fdistd"
    ));
    wait_for("the new setting", || (testbed.peer()["wake_on_lan"] == false).then_some(()));
    suspend_by_hand(&mut testbed);
    testbed.push_file("missed", &[]);
    assert_eq!(testbed.ended_job().1["state"], "missing");
    let woke = testbed.guest.expect("WAKEUP");
    println!("awake for {:.1} s", testbed.guest.expect("SUSPEND") - woke);
    assert_eq!(testbed.ended_job().1["state"], "delivered");
    assert_eq!(testbed.guest.magic_wakeups(), 0);
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_wake_test_finds_out_what_wakes_a_machine_behind_a_bridge() {
    let mut testbed = Testbed::joined(&[]);
    testbed.guest.sh("ip link add br0 address 02:00:00:00:00:99 type bridge; ip address flush eth0
        ip link set eth0 master br0; ip address add 192.0.2.2/24 dev br0; ip link set br0 up
        sed -i '/^wake-on-lan/d' /etc/fdist/peer.toml");
    run(Command::new("ip").args(["neighbour", "flush", "all"]));
    testbed.guest.sh("systemctl restart fdistd");
    wait_for("the card's own flag", || (testbed.peer()["wake_on_lan"] == false).then_some(()));
    for (ignores_packets, woken_by, status) in
        [(false, "magic packet", 0), (true, "its alarm only", 3)]
    {
        testbed.guest.board().ignores_packets = ignores_packets;
        let output =
            testbed.fdist().args(["peers", "wake-test", "--to", "guest"]).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        println!("{text}");
        assert!(text.contains(woken_by) && output.status.code() == Some(status), "{output:?}");
        testbed.guest.expect("SUSPEND");
        testbed.guest.expect("WAKEUP");
        wait_for("the verdict", || {
            (testbed.peer()["wake_on_lan"] == !ignores_packets).then_some(())
        });
    }
    testbed.guest.await_shell();
    let _session = testbed.log_in();
    let output = testbed.fdist().args(["peers", "wake-test"]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    println!("{text}");
    assert!(
        text.contains("\"person\" is using the machine") && text.contains("2 machines had no test")
    );
    testbed.guest.assert_no_power_event();
}

/// Checks that the guest is switched on, gets the latest job without a fault, and goes off again.
fn boots_for_its_job(testbed: &mut Testbed, packets: u32) {
    let on = testbed.guest.expect("POWER_ON");
    let mut events = Vec::new();
    while events.last().is_none_or(|(event, _)| *event != "SHUTDOWN") {
        events.push(testbed.guest.next_event());
    }
    let (report, row) = testbed.ended_job();
    assert_eq!(row["state"], "delivered", "{report:#}");
    // It goes off 2 minutes after its kernel has started. On a busy host, that start can be so late
    // that the boot outlasts the plan.
    let was_slow = events.last().is_some_and(|(_, at)| at - on > 150.0);
    assert!(was_slow || report["faults"] == json!([]), "{report:#}");
    assert_eq!((testbed.guest.magic_wakeups(), &testbed.peer()["power"]), (packets, &json!("off")));
    println!(
        "after it was switched on: {:.0?}",
        events.iter().map(|(it, at)| (it, at - on)).collect::<Vec<_>>()
    );
}

/// Books a job for so many seconds from now, waits until the guest knows, and returns its Unix time.
fn book(testbed: &mut Testbed, name: &str, seconds: i64) -> i64 {
    let due = Timestamp::now() + SignedDuration::from_secs(seconds);
    testbed.push_file(name, &["--at", &due.strftime("%F %T").to_string()]);
    wait_for("the orders", || {
        testbed.guest.try_sh(&format!("grep -q {name} /var/lib/fdist/journal.json")).ok()
    });
    due.as_second()
}

/// A package that asks for a reboot, as a kernel's does.
fn needs_reboot(testbed: &Testbed, version: u32) -> std::path::PathBuf {
    let folder = testbed.path(&format!("kernel-{version}"));
    fs::create_dir_all(folder.join("DEBIAN")).unwrap();
    let control = format!(
        "Package: kernel\nVersion: {version}\nArchitecture: all\nMaintainer: none\nDescription: a test\n"
    );
    fs::write(folder.join("DEBIAN/control"), control).unwrap();
    fs::write(folder.join("DEBIAN/postinst"), "#!/bin/sh\ntouch /run/reboot-required\n").unwrap();
    run(Command::new("chmod").arg("755").arg(folder.join("DEBIAN/postinst")));
    run(Command::new("dpkg-deb").arg("--build").arg(&folder));
    folder.with_extension("deb")
}

fn now() -> f64 {
    Timestamp::now().as_second() as f64
}
