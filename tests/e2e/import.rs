//! `fdist peers import`, and the export that it reads back.

use std::{fs, process::Output};

use serde_json::{Value, json};

use crate::support::{Fleet, ask_socket, assert_refused, json_with_status, list, row, text};

fn import(fleet: &Fleet, table: &str) -> Output {
    let file = fleet.path("inventory.csv");
    let utf16: Vec<u8> =
        format!("\u{feff}{table}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(&file, utf16).unwrap();
    fleet.run(&["peers", "import", text(&file), "--json"])
}

fn figures(fleet: &Fleet, name: &str) -> Value {
    let peers = fleet.json(&["peers"]);
    ["watts", "site", "zone", "groups", "mac"].map(|key| row(&peers, name)[key].clone()).into()
}

#[test]
fn an_export_sets_the_figures_of_the_peers_that_it_names() {
    let fleet = Fleet::start(2, &[]);
    fleet.json(&["peers", "set", "peer1", "--watts", "45", "--group", "lab"]);
    let output = import(
        &fleet,
        "#TYPE Selected.Computer\r\n\
         HostName;Password;Power;Location;Switch;Groups;MAC Address\r\n\
         PEER0;hunter2;65,5 W;Köln;sw1;desks, pilots;00-1B-21-AA-BB-CC\r\n\
         peer1;hunter2;;Bonn;sw2;;001b.21aa.bbcd\r\n\
         stranger;hunter2;80;;;;\r\n",
    );
    assert_eq!(
        json_with_status(&output, 0),
        json!({"changed": 2, "unchanged": 0, "unmatched": ["stranger"]})
    );
    let warnings = String::from_utf8_lossy(&output.stderr);
    assert!(warnings.contains("Password") && warnings.contains("1 row: stranger"), "{warnings}");
    assert!(!warnings.contains("hunter2"), "{warnings}");
    assert_eq!(
        figures(&fleet, "peer0"),
        json!([65.5, "Köln", "sw1", ["desks", "pilots"], "00:1b:21:aa:bb:cc"])
    );
    assert_eq!(
        figures(&fleet, "peer1"),
        json!([45.0, "Bonn", "sw2", ["lab"], "00:1b:21:aa:bb:cd"])
    );
}

#[test]
fn a_refused_file_changes_no_peer() {
    let fleet = Fleet::start(1, &[]);
    let before = figures(&fleet, "peer0");
    assert_refused(&import(&fleet, "name;watts\npeer0;11\npeer1;1.200\n"), 2, "line 3, column 2");
    assert_refused(&import(&fleet, "name;rate\npeer0;1Gbit\n"), 2, "nothing to import");
    assert_eq!(figures(&fleet, "peer0"), before);
}

#[test]
fn an_export_of_the_fleet_imports_without_a_change_and_restores_what_was_changed() {
    let mut fleet = Fleet::empty(&[]);
    let (odd, groups) = ("=a,\"b\" ", ["R,D", "=lab", "x;y"]);
    fleet.add_peer("server", &["--watts", "31.5", "--site", "Köln"]);
    fleet.add_peer(odd, &[]);
    let flags = groups.map(|group| ["--group", group]).concat();
    fleet.json(&[&["peers", "set", odd], &flags[..]].concat());
    let table = export(&fleet);

    let output = import(&fleet, &table);
    assert_eq!(
        json_with_status(&output, 0),
        json!({"changed": 0, "unchanged": 2, "unmatched": []})
    );
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let nothing = json!({"watts": null, "site": null, "zone": null, "mac": null});
    assert_eq!(overrides(&fleet), [nothing.clone(), nothing.clone()]);

    fleet.json(&["peers", "set", odd, "--no-groups"]);
    let output = import(&fleet, &table.replace("31.5", "40"));
    assert_eq!(json_with_status(&output, 0)["changed"], 2);
    assert_eq!(figures(&fleet, odd)[3], json!(groups));
    let only_watts = json!({"watts": 40.0, "site": null, "zone": null, "mac": null});
    assert!(overrides(&fleet).contains(&nothing) && overrides(&fleet).contains(&only_watts));
    assert_eq!(figures(&fleet, "server")[0], 40.0);
}

#[test]
fn a_plan_from_an_export_has_every_peer_and_the_real_rates() {
    let mut fleet = Fleet::empty(&["--max-rate", "80Mbit"]);
    fleet.add_peer("server", &["--max-rate", "8Mbit"]);
    fleet.add_peer("pc", &["--max-rate", "16Mbit"]);
    let (file, table) = (fleet.path("fleet.csv"), export(&fleet));
    fs::write(&file, &table).unwrap();
    let plan =
        fleet.json(&["plan", "--fleet", text(&file), "--size", "10MB", "--scheme", "serial"]);
    // The two peers take 10 s and 5 s, one after the other.
    assert!((plan["makespan_seconds"].as_f64().unwrap() - 15.0).abs() < 0.01, "{plan}\n{table}");

    let output = import(&fleet, &table.replace("16Mbit", "32Mbit"));
    assert_eq!(json_with_status(&output, 0)["changed"], 0);
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("figures for pc differ"),
        "{output:?}"
    );
}

fn export(fleet: &Fleet) -> String {
    let output = fleet.run(&["peers", "--csv"]);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// What the administrator has set on each peer. No command shows that apart from what it declares.
fn overrides(fleet: &Fleet) -> Vec<Value> {
    let reply = ask_socket(fleet, &json!("Peers"));
    list(&reply["Peers"]).iter().map(|peer| peer["record"]["overrides"].clone()).collect()
}
