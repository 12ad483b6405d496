//! Tests the package and real suspend in virtual machines, and judges them by QEMU's own events. Run it with
//! `tests/vm/run`.

mod board;
mod desktop;
mod guest;
mod package;
mod patch;
mod power;
mod testbed;

use std::{
    env,
    fs::{self, File},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use testbed::{RATE, Testbed};

const TIMEOUT: Duration = Duration::from_secs(900);
/// How far the report's time awake may be from QEMU's, for each wake-up.
const TOLERANCE_SECONDS: f64 = 2.0;

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn the_package_sleeps_and_wakes_a_real_machine() {
    let mut testbed = Testbed::joined(&["sleep = \"suspend\"", &format!("max-rate = \"{RATE}\"")]);
    it_wakes_by_its_alarm_and_forwards(&mut testbed);
    three_releases_share_one_wake(&mut testbed);
    an_inhibitor_or_a_person_keeps_it_on(&mut testbed);
    a_magic_packet_wakes_it_and_it_goes_back(&mut testbed);
    it_copes_with_a_slow_link_and_a_new_address(&mut testbed);
    // From here on the guest has a switch to itself, so it is last in every chain.
    it_hears_its_switch_without_a_packet_socket(&mut testbed);
    the_alarm_survives_a_restart_and_anothers_suspend(&mut testbed);
    // This check comes last, so that a failure caused by a busy host does not hide the results of
    // the other steps.
    assert!(testbed.worst_error <= TOLERANCE_SECONDS, "a report was {} s off", testbed.worst_error);
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run SCRIPT"]
fn a_script_runs_in_the_guest() {
    let script = fs::read_to_string(env::var("FDIST_VM_SCRIPT").unwrap()).unwrap();
    let mut testbed = Testbed::start();
    testbed.run_ansible();
    println!("{}", testbed.guest.sh(&script));
}

fn it_hears_its_switch_without_a_packet_socket(testbed: &mut Testbed) {
    const ANNOUNCE: &str = "import socket
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
link.bind(('tap0', 0))
link.send(bytes.fromhex('0180c200000e 020000000001 88cc 020807') + b'floor-2'
    + bytes.fromhex('04020737 06020078 0e0400040004') + bytes(32))";
    wait_for("the coordinator to know the switch", || {
        run(Command::new("python3").args(["-c", ANNOUNCE]));
        testbed.json(&["network"]).to_string().contains("floor-2").then_some(())
    });
    let guest = &mut testbed.guest;
    let mut capabilities = |unit: &str| {
        guest.sh(&format!("grep CapPrm /proc/$(systemctl show -P MainPID {unit})/status | cut -f2"))
    };
    assert_eq!(capabilities("fdistd-lldp"), "0000000000000000");
    // This is CAP_WAKE_ALARM alone.
    assert_eq!(capabilities("fdistd"), "0000000800000000");
    println!("The guest heard its switch, and its listener holds no capability");
}

fn it_wakes_by_its_alarm_and_forwards(testbed: &mut Testbed) {
    // The daemon does not suspend for two minutes after a boot, so that a person has time to log
    // in.
    wait_for("the boot to age", || {
        testbed.guest.try_sh("test $(cut -d. -f1 /proc/uptime) -gt 120").ok()
    });
    let due = push_for_later(testbed, "by-alarm");
    testbed.guest.expect("SUSPEND");
    let row = woken_once(testbed, "by-alarm", Some(due));
    assert_eq!(testbed.guest.magic_wakeups(), 0);
    assert!(row["bytes_sent"].as_u64() > Some(0), "it forwarded nothing: {row}");
}

/// The guest is asleep when they are pushed.
fn three_releases_share_one_wake(testbed: &mut Testbed) {
    const NAMES: [&str; 3] = ["first", "second", "third"];
    let totals = |testbed: &Testbed| {
        let night = testbed.json(&["report", "--night"]);
        let row =
            night["peers"].as_array().unwrap().iter().find(|it| it["name"] == "guest").cloned();
        let figures =
            ["awake_seconds", "wakeups"].map(|field| row.as_ref().unwrap()[field].as_f64());
        (night["night"].clone(), figures.map(Option::unwrap))
    };
    let (night, before) = totals(testbed);
    let due = (Timestamp::now() + SignedDuration::from_secs(30)).strftime("%F %T").to_string();
    NAMES.iter().for_each(|name| testbed.push(name, &["--at", &due]));
    let woke = testbed.guest.expect("WAKEUP");
    let awake = testbed.guest.expect("SUSPEND") - woke;
    let rows = NAMES.map(|name| testbed.delivered(name));
    let sum = |field: &str| rows.iter().map(|row| row[field].as_f64().unwrap()).sum::<f64>();
    let (same_night, after) = totals(testbed);
    let [reported, wakes] =
        [0, 1].map(|it| after[it] - if same_night == night { before[it] } else { 0.0 });
    println!(
        "three releases: awake for {awake:.2} s by QEMU, {reported:.2} s by the night's report, and \
         {:.2} s by the jobs'",
        sum("awake_seconds")
    );
    assert_eq!((wakes, sum("wakeups")), (1.0, 1.0));
    let errors = [reported, sum("awake_seconds")].map(|seconds| (awake - seconds).abs());
    testbed.worst_error = errors.into_iter().fold(testbed.worst_error, f64::max);
    testbed.guest.assert_no_power_event();
}

/// fdist itself wakes the guest each time, so only the inhibitor or the person can keep it from
/// sleeping again.
fn an_inhibitor_or_a_person_keeps_it_on(testbed: &mut Testbed) {
    let logged = |testbed: &mut Testbed, text: &str| {
        let script = format!("journalctl -u fdistd | grep 'stays on.*{text}'");
        wait_for(text, || testbed.guest.try_sh(&script).ok());
    };
    // The link stays down until the inhibitor is in place.
    testbed.guest.set_link_delay(Duration::from_secs(12));
    testbed.push("inhibited", &[]);
    testbed.guest.expect("WAKEUP");
    testbed.guest.await_shell();
    testbed.guest.sh("until systemd-inhibit --what=sleep true; do sleep 0.1; done
        systemd-run --unit=backup systemd-inhibit --what=sleep --who=backup sleep 1000");
    testbed.guest.set_link_delay(Duration::ZERO);
    testbed.delivered("inhibited");
    logged(testbed, "backup.*inhibits sleep");
    testbed.assert_guest_holds("by-alarm");
    testbed.assert_guest_holds("inhibited");

    let session = testbed.log_in();
    testbed.guest.sh("systemctl stop backup");
    testbed.push("attended", &[]);
    testbed.delivered("attended");
    logged(testbed, "person.*is using the machine");
    testbed.assert_guest_holds("attended");
    thread::sleep(Duration::from_secs(10));
    testbed.guest.assert_no_power_event();
    println!("it stayed on under an inhibitor and with a person logged in, and got both releases");

    drop(session);
    testbed.guest.expect("SUSPEND");
    let stayed = testbed.delivered("inhibited")["stayed_on"].clone();
    assert!(stayed["detail"].as_str().unwrap().contains("backup"), "{stayed}");
    testbed.guest.wake_by_hand();
}

fn a_magic_packet_wakes_it_and_it_goes_back(testbed: &mut Testbed) {
    testbed
        .guest
        .sh("sed -i 's/\"suspend\"/\"restore\"/' /etc/fdist/peer.toml; systemctl restart fdistd");
    testbed.wait_until_online();
    suspend_by_hand(testbed);
    let before = testbed.guest.magic_wakeups();
    testbed.push("by-packet", &[]);
    woken_once(testbed, "by-packet", None);
    assert_eq!(testbed.guest.magic_wakeups(), before + 1);
}

fn it_copes_with_a_slow_link_and_a_new_address(testbed: &mut Testbed) {
    testbed.guest.set_link_delay(Duration::from_secs(35));
    testbed.push("slow-link", &[]);
    let woke = testbed.guest.expect("WAKEUP");
    testbed.guest.await_shell();
    testbed.guest.sh("ip address flush eth0; ip address add 192.0.2.9/24 dev eth0");
    testbed.guest.set_link_delay(Duration::ZERO);
    let awake = testbed.guest.expect("SUSPEND") - woke;
    compare(testbed, "slow-link", awake);

    // This time a person wakes the machine, so fdist must not put it back to sleep.
    testbed.guest.wake_by_hand();
    testbed.assert_guest_holds("by-packet");
    testbed.assert_guest_holds("slow-link");
    thread::sleep(Duration::from_secs(20));
    testbed.guest.assert_no_power_event();
}

fn the_alarm_survives_a_restart_and_anothers_suspend(testbed: &mut Testbed) {
    let before = testbed.guest.magic_wakeups();
    let due = push_for_later(testbed, "restarted");
    wait_for("the orders", || testbed.guest.try_sh("grep -q restarted /var/lib/fdist/*.json").ok());
    testbed.guest.sh("systemctl restart fdistd");
    suspend_by_hand(testbed);
    woken_once(testbed, "restarted", Some(due));
    assert_eq!(testbed.guest.magic_wakeups(), before);
}

/// Returns the Unix time for which the job is set.
fn push_for_later(testbed: &Testbed, name: &str) -> f64 {
    let due = Timestamp::now() + SignedDuration::from_secs(90);
    testbed.push(name, &["--at", &due.strftime("%F %T").to_string()]);
    due.as_second() as f64
}

fn suspend_by_hand(testbed: &mut Testbed) {
    testbed.guest.go_down("suspend", "SUSPEND");
}

/// Checks that the sleeping guest wakes, gets the release and sleeps again. Returns its row of the
/// report.
fn woken_once(testbed: &mut Testbed, name: &str, due: Option<f64>) -> Value {
    let woke = testbed.guest.expect("WAKEUP");
    if let Some(due) = due {
        println!("{name}: woke {:.1} s before the job's time", due - woke);
        // The guest wakes early by its learned wake time, which the step with the slow link has
        // raised.
        assert!((-2.0..50.0).contains(&(due - woke)));
    }
    let awake = testbed.guest.expect("SUSPEND") - woke;
    let row = compare(testbed, name, awake);
    testbed.guest.assert_no_power_event();
    row
}

fn compare(testbed: &mut Testbed, name: &str, awake: f64) -> Value {
    let row = testbed.delivered(name);
    let reported = row["awake_seconds"].as_f64().unwrap();
    println!("{name}: awake for {awake:.2} s by QEMU, and {reported:.2} s by the report");
    testbed.worst_error = testbed.worst_error.max((awake - reported).abs());
    assert_eq!((&row["state"], &row["slept"]), (&"delivered".into(), &true.into()), "{row}");
    row
}

/// A process that ends when this is dropped.
struct ChildGuard(Child);

impl ChildGuard {
    fn spawn(command: &mut Command, log: &Path) -> Self {
        let log = File::create(log).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }
}

impl Drop for ChildGuard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The standard output of a command that must succeed.
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{out}\n{err}");
    out.trim().to_owned()
}

fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(500));
    }
}
