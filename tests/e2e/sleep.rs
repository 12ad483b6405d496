//! `--sleep command`, with peers that really stop outside their windows.

use std::fs;

use serde_json::Value;

use crate::support::{Fleet, list, text};

const HOST: [&str; 2] = ["--max-rate", "4Mbit"];

/// A sleep command that freezes its peer for the gap. If nothing is planned, it does so for one
/// second instead of the rest of the night.
const FREEZE: &str = r#"kill -STOP $PPID
echo "${FDIST_WAKE_IN:-unset}" >>"$0.$PPID"
sleep "${FDIST_WAKE_IN:-1}"
kill -CONT $PPID"#;

#[test]
fn frozen_peers_complete_a_chain() {
    let (fleet, report) = push(FREEZE, &["--scheme", "chain", "--blocks", "2"]);
    assert_eq!(report["scheme"], "chain");
    assert!(sleep_calls(&fleet).iter().flatten().any(|wake_in| wake_in != "unset"));
    assert!(list(&report["peers"]).iter().any(|peer| peer["slept"] == true));
}

#[test]
fn frozen_peers_complete_the_papers_optimum() {
    // With more peers than blocks, some work, sleep, and work again.
    let (fleet, report) = push(FREEZE, &["--scheme", "opt", "--blocks", "2"]);
    assert_eq!(report["scheme"], "opt");
    assert!(list(&report["peers"]).iter().any(|peer| peer["predicted_wakeups"] == 2));
    assert!(sleep_calls(&fleet).iter().flatten().any(|wake_in| wake_in != "unset"));
}

#[test]
fn a_command_that_fails_runs_once_a_gap_and_saves_nothing() {
    let refuse = r#"echo "${FDIST_WAKE_IN:-unset}" >>"$0.$PPID"; exit 1"#;
    let (fleet, _) = push(refuse, &["--scheme", "chain", "--blocks", "2"]);
    fleet.await_report("1", "no peer is said to have slept", |report| {
        list(&report["peers"]).iter().all(|peer| peer["slept"] == false)
    });
    // A chain has a gap before a peer's window, and one after it.
    let sleep_calls = sleep_calls(&fleet);
    assert!(sleep_calls.iter().all(|calls| calls.len() <= 2), "{sleep_calls:?}");
    assert!(sleep_calls.iter().any(|calls| !calls.is_empty()));
}

fn push(script: &str, flags: &[&str]) -> (Fleet, Value) {
    let mut fleet = Fleet::empty(&HOST);
    let program = fleet.script("sleep", script);
    let sleep = ["--sleep", "command", "--sleep-command", text(&program)];
    fleet.add_peers(5, &[&HOST[..], &sleep].concat());
    let file = fleet.file("update.img", 512 << 10);
    let report = fleet.push(&file, flags);
    fleet.assert_all_hold(&file);
    (fleet, report)
}

/// The values of `FDIST_WAKE_IN` that each peer's sleep command was called with.
fn sleep_calls(fleet: &Fleet) -> Vec<Vec<String>> {
    let logs =
        fleet.peers.iter().map(|peer| format!("sleep.{}", peer.daemon.pid().as_raw_nonzero()));
    let logs = logs.map(|log| fs::read_to_string(fleet.path(&log)).unwrap_or_default());
    logs.map(|log| log.lines().map(str::to_owned).collect()).collect()
}
