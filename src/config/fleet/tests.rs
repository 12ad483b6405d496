use proptest::prelude::*;

use super::{FleetRow, parse, write};
use crate::model::{
    roster::{self, Figures},
    units::{Joules, Rate, Seconds, Watts},
};

const CLEAN: &str = "name,watts,rate,site,group,mac\nbüro-1,65.5,1Gbit,Köln,desks,00:1b:21:aa:bb:cc\nlab,1200,100Mbit,,,\n";

fn rows(bytes: &[u8]) -> Vec<FleetRow> {
    parse(bytes).unwrap().rows.into_iter().map(|row| FleetRow { line: 0, ..row }).collect()
}

fn error_message(text: &str) -> String {
    parse(text.as_bytes()).unwrap_err().to_string()
}

#[test]
fn a_clean_file_gives_its_figures() {
    let rows = rows(CLEAN.as_bytes());
    assert_eq!(
        (rows[0].name.as_str(), rows[0].watts, rows[0].rate),
        ("büro-1", Some(Watts(65.5)), Some(Rate(1e9)))
    );
    assert_eq!(
        (rows[0].mac.unwrap().to_string().as_str(), &rows[1].site),
        ("00:1b:21:aa:bb:cc", &None)
    );
}

#[test]
fn every_encoding_gives_the_same() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    let latin = CLEAN.chars().map(|c| c as u8).collect();
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        latin,
    ] {
        assert_eq!(rows(&bytes), rows(CLEAN.as_bytes()));
    }
}

#[test]
fn a_mixture_of_encodings_is_refused_with_its_line() {
    let cause = parse(b"name\nb\xc3\xbcro-1\nb\xfcro-2\n").unwrap_err().to_string();
    assert!(cause.contains("line 3: it is not UTF-8"), "{cause}");
}

#[test]
fn a_row_that_reads_like_a_header_is_still_a_row() {
    let file = parse(b"name,kind,unit,secret\npc,computer,office,hunter2\n").unwrap();
    assert_eq!(file.rows[0].name.as_str(), "pc");
    assert_eq!(file.unknown_columns, ["kind", "unit", "secret"]);
}

#[test]
fn every_way_of_saving_gives_the_same() {
    let variants = [
        "Inventory\r\n\r\nHostName;Power (W);Link Speed;Location;Group;MAC Address\r\nbüro-1;65,5 W;1 Gbps;Köln;desks;00-1B-21-AA-BB-CC\r\n;;;;;\r\nlab;1.200,0;100 Mbit/s;;;\r\n",
        "#TYPE Selected.Computer\n\"MAC\",\"Name\",\"DNSHostName\",\"Watts\",\"Speed (Mbps)\",\"Site\",\"Groups\"\n\"001b.21aa.bbcc\",\"büro-1\",\"x\",\"65,5\",\"1000\",\"Köln\",\"desks\"\nN/A,lab,y,\"1,200.0\",100\n",
        "NAME\tWATTS\tRATE\tSITE\tGROUP\tMAC\r büro-1 \t6.55E+01\t1Gbit\tKöln\tdesks\t001b21aabbcc\rlab\t1\u{a0}200\t0,1 Gbit\r",
    ];
    let framed = [
        format!("```csv\n{CLEAN}```\n"),
        format!("Computer,exporter\n{CLEAN}"),
        format!("Device,Power,,Location,,\n{CLEAN}"),
    ];
    for text in variants.into_iter().chain(framed.iter().map(String::as_str)) {
        assert_eq!(rows(text.as_bytes()), rows(CLEAN.as_bytes()), "{text}");
    }
}

#[test]
fn what_is_ambiguous_or_repeated_is_refused_with_its_place() {
    let cases = [
        ("title\nname;watts\n\n\npc;1.200\n", "line 5, column 2", "ambiguous"),
        ("name,watts\npc,\"1,200\"\n", "line 2, column 2", "ambiguous"),
        ("name,rate\npc,100\n", "line 2, column 2", "100Mbit"),
        ("watts,name\n1,pc\n2,PC\n", "line 3, column 2", "line 2 already"),
        ("name,watts\npc,65,5\n", "line 2, column 3", "no heading"),
        ("name,watts,Watts\n", "line 1, column 3", "heading too"),
        ("name,watts\n,65\n", "line 2, column 1", "no name"),
        ("name,watts\npc,NaN\n", "line 2, column 2", "not a power"),
        ("name,watts\npc,65\nTotal,65\n", "line 3, column 1", "row of totals"),
        ("watts,fdist_role\n65,peer\n70,peer\n", "its header", "no column `name`"),
        ("name,fdist_role\npc,desktop\n", "line 2, column 2", "write coordinator or peer"),
        ("name,fdist_role\npc,peer\nPC,\n", "line 3, column 1", "line 2 already"),
        (
            "name,fdist_role\nserver,\nhub,coordinator\n",
            "line 3, column 1",
            "the coordinator is on",
        ),
    ];
    for (text, place, cause) in cases {
        let error_message = error_message(text);
        assert!(error_message.contains(place) && error_message.contains(cause), "{error_message}");
    }
}

#[test]
fn unknown_columns_are_named_once_and_their_cells_never_shown() {
    let file = parse(b"name,Password,Password\npc,hunter2,hunter2\n").unwrap();
    assert_eq!(file.unknown_columns, ["Password"]);
    for broken in ["name,Password\n\"pc,hunter2\nother,hunter2\n", "pc,hunter2\n"] {
        assert!(!error_message(broken).contains("hunter2"));
    }
}

#[test]
fn an_export_keeps_its_figures_and_tells_the_coordinator_from_peers_with_any_name() {
    let figures = Figures {
        watts: Watts(65.125),
        sleep_watts: Watts(2.5),
        block_joules: Joules(0.001),
        switch_time: Seconds(0.25),
        upload: Rate(94_125_000.0),
        download: Rate(1e9),
    };
    let names = [None, Some("server"), Some("pc"), Some("PC"), Some("Total")];
    let hosts = names.map(|name| roster::FleetRow { figures: Some(figures), ..host(name) });
    let file = parse(&exported(&hosts)).unwrap();
    assert_eq!(file.unknown_columns, [""; 0]);
    let servers: Vec<_> = file.rows.iter().map(FleetRow::is_server).collect();
    assert_eq!(servers, [true, false, false, false, false]);
    let row = &file.rows[1];
    assert_eq!([row.watts, row.sleep_watts], [figures.watts, figures.sleep_watts].map(Some));
    assert_eq!([row.rate, row.download_rate], [figures.upload, figures.download].map(Some));
    assert_eq!((row.block_joules, row.switch_time), (Some(Joules(0.001)), Some(Seconds(0.25))));
}

#[test]
fn apostrophes_backslashes_and_roles_of_an_inventory_stay_as_they_are() {
    let file = parse(b"name,site,group,Role\npc,'s-Hertogenbosch,CORP\\users,server\n").unwrap();
    assert_eq!(file.rows[0].site.as_deref(), Some("'s-Hertogenbosch"));
    assert_eq!(file.rows[0].groups, Some(vec![r"CORP\users".to_owned()]));
    assert!(!file.rows[0].is_server());
}

proptest! {
    #[test]
    fn any_text_comes_back_from_an_export_and_is_no_formula(
        name in awkward_text(),
        site in awkward_text(),
        groups in prop::collection::vec(awkward_text(), 1..4),
    ) {
        let (site, peer) = (Some(site), host(Some(&name)));
        let bytes = exported(&[roster::FleetRow { site: site.clone(), groups: groups.clone(), ..peer }]);
        let row = rows(&bytes).remove(0);
        prop_assert_eq!((row.name.as_str(), row.site, row.groups), (&*name, site, Some(groups)));
        for cell in &csv::Reader::from_reader(&bytes[..]).records().next().unwrap().unwrap() {
            prop_assert!(!cell.trim().starts_with(['=', '+', '-', '@']), "{cell}");
            prop_assert!(!cell.contains(char::is_control), "{cell}");
        }
    }
}

fn awkward_text() -> impl Strategy<Value = String> {
    const PIECES: &[&str] = &[
        "a", "ü", " ", "\u{a0}", "\t", "\n", "\r", "\x1b", "\"", "'", "=", "-", "@", ",", ";", "|",
        "\\", "\\u{", "2c}",
    ];
    prop::collection::vec(prop::sample::select(PIECES), 1..6).prop_map(|pieces| pieces.concat())
}

fn host(name: Option<&str>) -> roster::FleetRow {
    let name = name.map(|name| name.parse().unwrap());
    roster::FleetRow { name, groups: Vec::new(), site: None, zone: None, mac: None, figures: None }
}

fn exported(hosts: &[roster::FleetRow]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes, hosts).unwrap();
    bytes
}
