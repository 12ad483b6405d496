//! Jobs, releases and spools go when nothing needs them any more.

use std::{fs, path::PathBuf};

use serde_json::json;

use crate::support::{
    Fleet, files_under,
    holdings::{IMPATIENT, in_seconds, time_of_day},
    list,
    trees::bytes_below,
    wait_until,
};

const SIZE: usize = 100_000;

#[test]
fn partial_jobs_whose_peers_failed_go_with_their_files() {
    let mut fleet = Fleet::empty(&["--keep-jobs", "2", "--keep-releases", "2"]);
    fleet.add_peers(2, &[]);
    // A file in the place of its destination makes a peer fail every job.
    let dest = &fleet.peers[1].dest;
    fs::remove_dir_all(dest).unwrap();
    fs::write(dest, "").unwrap();
    for version in 1..=6 {
        let report = fleet.push_with_status(&fleet.file("app", SIZE + version), &[], 3);
        assert_eq!(report["counts"]["failed"], 1);
    }
    wait_until("two jobs are left", || jobs(&fleet) == [5, 6]);
    wait_until("two releases are left", || blobs(&fleet).len() == 2);
    assert_eq!(fleet.kept(), [5, 6]);
    fleet.says("report 1", 2);
    await_no_spools(&fleet, 0);
    await_no_spools(&fleet, 1);
}

#[test]
fn a_first_push_that_is_cancelled_before_its_start_leaves_nothing_anywhere() {
    let fleet = Fleet::start(1, &[]);
    let job = fleet.detach(&fleet.app(1), &["--at", &time_of_day(in_seconds(3600))]);
    let spool = fleet.peers[0].state_dir.join("spool").join(&job);
    wait_until("the peer has its instructions", || spool.exists());
    cancel_and_await_cleanup(&fleet, &job);
}

#[test]
fn a_first_push_that_is_cancelled_midway_leaves_nothing_anywhere() {
    let fleet = Fleet::start(1, &["--max-rate", "1Mbit"]);
    let job = fleet.detach(&fleet.file("image", 40 * SIZE), &[]);
    fleet.await_report(&job, "it receives", |report| report["peers"][0]["state"] == "receiving");
    cancel_and_await_cleanup(&fleet, &job);
}

#[test]
fn a_revoked_peer_keeps_no_job_or_release_alive_and_drops_its_own_spool() {
    let flags = [&IMPATIENT[..], &["--keep-jobs", "1", "--keep-releases", "1"]].concat();
    let mut fleet = Fleet::in_groups(&flags, &["lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.switch_off(1);
    fleet.push_with_status(&fleet.app(2), &[], 3);
    fleet.push_with_status(&fleet.app(3), &[], 3);
    fleet.push(&fleet.file("other", 1000), &["--to", "peer0"]);
    assert_eq!((jobs(&fleet).contains(&3), fleet.kept()), (true, vec![1, 2, 3]));
    fleet.says("peers revoke peer1", 0);
    wait_until("one job is left", || jobs(&fleet).len() == 1);
    assert_eq!((fleet.standings(), fleet.kept()), ("current:3 -".into(), vec![2, 3]));

    fleet.enrol("lab", &["--max-rate", "1Mbit"]);
    let job = fleet.detach(&fleet.file("image", 40 * SIZE), &["--to", "peer2"]);
    fleet.await_report(&job, "it receives", |report| report["peers"][0]["state"] == "receiving");
    fleet.says("peers revoke peer2", 0);
    await_no_spools(&fleet, 2);
}

fn cancel_and_await_cleanup(fleet: &Fleet, job: &str) {
    fleet.says(&format!("cancel {job}"), 0);
    await_no_spools(fleet, 0);
    wait_until("the files are gone", || bytes_below(&fleet.state_dir().join("library")) == 0);
    assert_eq!(fleet.json(&["releases"]), json!([]));
}

fn jobs(fleet: &Fleet) -> Vec<u64> {
    let jobs = fleet.json(&["jobs"]);
    let mut numbers: Vec<_> = list(&jobs).iter().map(|it| it["job"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    numbers
}

/// The releases' files, without those that are kept beside them.
fn blobs(fleet: &Fleet) -> Vec<PathBuf> {
    let entries = fs::read_dir(fleet.state_dir().join("library/blobs")).unwrap();
    entries.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_none()).collect()
}

fn await_no_spools(fleet: &Fleet, peer: usize) {
    let spools = fleet.peers[peer].state_dir.join("spool");
    wait_until("the spools are gone", || files_under(&spools).is_empty());
}
