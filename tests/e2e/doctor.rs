//! `fdist doctor`, and the manuals that packaging makes.

use std::fs;

use serde_json::Value;

use crate::support::{Fleet, fdist, finish, json_with_status, list, text};

#[test]
fn the_doctor_tells_a_coordinator_that_answers_from_one_that_is_gone() {
    let mut fleet = Fleet::start(1, &[]);
    let config = fleet.path("peer.toml");
    let settings = format!("state-dir = {:?}\ncheck-in = '01:30'", fleet.peers[0].state_dir);
    fs::write(&config, settings).unwrap();
    let examine = |status| {
        let output = finish(fdist().args(["doctor", "--json", "--config", text(&config)]));
        json_with_status(&output, status)
    };

    let findings = examine(0);
    assert_eq!(finding(&findings, "coordinator")["verdict"], "ok");
    assert_eq!(finding(&findings, "link")["detail"], "lo is wired, and no card reports its rate");
    assert_eq!(finding(&findings, "switch")["detail"], "this link has none");
    assert_eq!(finding(&findings, "wake-on-lan")["verdict"], "ok");
    assert!(finding(&findings, "suspend")["detail"].as_str().unwrap().contains("reach logind"));
    assert!(list(&findings).iter().all(|it| (it["verdict"] == "ok") == it["remedy"].is_null()));
    // The check must not have disturbed the daemon's own connection.
    fleet.push(&fleet.file("update.img", 1000), &[]);

    fleet.coordinator.kill();
    assert_eq!(finding(&examine(1), "coordinator")["verdict"], "failure");
}

#[test]
fn the_manuals_hold_every_file_that_the_package_and_its_units_name() {
    let folder = tempfile::tempdir().unwrap();
    assert!(finish(fdist().arg("manuals").arg(folder.path())).status.success());
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("man/fdistd-peer.1").contains(r"sleep\-command"));
    assert!(read("man/fdistd-lldp.1").contains("CDP"));
    assert!(read("man/fdistd-coordinator.1").contains("advertise"));
    for name in ["fdist.bash", "fdist.fish", "_fdist"] {
        assert!(read(&format!("completions/{name}")).contains("dry-run"));
    }
    assert!(read("completions/fdistd.bash").contains("--join-file"));
}

fn finding<'a>(findings: &'a Value, check: &str) -> &'a Value {
    list(findings).iter().find(|finding| finding["check"] == check).unwrap()
}
