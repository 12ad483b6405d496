//! Either release's `fdist` with either release's coordinator, and what `--json` prints.

use std::{collections::BTreeMap, fs, mem};

use serde_json::{Value, json};

use crate::{
    released::{new, old},
    steps::mixed_fleet,
    support::{Fleet, Programs, ask_socket, assert_refused, finish, text, wait_until},
};

/// The JSON that each command printed, by a name for that command.
type Outputs = BTreeMap<&'static str, Value>;

#[test]
#[ignore = "builds the released version"]
fn every_command_works_with_either_coordinator_and_keeps_its_json_keys() {
    let (old, new) = (old(), new());
    let mut released = run_with_coordinator(&old, &old);
    for (command, coordinator) in [(&new, &new), (&old, &new), (&new, &old)] {
        let outputs = run_with_coordinator(command, coordinator);
        if refuses_rollback(command, coordinator) {
            released.remove("rollback");
        }
        assert_keep_keys(&released, &outputs, &format!("{command:?} with {coordinator:?}"));
    }
}

#[test]
#[ignore = "builds the released version"]
fn the_commands_that_need_no_coordinator_keep_their_json_keys() {
    assert_keep_keys(&run_alone(&old()), &run_alone(&new()), "the current fdist");
}

/// `fdist` recognises this refusal by its text, and then says to upgrade the coordinator.
#[test]
#[ignore = "builds the released version"]
fn the_old_coordinator_refuses_an_unknown_request_in_the_expected_words() {
    let reply = ask_socket(&mixed_fleet(&old(), &[], &[]), &json!("Teleport"));
    let refusal = reply["Refused"]["message"].as_str().unwrap();
    assert!(refusal.starts_with("a message between fdist and fdistd is unreadable ("), "{refusal}");
    assert!(refusal.ends_with("); install the same version"), "{refusal}");
}

/// Runs every command that talks to a coordinator. The peers are of the coordinator's release.
fn run_with_coordinator(command: &Programs, coordinator: &Programs) -> Outputs {
    let tariff = ["--price-per-kwh", "0.3", "--currency", "EUR", "--co2-grams-per-kwh", "200"];
    let mut fleet = Fleet::empty_with(coordinator.clone(), Vec::new(), &tariff);
    fleet.command_programs = command.clone();
    let (hook, inventory) = (fleet.script("install", "echo installed"), fleet.path("fleet.csv"));
    fleet.add_peers(2, &["--on-delivery", text(&hook)]);
    let failing = fleet.script("fail", "echo broken; exit 1");
    fleet.add_peer("broken", &["--on-delivery", text(&failing)]);
    fs::write(&inventory, "name,watts,site\npeer1,50,lyon\nnobody,1,lyon\n").unwrap();
    let config = fleet.path("peer.toml");
    fs::write(&config, format!("state-dir = {:?}", fleet.peers[0].state_dir)).unwrap();
    let [first, second] = [1, 2].map(|version| fleet.app(version));
    let (first, second) = (text(&first), text(&second));

    let mut outputs = Outputs::new();
    let mut run = |name, statuses: &[i32], args: &[&str]| {
        outputs.insert(name, json_of(fleet.fdist(args), statuses));
    };
    run("invite", &[0], &["invite", "--group", "lab"]);
    run("peers set", &[0], &["peers", "set", "peer0", "peer1", "--watts", "45", "--group", "lab"]);
    run("push --dry-run", &[0], &["push", first, "--dry-run"]);
    run("push", &[0], &["push", first, "--to", "lab"]);
    run("push --pilot", &[0], &["push", second, "--to", "lab", "--pilot", "1"]);
    let rollback = ["rollback", "app", "--to", "lab"];
    if refuses_rollback(command, coordinator) {
        assert_refused(&fleet.run(&rollback), 2, "upgrade fdistd, and restart the coordinator");
        assert_refused(&fleet.run(&["network"]), 2, "upgrade fdistd, and restart the coordinator");
        fleet.json(&["push", first, "--to", "lab"]);
    } else {
        run("rollback", &[0], &rollback);
    }
    run("push with a failing install", &[0, 1, 3], &["push", first, "--to", "broken"]);
    run("push --detach", &[0], &["push", second, "--detach", "--at", "2100-01-01 02:00"]);
    run("status", &[0], &["status", "1"]);
    run("cancel", &[0], &["cancel", "5"]);
    run("jobs", &[0], &["jobs"]);
    run("report", &[0], &["report", "2"]);
    run("doctor", &[0, 1], &["doctor", "--config", text(&config)]);
    run("peers import", &[0], &["peers", "import", text(&inventory)]);
    run("peers", &[0], &["peers"]);
    run("peers revoke", &[0], &["peers", "revoke", "broken"]);
    run("peers list", &[0], &["peers", "list", "--all"]);
    fleet.peers[0].assert_has(first.as_ref());

    // A peer that cannot write its destination gives the report a failed peer and a fault.
    let dest = &fleet.peers[0].dest;
    fs::remove_dir_all(dest).and_then(|()| fs::write(dest, "")).unwrap();
    wait_until("the peer is online", || fleet.json(&["peers"])[0]["online"] == true);
    let push = fleet.fdist(&["push", second, "--to", "lab"]);
    outputs.insert("push with a failing peer", json_of(push, &[1, 3]));
    outputs
}

/// The old coordinator would choose the wrong release, so the new command asks in a way that it
/// refuses.
fn refuses_rollback(command: &Programs, coordinator: &Programs) -> bool {
    *command == new() && *coordinator == old()
}

fn run_alone(programs: &Programs) -> Outputs {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("update");
    fs::write(&file, "a small release").unwrap();
    let fleet = ["--peers", "8", "--size", "100MB", "--rate", "100Mbit"];
    let commands = [
        ("plan", [&["plan", "--transfers", "--blocks", "2"], &fleet[..]].concat()),
        ("simulate", [&["simulate", "--die", "50%", "--scheme", "chain"], &fleet[..]].concat()),
        ("demo", vec!["demo", text(&file), "--peers", "2"]),
    ];
    let run = |(name, args): (_, Vec<&str>)| {
        let mut command = programs.fdist();
        command.args(args);
        (name, json_of(command, &[0, 3]))
    };
    commands.into_iter().map(run).collect()
}

fn json_of(mut command: std::process::Command, statuses: &[i32]) -> Value {
    let output = finish(command.arg("--json"));
    assert!(statuses.contains(&output.status.code().unwrap()), "{command:?}: {output:?}");
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{command:?}: {output:?}"))
}

/// Every key of `released` is in `outputs` too, and holds the same type unless either is null.
fn assert_keep_keys(released: &Outputs, outputs: &Outputs, who: &str) {
    for (command, old) in released {
        let (old_keys, new_keys) = (keys(old), keys(&outputs[command]));
        assert!(old_keys.len() > 1, "`fdist {command}` printed no key");
        for (key, old) in old_keys {
            let new = new_keys.get(&key);
            let same_type = |new: &&Value| {
                old.is_null() || new.is_null() || mem::discriminant(old) == mem::discriminant(new)
            };
            assert!(new.is_some_and(same_type), "{who}: `{command}` has {new:?} at {key}: {old}");
        }
    }
}

/// A value for each path in `json`, such as `.peers[].name`. The items of a list share one path.
fn keys(json: &Value) -> BTreeMap<String, &Value> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![(String::new(), json)]);
    while let Some((path, value)) = pending.pop() {
        match value {
            Value::Object(fields) => {
                pending.extend(fields.iter().map(|(key, field)| (format!("{path}.{key}"), field)))
            }
            Value::Array(items) => {
                pending.extend(items.iter().map(|item| (format!("{path}[]"), item)))
            }
            _ => {}
        }
        if !value.is_null() || !found.contains_key(&path) {
            found.insert(path, value);
        }
    }
    found
}
