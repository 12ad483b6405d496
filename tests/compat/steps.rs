//! The steps and checks that the tests share.

use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Env, Fleet, Programs, ask_socket, list, trees::SHARED_BYTES};

/// A delta between two versions of the app is far smaller than this.
const DELTA_BYTES: u64 = SHARED_BYTES / 100;

/// A coordinator and the command from one build, with a peer from each of `peers`.
///
/// A chain is ordered by address, so each peer gets a higher loopback address than the one before.
pub fn mixed_fleet(coordinator: &Programs, peers: &[&Programs], flags: &[&str]) -> Fleet {
    let mut fleet = Fleet::empty_with(coordinator.clone(), Env::new(), flags);
    for (index, programs) in peers.iter().enumerate() {
        let listen = format!("127.0.0.{}:0", 10 + index);
        fleet.peer_programs = (*programs).clone();
        fleet.add_peer(&format!("peer{index}"), &[flags, &["--listen", &listen]].concat());
    }
    fleet
}

/// Pushes the first version of the app, checks that it came whole, and returns the report.
pub fn deliver_folder(fleet: &Fleet, flags: &[&str]) -> Value {
    let app = fleet.app(1);
    let report = fleet.push(&app, flags);
    fleet.assert_all_have(&app);
    assert!(received_bytes(&report).all(|bytes| bytes >= SHARED_BYTES), "{report:#}");
    report
}

/// Pushes a later version of the app, checks that it came as a delta, and returns the report.
pub fn deliver_delta(fleet: &Fleet, app: &Path, flags: &[&str]) -> Value {
    let report = fleet.push(app, flags);
    assert_came_as_delta(fleet, app, &report);
    report
}

pub fn assert_came_as_delta(fleet: &Fleet, app: &Path, report: &Value) {
    fleet.assert_all_have(app);
    let rounds = list(&report["rounds"]);
    assert!(!rounds.is_empty() && rounds.iter().all(|round| round["delta"] == true), "{report:#}");
    let small = received_bytes(report).filter(|bytes| (1..DELTA_BYTES).contains(bytes));
    assert_eq!(small.count(), fleet.peers.len(), "{report:#}");
}

/// The transfers that a peer received to their end: the sender's name and the bytes of each.
pub fn completed_fetches(fleet: &Fleet, job: &Value, peer: &str) -> Vec<(String, u64)> {
    let reply = ask_socket(fleet, &json!({ "Ledger": { "job": job } }));
    let members = reply["Ledger"]["members"].as_object().unwrap();
    let member = members.values().find(|member| member["name"] == peer).unwrap();
    let name = |party: &Value| match party["Peer"].as_str() {
        Some(id) => members[id]["name"].as_str().unwrap().to_owned(),
        None => "coordinator".to_owned(),
    };
    list(&member["part"]["account"]["transfers"])
        .iter()
        .filter(|transfer| transfer["direction"] == "Received" && transfer["complete"] == true)
        .map(|transfer| (name(&transfer["partner"]), transfer["bytes"].as_u64().unwrap()))
        .collect()
}

fn received_bytes(report: &Value) -> impl Iterator<Item = u64> {
    list(&report["peers"]).iter().map(|peer| peer["bytes_received"].as_u64().unwrap())
}
