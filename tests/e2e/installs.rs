//! On-delivery programs, and the pilots that depend on them.

use std::fs;

use serde_json::Value;

use crate::support::{AWAIT_GO, Fleet, list, row, text, wait_until};

#[test]
fn the_program_runs_once_for_each_release_and_its_output_is_reported() {
    let mut fleet = fleet_with_hook(1, r#"cat - "$1/version" | tee -a "$1/../../runs""#, &[]);
    let report = fleet.push(&fleet.app(1), &[]);
    assert_eq!(install(&report)["succeeded"], true, "{report:#}");
    assert_eq!(install(&report)["output"], "1");

    fleet.peers[0].daemon.restart();
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.app(2), &[]);
    assert_eq!(fs::read_to_string(fleet.peers[0].dest.join("../runs")).unwrap(), "12");
}

#[test]
fn a_pilot_whose_program_fails_hangs_or_prints_for_ever_stops_the_job() {
    let script = r#"case $(cat "$1/version") in
        1) echo "no licence" >&2; exit 4 ;;
        2) echo waiting; sleep 600 ;;
        3) yes babble ;;
        4) read -r answer || { echo "no answer"; exit 1; } ;;
    esac"#;
    let fleet = fleet_with_hook(3, script, &["--install-timeout", "2s"]);
    let cases = [("4", "no licence"), ("time", "waiting"), ("time", "babble"), ("1", "no answer")];
    for (version, (status, output)) in (1..).zip(cases) {
        let app = fleet.app(version);
        let report = fleet.push_with_status(&app, &["--pilot", "1"], 1);
        assert_eq!(report["state"], "halted");
        assert!(report["note"].as_str().unwrap().contains("0 of 1 pilots"), "{report:#}");
        assert_eq!(fleet.peers.iter().filter(|peer| peer.has(&app)).count(), 1);

        let pilot = list(&report["peers"]).iter().find(|peer| peer["pilot"] == true).unwrap();
        assert_eq!(pilot["state"], "delivered");
        let reported = |field: &str| pilot["install"][field].as_str().unwrap();
        assert!(reported("status").contains(status), "{pilot:#}");
        assert!(reported("output").contains(output) && reported("output").len() < 4096);
    }
}

#[test]
fn the_others_wait_until_the_pilots_have_installed() {
    let fleet = fleet_with_hook(4, AWAIT_GO, &[]);
    let app = fleet.app(1);
    let job = fleet.detach(&app, &["--pilot", "50%"]);
    let installing = |peer: &&Value| peer["install"].is_object();
    fleet.await_report(&job, "the pilots install", |report| {
        list(&report["peers"]).iter().filter(installing).count() == 2
    });
    let report = fleet.json(&["report", &job]);
    for peer in &fleet.peers {
        assert_eq!(row(&report, &peer.name)["pilot"], peer.has(&app), "{report:#}");
    }
    fs::write(fleet.path("go"), "").unwrap();
    assert_eq!(fleet.await_done(&job)["counts"]["installed"], 4);
    fleet.assert_all_have(&app);
}

#[test]
fn a_lower_pass_mark_lets_a_pilot_with_one_failure_through() {
    let script = r#"! mkdir "$(dirname "$0")/first" 2>/dev/null"#;
    let fleet = fleet_with_hook(3, script, &[]);
    let app = fleet.app(1);
    let output = fleet.run(&["push", text(&app), "--pilot", "2", "--pilot-pass", "50%"]);
    fleet.assert_all_have(&app);
    let counts = &fleet.json(&["report", "1"])["counts"];
    assert!(counts["installed"] == 2 && counts["install_failed"] == 1, "{counts} {output:?}");
}

#[test]
fn the_machine_stays_awake_until_the_program_ends() {
    let mut fleet = Fleet::empty(&[]);
    let log = r#"log=$(dirname "$0")/log"#;
    let hook = fleet.script("hook", &format!("{log}; echo start >>$log; sleep 1; echo end >>$log"));
    let sleep_command = fleet.script("sleep", &format!("{log}; echo sleep >>$log"));
    let sleep = ["--sleep", "command", "--sleep-command", text(&sleep_command)];
    fleet.add_peers(1, &[&sleep[..], &["--on-delivery", text(&hook)]].concat());
    let report = fleet.push(&fleet.app(1), &[]);
    assert!(row(&report, "peer0")["awake_seconds"].as_f64().unwrap() >= 1.0, "{report:#}");
    let log = || fs::read_to_string(fleet.path("log")).unwrap();
    wait_until("it sleeps", || log().ends_with("sleep\n"));
    assert!(log().ends_with("start\nend\nsleep\n"), "{}", log());
}

#[test]
fn an_install_outlasts_a_restart_of_the_daemon_and_its_pilot_passes() {
    let script = format!(r#"echo >>"$1/../../runs"; echo before; {AWAIT_GO}; echo after"#);
    for ends_meanwhile in [false, true] {
        let mut fleet = fleet_with_hook(2, &script, &[]);
        let app = fleet.app(1);
        let job = fleet.detach(&app, &["--pilot", "1"]);
        let started = |peer: &crate::support::Peer| peer.dest.join("../runs").exists();
        wait_until("the pilot installs", || fleet.peers.iter().any(started));
        let (pilot, go) = (fleet.peers.iter().position(started).unwrap(), fleet.path("go"));
        let pilot = &mut fleet.peers[pilot];
        if ends_meanwhile {
            pilot.daemon.stop();
            fs::write(&go, "").unwrap();
            wait_until("it ends", || pilot.state_dir.join("install/result.json").exists());
        }
        pilot.daemon.restart();
        wait_until("it is back", || pilot.daemon.log().matches("connected to the").count() == 2);
        fs::write(&go, "").unwrap();
        assert_eq!(fs::read(pilot.dest.join("../runs")).unwrap(), b"\n");

        let name = pilot.name.clone();
        let report =
            fleet.await_report(&job, "both have installed", |it| it["counts"]["installed"] == 2);
        assert_eq!(row(&report, &name)["install"]["output"], "before\nafter");
        assert_eq!(row(&report, &name)["wakeups"], 1);
    }
}

#[test]
fn an_install_that_a_crash_cut_off_is_reported_and_stops_a_pilot() {
    let mut fleet = fleet_with_hook(2, &format!(r#"echo >>"$1/../../runs"; {AWAIT_GO}"#), &[]);
    let app = fleet.app(1);
    let job = fleet.detach(&app, &["--pilot", "1"]);
    let started = |peer: &crate::support::Peer| peer.dest.join("../runs").exists();
    wait_until("the pilot installs", || fleet.peers.iter().any(started));
    let pilot = fleet.peers.iter().position(started).unwrap();
    fleet.peers[pilot].daemon.reboot();

    let name = &fleet.peers[pilot].name;
    fleet.await_report(&job, "the job halts", |report| {
        report["state"] == "halted" && row(report, name)["install"]["succeeded"] == false
    });
    assert!(!fleet.peers[1 - pilot].has(&app));
    assert_eq!(fs::read(fleet.peers[pilot].dest.join("../runs")).unwrap(), b"\n");
}

#[test]
fn a_newer_release_does_not_replace_one_that_is_being_installed() {
    let script = format!(r#"cat "$1/version"; {AWAIT_GO}; cat "$1/version""#);
    let fleet = fleet_with_hook(1, &script, &[]);
    let first = fleet.detach(&fleet.app(1), &[]);
    fleet.await_report(&first, "it installs", |report| install(report).is_object());
    fleet.json(&["cancel", &first]);
    let second = fleet.detach(&fleet.app(2), &[]);
    wait_until("it has all the payload", || fleet.json(&["status", &second])["progress"] == 1.0);
    fs::write(fleet.path("go"), "").unwrap();
    for (job, output) in [(first, "11"), (second, "22")] {
        let report = fleet
            .await_report(&job, "it is installed", |report| install(report)["succeeded"] == true);
        assert_eq!(install(&report)["output"], output);
    }
}

fn fleet_with_hook(peers: usize, script: &str, flags: &[&str]) -> Fleet {
    let mut fleet = Fleet::empty(&[]);
    let hook = fleet.script("hook", script);
    fleet.add_peers(peers, &[&["--on-delivery", text(&hook)], flags].concat());
    fleet
}

fn install(report: &Value) -> &Value {
    &row(report, "peer0")["install"]
}
