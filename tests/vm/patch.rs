//! `fdist patch` with Debian's real updates, which `tests/vm/fetch-updates` has copied into a folder.

use std::{env, path::PathBuf, process::Command, time::Duration};

use serde_json::{Value, json};

use crate::{
    ChildGuard,
    guest::HOST_IP,
    suspend_by_hand,
    testbed::{Testbed, package},
    wait_for,
};

/// The guest's processor is emulated, which makes apt and dpkg many times slower.
const LONGEST_INSTALL: Duration = Duration::from_secs(1800);
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_sleeping_machine_is_patched_and_sleeps_again() {
    let sources = updates().join("sources.list");
    let mut testbed = Testbed::start_with("guest", &format!("--apt-sources {}", sources.display()));
    // The guest has no route to this address, nor to any mirror.
    list_sources(&mut testbed, "http://deb.example.com/debian", "bookworm bookworm-security");
    testbed.join(&["os-updates = \"security\""]);
    for unit in ["fdist-os-updates.socket", "fdist-os-updates@.service"] {
        let verify = format!("systemd-analyze verify --man=no /usr/lib/systemd/system/{unit}");
        assert_eq!(testbed.guest.sh(&verify), "");
    }
    let is_behind = |status: &Value| status["state"] == "behind";
    let before = wait_for("the inventory", || Some(status(&testbed)).filter(is_behind));
    let libc = before["security_updates"]["libc6"].as_str();
    let libc = libc.expect("Debian has no security update for libc now, which this test needs");

    suspend_by_hand(&mut testbed);
    testbed.json(&["patch", "--detach"]);
    let woke = testbed.guest.expect("WAKEUP");
    let awake = testbed.guest.expect_within("SUSPEND", LONGEST_INSTALL) - woke;
    let (run, row) = (testbed.json(&["patch", "report"]), testbed.ended_job().1);
    let machine = &run["peers"][0];
    assert_eq!(json!([machine["state"], row["wakeups"]]), json!(["upgraded", 1]), "{run:#}");
    let upgraded = machine["upgraded"].as_array().unwrap();
    assert!(upgraded.iter().any(|it| it["name"] == "libc6" && it["to"] == libc), "{run:#}");
    let seconds = |value: &Value| value.as_f64().unwrap();
    println!(
        "{} packages of {} bytes, in a payload of {} bytes. The transfer took {:.1} s, and the install \
         {:.1} s. Awake for {awake:.1} s by QEMU, and {:.1} s by the report",
        upgraded.len(),
        run["download_bytes"],
        row["bytes_received"],
        seconds(&row["receiving"][0]["end"]) - seconds(&row["receiving"][0]["start"]),
        seconds(&row["install_seconds"]),
        seconds(&row["awake_seconds"]),
    );

    let after = wait_for("the new inventory", || {
        Some(status(&testbed)).filter(|status| status["state"] != "unknown")
    });
    assert_eq!(json!([after["state"], after["pending_security"]]), json!(["current", 0]));
    assert_eq!(testbed.json(&["patch"])["jobs"], json!([]));
    testbed.guest.assert_no_power_event();
    testbed.guest.wake_by_hand();
    let installed = "dpkg --audit; dpkg-query --show --showformat='${Version}' libc6";
    assert_eq!(testbed.guest.sh(installed), libc);
}

/// The guest is its own coordinator, so that the coordinator's apt runs in the shipped sandbox.
#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn an_install_outlives_a_restart_of_the_peer_and_ends_in_a_reboot() {
    let mut testbed = Testbed::start();
    let mut server = Command::new("python3");
    server.args(["-m", "http.server", "--bind", HOST_IP, "8000"]).current_dir(updates());
    let _server = ChildGuard::spawn(&mut server, &testbed.path("server.log"));
    list_sources(&mut testbed, &format!("http://{HOST_IP}:8000"), "bookworm-security");
    testbed.copy(package().as_ref(), "/tmp/fdist.deb");
    // The holds leave only libc to upgrade. For two minutes after a boot, the peer assumes that a
    // person is present.
    testbed.guest.sh(
        r#"dpkg --install /tmp/fdist.deb
        dpkg-query --show --showformat='${Package} hold\n' | grep -v '^libc6 ' | dpkg --set-selections
        echo 'DPkg::Pre-Invoke { "systemctl restart fdistd; touch /run/reboot-required"; };' \
            >/etc/apt/apt.conf.d/99restart
        echo 'advertise = "127.0.0.1:7460"' >>/etc/fdist/coordinator.toml
        printf '%s\n' 'os-updates = "security"' 'reboot = "if-needed"' >>/etc/fdist/peer.toml
        systemctl enable --now fdistd-coordinator
        fdist join $(fdist invite)
        until [ $(cut -d. -f1 /proc/uptime) -gt 120 ]; do sleep 1; done
        fdist patch --detach"#,
    );
    testbed.guest.expect_within("REBOOT", LONGEST_INSTALL);
    testbed.guest.await_shell();
    let run = wait_for("the end of the run", || {
        let report = testbed.guest.try_sh("fdist patch report --json").ok()?;
        serde_json::from_str(&report).ok().filter(|run: &Value| run["state"] != "running")
    });
    let machine = &run["peers"][0];
    let found = json!([machine["state"], machine["upgraded"][0]["name"], run["jobs"]]);
    assert_eq!(found, json!(["upgraded", "libc6", [1]]), "{run:#}");
    assert_eq!(testbed.guest.sh("dpkg --audit"), "");
    println!("{}", testbed.guest.sh("fdist patch status; fdist doctor | grep 'os updates'"));
}

fn updates() -> PathBuf {
    PathBuf::from(env::var("FDIST_VM_DIR").expect("use tests/vm/run")).join("updates")
}

fn list_sources(testbed: &mut Testbed, address: &str, suites: &str) {
    testbed.guest.sh(&format!(
        "for suite in {suites}; do
            echo \"deb [signed-by={KEYRING}] {address} $suite main\"
        done >/etc/apt/sources.list"
    ));
}

fn status(testbed: &Testbed) -> Value {
    let status = testbed.json(&["patch", "status"]);
    status["peers"].as_array().unwrap().iter().find(|it| it["name"] == "guest").unwrap().clone()
}
