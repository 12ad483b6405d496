//! What the first release has done counts after an upgrade, and its peers take part in what is new.

use std::fs;

use serde_json::json;

use crate::{
    released::{new, old},
    support::{
        Env, Fleet, Programs,
        holdings::{assert_mentions, in_seconds, time_of_day},
        list, text, wait_until,
    },
};

#[test]
#[ignore = "builds the released version"]
fn the_jobs_of_an_old_database_give_releases_and_rollback_their_history() {
    let mut fleet = fleet_of(old(), old(), &["a", "a", "b"]);
    fleet.push(&fleet.app(1), &[]);
    fs::write(fleet.host_file(2, "broken"), "").unwrap();
    fleet.push(&fleet.app(2), &[]);
    fs::remove_file(fleet.host_file(2, "broken")).unwrap();
    // The first release halts only if a peer is left over, and takes its pilot by the order of keys.
    fleet.push_with_status(&fleet.broken_app(3), &["--pilot", "1", "--to", "a"], 1);
    let pilot = usize::from(fleet.versions() == "2 3 2");
    let mut standings = ["current:2", "current:2", "install-failed:2"];
    standings[pilot] = "install-failed:3";
    let job = fleet.detach(&fleet.app(4), &["--at", &time_of_day(in_seconds(3600))]);
    fleet.says(&format!("cancel {job}"), 0);
    upgrade_coordinator(&mut fleet);

    fleet.await_standings(&standings.join(" "));
    assert_mentions(&fleet.says("jobs", 0), &["(1 install failed)", "halted", "cancelled"]);
    let names = fleet.json(&["releases"]);
    let status = |number: u64| {
        let release = list(&names[0]["releases"]).iter().find(|it| it["number"] == number).unwrap();
        assert!(release["pushed_at"].is_string(), "{release}");
        &release["status"]
    };
    assert_eq!([status(2), status(3)], ["released", "halted"]);
    assert_eq!(fleet.json(&["report", "3"])["release"], 3);

    // Upgraded peers have no record of the installs that the old release ran.
    for peer in 0..3 {
        fleet.peers[peer].daemon.programs = new();
        fleet.switch_on(peer);
    }
    fleet.await_standings(&standings.join(" "));
    assert_mentions(&fleet.says("rollback app", 0), &["Undoes job 3 Returns 1 peer to release 2"]);
    fleet.push(&fleet.app(2), &["--require-install"]);
    fleet.await_standings("current:2 current:2 current:2");
    assert_eq!(fleet.runs(), ["1,2,3,2 1,2 1,2,2", "1,2 1,2,3,2 1,2,2"][pilot]);
}

#[test]
#[ignore = "builds the released version"]
fn the_first_rollback_after_an_upgrade_returns_each_peer_to_its_own_release() {
    let mut fleet = fleet_of(old(), old(), &["prod", "test"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.app(2), &["--to", "test"]);
    fleet.push(&fleet.app(3), &[]);
    upgrade_coordinator(&mut fleet);
    fleet.says("rollback app", 0);
    fleet.await_standings("current:1 current:2");
}

#[test]
#[ignore = "builds the released version"]
fn an_old_peer_retries_its_install_follows_assignments_and_withdraws_once_upgraded() {
    let mut fleet = fleet_of(new(), old(), &["lab"]);
    let push = format!("push {} --assign --require-install", text(&fleet.app(1)));
    fs::write(fleet.host_file(0, "broken"), "").unwrap();
    fleet.says(&push, 4);
    fleet.restart_coordinator();
    fleet.says(&format!("{push} --pilot 1"), 1);
    fs::remove_file(fleet.host_file(0, "broken")).unwrap();
    fleet.says(&format!("{push} --pilot 1"), 0);
    fleet.enrol("lab", &[]);
    fleet.await_standings("current:1 current:1");
    assert_eq!(fleet.runs(), "1,1,1 1");

    assert_mentions(&fleet.says("withdraw app", 3), &["peer0, peer1", "too old"]);
    fleet.await_standings("behind:1 behind:1");
    for peer in 0..2 {
        fleet.peers[peer].daemon.programs = new();
        fleet.switch_on(peer);
    }
    wait_until("the name is gone", || fleet.json(&["releases"]) == json!([]));
    assert_eq!(fleet.versions(), "- -");
}

fn fleet_of(coordinator: Programs, peers: Programs, groups: &[&str]) -> Fleet {
    let mut fleet = Fleet::empty_with(coordinator, Env::new(), &[]);
    fleet.peer_programs = peers;
    for group in groups {
        fleet.enrol(group, &[]);
    }
    fleet
}

fn upgrade_coordinator(fleet: &mut Fleet) {
    (fleet.coordinator.programs, fleet.command_programs) = (new(), new());
    fleet.restart_coordinator();
}
