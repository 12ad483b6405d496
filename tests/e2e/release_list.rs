//! A peer tells the coordinator which releases it still holds, each time that it connects.

use std::fs;

use crate::support::{Fleet, files_under, row, wait_until};

#[test]
fn the_coordinator_learns_that_a_copy_was_deleted_and_that_it_is_back() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.file("tool", 1000), &[]);
    let both = releases(&fleet);
    assert_eq!(names(&both), ["app", "tool"]);
    await_no_open_job(&fleet);

    let (copy, elsewhere) = (fleet.peers[0].dest.join("app"), fleet.path("elsewhere"));
    fs::rename(&copy, &elsewhere).unwrap();
    fleet.peers[0].daemon.restart();
    wait_until("the folder is no longer listed", || names(&releases(&fleet)) == ["tool"]);

    // A new stream is enough, so this time the peer keeps running.
    fs::rename(&elsewhere, &copy).unwrap();
    fleet.coordinator.stop();
    fleet.coordinator.restart();
    fleet.await_coordinator();
    wait_until("the folder is listed again", || releases(&fleet) == both);
}

#[test]
fn a_peer_that_cannot_make_the_list_sends_none_and_works_on() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.push(&fleet.app(1), &[]);
    await_no_open_job(&fleet);
    for record in files_under(&fleet.peers[0].state_dir.join("published")) {
        fs::write(record, r#"{"version": 1000}"#).unwrap();
    }
    fleet.peers[0].daemon.restart();
    wait_until("the peer gives up", || fleet.peers[0].daemon.log().contains("is not told which"));
    fleet.push_until_done("tool");
    assert_eq!(names(&releases(&fleet)), ["app", "tool"]);
}

fn releases(fleet: &Fleet) -> serde_json::Value {
    row(&fleet.json(&["peers"]), "peer0")["releases"].clone()
}

fn names(releases: &serde_json::Value) -> Vec<&str> {
    releases.as_object().unwrap().keys().map(String::as_str).collect()
}

/// Waits until the peer has forgotten its jobs, so that after a restart only its list can tell.
fn await_no_open_job(fleet: &Fleet) {
    let spools = fleet.peers[0].state_dir.join("spool");
    wait_until("the spools are gone", || fs::read_dir(&spools).unwrap().next().is_none());
}
