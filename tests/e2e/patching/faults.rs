//! Each fault gets its cause and its next step, and a later run mends it.

use std::fs;

use rustix::process::{Pid, Signal, getpgid, getpgrp, kill_process_group};
use serde_json::{Value, json};

use crate::support::{
    archive::{Deb, deb},
    files_under, list, row,
    systems::{MAIN, SECURITY, Site, assert_has, states},
    wait_until,
};

/// A maintainer script that says that it has begun, and then waits for the file `go`.
const AWAIT_GO: &str = r#"echo $$ >>"$DPKG_ROOT/begun"
    while [ -e "$DPKG_ROOT/begun" ] && [ ! -e "$DPKG_ROOT/go" ]; do sleep 0.05; done"#;

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn while_the_upstream_is_down_nobody_is_woken_and_the_status_keeps_what_it_knew() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let system = site.add_plain_peer("pc");
    assert_eq!(site.status("pc")["pending_security"], 1);
    site.archive.set_down(true);
    let report = site.patch(&[], 1);
    assert_has(&report["errors"], "check the address, and the coordinator's network and proxy");
    let status = site.status("pc");
    assert_eq!(json!([report["jobs"], status["pending_security"]]), json!([[], 1]));
    assert_has(&status["error"], "cannot be fetched");

    site.archive.set_down(false);
    site.patch(&[], 0);
    assert_eq!(
        (system.packages(), &site.status("pc")["state"]),
        ("tool=2".into(), &"current".into())
    );
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn security_updates_go_on_while_another_suite_fails_and_a_damaged_cache_is_mended() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    fs::remove_dir_all(site.archive.path("dists/one")).unwrap();
    let system = site.add_plain_peer("pc");
    assert_eq!(states(&site.patch(&[], 1)), "pc:upgraded");
    assert_eq!(
        (system.packages(), &site.status("pc")["state"]),
        ("tool=2".into(), &"unknown".into())
    );

    site.archive.publish(SECURITY, &[deb("tool 3")]);
    site.patch(&["--dry-run"], 1);
    assert_eq!(site.status("pc")["security_updates"], json!({"tool": "3"}));

    site.archive.publish(SECURITY, &[deb("tool 2")]);
    site.archive.sign(MAIN);
    let cache = site.fleet.state_dir().join("os-updates/packages");
    fs::write(cache.join(&files_under(&cache)[0]), "rot").unwrap();
    site.add_plain_peer("other");
    assert_eq!(states(&site.patch(&[], 0)), "other:upgraded pc:current");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_machine_that_has_changed_since_its_inventory_gets_a_fresh_mirror_by_itself() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2"), deb("extra 2")]);
    let system = site.add_plain_peer("pc");
    let lock = system.lock();
    site.deliver("pc", &[]);
    let extra = format!("{}Status: install ok installed\n\n", deb("extra 1").control());
    system.write("var/lib/dpkg/status", &(extra + &system.read("var/lib/dpkg/status")));
    drop(lock);
    let report = site.await_end();
    assert_eq!((states(&report), list(&report["jobs"]).len()), ("pc:upgraded".into(), 2));
    assert_has(&row(&report, "pc")["notes"], "the mirror lacks extra 2");
    assert_eq!(system.packages(), "extra=2 tool=2");
    assert_eq!(site.archive.sent(".deb"), ["extra_2_all.deb", "tool_2_all.deb"]);
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_held_lock_and_a_full_disk_stop_the_install_before_it_begins() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2").with("Installed-Size: 900000000000")]);
    let system = site.system("pc", &[deb("tool 1")]);
    site.add_peer("pc", &system, "all", &["--install-timeout", "300ms"]);
    let lock = system.lock();
    let holder = format!("(process {}) holds dpkg's lock", std::process::id());
    assert_fault(&site.patch(&[], 4), "locked", &holder);
    drop(lock);
    assert_fault(&site.patch(&[], 4), "disk-full", "free some space");
    assert_eq!(
        (system.packages(), &site.status("pc")["state"]),
        ("tool=1".into(), &"failed".into())
    );

    // The time limit of the on-delivery program does not cut an install short.
    site.archive.publish(SECURITY, &[deb("tool 3").running("sleep 1")]);
    site.patch(&[], 0);
    assert_eq!(system.packages(), "tool=3");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn an_edited_file_is_kept_and_a_failing_script_spares_the_other_packages() {
    let mut site = Site::start(&[]);
    let editor =
        |version: &str| Deb { conffile: Some(version.into()), ..deb(&format!("editor {version}")) };
    site.archive
        .publish(SECURITY, &[editor("2"), deb("broken 2").running("echo out of luck; exit 1")]);
    let system = site.system("pc", &[editor("1"), deb("broken 1")]);
    system.write("etc/editor.conf", "mine");
    site.add_peer("pc", &system, "security", &[]);
    let report = site.patch(&[], 4);
    assert_fault(&report, "script", "dpkg failed on broken");
    assert_fault(&report, "script", "out of luck");
    assert_has(&row(&report, "pc")["notes"], "/etc/editor.conf was kept");
    assert_eq!(row(&report, "pc")["upgraded"], json!([{"name": "editor", "from": "1", "to": "2"}]));
    assert_eq!(system.packages(), "broken=2(half-configured) editor=2");
    assert_eq!(system.read("etc/editor.conf"), "mine");

    assert_fault(&site.patch(&[], 4), "script", "out of luck");
    site.archive.publish(SECURITY, &[deb("broken 3")]);
    site.patch(&[], 0);
    assert_eq!(system.packages(), "broken=3 editor=2");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn an_install_outlives_both_daemons_and_its_result_is_reported() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2").running(AWAIT_GO)]);
    let system = site.add_plain_peer("pc");
    site.deliver("pc", &[]);
    wait_until("the script runs", || system.0.join("begun").exists());
    site.fleet.peer("pc").daemon.restart();
    site.fleet.restart_coordinator();
    system.write("go", "");
    let report = site.await_run("it is upgraded", |it| states(it) == "pc:upgraded");
    assert_eq!(row(&report, "pc")["upgraded"], json!([{"name": "tool", "from": "1", "to": "2"}]));
    assert_eq!((system.read("begun").lines().count(), system.packages()), (1, "tool=2".into()));
    let job = site.fleet.await_done("1");
    assert_eq!(row(&job, "pc")["install"]["succeeded"], true);
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn an_install_that_a_power_failure_cut_off_is_finished_next_time() {
    cut_the_power_during("postinst", "tool=2(half-configured) user=2(unpacked)");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_package_that_a_power_failure_left_half_unpacked_is_installed_again() {
    cut_the_power_during("preinst", "tool=1(half-installed) user=1");
}

fn cut_the_power_during(script: &'static str, packages_then: &str) {
    let mut site = Site::start(&[]);
    let tool = deb("tool 2").with_script(script, AWAIT_GO);
    site.archive.publish(SECURITY, &[tool, deb("user 2").with("Depends: tool (>= 2)")]);
    let system = site.system("pc", &[deb("tool 1"), deb("user 1")]);
    site.add_peer("pc", &system, "security", &[]);
    site.deliver("pc", &[]);
    let script = || fs::read_to_string(system.0.join("begun")).ok()?.trim().parse().ok();
    wait_until("the script runs", || script().is_some());
    site.fleet.peer("pc").daemon.kill();
    // The installer, apt, dpkg and the script form one process group.
    let group = getpgid(script().and_then(Pid::from_raw)).unwrap();
    assert_ne!(group, getpgrp());
    kill_process_group(group, Signal::KILL).unwrap();
    assert_eq!(system.packages(), packages_then);

    system.write("go", "");
    site.fleet.peer("pc").daemon.restart();
    let report = site.await_run("it is upgraded", |it| states(it) == "pc:upgraded");
    assert_has(&row(&report, "pc")["notes"], "cut off");
    assert_eq!(system.packages(), "tool=2 user=2");
    let changes = ["tool", "user"].map(|name| json!({"name": name, "from": "1", "to": "2"}));
    assert_eq!(row(&report, "pc")["upgraded"], json!(changes));
}

#[track_caller]
fn assert_fault(report: &Value, fault: &str, expected: &str) {
    assert_has(&row(report, "pc")["error"], expected);
    assert_eq!(row(report, "pc")["fault"], fault);
}
