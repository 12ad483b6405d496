//! Installing the package, joining a fleet, and upgrading.

use std::{env, fs, path::Path, process::Command};

use serde_json::{Value, json};

use crate::{
    run, suspend_by_hand,
    testbed::{Testbed, package},
    wait_for,
};

pub const INSTALLS_DEBS: &str = "on-delivery = \"/usr/libexec/fdist/request-install\"";
pub const ALLOW_INSTALLS: &str =
    "ln -s /usr/share/fdist/51-fdist-install-deb.rules /etc/polkit-1/rules.d/";
const IDENTITY: &str = "sha256sum /etc/fdist/peer.toml /var/lib/fdist/identity.json";

/// The guest is its own coordinator, so that every command is typed on a packaged machine.
#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn the_first_delivery_takes_few_commands_and_changes_no_other_sysctl() {
    let mut testbed = Testbed::start();
    testbed.copy(Path::new(&package()), "/tmp/fdist.deb");
    let foreign_token = testbed.token().to_owned();
    let guest = &mut testbed.guest;
    let settings = "cd /proc/sys/net; cat ipv4/ip_forward core/rmem_max core/wmem_max";
    guest.sh("echo net.ipv4.ip_forward=0 >/etc/sysctl.d/10-site.conf
        cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 67108864 >core/rmem_max");
    guest.sh("apt-get -qq install /tmp/fdist.deb");
    assert_eq!(guest.sh(settings), "1\n67108864\n4194304");
    guest.sh("echo 'advertise = \"192.0.2.2\"' >>/etc/fdist/coordinator.toml
        systemctl enable --now fdistd-coordinator; fdist invite >/tmp/token");

    let as_person = "setpriv --reuid person --regid person --clear-groups";
    let refusal = guest.try_sh(&format!("{as_person} fdist join $(cat /tmp/token)")).unwrap_err();
    assert!(refusal.contains("run this with sudo"), "{refusal}");
    let refusal =
        guest.try_sh("t=$(fdist invite); fdist invite revoke $t; fdist join $t").unwrap_err();
    assert!(refusal.contains("cannot enrol") && refusal.contains("again"), "{refusal}");
    println!("{refusal}\n{}", guest.sh("fdist join --name 'desk 100%' - </tmp/token"));
    guest.sh("test ! -e /etc/fdist/join-token; systemctl is-enabled fdistd");
    println!("{}", guest.sh("fdist push /etc/hostname"));
    guest.sh("cmp /etc/hostname /var/lib/fdist/releases/hostname; fdist peers | grep 'desk 100%'");
    assert_eq!(guest.sh(settings), "1\n67108864\n4194304");

    println!("{}", guest.sh(&format!("{as_person} fdist doctor")));
    assert!(guest.sh("fdist join $(cat /tmp/token)").contains("enrolled already"));
    assert!(guest.try_sh(&format!("fdist join {foreign_token}")).unwrap_err().contains("--rejoin"));
    guest.sh(&format!("fdist join --rejoin {foreign_token}"));
    testbed.wait_until_online();
    the_doctor_finds_a_missing_rule_and_a_masked_target(&mut testbed);
    testbed.guest.sh("dpkg --verify fdist | grep -v ' c ' && exit 1
        dpkg --purge fdist; ! systemctl is-active fdistd fdistd-coordinator fdistd-input");
}

fn the_doctor_finds_a_missing_rule_and_a_masked_target(testbed: &mut Testbed) {
    // polkit allows more to whoever sits at the console.
    testbed.guest.sh("rm -f /tmp/doctor.json; mv /usr/share/polkit-1/rules.d/50-fdist.rules /tmp
        systemctl mask suspend.target; systemd-run --unit=backup systemd-inhibit sleep 1000
        systemd-run --wait -p User=root -p PAMName=login -p TTYPath=/dev/tty1 -p StandardInput=tty \
            sh -c 'loginctl session-status >/tmp/session; fdist doctor --json >/tmp/doctor.json'
        mv /tmp/50-fdist.rules /usr/share/polkit-1/rules.d; grep 'Seat: seat0' /tmp/session");
    let findings: Vec<Value> =
        serde_json::from_str(&testbed.guest.sh("cat /tmp/doctor.json")).unwrap();
    for (check, remedy) in [("polkit", "50-fdist.rules"), ("suspend", "unmask")] {
        let finding = findings.iter().find(|finding| finding["check"] == check).unwrap();
        assert!(finding["remedy"].as_str().is_some_and(|it| it.contains(remedy)), "{finding}");
    }
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn the_role_installs_polkit_and_a_rebuilt_package() {
    let mut testbed = Testbed::start();
    testbed.guest.sh("dpkg --purge polkitd; ! command -v pkcheck
        echo 'deb [trusted=yes] file:/srv/mirror ./' >/etc/apt/sources.list");
    let log = testbed.run_ansible();
    testbed.wait_until_online();
    assert_eq!(testbed.peer()["can_sleep"], true);
    let journal = testbed.guest.sh("journalctl --no-pager");
    assert!(!log.contains(testbed.token()) && !journal.contains(testbed.token()));
    testbed.guest.sh("test ! -e /etc/fdist/join-token");
    the_units_are_sound(&mut testbed);

    let (rebuilt, identity) = (rebuild(&testbed, ""), testbed.guest.sh(IDENTITY));
    assert!(!testbed.run_ansible_with(&rebuilt).contains("changed=0"));
    testbed.guest.sh("test -e /usr/share/fdist/rebuilt");
    assert_eq!(testbed.guest.sh(IDENTITY), identity);
    assert!(testbed.run_ansible_with(&rebuilt).contains("changed=0"));
}

fn the_units_are_sound(testbed: &mut Testbed) {
    let guest = &mut testbed.guest;
    for unit in ["fdistd", "fdistd-coordinator", "fdistd-lldp", "fdistd-input"] {
        let unit = format!("{unit}.service");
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

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn fdist_updates_itself_as_a_pilot_and_sleeps_again() {
    let mut testbed = Testbed::joined(&[INSTALLS_DEBS]);
    testbed.guest.sh(ALLOW_INSTALLS);
    let process = "systemctl show -P MainPID fdistd";
    let before = [IDENTITY, process].map(|script| testbed.guest.sh(script));
    let newer = rebuild(&testbed, ".1");
    push_to_sleeping_pilot(&mut testbed, &newer);
    let after = [IDENTITY, process].map(|script| testbed.guest.sh(script));
    assert!(before[0] == after[0] && before[1] != after[1], "{before:?} became {after:?}");
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn an_upgrade_by_hand_from_the_first_release_keeps_identity_and_configuration() {
    let mut testbed = with_first_release();
    let (identity, before) = (testbed.guest.sh(IDENTITY), testbed.peer());
    assert_ne!(before["missing_features"], json!([]));
    testbed.copy(Path::new(&package()), "/tmp/fdist.deb");
    testbed.guest.sh("dpkg --force-confold --install /tmp/fdist.deb");
    is_upgraded(&mut testbed, identity, &before);
}

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn a_peer_of_the_first_release_is_upgraded_by_a_push_and_keeps_its_identity() {
    let mut testbed = with_first_release();
    let (identity, before) = (testbed.guest.sh(IDENTITY), testbed.peer());
    assert_ne!(before["missing_features"], json!([]));
    let newer = rebuild(&testbed, ".1");
    push_to_sleeping_pilot(&mut testbed, &newer);

    // The old daemon is restarted once the machine has been on for a while without work.
    is_upgraded(&mut testbed, identity, &before);
}

/// A guest that has joined with the package of the first release, and installs what it is sent.
fn with_first_release() -> Testbed {
    let mut testbed = Testbed::start();
    let old = Path::new(&env::var("FDIST_VM_DIR").unwrap()).join("first-release.deb");
    testbed.copy(&old, "/tmp/old.deb");
    let token = testbed.token().to_owned();
    testbed.guest.sh(&format!(
        "dpkg --install /tmp/old.deb; {ALLOW_INSTALLS}; echo {token} >/etc/fdist/join-token
        printf '%s\\n' 'wake-on-lan = true' '{INSTALLS_DEBS}' >>/etc/fdist/peer.toml
        systemctl enable --now fdistd"
    ));
    testbed.wait_until_online();
    testbed
}

fn is_upgraded(testbed: &mut Testbed, identity: String, before: &Value) {
    wait_for("the new daemon", || (testbed.peer()["missing_features"] == json!([])).then_some(()));
    assert_eq!((testbed.guest.sh(IDENTITY), &testbed.peer()["id"]), (identity, &before["id"]));
    testbed.guest.sh("test ! -e /usr/lib/sysctl.d/30-fdist.conf; fdist doctor");
    testbed.guest.assert_no_power_event();
}

/// Leaves the guest awake.
fn push_to_sleeping_pilot(testbed: &mut Testbed, package: &Path) {
    suspend_by_hand(testbed);
    testbed.push_to_guest(package, &["--pilot", "1"]);
    let woke = testbed.guest.expect("WAKEUP");
    let awake = testbed.guest.expect("SUSPEND") - woke;
    let (report, row) = testbed.ended_job();
    assert_eq!(
        (&report["state"], &row["install"]["succeeded"]),
        (&json!("done"), &json!(true)),
        "{report:#}"
    );
    assert_eq!((&row["wakeups"], &report["attention"]), (&json!(1), &json!([])), "{report:#}");
    println!("awake for {awake:.1} s by QEMU, and {} s by the report", row["awake_seconds"]);
    testbed.guest.wake_by_hand();
    testbed.guest.sh("test -e /usr/share/fdist/rebuilt; dpkg-query --show fdist | grep '[.]1$'");
}

/// The package with one more file, and with `suffix` after its version.
fn rebuild(testbed: &Testbed, suffix: &str) -> std::path::PathBuf {
    let (folder, rebuilt) = (testbed.path("rebuilt"), testbed.path("rebuilt.deb"));
    run(Command::new("dpkg-deb").arg("--raw-extract").arg(package()).arg(&folder));
    fs::write(folder.join("usr/share/fdist/rebuilt"), "").unwrap();
    let script = format!(
        "sed -i '/^Version:/ s/$/{suffix}/' DEBIAN/control; md5sum usr/share/fdist/rebuilt >>DEBIAN/md5sums"
    );
    run(Command::new("sh").args(["-ec", &script]).current_dir(&folder));
    run(Command::new("dpkg-deb").args(["-Zgzip", "-z1", "--build"]).args([&folder, &rebuilt]));
    rebuilt
}
