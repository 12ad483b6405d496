//! `fdist network`, its surveys, and the tree in reports and pages.

use serde_json::{Value, json};

use crate::support::{
    Fleet, assert_refused, holdings::assert_mentions, http::get, list, wait_until,
};

const HOSTILE: &str = "<img alt>";

#[test]
fn a_network_of_which_nothing_is_known_says_so_and_no_push_surveys_it() {
    let fleet = Fleet::start(2, &[]);
    let shown = fleet.says("network", 0);
    assert_mentions(&shown, &["3 hosts: coordinator, peer0, peer1", "Nothing is known"]);
    let report = fleet.push(&fleet.file("app", 100_000), &[]);
    assert_eq!((&report["surveys"], &report["congestion"]), (&json!([]), &json!([])));
    assert!(!fleet.says("report", 0).contains("SWITCH"));
}

#[test]
fn declared_switches_are_drawn_with_the_copies_that_crossed_their_uplinks() {
    let fleet = pushed_through_a_row();
    let switches = fleet.json(&["network"])["switches"].take();
    let (floor, room) = (named(&switches, "floor"), named(&switches, HOSTILE));
    assert_eq!(switches[room["parent"].as_u64().unwrap() as usize], *floor);
    assert_eq!((&room["source"], &room["hosts"]), (&json!("declared"), &json!(["peer2", "peer3"])));
    assert_eq!(floor["link_bits_per_second"], 1e9);
    assert_mentions(
        &fleet.says("network", 0),
        &["floor: declared switch, uplink 1 Gbit/s (declared)", "2 hosts: peer0, peer1"],
    );

    let report = fleet.json(&["report"]);
    for name in ["floor", HOSTILE] {
        assert_eq!(named(&report["switches"], name)["copies"]["down"], 1.0, "{report}");
    }
    assert_eq!(named(&report["peers"], "peer0")["switch"], "floor");
    assert_mentions(&fleet.says("report", 0), &["floor 2 1 Gbit/s 1.0 down"]);
    for path in ["/", "/jobs/1"] {
        let page = get(&fleet.http_address(), path).1;
        assert!(page.contains("<b>1.0</b> down"), "{page}");
        assert!(page.contains("img alt") && !page.contains("<img"), "{page}");
    }
}

#[test]
fn a_survey_measures_the_peers_that_are_online_and_outlasts_a_restart() {
    let mut fleet = Fleet::start(4, &["--link-rate", "2Mbit"]);
    fleet.switch_off(3);
    let network = fleet.json(&["network", "survey"]);
    let (survey, sites) = (&network["survey"], list(&network["survey"]["sites"]));
    assert_eq!((sites.len(), &survey["offline_peers"]), (1, &json!(1)), "{network}");
    assert_eq!((&sites[0]["peers"], &sites[0]["job"]), (&json!(3), &Value::Null), "{network}");
    assert!(sites[0]["bytes"].as_u64() > Some(0), "{network}");
    wait_until("the log has it", || fleet.coordinator.log().contains("a survey has ended"));

    fleet.restart_coordinator();
    let shown = fleet.says("network", 0);
    assert_mentions(&shown, &["Last survey", "on request: measured 3 peers"]);
    assert!(!shown.contains("Nothing is known"), "{shown}");
}

#[test]
fn a_survey_is_refused_without_peers_and_during_a_job() {
    let mut fleet = Fleet::empty(&["--max-rate", "100kbit"]);
    assert_refused(&fleet.run(&["network", "survey"]), 2, "`fdist peers`");
    fleet.add_peers(2, &["--site", "annex"]);
    assert_refused(&fleet.run(&["network", "survey"]), 2, "three machines of one site");
    let job = fleet.detach(&fleet.file("app", 10_000_000), &[]);
    fleet.await_state(&job, "running");
    assert_refused(&fleet.run(&["network", "survey"]), 2, "job 1");
}

/// A fleet that has had one push. Its coordinator is on `core`, and two peers each are on `floor`
/// behind that, and on a switch with a hostile name behind `floor`.
pub fn pushed_through_a_row() -> Fleet {
    let room = format!("{HOSTILE},behind=floor");
    let mut fleet = Fleet::empty(&[
        "--http=127.0.0.1:0",
        "--zone=core",
        "--switch=core",
        "--switch=floor,behind=core,uplink=1Gbit",
        "--switch",
        &room,
    ]);
    fleet.add_peers(2, &["--zone", "floor"]);
    fleet.add_peers(2, &["--zone", HOSTILE]);
    fleet.push(&fleet.file("app", 1_000_000), &["--scheme", "chain"]);
    fleet
}

fn named<'a>(items: &'a Value, name: &str) -> &'a Value {
    list(items).iter().find(|item| item["name"] == name).expect(name)
}
