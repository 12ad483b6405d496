//! `fdist peers import`.

use std::{fs, process::Output};

use serde_json::{Value, json};

use crate::support::{Fleet, assert_refused, json_with_status, row, text};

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
