use super::{FleetRow, parse};
use crate::model::units::{Rate, Watts};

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
