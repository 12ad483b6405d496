//! Assignments: a machine that lacks what it should hold gets it without a command.

use std::fs;

use serde_json::json;

use crate::support::{
    Fleet,
    holdings::{assert_mentions, in_seconds, time_of_day},
    list, text, wait_until,
};

const WATCHFUL: [&str; 2] = ["--verify-interval", "200ms"];

#[test]
fn newcomers_joiners_and_reinstalled_machines_get_the_release_by_themselves() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "office", "office"]);
    fleet.says(&format!("push {} --to lab --assign", text(&fleet.app(1))), 0);
    fleet.restart_coordinator();
    assert_mentions(&fleet.says("assign", 0), &["app 1 lab any time in force"]);
    fleet.enrol("lab", &[]);
    fleet.says("peers set peer1 --group lab", 0);
    fleet.await_standings("current:1 current:1 - current:1");

    fleet.switch_off(0);
    fs::remove_dir_all(fleet.peers[0].dest.parent().unwrap()).unwrap();
    let token = fleet.invite(&["--replace", "peer0"]);
    let args = &mut fleet.peers[0].daemon.args;
    let join = args.iter().position(|arg| arg == "--join").unwrap();
    args[join + 1] = token;
    fleet.switch_on(0);
    wait_until("it has installed again", || fleet.runs() == "1 1 - 1");
    fleet.await_standings("current:1 current:1 - current:1");
    assert_mentions(&fleet.says("jobs", 0), &["(an assignment)"]);

    assert_mentions(&fleet.says("unassign app --to office", 2), &["office"]);
    assert_mentions(&fleet.says("unassign app", 0), &["keep their copies"]);
    fleet.restart_coordinator();
    assert_eq!(fleet.json(&["assign"]), json!([]));
    fleet.says("peers set peer2 --group lab", 0);
    fleet.push(&fleet.file("other", 1000), &[]);
    fleet.await_standings("current:1 current:1 - current:1");
}

#[test]
fn an_altered_or_deleted_copy_is_repaired_only_where_it_is_assigned() {
    let mut fleet = Fleet::empty(&[]);
    fleet.enrol("lab", &WATCHFUL);
    fleet.enrol("office", &WATCHFUL);
    let app = fleet.app(1);
    fleet.push(&app, &[]);
    fleet.says("assign app --to lab", 0);
    fleet.await_done("2");
    for peer in &fleet.peers {
        fs::write(peer.dest.join("app/lib/library.1"), "altered").unwrap();
    }
    wait_until("one is repaired", || fleet.runs() == "1,1 1");
    wait_until("the other is shown", || fleet.standings() == "current:1 behind");
    fleet.peers[0].assert_has(&app);
    assert_mentions(&fleet.says("releases app", 0), &["altered"]);

    fleet.restart_coordinator();
    fs::rename(fleet.peers[0].dest.join("app"), fleet.path("taken")).unwrap();
    wait_until("it is repaired again", || fleet.runs() == "1,1,1 1");
    fleet.peers[0].assert_has(&app);
}

#[test]
fn a_group_that_only_an_invite_names_is_served_in_the_assigned_hours() {
    let mut fleet = Fleet::in_groups(&[], &["office"]);
    fleet.push(&fleet.app(1), &[]);
    assert_mentions(&fleet.says("assign app --to lab", 2), &["lab"]);
    fleet.invite(&["--group", "lab"]);
    let start = in_seconds(3600);
    let [at, until] = [start, in_seconds(7200)].map(time_of_day);
    fleet.says(&format!("assign app --to lab --at {at} --until {until}"), 0);
    assert_mentions(&fleet.says("assign", 0), &[&format!("app 1 lab {at} to {until}")]);
    fleet.skip_to(start);
    fleet.await_done("2");

    // Within the hours a newcomer is served at once, and after them it waits for the next night.
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:1 current:1");
    fleet.skip_to(in_seconds(3 * 3600));
    fleet.enrol("lab", &[]);
    fleet.await_state("4", "scheduled");
    fleet.await_standings("current:1 current:1 behind");
    fleet.skip_to(in_seconds(25 * 3600 + 1800));
    fleet.await_standings("current:1 current:1 current:1");
}

#[test]
fn a_halted_release_is_never_handed_out_and_its_pilot_returns_to_the_assigned_one() {
    let mut fleet = Fleet::in_groups(&[], &["lab"]);
    fleet.push(&fleet.app(1), &["--to", "lab", "--assign"]);
    fleet.says(&format!("push {} --to lab --assign --pilot 1", text(&fleet.broken_app(2))), 1);
    assert_mentions(&fleet.says("assign", 0), &["app 1 lab any time in force"]);
    assert_mentions(&fleet.says("assign app --to lab --release 2", 2), &["halted"]);
    fleet.await_standings("current:1");
    fleet.restart_coordinator();
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:1 current:1");
    assert_mentions(&fleet.says("assign app --to lab", 0), &["release 1"]);
    assert_eq!(fleet.runs(), "1,2,1 1");
}

#[test]
fn the_latest_decision_that_covers_a_peer_wins() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "lab", "design"]);
    fleet.says("peers set peer1 --group lab --group design", 0);
    fleet.push(&fleet.app(1), &["--to", "lab", "--assign"]);
    fleet.push(&fleet.app(2), &["--to", "design", "--assign"]);
    fleet.await_standings("current:1 current:2 current:2");
    fleet.says("assign app --to lab --release 1", 0);
    fleet.await_standings("current:1 current:1 current:2");

    // A plain push wins over the assignment, but only for those who were its targets.
    let said = fleet.says(&format!("push {} --to lab", text(&fleet.app(3))), 0);
    assert_mentions(&said, &["release 1 of app stays assigned to lab"]);
    fleet.restart_coordinator();
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:3 current:3 current:2 current:1");
    fleet.says("peers set peer1 --group design", 0);
    fleet.await_standings("current:3 current:2 current:2 current:1");

    fleet.says("withdraw app --to peer2", 0);
    fleet.restart_coordinator();
    fleet.enrol("design", &[]);
    fleet.await_standings("current:3 current:2 - current:1 current:2");
    fleet.says("assign app --to design --release 2", 0);
    fleet.await_standings("current:3 current:2 current:2 current:1 current:2");
    assert_eq!(fleet.runs(), "1,3 1,2,1,3,2 2,2 1 2");
}

#[test]
fn a_rollback_moves_the_assignment_and_takes_a_newcomer_along() {
    let mut fleet = Fleet::in_groups(&[], &["lab"]);
    for version in [1, 2] {
        fleet.push(&fleet.app(version), &["--to", "lab", "--assign"]);
    }
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:2 current:2");
    assert_mentions(&fleet.says("rollback app", 0), &["assignment", "moves to release 1"]);
    fleet.restart_coordinator();
    let assignments = fleet.json(&["assign"]);
    assert!(matches!(list(&assignments), [only] if only["release"] == 1), "{assignments:#}");
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:1 current:1 current:1");

    // A peer that is rolled back alone stays there, although its group is assigned another release.
    fleet.push(&fleet.app(3), &["--to", "lab", "--assign"]);
    assert_mentions(&fleet.says("rollback app --to peer0", 0), &["stays assigned"]);
    fleet.restart_coordinator();
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:1 current:3 current:3 current:3");
    assert_eq!(fleet.runs(), "1,2,1,3,1 2,1,3 1,3 3");
}

#[test]
fn cancelling_a_booked_rollback_leaves_the_assignment_as_it_was() {
    let fleet = Fleet::in_groups(&[], &["lab"]);
    for version in [1, 2] {
        fleet.push(&fleet.app(version), &["--assign"]);
    }
    fleet.says(&format!("rollback app --detach --at {}", time_of_day(in_seconds(3600))), 0);
    fleet.says("cancel 3", 0);
    assert_eq!(fleet.json(&["assign"])[0]["release"], 2);
    fleet.await_standings("current:2");
}

#[test]
fn a_pilot_that_nobody_has_tried_does_not_pass() {
    let fleet = Fleet::in_groups(&[], &["office"]);
    fleet.invite(&["--group", "lab"]);
    fleet.run(&["push", text(&fleet.broken_app(1)), "--to", "lab", "--assign", "--pilot", "1"]);
    assert!(!fleet.says("assign", 0).contains("in force"));
}
