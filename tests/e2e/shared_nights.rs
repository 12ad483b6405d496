//! Several jobs in one night, and `fdist report --night`.

use std::fs;

use jiff::tz::TimeZone;
use serde_json::Value;

use crate::support::{
    AWAIT_GO, Fleet, assert_refused,
    holdings::{assert_mentions, in_seconds},
    list, row, text,
};

/// It sleeps for the gap, and logs each sleep that ends by itself.
const SLEEP: &str = r#"[ -n "$FDIST_WAKE_IN" ] || exit 0
sleep "$FDIST_WAKE_IN"; echo wake >>"$0.wakes""#;

#[test]
fn releases_for_one_time_share_a_wake_are_installed_in_order_and_add_up_to_the_night() {
    let mut fleet = Fleet::empty(&[]);
    let sleep = fleet.script("sleep", SLEEP);
    let hook = fleet.script("hook", r#"basename "$1" >>"$(dirname "$1")/../runs""#);
    let flags = ["--sleep", "command", "--sleep-command", text(&sleep), "--switch-time", "1s"];
    fleet.add_peers(
        3,
        &[&flags[..], &["--on-delivery", text(&hook), "--max-rate", "16Mbit"]].concat(),
    );
    let files = [("large", 2 << 20), ("tiny", 10), ("small", 300_000)];
    let files = files.map(|(name, size)| fleet.file(name, size));
    let at = TimeZone::system().to_datetime(in_seconds(20)).strftime("%F %T").to_string();
    let jobs = files.each_ref().map(|file| fleet.detach(file, &["--at", &at]));
    let reports = jobs.each_ref().map(|job| fleet.await_done(job));

    files.iter().for_each(|file| fleet.assert_all_hold(file));
    for peer in 0..3 {
        let runs = fs::read_to_string(fleet.host_file(peer, "runs")).unwrap();
        assert_eq!(runs, "large\ntiny\nsmall\n");
    }
    assert_eq!(fs::read_to_string(fleet.path("sleep.wakes")).unwrap().lines().count(), 3);
    let reports = reports.map(|report| fleet.json(&["report", &report["job"].to_string()]));
    let sum = |field: &str| -> f64 {
        let rows = reports.iter().flat_map(|report| list(&report["peers"]));
        rows.map(|peer| peer[field].as_f64().unwrap()).sum()
    };
    assert_eq!(sum("wakeups"), 3.0, "{reports:#?}");
    assert_eq!(reports[1]["shares_wakes_with"], serde_json::json!([1, 3]));

    // A test that runs across noon has its jobs in two nights.
    let night = fleet.json(&["report", "--night"]);
    if list(&night["jobs"]).len() == 3 && night["wakeups"] != 0 {
        assert_eq!(night["wakeups"], 3);
        assert!((night["awake_seconds"].as_f64().unwrap() - sum("awake_seconds")).abs() < 1e-6);
        assert_eq!(
            row(&night, "peer0")["bytes_received"].as_f64(),
            Some(sum("bytes_received") / 3.0)
        );
    }
}

#[test]
fn the_night_names_each_machine_in_trouble_once_in_every_format() {
    let mut fleet = Fleet::start(2, &[]);
    assert_refused(&fleet.run(&["report", "--night"]), 2, "no job has run yet");
    let hook = fleet.script("hook", "echo '<no> licence'; exit 4");
    fleet.add_peer("broken", &["--on-delivery", text(&hook)]);
    for name in ["first", "second"] {
        fleet.push(&fleet.file(name, 100_000), &[]);
    }
    let night = fleet.json(&["report", "--night"]);
    assert_eq!(list(&night["peers"]).len(), 3);
    assert_eq!(list(&night["attention"]).len(), 1, "{night:#}");
    assert_eq!(night["attention"][0]["peers"], serde_json::json!(["broken"]));
    assert_eq!(list(&night["attention"][0]["jobs"]).len(), list(&night["jobs"]).len());

    let (date, page) = (night["night"].as_str().unwrap(), fleet.path("night.html"));
    let printed = fleet.run(&["report", "--night", date, "--timeline", "--html", text(&page)]);
    let parts = ["1 needs attention", "second, release 1", "Install failed", "Who was awake when"];
    assert_mentions(&String::from_utf8_lossy(&printed.stdout), &parts);
    let page = fs::read_to_string(page).unwrap();
    assert_mentions(&page, &parts);
    assert!(!page.contains("<no>"));
    let table = fleet.run(&["report", "--night", "--csv"]).stdout;
    assert_eq!(String::from_utf8_lossy(&table).lines().count(), 4);

    assert_refused(&fleet.run(&["report", "--night", "2001-01-01"]), 2, "no job ran in the night");
    assert_refused(&fleet.run(&["report", "--night", "yesterday"]), 2, "such as 2027-01-09");
}

#[test]
fn an_install_holds_up_no_other_machine_and_its_own_only_until_it_ends() {
    let mut fleet = Fleet::start(1, &[]);
    let hook = fleet.script("hook", AWAIT_GO);
    fleet.add_peer("busy", &["--on-delivery", text(&hook)]);
    let slow = fleet.detach(&fleet.file("slow", 1000), &["--to", "busy"]);
    fleet.await_report(&slow, "it installs", |report| row(report, "busy")["install"].is_object());

    let urgent = fleet.file("urgent", 100_000);
    fleet.push(&urgent, &["--to", "peer0"]);
    let both = fleet.detach(&fleet.file("both", 100_000), &[]);
    fleet
        .await_report(&both, "the free peer has it", |it| row(it, "peer0")["state"] == "delivered");
    assert!(!fleet.peers[1].dest.join("both").exists());
    fs::write(fleet.path("go"), "").unwrap();
    assert!(row(&fleet.await_done(&slow), "busy")["install_seconds"].is_number());
    fleet.await_done(&both);
}

#[test]
fn cohorts_on_different_peers_receive_at_the_same_time() {
    let mut fleet = Fleet::empty(&[]);
    fleet.add_peers(2, &["--max-rate", "8Mbit"]);
    let file = fleet.file("update.img", 2 << 20);
    fleet.push(&file, &["--to", "peer0"]);
    let longer = [fs::read(&file).unwrap(), fs::read(fleet.file("more", 2 << 20)).unwrap()];
    fs::write(&file, longer.concat()).unwrap();

    let report = fleet.push(&file, &[]);
    fleet.assert_all_hold(&file);
    assert_eq!(list(&report["rounds"]).len(), 2);
    let time = |peer: &str, edge: &str| row(&report, peer)["receiving"][0][edge].as_f64().unwrap();
    let overlap = |a, b| time(a, "start") < time(b, "end");
    assert!(overlap("peer0", "peer1") && overlap("peer1", "peer0"), "{report:#}");
    assert_eq!(report["faults"], Value::Array(Vec::new()));
}
