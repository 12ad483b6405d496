//! `--at`, `--until` and `--dry-run`, and machines whose clocks are wrong.

use jiff::{Timestamp, tz::TimeZone};
use serde_json::Value;

use crate::support::{Fleet, list, row, shifted_clock, text};

const DAY: i64 = 24 * 3600;

#[test]
fn a_job_for_later_starts_at_its_time_and_lets_an_urgent_one_pass() {
    let fleet = Fleet::start(2, &[]);
    let [tonight, soon, urgent] =
        ["tonight", "soon", "urgent"].map(|name| fleet.file(name, 100_000));
    let waiting = fleet.detach(&tonight, &["--at", &local(in_seconds(3600))]);
    fleet.push(&urgent, &[]);

    let at = in_seconds(4);
    fleet.push(&soon, &["--at", &local(at)]);
    assert!(Timestamp::now() >= at);
    fleet.assert_all_hold(&soon);
    assert_eq!(fleet.json(&["report", &waiting])["state"], "scheduled");
    assert!(fleet.peers.iter().all(|peer| !peer.dest.join("tonight").exists()));
}

#[test]
fn a_dry_run_prices_the_plan_says_what_does_not_fit_and_moves_nothing() {
    let fleet = Fleet::start(2, &["--max-rate", "64kbit"]);
    let file = fleet.file("update.img", 1 << 20);
    let plan = |minutes: i64| {
        let [at, until] = [3600, 3600 + 60 * minutes].map(|seconds| local(in_seconds(seconds)));
        fleet.push(&file, &["--dry-run", "--at", &at, "--until", &until])
    };
    let (roomy, tight) = (plan(30), plan(1));
    // Two peers are awake for 131 s each, at 67 W above sleep.
    assert!(roomy["predicted_joules"].as_f64() > Some(2.0 * 131.0 * 67.0), "{roomy}");
    assert_eq!(roomy["note"], Value::Null);
    assert!(tight["note"].as_str().unwrap().contains("does not fit"));
    assert_eq!(list(&fleet.json(&["jobs"])), [] as [Value; 0]);
}

#[test]
fn what_is_unfinished_at_until_keeps_its_blocks_for_the_next_night() {
    const SIZE: u64 = 1 << 20;
    let mut fleet = Fleet::start(1, &["--max-rate", "1Mbit"]);
    let file = fleet.file("update.img", SIZE as usize);
    let at = in_seconds(0);
    let flags = ["--at", &local(at), "--until", &local(in_seconds(6))];
    let submitted = fleet.run(&[&["push", text(&file), "--detach"], &flags[..]].concat());
    assert!(String::from_utf8_lossy(&submitted.stderr).contains("does not fit"), "{submitted:?}");
    let received = |report: &Value| row(report, "peer0")["bytes_received"].as_u64().unwrap_or(0);
    let paused = fleet.await_report("1", "the night is over", |report| {
        report["state"] == "scheduled" && received(report) > 0
    });
    assert!(received(&paused) < SIZE && !fleet.peers[0].dest.join("update.img").exists());

    // Restart both daemons a day later, with a faster link.
    let shift = shifted_clock(DAY + at.as_second() - Timestamp::now().as_second());
    for daemon in [&mut fleet.peers[0].daemon, &mut fleet.coordinator] {
        for arg in daemon.args.iter_mut().filter(|arg| *arg == "1Mbit") {
            *arg = "1Gbit".into();
        }
        daemon.env.clone_from(&shift);
        daemon.restart();
    }
    let done = fleet.await_done("1");
    fleet.assert_all_hold(&file);
    assert!(received(&done) < SIZE + received(&paused), "it began anew: {done}");
}

#[test]
fn peers_with_wrong_clocks_enrol_keep_their_windows_and_are_named() {
    let mut fleet = Fleet::empty(&[]);
    for (name, seconds) in wrong_clocks() {
        fleet.env = shifted_clock(seconds);
        fleet.add_peer(name, &[]);
    }
    let peers = fleet.json(&["peers"]);
    for (name, seconds) in wrong_clocks() {
        let offset = row(&peers, name)["clock_offset_seconds"].as_f64().unwrap();
        assert!((offset - seconds as f64).abs() < 200.0, "{name} is off by {offset}");
    }
    let (file, at) = (fleet.file("update.img", 300_000), in_seconds(4));
    fleet.push(&file, &["--at", &local(at), "--scheme", "chain"]);
    assert!(Timestamp::now() >= at);
    fleet.assert_all_hold(&file);
}

#[test]
fn a_coordinator_with_a_wrong_clock_delivers_also_after_it_is_put_right() {
    for (name, seconds) in wrong_clocks() {
        let mut fleet = Fleet::empty_in(shifted_clock(seconds), &[]);
        fleet.add_peers(2, &[]);
        let before = fleet.file(name, 100_000);
        fleet.push(&before, &[]);
        fleet.assert_all_hold(&before);

        fleet.coordinator.env.clear();
        fleet.coordinator.restart();
        fleet.await_coordinator();
        fleet.await_online(["peer0", "peer1"]);
        let after = fleet.file("after", 100_000);
        fleet.push(&after, &[]);
        fleet.assert_all_hold(&after);
    }
}

fn wrong_clocks() -> [(&'static str, i64); 3] {
    let to_1970 = 1000 - Timestamp::now().as_second();
    [("in-1970", to_1970), ("a-year-ahead", 366 * DAY), ("ten-minutes-behind", -600)]
}

fn in_seconds(seconds: i64) -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second() + seconds).unwrap()
}

fn local(time: Timestamp) -> String {
    TimeZone::system().to_datetime(time).strftime("%F %T").to_string()
}
