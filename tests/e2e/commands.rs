//! The administrator's commands: what they print, how they refuse, and how they exit.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read},
    process::{Child, ChildStderr, Stdio},
    thread,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{
    Fleet, assert_refused, fdist, finish, json_with_status, list, row, text, wait_until,
};

#[test]
fn without_a_coordinator_every_command_says_how_to_start_one() {
    let folder = tempfile::tempdir().unwrap();
    let push = ["push", env!("CARGO_MANIFEST_PATH")];
    let commands: [&[&str]; 15] = [
        &["network"],
        &["network", "survey"],
        &["releases"],
        &["assign"],
        &["unassign", "app"],
        &["withdraw", "app"],
        &["peers", "--csv"],
        &["invite"],
        &["peers"],
        &push,
        &["rollback", "app"],
        &["jobs"],
        &["status"],
        &["cancel", "1"],
        &["report", "1"],
    ];
    for command in commands {
        let output = finish(fdist().args(["--state-dir", text(folder.path())]).args(command));
        assert_refused(&output, 1, "start one with `fdistd coordinator`");
    }
}

#[test]
fn each_wrong_request_gets_one_line_with_the_next_step_and_makes_no_job() {
    let mut fleet = Fleet::empty(&[]);
    let (file, missing) = (fleet.file("app", 10), fleet.path("missing"));
    let (file, missing) = (text(&file), text(&missing));
    assert_refused(&fleet.run(&["push", file]), 1, "fdist invite");

    fleet.add_peers(1, &[]);
    let cases: [(&[&str], &str); 15] = [
        (&["assign", "app"], "fdist releases"),
        (&["withdraw", "app"], "fdist releases"),
        (&["peers", "rename", "nobody", "pc"], "fdist peers"),
        (&["peers", "--csv", "--json"], "leave out --json"),
        (&["invite", "--replace", "nobody"], "fdist peers"),
        (&["invite", "--uses", "2", "list"], "leave them out"),
        (&["push", missing], "check the path"),
        (&["push", file, "--to", "nobody"], "fdist peers"),
        (&["push", file, "--at", "25:00"], "--at"),
        (&["push", file, "--sign", missing], "missing"),
        (&["rollback", "app"], "fdist releases"),
        (&["status"], "fdist push"),
        (&["report", "9"], "fdist jobs"),
        (&["cancel", "9"], "fdist jobs"),
        (&["peers", "revoke", "nobody"], "fdist peers"),
    ];
    for (command, advice) in cases {
        assert_refused(&fleet.run(command), 2, advice);
    }
    assert_eq!(fleet.json(&["jobs"]), json!([]));
}

#[test]
fn a_dry_run_prices_the_job_and_sends_nothing() {
    let fleet = Fleet::start(2, &[]);
    let plan = fleet.push(&fleet.file("app", 1_000_000), &["--dry-run"]);
    assert!(plan["predicted_joules"].as_f64() > Some(0.0), "{plan}");
    assert_eq!((&plan["reported_joules"], list(&plan["peers"]).len()), (&json!(0.0), 2));
    assert_eq!(fleet.json(&["jobs"]), json!([]));
    assert!(fleet.peers.iter().all(|peer| !peer.dest.join("app").exists()));
}

#[test]
fn peers_are_changed_by_name_and_revoked() {
    let fleet = Fleet::start(3, &[]);
    fleet.json(&["peers", "set", "peer0", "--watts", "45W", "--group", "lab"]);
    fleet.json(&["peers", "set", "PEER1", "--mac", "00-11-22-33-44-55"]);
    fleet.json(&["peers", "revoke", "peer2"]);

    let peers = fleet.json(&["peers"]);
    let set = row(&peers, "peer0");
    assert_eq!((&set["watts"], &set["groups"]), (&json!(45.0), &json!(["lab"])));
    assert_eq!(row(&peers, "peer1")["mac"], "00:11:22:33:44:55");
    assert_eq!(list(&peers).len(), 2);
    assert_eq!(row(&fleet.json(&["peers", "--all"]), "peer2")["revoked"], true);
}

#[test]
fn ctrl_c_leaves_the_job_running_and_says_how_to_cancel_it() {
    let fleet = Fleet::start(1, &[]);
    let (mut push, mut stderr) = waiting_push(&fleet);
    kill_process(Pid::from_child(&push), Signal::INT).unwrap();
    await_line(&mut stderr, "fdist cancel 1");
    assert_eq!(push.wait().unwrap().code(), Some(130));
    assert_eq!(fleet.json(&["status"])["state"], "scheduled");
}

#[test]
fn a_waiting_push_outlasts_a_restart_and_learns_that_its_job_was_cancelled() {
    let mut fleet = Fleet::start(1, &[]);
    let (mut push, mut stderr) = waiting_push(&fleet);
    fleet.coordinator.kill();
    await_line(&mut stderr, "The coordinator is away");
    fleet.coordinator.restart();
    await_line(&mut stderr, "The coordinator is back");
    assert_eq!(fleet.json(&["cancel", "1"])["state"], "cancelled");

    let mut report = String::new();
    push.stdout.take().unwrap().read_to_string(&mut report).unwrap();
    assert!(report.starts_with("Job 1: Cancelled"), "{report}");
    assert_eq!(push.wait().unwrap().code(), Some(1));
}

#[test]
fn require_install_waits_for_an_install_that_outlasts_its_job() {
    let mut fleet = Fleet::empty(&["--patience", "2s"]);
    let script = r#"while [ -e "$0" ] && [ ! -e "$0.go" ]; do sleep 0.05; done; exit 1"#;
    fleet.add_peers(1, &["--on-delivery", text(&fleet.script("hook", script))]);
    let job = fleet.detach(&fleet.file("app", 10), &[]);
    fleet.await_report(&job, "it installs", |report| row(report, "peer0")["install"].is_object());
    fleet.peers[0].daemon.signal(Signal::STOP);
    wait_until("the job ends without it", || fleet.json(&["status"])["state"] == "done");

    let mut status = fleet.fdist(&["status", "--follow", "--require-install", "--json"]);
    let mut status = status.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    await_line(BufReader::new(status.stderr.take().unwrap()), "Waiting for the install on peer0");
    fs::write(fleet.path("hook.go"), "").unwrap();
    fleet.peers[0].daemon.signal(Signal::CONT);
    assert_eq!(json_with_status(&status.wait_with_output().unwrap(), 4)["install_failed"], 1);
}

#[test]
fn a_closed_pipe_changes_nothing() {
    let fleet = Fleet::start(1, &[]);
    let file = fleet.file("app", 1000);
    let commands: [&[&str]; 8] = [
        &["push", text(&file)],
        &["releases", "app"],
        &["peers", "--csv"],
        &["invite"],
        &["peers", "--json"],
        &["jobs"],
        &["report", "--csv"],
        &["--help"],
    ];
    for command in commands {
        let (_, closed) = io::pipe().unwrap();
        let status =
            fleet.fdist(command).stdout(closed.try_clone().unwrap()).stderr(closed).status();
        assert_eq!(status.unwrap().code(), Some(0), "{command:?}");
    }
    fleet.assert_all_hold(&file);
}

#[test]
fn a_peer_that_is_slower_than_it_declared_does_not_match_the_model() {
    let mut fleet = Fleet::empty(&[]);
    fleet.add_peer("slow", &["--max-rate", "4Mbit"]);
    let mut push = fleet.fdist(&["push", text(&fleet.file("app", 1_000_000)), "--json"]);
    let push = thread::spawn(move || finish(&mut push));
    // The peer runs only a quarter of the time, so it cannot keep up the rate that it was planned
    // with.
    while !push.is_finished() {
        for (signal, millis) in [(Signal::STOP, 450), (Signal::CONT, 150)] {
            fleet.peers[0].daemon.signal(signal);
            thread::sleep(Duration::from_millis(millis));
        }
    }
    let report = json_with_status(&push.join().unwrap(), 0);
    let slow = |key: &str| row(&report, "slow")[key].as_f64().unwrap();
    assert!(slow("awake_seconds") > 1.4 * slow("predicted_awake_seconds"), "{report}");
    assert!(list(&report["verification"]["outside_tolerance"]).contains(&json!("slow")));
    assert_eq!(report["matches_model"], false);
}

/// Starts a push that waits for job 1, which is scheduled for the far future.
fn waiting_push(fleet: &Fleet) -> (Child, BufReader<ChildStderr>) {
    let mut push = fleet.fdist(&["push", text(&fleet.file("app", 10)), "--at", "2099-01-01 02:00"]);
    let mut push = push.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stderr = BufReader::new(push.stderr.take().unwrap());
    await_line(&mut stderr, "Job 1 is scheduled");
    (push, stderr)
}

#[track_caller]
fn await_line(from: impl BufRead, wanted: &str) {
    assert!(from.lines().any(|line| line.unwrap().contains(wanted)), "no line holds {wanted:?}");
}
