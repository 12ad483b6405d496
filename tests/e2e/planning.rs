//! `fdist plan` and `fdist simulate`, which need no coordinator.

use std::{fs, process::Output};

use serde_json::{Value, json};

use crate::support::{fdist, finish, json_with_status, list, text};

fn run(line: &str) -> Output {
    finish(fdist().args(line.split(' ')))
}

fn json_of(line: &str) -> Value {
    json_with_status(&run(&format!("{line} --json")), 0)
}

fn ratio(figures: &Value, over: &str, under: &str) -> f64 {
    figures[over].as_f64().unwrap() / figures[under].as_f64().unwrap()
}

#[test]
fn plan_prints_the_papers_example() {
    let plan = json_of(
        "plan --peers 3 --size 4MB --rate 10Mbit --watts 80 --block-joules 1 --switch-time 0s --blocks 4 --scheme opt --transfers",
    );
    for (field, value) in [
        ("slots", 6.0),
        ("slot_seconds", 0.8),
        ("makespan_seconds", 4.8),
        ("energy_joules", 1040.0),
        ("lower_bound_joules", 1040.0),
    ] {
        assert!((plan[field].as_f64().unwrap() - value).abs() < 1e-6, "{field} in {plan:#}");
    }
    assert_eq!(list(&plan["transfers"]).len(), 12);
    assert_eq!(
        plan["transfers"][1],
        json!({"slot": 1, "from": "server", "to": "peer1", "block": 1})
    );
    assert_eq!(json_of("plan --peers 3 --size 4MB").get("transfers"), None);
}

#[test]
fn flags_fill_what_a_fleet_file_leaves_out() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("fleet.csv");
    fs::write(&file, "name,watts,rate\nserver,100,\ndesk,,10Mbit\n").unwrap();
    let plan = json_of(&format!(
        "plan --fleet {} --size 10MB --watts 50 --block-joules 0 --switch-time 0s --scheme serial --transfers",
        text(&file)
    ));
    // Both hosts are awake for the eight seconds that the slower one needs.
    assert!((plan["energy_joules"].as_f64().unwrap() - 8.0 * 150.0).abs() < 1e-6, "{plan:#}");
    assert_eq!(plan["transfers"][0]["to"], "desk");
}

#[test]
fn impossible_figures_are_refused_by_name() {
    let cases = [
        ("--peers 3 --size 1MB --rate 0", "--rate"),
        ("--peers 3 --size 1MB --rate -5Mbit", "--rate"),
        ("--peers 3 --size 1MB --watts NaN", "--watts"),
        ("--peers 3 --size 1MB --sleep-watts 99", "--sleep-watts"),
        ("--peers 3 --size 5 --blocks 6", "--blocks"),
        ("--peers 0 --size 1MB", "--peers"),
        ("--peers 99999999999 --size 1MB", "--peers"),
        ("--peers 3 --size 99999999TB", "--size"),
    ];
    for (command, (flags, name)) in
        ["plan", "simulate"].into_iter().flat_map(|command| cases.map(|case| (command, case)))
    {
        let output = run(&format!("{command} {flags}"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && message.contains(name),
            "{command} {flags}: {message}"
        );
    }
}

#[test]
fn a_deadline_that_cannot_be_met_says_by_how_much() {
    let output = run("plan --peers 1 --size 100MB --rate 10Mbit --deadline 60s");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("missed by 20 s"), "{output:?}");
}

#[test]
fn a_simulation_matches_its_plan_and_repeats_with_its_seed() {
    let fleet = "simulate --peers 12 --size 50MB --rate 50Mbit";
    let calm = json_of(fleet);
    assert_eq!((&calm["state"], &calm["matches_model"]), (&json!("done"), &json!(true)));
    assert!(
        (ratio(&calm["simulation"], "live_joules", "fault_free_joules") - 1.0).abs() < 0.01,
        "{calm:#}"
    );

    let rough =
        |seed| json_of(&format!("{fleet} --noise 7% --wake-spread 1s --die 10% --seed {seed}"));
    assert_eq!(rough(1), rough(1));
    assert_ne!(rough(1)["reported_joules"], rough(2)["reported_joules"]);
    assert_eq!(
        (&rough(1)["counts"]["delivered"], &rough(1)["simulation"]["live_peers"]),
        (&json!(11), &json!(11))
    );
}

#[test]
fn a_thin_uplink_shows_in_a_simulation() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("fleet.csv");
    fs::write(&file, "name,zone\nserver,a\np1,a\np2,b\np3,a\np4,b\n").unwrap();
    let matches = |uplink| {
        json_of(&format!(
            "simulate --fleet {} --size 50MB --rate 50Mbit --uplink {uplink}",
            text(&file)
        ))["matches_model"]
            .clone()
    };
    assert_eq!((matches("50Mbit"), matches("10Mbit")), (json!(true), json!(false)));
}

#[test]
fn plan_follows_the_described_tree_and_refuses_a_name_that_nothing_uses() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("fleet.csv");
    fs::write(&file, "name,zone\nserver,a\np1,wifi\np2,b\np3,wifi\n").unwrap();
    let plan = format!("plan --fleet {} --size 10MB --rate 80Mbit --blocks 1000", text(&file));
    let seconds = |flags| json_of(&format!("{plan} {flags}"))["makespan_seconds"].as_f64().unwrap();
    assert_eq!(seconds("--switch b,behind=top --switch top,uplink=8Mbit").round(), 10.0);
    assert_eq!(seconds("--radio wifi,behind=b,rate=8Mbit").round(), 21.0);
    for (flags, expected) in [
        ("--radio wlan", r#"no host is in the zone "wlan""#),
        ("--switch b,behind=top", r#"`behind` names "top""#),
        ("--switch a,behind=b --switch b,behind=a", "lies behind itself"),
    ] {
        let output = run(&format!("{plan} {flags}"));
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(expected), "{flags}: {said}");
    }
}
