//! Fleets whose daemons are of different releases.

use serde_json::{Value, json};

use crate::{
    released::{new, old},
    steps::{completed_fetches, deliver_delta, deliver_folder, mixed_fleet},
    support::{Fleet, row, wait_until},
};

#[test]
#[ignore = "builds the released version"]
fn a_new_coordinator_serves_old_peers_and_says_what_they_lack() {
    let fleet = mixed_fleet(&new(), &[&old(), &old()], &[]);
    deliver_folder(&fleet, &[]);
    let report = deliver_delta(&fleet, &fleet.app(2), &[]);
    assert_lack_features(&fleet, &report, &[true, true]);
}

#[test]
#[ignore = "builds the released version"]
fn an_old_coordinator_serves_new_peers() {
    let fleet = mixed_fleet(&old(), &[&new(), &new()], &[]);
    deliver_folder(&fleet, &[]);
    deliver_delta(&fleet, &fleet.app(2), &[]);
}

#[test]
#[ignore = "builds the released version"]
fn old_and_new_peers_relay_to_each_other_under_either_coordinator() {
    let (old, new, chain) = (old(), new(), ["--scheme", "chain"]);
    for coordinator in [&old, &new] {
        let fleet = mixed_fleet(coordinator, &[&old, &new, &old, &new], &[]);
        let reports = [
            deliver_folder(&fleet, &chain),
            deliver_delta(&fleet, &fleet.app(2), &chain),
            fleet.push(&fleet.file("image", 300_000), &chain),
        ];
        // A new coordinator sends a folder's attributes only to new peers, in a pack of their own.
        let one_chain = ["coordinator", "peer0", "peer1", "peer2"];
        let two_chains = ["coordinator", "coordinator", "peer0", "peer1"];
        let for_folders = if *coordinator == new { two_chains } else { one_chain };
        for (report, senders) in reports.iter().zip([for_folders, for_folders, one_chain]) {
            for (peer, sender) in fleet.peers.iter().zip(senders) {
                let bytes = row(report, &peer.name)["bytes_received"].as_u64().unwrap();
                let fetches = completed_fetches(&fleet, &report["job"], &peer.name);
                assert_eq!(fetches, [(sender.to_owned(), bytes)], "{}: {report:#}", peer.name);
            }
        }
        if *coordinator == new {
            assert_lack_features(&fleet, &reports[1], &[true, false, true, false]);
        }
    }
}

#[test]
#[ignore = "builds the released version"]
fn an_upgraded_peer_no_longer_lacks_anything() {
    let mut fleet = mixed_fleet(&new(), &[&old()], &[]);
    let report = deliver_folder(&fleet, &[]);
    assert_lack_features(&fleet, &report, &[true]);

    let peer = &mut fleet.peers[0].daemon;
    peer.stop();
    peer.programs = new();
    peer.restart();
    wait_until("the upgraded peer has connected", || {
        row(&fleet.json(&["peers"]), "peer0")["missing_features"] == json!([])
    });
    let report = deliver_delta(&fleet, &fleet.app(2), &[]);
    assert_lack_features(&fleet, &report, &[false]);
}

/// Checks `fdist peers` and the report, as JSON and as text. `is_old` has an entry for each peer.
fn assert_lack_features(fleet: &Fleet, report: &Value, is_old: &[bool]) {
    for rows in [&fleet.json(&["peers"]), report] {
        for (peer, is_old) in fleet.peers.iter().zip(is_old) {
            let missing = row(rows, &peer.name)["missing_features"].as_array().unwrap();
            assert_eq!(missing.contains(&json!("release-list")), *is_old, "{rows:#}");
            assert_eq!(missing.is_empty(), !is_old, "{rows:#}");
        }
    }
    for command in ["peers", "report"] {
        let text = String::from_utf8(fleet.run(&[command]).stdout).unwrap();
        assert_eq!(text.contains("release-list"), is_old.contains(&true), "{text}");
    }
}
