//! `fdist rollback`: what it chooses, whom it leaves alone, and what is kept for it.

use std::fs;

use serde_json::json;

use crate::support::{
    Fleet,
    holdings::{IMPATIENT, assert_mentions, in_seconds, time_of_day},
    list, row,
    trees::SHARED_BYTES,
};

#[test]
fn halted_pushes_are_undone_together_and_only_their_pilots_go_back() {
    let mut fleet = Fleet::in_groups(&[], &["a", "b", "c"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push_with_status(&fleet.broken_app(2), &["--pilot", "1", "--to", "a"], 1);
    fleet.push_with_status(&fleet.broken_app(3), &["--pilot", "1", "--to", "b"], 1);
    fleet.restart_coordinator();
    fleet.await_standings("install-failed:2 install-failed:3 current:1");

    let choice = ["job 2, job 3", "2 peers to release 1", "peer0, peer1", "1 peer unchanged"];
    assert_mentions(&fleet.says("rollback app --dry-run", 0), &choice);
    assert_eq!((fleet.versions(), list(&fleet.json(&["jobs"])).len()), ("2 3 1".into(), 3));
    assert_mentions(&fleet.says("rollback app", 0), &choice);
    fleet.await_standings("current:1 current:1 current:1");
    assert_eq!(fleet.runs(), "1,2,1 1,3,1 1");

    // Not even undoing the rollback brings a halted release back.
    fleet.says("rollback app", 2);
    assert_eq!(fleet.versions(), "1 1 1");
}

#[test]
fn a_halted_release_is_skipped_and_goes_out_by_number_only_behind_a_pilot() {
    let fleet = Fleet::in_groups(&[], &["lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push_with_status(&fleet.broken_app(2), &["--pilot", "1"], 1);
    fleet.push_with_status(&fleet.broken_app(3), &["--pilot", "1"], 1);
    assert_mentions(&fleet.says("rollback app --release 3", 2), &["halted", "--pilot"]);
    assert_mentions(&fleet.says("rollback app --release 9", 2), &["9", "fdist releases"]);
    fleet.says("rollback app --release 3 --pilot 1", 1);
    assert!(["1 3", "3 1"].contains(&&*fleet.versions()), "{}", fleet.versions());

    fleet.push(&fleet.app(4), &[]);
    fleet.says("rollback app", 0);
    fleet.await_standings("current:1 current:1");
    fleet.says("rollback app --release 4 --to peer1", 0);
    fleet.await_standings("current:1 current:4");
}

#[test]
fn a_push_that_was_cancelled_before_it_changed_anything_is_passed_over() {
    let fleet = Fleet::in_groups(&[], &["lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.app(2), &[]);
    let push_and_cancel = |version| {
        let job = fleet.detach(&fleet.app(version), &["--at", &time_of_day(in_seconds(3600))]);
        fleet.says(&format!("cancel {job}"), 0);
    };
    push_and_cancel(3);
    fleet.await_standings("current:2 current:2");
    fleet.push(&fleet.app(4), &[]);
    assert_mentions(&fleet.says("rollback app", 0), &["2 peers to release 2"]);
    fleet.await_standings("current:2 current:2");

    // A complete rollback is a push like any other, so the next one undoes it.
    assert_mentions(&fleet.says("rollback app", 0), &["2 peers to release 4"]);
    push_and_cancel(5);
    fleet.says("rollback app", 0);
    assert_eq!(fleet.runs(), "1,2,4,2,4,2 1,2,4,2,4,2");
}

#[test]
fn betas_stay_in_their_group_and_do_not_evict_what_the_fleet_holds_or_would_return_to() {
    let fleet = Fleet::in_groups(&[], &["prod", "prod", "test"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.app(2), &[]);
    for beta in 3..=6 {
        fleet.push(&fleet.app(beta), &["--to", "test"]);
    }
    assert_eq!(fleet.kept(), [1, 2, 4, 5, 6]);
    fleet.says("rollback app --to prod", 0);
    fleet.await_standings("current:1 current:1 current:6");

    let report = fleet.push(&fleet.app(7), &[]);
    for peer in list(&report["peers"]) {
        assert!(peer["bytes_received"].as_u64().unwrap() < SHARED_BYTES / 100, "{peer:#}");
    }
    let said = fleet.says("rollback app", 0);
    assert_mentions(&said, &["2 peers to release 1", "1 peer to release 6"]);
    fleet.await_standings("current:1 current:1 current:6");
}

#[test]
fn a_peer_that_missed_the_bad_push_never_gets_it_and_a_newcomer_is_named() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.enrol("lab", &[]);
    fleet.switch_off(1);
    fleet.push_with_status(&fleet.app(2), &[], 3);
    assert_mentions(&fleet.says("rollback app", 3), &["peer2: it held no release before"]);
    assert_eq!(fleet.versions(), "1 1 2");

    fleet.restart_coordinator();
    fleet.switch_on(1);
    // Jobs run one after another, so a catch-up would have come before this one ends.
    fleet.push(&fleet.file("other", 1000), &[]);
    fleet.await_standings("current:1 current:1 behind:2");
    assert_eq!(fleet.runs(), "1,2,1 1 2");

    // Trying again must not bring the bad release back to the others.
    assert_mentions(&fleet.says("rollback app", 2), &["peer2", "--release"]);
    fleet.says("rollback app --release 1", 0);
    fleet.await_standings("current:1 current:1 current:1");
}

#[test]
fn a_repeated_push_is_undone_whole_and_a_second_rollback_finishes_the_first() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab", "lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    // A file in the place of its destination makes the last peer fail the first try.
    let (dest, aside) = (fleet.peers[2].dest.clone(), fleet.path("aside"));
    fs::rename(&dest, &aside).unwrap();
    fs::write(&dest, "").unwrap();
    fleet.push_with_status(&fleet.app(2), &[], 3);
    fs::remove_file(&dest).unwrap();
    fs::rename(&aside, &dest).unwrap();
    assert_eq!(fleet.versions(), "2 2 1");
    fleet.push(&fleet.app(2), &[]);

    fleet.switch_off(1);
    assert_mentions(&fleet.says("rollback app", 3), &["job 2, job 3", "3 peers to release 1"]);
    fleet.await_standings("current:1 behind:2 current:1");
    fleet.says("cancel 4", 0);
    fleet.switch_on(1);
    let second = fleet.json(&["rollback", "app"]);
    assert_eq!(second["rollback"]["completes"], 4, "{second:#}");
    assert_eq!(second["rollback"]["returns"][0]["peers"], json!(["peer1"]));
    fleet.await_standings("current:1 current:1 current:1");
    assert_eq!(fleet.runs(), "1,2,1 1,2,1 1,2,1");
}

#[test]
fn no_more_than_thirteen_releases_are_kept_and_a_peer_whose_own_is_gone_is_named() {
    let fleet = Fleet::start(8, &[]);
    // Each peer holds a release of its own and would go back to another, which makes sixteen.
    for version in 1..=16 {
        fleet.push(&fleet.app(version), &["--to", &format!("peer{}", (version - 1) % 8)]);
    }
    assert_eq!(fleet.kept(), Vec::from_iter(4..=16));
    assert_mentions(&fleet.says("rollback app --to peer0", 2), &["1, which \"peer0\" held"]);
    let report = fleet.json(&["rollback", "app", "--to", "peer3"]);
    assert_eq!(row(&report, "peer3")["state"], "delivered");
    assert_eq!(fleet.versions(), "9 10 11 4 13 14 15 16");
}

#[test]
fn a_rollback_that_was_tried_on_one_group_is_extended_to_the_rest() {
    let fleet = Fleet::in_groups(&[], &["prod", "test"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.app(2), &[]);
    fleet.says("rollback app --to test", 0);
    fleet.says("rollback app", 0);
    assert_eq!(fleet.versions(), "1 1");
}

#[test]
fn a_retry_that_fails_its_pilot_leaves_the_fleets_release_one_to_return_to() {
    let fleet = Fleet::in_groups(&[], &["lab", "lab", "lab"]);
    fs::write(fleet.host_file(0, "broken"), "").unwrap();
    fleet.push(&fleet.app(1), &[]);
    fleet.push_with_status(&fleet.app(1), &["--pilot", "1"], 1);
    fleet.push(&fleet.app(2), &[]);
    fleet.says("rollback app", 0);
    assert_eq!(fleet.versions(), "1 1 1");
}
