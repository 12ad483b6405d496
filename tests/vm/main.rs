//! Real suspend, judged by QEMU's own events. Run it with `tests/vm/run`.

mod guest;
mod site;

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

use site::Site;

const PATIENCE: Duration = Duration::from_secs(300);
/// How far the report's time awake may be from QEMU's, for each wake-up.
const TOLERANCE_SECONDS: f64 = 2.0;

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn the_package_sleeps_and_wakes_a_real_machine() {
    let mut site = Site::start();
    ansible_installs_and_enrols(&mut site);
    the_units_are_sound(&mut site);
    an_upgrade_keeps_configuration_and_identity(&mut site);
    it_wakes_by_its_alarm_and_forwards(&mut site);
    an_inhibitor_or_a_person_keeps_it_on(&mut site);
    a_magic_packet_wakes_it_and_it_goes_back(&mut site);
    it_copes_with_a_slow_link_and_a_new_address(&mut site);
    the_alarm_survives_a_restart_and_anothers_suspend(&mut site);
    // Last, so that a busy host does not hide the results of the later steps.
    assert!(site.worst_error <= TOLERANCE_SECONDS, "a report was {} s off", site.worst_error);
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run SCRIPT"]
fn a_script_runs_in_the_guest() {
    let script = fs::read_to_string(env::var("FDIST_VM_SCRIPT").unwrap()).unwrap();
    let mut site = Site::start();
    site.run_ansible();
    println!("{}", site.guest.sh(&script));
}

fn ansible_installs_and_enrols(site: &mut Site) {
    let log = site.run_ansible();
    site.wait_until_online();
    let journal = site.guest.sh("journalctl --no-pager");
    assert!(!log.contains(site.token()) && !journal.contains(site.token()));
    site.guest.sh("test ! -e /etc/fdist/join-token");
    assert!(site.run_ansible().contains("changed=0"));
    println!("Ansible enrolled the guest, showed no token, and changed nothing the second time");
}

fn the_units_are_sound(site: &mut Site) {
    let guest = &mut site.guest;
    for unit in ["fdistd.service", "fdistd-coordinator.service"] {
        assert_eq!(guest.sh(&format!("systemd-analyze verify --man=no {unit}")), "");
        let review = guest.sh(&format!("systemd-analyze security --threshold=20 {unit}"));
        println!("{}", review.lines().last().unwrap());
    }
    let owner = guest.sh("stat -c %U /proc/$(systemctl show -P MainPID fdistd)");
    assert_eq!(owner, "fdist");
    guest.sh("systemctl start fdistd-coordinator; fdist invite; systemctl stop fdistd-coordinator");
    assert_eq!(guest.sh("systemctl show -P Result fdistd-coordinator"), "success");

    let findings: Vec<Value> = serde_json::from_str(&guest.sh("fdist doctor --json")).unwrap();
    for check in ["suspend", "alarm", "polkit", "socket buffers", "disk space", "coordinator"] {
        let finding = findings.iter().find(|finding| finding["check"] == check).unwrap();
        assert_eq!(finding["verdict"], "ok", "{finding}");
    }
    println!("{}", guest.sh("fdist doctor"));
}

fn an_upgrade_keeps_configuration_and_identity(site: &mut Site) {
    let state = "sha256sum /etc/fdist/peer.toml /var/lib/fdist/identity.json";
    let process = "systemctl is-active --quiet fdistd; systemctl show -P MainPID fdistd";
    let before = [state, process].map(|script| site.guest.sh(script));
    site.guest.sh("cd /tmp; dpkg-deb --raw-extract /var/cache/fdist.deb next
        sed -i '/^Version:/ s/$/.1/' next/DEBIAN/control
        dpkg-deb -Znone --build next next.deb; dpkg --install next.deb");
    let after = [state, process].map(|script| site.guest.sh(script));
    assert!(before[0] == after[0] && before[1] != after[1], "{before:?} became {after:?}");
    site.wait_until_online();
}

fn it_wakes_by_its_alarm_and_forwards(site: &mut Site) {
    // Whoever booted a machine has two minutes to log in.
    wait_for("the boot to age", || {
        site.guest.try_sh("test $(cut -d. -f1 /proc/uptime) -gt 120").ok()
    });
    let due = push_for_later(site, "by-alarm");
    site.guest.expect("SUSPEND");
    let row = woken_once(site, "by-alarm", Some(due));
    assert_eq!(site.guest.magic_wakeups(), 0);
    assert!(row["bytes_sent"].as_u64() > Some(0), "it forwarded nothing: {row}");
}

/// Each time the guest is woken by us, so nothing but the obstacle keeps it from going back.
fn an_inhibitor_or_a_person_keeps_it_on(site: &mut Site) {
    let logged = |site: &mut Site, text: &str| {
        let script = format!("journalctl -u fdistd | grep 'stays on.*{text}'");
        wait_for(text, || site.guest.try_sh(&script).ok());
    };
    // The link stays down until the inhibitor is in place.
    site.guest.set_link_delay(Duration::from_secs(12));
    site.push("inhibited", &[]);
    site.guest.expect("WAKEUP");
    site.guest.await_shell();
    site.guest.sh("until systemd-inhibit --what=sleep true; do sleep 0.1; done
        systemd-run --unit=backup systemd-inhibit --what=sleep --who=backup sleep 1000");
    site.guest.set_link_delay(Duration::ZERO);
    site.delivered("inhibited");
    logged(site, "backup.*inhibits sleep");
    site.assert_guest_holds("by-alarm");
    site.assert_guest_holds("inhibited");

    let _session = site.log_in();
    site.guest.sh("systemctl stop backup");
    site.push("attended", &[]);
    site.delivered("attended");
    logged(site, "person.*is using the machine");
    site.assert_guest_holds("attended");
    thread::sleep(Duration::from_secs(10));
    site.guest.assert_no_power_event();
    println!("it stayed on under an inhibitor and with a person logged in, and got both releases");
}

fn a_magic_packet_wakes_it_and_it_goes_back(site: &mut Site) {
    site.guest
        .sh("sed -i 's/\"suspend\"/\"restore\"/' /etc/fdist/peer.toml; systemctl restart fdistd");
    site.wait_until_online();
    suspend_by_hand(site);
    let before = site.guest.magic_wakeups();
    site.push("by-packet", &[]);
    woken_once(site, "by-packet", None);
    assert_eq!(site.guest.magic_wakeups(), before + 1);
}

fn it_copes_with_a_slow_link_and_a_new_address(site: &mut Site) {
    site.guest.set_link_delay(Duration::from_secs(35));
    site.push("slow-link", &[]);
    let woke = site.guest.expect("WAKEUP");
    site.guest.await_shell();
    site.guest.sh("ip address flush eth0; ip address add 192.0.2.9/24 dev eth0");
    site.guest.set_link_delay(Duration::ZERO);
    let awake = site.guest.expect("SUSPEND") - woke;
    compare(site, "slow-link", awake);

    // Woken by a person this time, it is theirs.
    site.guest.press_power_button();
    site.guest.expect("WAKEUP");
    site.guest.await_shell();
    site.assert_guest_holds("by-packet");
    site.assert_guest_holds("slow-link");
    thread::sleep(Duration::from_secs(20));
    site.guest.assert_no_power_event();
}

fn the_alarm_survives_a_restart_and_anothers_suspend(site: &mut Site) {
    let before = site.guest.magic_wakeups();
    let due = push_for_later(site, "restarted");
    wait_for("the orders", || site.guest.try_sh("grep -q restarted /var/lib/fdist/*.json").ok());
    site.guest.sh("systemctl restart fdistd");
    suspend_by_hand(site);
    woken_once(site, "restarted", Some(due));
    assert_eq!(site.guest.magic_wakeups(), before);
}

/// Returns the Unix time for which the job is set.
fn push_for_later(site: &Site, name: &str) -> f64 {
    let due = Timestamp::now() + SignedDuration::from_secs(90);
    site.push(name, &["--at", &due.strftime("%F %T").to_string()]);
    due.as_second() as f64
}

fn suspend_by_hand(site: &mut Site) {
    site.guest.sh("systemd-run --on-active=2 --timer-property=AccuracySec=10ms systemctl suspend");
    site.guest.expect("SUSPEND");
}

/// Sees the sleeping guest wake, get the release and sleep again. Returns its row of the report.
fn woken_once(site: &mut Site, name: &str, due: Option<f64>) -> Value {
    let woke = site.guest.expect("WAKEUP");
    if let Some(due) = due {
        println!("{name}: woke {:.1} s before the job's time", due - woke);
        // Early by its learned time to wake, which a slow link has raised.
        assert!((-2.0..50.0).contains(&(due - woke)));
    }
    let awake = site.guest.expect("SUSPEND") - woke;
    let row = compare(site, name, awake);
    site.guest.assert_no_power_event();
    row
}

fn compare(site: &mut Site, name: &str, awake: f64) -> Value {
    let row = site.delivered(name);
    let reported = row["awake_seconds"].as_f64().unwrap();
    println!("{name}: awake for {awake:.2} s by QEMU, and {reported:.2} s by the report");
    site.worst_error = site.worst_error.max((awake - reported).abs());
    assert_eq!((&row["state"], &row["slept"]), (&"delivered".into(), &true.into()), "{row}");
    row
}

/// A process that ends when this is dropped.
struct Running(Child);

impl Running {
    fn spawn(command: &mut Command, log: &Path) -> Self {
        let log = File::create(log).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }
}

impl Drop for Running {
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
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(500));
    }
}
