//! What the commands say of jobs that wait, soak, halt or have nobody to serve.

use crate::support::{
    Fleet,
    holdings::{IMPATIENT, assert_mentions},
    text,
};

#[test]
fn a_booked_job_gives_its_time_although_its_peer_is_away_and_later_withdrawn() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.switch_off(0);
    let job = fleet.detach(&fleet.app(2), &["--at", "2099-01-01 02:03"]);
    fleet.await_state(&job, "scheduled");
    assert_mentions(&fleet.says("report", 0), &["Scheduled for 2099-01-01 02:03:00, to 1 peer"]);
    assert_mentions(&fleet.says("jobs", 0), &["(scheduled for 2099-01-01 02:03:00)"]);
    assert_mentions(&fleet.says("withdraw app --to lab", 3), &["no peer has removed it yet"]);
    assert_mentions(&fleet.says("report", 0), &["1 peer dropped by a later change"]);
}

#[test]
fn a_soak_is_shown_with_its_end_and_after_a_cancel_nobody_waits() {
    let fleet = Fleet::in_groups(&[], &["lab", "lab"]);
    let job = fleet.detach(&fleet.app(1), &["--pilot", "1", "--soak", "1h"]);
    let report = fleet.await_report(&job, "it soaks", |it| it["soaks_until"].is_string());
    assert_eq!(report["state"], "scheduled");
    assert_eq!(fleet.json(&["jobs"])[0]["soaks_until"], report["soaks_until"]);
    assert_mentions(&fleet.says("report", 0), &["Job 1: Soaking until 2", "reaching 1 of 2 peers"]);
    assert_mentions(&fleet.says("jobs", 0), &["soaking 1/2", "(soaking until 2"]);
    assert_mentions(&fleet.says("status", 0), &["Job 1: soaking until 2"]);
    fleet.says("cancel 1", 0);
    assert_mentions(&fleet.says("report", 0), &["Job 1: Cancelled", "not served"]);
}

#[test]
fn the_pilot_of_a_halted_release_is_pointed_to_a_rollback_that_works() {
    let fleet = Fleet::in_groups(&[], &["lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    let report = fleet.push_with_status(&fleet.broken_app(2), &["--pilot", "1"], 1);
    assert_mentions(&fleet.says("report", 0), &["`fdist rollback`", "not served"]);
    let advice = "release 2 is halted: `fdist rollback NAME --to PEER`";
    assert_mentions(&fleet.says("releases app", 0), &[advice]);
    let pilot = report["attention"][0]["peers"][0].as_str().unwrap();
    fleet.says(&format!("rollback app --to {pilot}"), 0);
    fleet.await_standings("current:1 current:1");
}

#[test]
fn assignments_to_other_or_empty_groups_mislead_nobody() {
    let fleet = Fleet::in_groups(&[], &["lab", "design"]);
    fleet.push(&fleet.app(1), &["--to", "design", "--assign"]);
    let said = fleet.says(&format!("push {} --to lab", text(&fleet.app(2))), 0);
    assert!(!said.contains("warning"), "{said}");
    assert_mentions(&fleet.says("releases", 0), &["2 current (1 on release 1, 1 on release 2)"]);
    let said = fleet.says(&format!("push {} --to peer1", text(&fleet.app(2))), 0);
    assert_mentions(&said, &["release 1 of app stays assigned to design"]);

    fleet.invite(&["--group", "interns"]);
    assert_mentions(&fleet.says("assign app --to interns", 0), &["No peer is there yet"]);
    fleet.await_done("4");
    assert_mentions(&fleet.says("report", 0), &["Job 4: Nothing to deliver: it had no peers"]);
    assert_mentions(&fleet.says("status", 0), &["Peers no peers"]);
}
