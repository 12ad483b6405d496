//! The life of a machine: its invite, a new name, and its replacement after a reinstall.

use serde_json::{Value, json};

use crate::support::{Fleet, assert_refused, list, row};

#[test]
fn a_renamed_peer_keeps_its_identity_groups_and_releases_across_restarts() {
    let mut fleet = Fleet::start(2, &[]);
    fleet.json(&["peers", "set", "peer0", "--group", "lab", "--watts", "45"]);
    fleet.push(&fleet.file("app", 10), &[]);
    let kept = |peer: &Value| ["id", "groups", "watts", "releases"].map(|key| peer[key].clone());
    let before = kept(row(&fleet.json(&["peers"]), "peer0"));

    assert_refused(&fleet.run(&["peers", "rename", "peer0", "peer1"]), 2, "peer1");
    let renamed = fleet.json(&["peers", "rename", "peer0", "reception"]);
    assert_eq!(renamed, json!({"renamed": "peer0", "to": "reception"}));
    fleet.coordinator.restart();
    fleet.peers[0].daemon.restart();
    fleet.await_coordinator();
    fleet.await_online(["reception"]);

    let peers = fleet.json(&["peers"]);
    assert_eq!((kept(row(&peers, "reception")), row(&peers, "peer0")), (before, &Value::Null));
    let file = fleet.file("app", 20);
    assert_eq!(row(&fleet.push(&file, &["--to", "reception"]), "reception")["state"], "delivered");
    fleet.peers[0].assert_holds(&file);
}

#[test]
fn a_reinstalled_machine_takes_the_name_groups_figures_and_assignments_of_its_peer() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.json(&["peers", "set", "peer0", "--group", "lab", "--watts", "45", "--site", "Bonn"]);
    let file = fleet.file("app", 1000);
    fleet.push(&file, &["--to", "lab", "--assign"]);
    let old_id = fleet.json(&["peers"])[0]["id"].clone();
    fleet.peers[0].daemon.kill();

    let invite = fleet.json(&["invite", "--replace", "peer0"]);
    let pending = listed(&fleet, &invite["id"]).unwrap();
    assert_eq!((&pending["replaces"], &pending["uses_left"]), (&json!("peer0"), &json!(1)));
    fleet.spawn_peer("localhost", &["--join", invite["token"].as_str().unwrap()]);
    fleet.await_done("2");
    fleet.peers[1].assert_holds(&file);

    let peers = fleet.json(&["peers"]);
    let [peer] = list(&peers) else { panic!("{peers:#}") };
    let figures = ["name", "groups", "watts", "site"].map(|key| peer[key].clone());
    assert_eq!(Value::from(figures), json!(["peer0", ["lab"], 45.0, "Bonn"]));
    assert_ne!(peer["id"], old_id);
    assert_eq!(listed(&fleet, &invite["id"]), None);
}

#[test]
fn a_token_is_listed_by_its_id_until_it_is_revoked_and_then_enrols_nobody() {
    let mut fleet = Fleet::empty(&[]);
    let output = fleet.run(&["invite", "--uses", "3", "--group", "lab"]);
    let [token, advice] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    let (token, id) = (token.trim_end(), advice.split_whitespace().last().unwrap());
    assert!(!token.contains(char::is_whitespace), "{token}");
    fleet.add_peer("first", &["--join", token]);

    let invite = listed(&fleet, &json!(id)).unwrap();
    assert_eq!((&invite["uses_left"], &invite["groups"]), (&json!(2), &json!(["lab"])));
    let table = String::from_utf8(fleet.run(&["invite", "list"]).stdout).unwrap();
    assert!(table.contains(id) && !table.contains(token), "{table}");

    assert_eq!(fleet.json(&["invite", "revoke", id]), json!({"revoked": id}));
    assert_eq!(listed(&fleet, &json!(id)), None);
    assert_refused(&fleet.run(&["invite", "revoke", id]), 2, "fdist invite list");
    fleet.spawn_peer("second", &["--join", token]);
    assert_ne!(fleet.peer("second").daemon.await_exit(), Some(0));
    assert_eq!(list(&fleet.json(&["peers"])).len(), 1);

    fleet.json(&["invite", "revoke", &fleet.token]);
    assert_eq!(fleet.json(&["invite", "list"]), json!([]));
}

fn listed(fleet: &Fleet, id: &Value) -> Option<Value> {
    list(&fleet.json(&["invite", "list"])).iter().find(|invite| invite["id"] == *id).cloned()
}
