//! What the commands about releases print, and how they exit.

use std::{fs, process::Output};

use serde_json::{Value, json};

use crate::support::{Fleet, finish, json_with_status, list, row, text, wait_until};

#[test]
fn only_require_install_turns_a_failed_install_into_status_4() {
    let mut fleet = Fleet::empty(&[]);
    let script = r#"[ -e "$0.fixed" ] || { echo "E: no licence"; seq 10; exit 1; }"#;
    let hook = fleet.script("hook", script);
    fleet.add_peers(1, &["--on-delivery", text(&hook)]);
    let app = fleet.app(1);
    let report = words(&fleet.run(&["push", text(&app)]), 0).0;
    assert!(report.contains("| E: no licence"), "{report}");
    assert_eq!(fleet.json(&["status", "--follow"])["install_failed"], 1);
    words(&fleet.run(&["status", "--follow", "--require-install"]), 4);
    assert_eq!(fleet.json(&["peers"])[0]["failed_installs"], json!(["app"]));
    for (command, shown) in [("jobs", "1 install failed"), ("peers", "online, install failed")] {
        assert!(words(&fleet.run(&[command]), 0).0.contains(shown), "{command}");
    }

    let retry = words(&fleet.run(&["push", text(&app), "--require-install"]), 4).0;
    assert!(retry.contains("ran the install again") && !retry.contains("Skipped"), "{retry}");
    fleet.push_with_status(&app, &["--require-install", "--pilot", "1"], 1);
    fs::write(fleet.path("hook.fixed"), "").unwrap();
    assert_eq!(fleet.push(&app, &["--require-install"])["counts"]["reinstalled"], 1);
    assert_eq!(fleet.json(&["peers"])[0]["failed_installs"], json!([]));
}

#[test]
fn a_rollback_to_two_releases_says_what_it_chose_and_reports_both_jobs() {
    let mut fleet = Fleet::start(2, &[]);
    let hook = fleet.script("hook", r#"[ ! -e "$0.broken" ]"#);
    fleet.add_peer("tester", &["--on-delivery", text(&hook)]);
    let apps = [1, 2, 3].map(|version| fleet.app(version));
    fleet.push(&apps[0], &[]);
    fleet.push(&apps[1], &["--to", "tester"]);
    fleet.push(&apps[2], &[]);

    let plan = words(&fleet.run(&["rollback", "app", "--dry-run"]), 0).0;
    for part in ["Undoes job 3", "2 peers to release 1", "1 peer to release 2"] {
        assert!(plan.contains(part), "{plan}");
    }
    let plan = fleet.json(&["rollback", "app", "--dry-run"]);
    assert_eq!([&plan["release"], &plan["further_jobs"][0]["release"]], [1, 2]);
    fleet.assert_all_have(&apps[2]);

    // Only the second job has a failed install, and its status must still be the command's.
    fs::write(fleet.path("hook.broken"), "").unwrap();
    let output = fleet.run(&["rollback", "app", "--require-install", "--json"]);
    let first = json_with_status(&output, 4);
    assert!(words(&output, 4).1.starts_with("Rollback of app Undoes job 3"), "{output:?}");
    assert_eq!(pick(&first, &["job", "state", "origin"]), json!([4, "done", "rollback"]));
    assert_eq!(pick(&first["further_jobs"][0], &["job", "release"]), json!([5, 2]));
    assert_eq!(first["rollback"]["returns"][0]["peers"], json!(["peer0", "peer1"]));
    for (peer, app) in fleet.peers.iter().zip([0, 0, 1]) {
        peer.assert_has(&apps[app]);
    }

    let line = fleet.json(&["rollback", "app", "--release", "3", "--detach"]);
    assert_eq!(pick(&line, &["job", "release", "peers", "further_jobs"]), json!([6, 3, 3, []]));
}

#[test]
fn assignments_are_made_listed_and_ended_and_a_plain_push_warns_of_them() {
    let fleet = Fleet::start(1, &[]);
    fleet.json(&["peers", "set", "peer0", "--group", "lab"]);
    fleet.push(&fleet.app(1), &["--to", "lab", "--assign"]);
    let warning = words(&fleet.run(&["push", text(&fleet.app(2))]), 0).1;
    assert!(warning.contains("warning: release 1 of app stays assigned to lab"), "{warning}");

    let assigned = words(&fleet.run(&["assign", "app", "--to", "lab"]), 0).0;
    assert_eq!(assigned, "Assigned app, release 2, to lab. Job 3 delivers it.");
    fleet.await_done("3");
    assert!(!words(&fleet.run(&["push", text(&fleet.app(2))]), 0).1.contains("warning"));

    let later = ["--release", "1", "--at", "2099-01-01 02:03", "--until", "05:00"];
    let output = fleet.run(&[&["assign", "app", "--to", "peer0"], &later[..]].concat());
    assert!(words(&output, 0).1.contains("scheduled for 2099-01-01 02:03:00"), "{output:?}");
    let removed = fleet.json(&["unassign", "app", "--to", "lab"]);
    assert_eq!(pick(&removed[0], &["target", "release", "at"]), json!(["lab", 2, null]));
    let left = fleet.json(&["assign"]);
    let [left] = list(&left) else { panic!("{left:#}") };
    assert_eq!(
        pick(left, &["target", "release", "at", "until"]),
        json!(["peer0", 1, "02:03", "05:00"])
    );
}

#[test]
fn releases_says_who_pushed_and_who_is_behind_and_withdraw_who_has_yet_to_remove_it() {
    let mut fleet = Fleet::start(2, &[]);
    let push = finish(fleet.fdist(&["push", text(&fleet.app(1))]).env("SUDO_USER", "ada"));
    words(&push, 0);
    fleet.peers[1].daemon.stop();
    fleet.push_with_status(&fleet.app(2), &[], 3);

    let releases = fleet.json(&["releases"]);
    assert_eq!(releases, fleet.json(&["releases", "app"]));
    assert_eq!(pick(&releases[0]["releases"][0], &["number", "pushed_by"]), json!([1, "ada"]));
    let standing = |name| pick(row(&releases[0], name), &["state", "release", "wanted"]);
    assert_eq!(
        ["peer0", "peer1"].map(standing),
        [json!(["current", 2, 2]), json!(["behind", 1, 2])]
    );
    let shown = words(&fleet.run(&["releases", "app"]), 0).0;
    assert!(shown.contains("behind: 1 peer Which peer1 State holding release 1"), "{shown}");

    let withdrawal = json_with_status(&fleet.run(&["withdraw", "app", "--json"]), 3);
    let outcome = pick(&withdrawal, &["removed", "pending", "failed"]);
    assert_eq!(outcome, json!([["peer0"], ["peer1"], []]));
    fleet.peers[1].daemon.restart();
    wait_until("the name is gone", || fleet.json(&["releases"]) == json!([]));
    assert!(fleet.peers.iter().all(|peer| !peer.dest.join("app").exists()));
}

/// Checks the exit status, and returns stdout and stderr with single spaces between their words.
#[track_caller]
fn words(output: &Output, status: i32) -> (String, String) {
    assert_eq!(output.status.code(), Some(status), "{output:?}");
    let joined =
        |bytes| String::from_utf8_lossy(bytes).split_whitespace().collect::<Vec<_>>().join(" ");
    (joined(&output.stdout), joined(&output.stderr))
}

fn pick(object: &Value, keys: &[&str]) -> Value {
    keys.iter().map(|key| object[key].clone()).collect()
}
