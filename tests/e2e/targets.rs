//! Whom a job serves and when: groups that change before its start, `--at` and `--soak`.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::support::{
    Fleet,
    holdings::{IMPATIENT, assert_mentions, in_seconds, time_of_day},
    list, text, wait_until,
};

#[test]
fn a_job_serves_those_who_are_in_the_group_when_it_starts() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "lab", "office", "office"]);
    let start = in_seconds(3600);
    let job = fleet.detach(&fleet.app(1), &["--to", "lab", "--at", &time_of_day(start)]);
    fleet.says("peers set peer1 --group office", 0);
    fleet.restart_coordinator();
    fleet.says("peers set peer2 --group lab", 0);
    fleet.enrol("lab", &[]);
    assert_eq!(fleet.versions(), "- - - - -");

    fleet.skip_to(start);
    let report = fleet.await_done(&job);
    let names: Vec<_> = list(&report["peers"]).iter().map(|peer| &peer["name"]).collect();
    assert_eq!(names, ["peer0", "peer2", "peer4"]);
    fleet.await_standings("current:1 - current:1 - current:1");
}

#[test]
fn a_peer_that_leaves_while_it_is_away_does_not_act_on_its_old_instructions() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "lab", "office"]);
    let start = in_seconds(8);
    let job = fleet.detach(&fleet.app(1), &["--to", "lab", "--at", &time_of_day(start)]);
    let spool = fleet.peers[1].state_dir.join("spool").join(&job);
    wait_until("it has its instructions", || spool.exists());
    fleet.switch_off(1);
    fleet.says("peers set peer1 --group office", 0);
    fleet.says("peers set peer2 --group lab", 0);
    let was_in_time = Timestamp::now() < start;
    fleet.switch_on(1);
    fleet.await_done(&job);
    // On a very busy machine the job may have started with its first targets, and rightly so.
    if was_in_time {
        fleet.await_standings("current:1 - current:1");
        wait_until("it has dropped its instructions", || !spool.exists());
    }
}

#[test]
fn a_peer_that_was_off_while_the_coordinator_started_is_reached_at_its_new_address() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab"]);
    fleet.switch_off(0);
    fleet.restart_coordinator();
    fleet.switch_on(0);
    // The peer falls silent after each job, so the second push has to dial it.
    for version in 1..=2 {
        fleet.push(&fleet.app(version), &[]);
    }
}

#[test]
fn the_start_is_confirmed_to_the_second_also_when_every_peer_is_away() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab"]);
    for job in 1..=4 {
        if job == 4 {
            fleet.switch_off(0);
        }
        let at = time_of_day(in_seconds(3600 * job));
        let push = format!("push {} --detach --at {at}", text(&fleet.app(job as u32)));
        assert_mentions(&fleet.says(&push, 0), &["scheduled for", &at]);
        assert_mentions(&fleet.says(&format!("status {job}"), 0), &[&at]);
    }
}

#[test]
fn a_soak_holds_the_others_back_outlasts_a_restart_and_can_be_cancelled() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "lab", "lab"]);
    let began = Instant::now();
    fleet.says(&format!("push {} --pilot 1 --soak 2s", text(&fleet.app(1))), 0);
    assert!(began.elapsed() >= Duration::from_secs(2));
    assert_eq!(fleet.versions(), "1 1 1");

    let cancelled = soak(&fleet, 2);
    fleet.restart_coordinator();
    assert_mentions(&fleet.says("report", 0), &["soak"]);
    // Another name is not held up by the pause.
    fleet.push(&fleet.file("other", 1000), &[]);
    fleet.says(&format!("cancel {cancelled}"), 0);
    assert_eq!(fleet.versions().matches('2').count(), 1);
    assert_eq!(fleet.standings().matches("behind:2").count(), 1);
    assert_mentions(&fleet.says("rollback app", 0), &["1 peer to release 1"]);

    let job = soak(&fleet, 3);
    fleet.skip_to(in_seconds(3600));
    fleet.await_done(&job);
    fleet.await_standings("current:3 current:3 current:3");
    assert_eq!(fleet.runs().matches('2').count(), 1);
}

/// Starts a push that soaks for an hour, and returns its job once the soak has begun.
fn soak(fleet: &Fleet, version: u32) -> String {
    let job = fleet.detach(&fleet.app(version), &["--pilot", "1", "--soak", "1h"]);
    fleet.await_report(&job, "the soak has begun", |report| {
        report["note"].as_str().is_some_and(|note| note.contains("soak"))
    });
    assert_eq!(fleet.versions().matches(&version.to_string()).count(), 1);
    job
}
