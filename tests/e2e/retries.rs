//! A push asks again wherever an install has failed or a copy is in doubt, and never goes by memory.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::json;

use crate::support::{
    Fleet,
    holdings::{IMPATIENT, assert_mentions},
    row, text, wait_until,
};

#[test]
fn a_failed_install_is_shown_everywhere_and_runs_again_only_where_it_failed() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "lab", "lab"]);
    let push = format!("push {}", text(&fleet.app(1)));
    fs::write(fleet.host_file(1, "broken"), "").unwrap();
    assert_mentions(&fleet.says(&push, 0), &["peer1", "failed"]);
    fleet.restart_coordinator();
    fleet.await_standings("current:1 install-failed:1 current:1");
    assert_eq!(fleet.json(&["jobs"])[0]["install_failed"], 1);
    assert_eq!(row(&fleet.json(&["peers"]), "peer1")["failed_installs"], json!(["app"]));
    for command in ["jobs", "peers", "releases", "releases app"] {
        assert_mentions(&fleet.says(command, 0).to_lowercase(), &["install", "failed"]);
    }

    assert_mentions(&fleet.says(&format!("{push} --dry-run"), 0), &["To retry 1 peer"]);
    fleet.says(&format!("{push} --require-install"), 4);
    assert_mentions(&fleet.says(&push, 0), &["Skipped 2 peers", "1 install failed"]);
    assert_eq!(fleet.runs(), "1 1,1,1 1");

    fs::remove_file(fleet.host_file(1, "broken")).unwrap();
    fleet.switch_on(1);
    fleet.says(&format!("{push} --require-install"), 0);
    fleet.await_standings("current:1 current:1 current:1");
    assert_eq!(row(&fleet.json(&["peers"]), "peer1")["failed_installs"], json!([]));
    fleet.says(&format!("{push} --require-install"), 0);
    assert_eq!(fleet.runs(), "1 1,1,1,1 1");
}

#[test]
fn an_install_that_was_cut_off_runs_again() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "lab"]);
    fs::write(fleet.host_file(0, "slow"), "").unwrap();
    let job = fleet.detach(&fleet.app(1), &[]);
    wait_until("both install", || fleet.runs() == "1 1");
    fleet.peers[0].daemon.reboot();
    fs::remove_file(fleet.host_file(0, "slow")).unwrap();
    fleet.await_done(&job);
    fleet.await_standings("install-failed:1 current:1");
    assert_mentions(&fleet.says("releases app", 0), &["cut off"]);

    fleet.restart_coordinator();
    fleet.push(&fleet.app(1), &["--require-install"]);
    fleet.await_standings("current:1 current:1");
    assert_eq!(fleet.runs(), "1,1 1");
}

#[test]
fn a_peer_that_holds_the_release_but_cannot_install_it_never_passes_a_pilot() {
    let fleet = Fleet::in_groups(&[], &["lab", "lab", "lab"]);
    let push = format!("push {} --pilot 1", text(&fleet.app(1)));
    let mark = |peer| fleet.host_file(peer, "broken");
    (0..3).for_each(|peer| fs::write(mark(peer), "").unwrap());
    for runs in ["1", "1,1"] {
        assert_mentions(&fleet.says(&push, 1), &["The pilot failed"]);
        assert_eq!(fleet.runs().trim_matches([' ', '-']), runs);
    }

    (0..3).for_each(|peer| fs::remove_file(mark(peer)).unwrap());
    fleet.says(&push, 0);
    fleet.await_standings("current:1 current:1 current:1");
}

#[test]
fn a_peer_that_is_away_gets_a_new_mode_when_it_returns_and_is_not_delivered_before() {
    let mut fleet = Fleet::empty(&IMPATIENT);
    fleet.add_peers(2, &[]);
    let tool = fleet.file("tool", 1000);
    let mode = |fleet: &Fleet, peer: usize| {
        fs::metadata(fleet.peers[peer].dest.join("tool")).unwrap().permissions().mode() & 0o777
    };
    fleet.push(&tool, &[]);
    fleet.switch_off(1);
    fs::set_permissions(&tool, PermissionsExt::from_mode(0o755)).unwrap();
    let report = fleet.push_with_status(&tool, &[], 3);
    assert_ne!(row(&report, "peer1")["state"], "delivered");
    assert_eq!(row(&fleet.json(&["releases"])[0], "peer1")["state"], "behind");
    assert_eq!([mode(&fleet, 0), mode(&fleet, 1)], [0o755, 0o644]);

    fleet.switch_on(1);
    fleet.await_done("2");
    assert_eq!(mode(&fleet, 1), 0o755);
}

#[test]
fn peers_that_are_away_are_unconfirmed_until_they_connect_and_a_deleted_copy_comes_back() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab", "lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.switch_off(1);
    fleet.switch_off(2);
    fs::remove_dir_all(fleet.peers[2].dest.join("app")).unwrap();
    let said = fleet.says(&format!("push {}", text(&fleet.app(1))), 3);
    assert_mentions(&said.to_lowercase(), &["unconfirmed"]);
    let report = fleet.json(&["report", "2"]);
    assert_eq!([&report["counts"]["delivered"], &report["counts"]["unconfirmed"]], [1, 2]);
    assert_eq!(row(&report, "peer2")["state"], "unconfirmed");
    fleet.restart_coordinator();
    assert_eq!(fleet.standings(), "current:1 unconfirmed:1 unconfirmed:1");
    assert_mentions(&fleet.says("jobs", 0), &["2 unconfirmed"]);
    assert_mentions(&fleet.says("releases app", 0), &["peer1", "peer2"]);

    fleet.switch_on(1);
    fleet.switch_on(2);
    fleet.await_done("2");
    fleet.await_standings("current:1 current:1 current:1");
    assert_eq!(fleet.runs(), "1 1 1,1");
}

#[test]
fn a_peer_that_reports_its_publish_only_after_the_cancel_is_rolled_back() {
    let mut fleet = Fleet::empty(&[]);
    for _ in 0..2 {
        fleet.enrol("lab", &["--max-rate", "1Mbit"]);
    }
    let app = fleet.path("app");
    fs::create_dir(&app).unwrap();
    fs::write(app.join("version"), "1").unwrap();
    fleet.push(&app, &[]);

    // With one block, the second peer of the chain needs only the first, and no coordinator.
    let job = fleet.detach(&fleet.app(2), &["--scheme", "chain", "--blocks", "1"]);
    wait_until("one has published", || fleet.versions().contains('2'));
    fleet.coordinator.kill();
    let at_the_crash = fleet.versions();
    let late = usize::from(at_the_crash == "2 1");
    wait_until("both have installed", || fleet.runs() == "1,2 1,2");
    fleet.peers[late].daemon.stop();
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.says(&format!("cancel {job}"), 0);
    // On a very busy machine both may have published before the crash.
    let names = fleet.json(&["releases"]);
    let state = &row(&names[0], &fleet.peers[late].name)["state"];
    assert!(state != "current" || at_the_crash == "2 2", "{names:#}");

    fleet.switch_on(late);
    fleet.await_report(&job, "the accounts have come", |it| it["counts"]["delivered"] == 2);
    assert_mentions(&fleet.says("rollback app", 0), &["2 peers to release 1"]);
    fleet.await_standings("current:1 current:1");
}
