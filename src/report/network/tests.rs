use fdist_proto::{Account, Party, Span};
use serde_json::{json, to_value};

use super::{NetworkMap, tree::Copies};
use crate::{
    coordinator::PAYLOAD_SHARE,
    model::{
        job::{Fault, FaultKind, Ledger, RoundRecord},
        map::{
            Congestion, MappedHost, MappedSwitch, NetworkView, Remedy, Source, SurveyRecord,
            SwitchKind,
        },
        units::{Bytes, Joules, Rate},
    },
    report::{
        csv, html,
        overview::{Morning, Overview},
        terminal::Style,
        test_ledger::{SIZE, START, chain, id, peer, report, window, written},
        text,
    },
};

const HOSTILE: &str = "=<img src=x>`<img>`\x1b[2J\n";

#[test]
fn the_map_says_how_each_part_is_known() {
    let expected = "\
core: declared switch
│  1 host: coordinator
├─ east: announced switch, place measured, uplink ≥ 50 Mbit/s (measured)
│  │  1 host: pc1
│  │  1 host, measured: pc3
│  └─ wifi: radio, by interface, place assumed
│        2 hosts: pc4, pc5
└─ west: declared switch, uplink 1 Gbit/s (declared)
      1 host: pc2
";
    assert_eq!(drawn(view(&office()), false), expected);
    let json = to_value(NetworkMap::new(view(&office()))).unwrap();
    assert_eq!(json["switches"][2]["link_bits_per_second"], 1e9);
    assert_eq!(json["switches"][1]["hosts"], json!(["pc1", "pc3"]));
    assert_eq!(json["hosts"][3]["source"], "measured");
}

#[test]
fn a_host_found_elsewhere_and_a_peer_behind_a_firewall_get_a_next_step() {
    let mut view = view(&office());
    view.hosts[2].measured_at = Some(1);
    view.surveys = vec![SurveyRecord { unreached: 2, ..survey() }];
    let map = NetworkMap::new(view);
    for shown in [written(|out| map.write(out, false, Style::default())), status_page(map)] {
        for words in [
            "pc2: declared on west, but measured on east",
            "--zone",
            "measured 5 peers in 4 s, with 30 MB",
            "UDP port 7462",
        ] {
            assert!(shown.contains(words), "{words} in {shown}");
        }
    }
}

#[test]
fn only_a_network_without_any_knowledge_is_called_unknown() {
    let subnet = MappedSwitch { source: Source::Assumed, ..switch("10.0.0.0/16", None) };
    let mut view = NetworkView { switches: vec![subnet], ..NetworkView::default() };
    assert!(drawn(view.clone(), false).contains("Nothing is known"));
    view.surveys.push(survey());
    assert!(!drawn(view, false).contains("Nothing is known"));
}

#[test]
fn each_transfer_counts_once_on_every_uplink_that_it_crosses() {
    // The chain runs core, east, west, east, wifi, wifi.
    let mut ledger = office();
    let expected = [(0.0, 0.0), (2.0, 1.0), (1.0, 1.0), (2.0, 1.0)];
    assert_eq!(copies(&ledger), expected);
    let text = written(|out| text::write(out, &report(&ledger), Style::default()));
    assert!(text.contains("east 2 ≥ 50 Mbit/s 2.0 down, 1.0 up"), "{text}");
    assert!(text.contains("wifi 2 3.0 through"), "{text}");

    // Its sender and its receiver stand in for a peer that gave no account.
    peer(&mut ledger, 2).host.account = Account::default();
    assert_eq!(copies(&ledger), expected);
}

#[test]
fn a_delta_counts_as_one_copy_as_the_whole_release_does() {
    let mut ledger = office();
    let (planned, payload) = (window(20.0, 30.0), Bytes(SIZE / 100));
    let later = RoundRecord { planned, payload, ..ledger.job.rounds[0].clone() };
    ledger.job.rounds.push(later);
    let transfer = &mut peer(&mut ledger, 2).host.account.transfers[0];
    (transfer.window, transfer.bytes) = (planned, payload.0);
    assert_eq!(copies(&ledger)[2], (1.0, 1.0));
}

#[test]
fn the_status_page_follows_a_job_through_the_present_map() {
    let ledger = office();
    let mut view = view(&ledger);
    view.hosts[2].switch = 1;
    let mut map = NetworkMap::new(view);
    map.count_copies(&ledger);
    assert_eq!(map.switches.switches[1].copies, Some(Copies { down: 1.0, up: 0.0 }));
    assert!(status_page(map).contains("jobs/7"));
}

#[test]
fn the_text_of_a_job_on_one_switch_has_no_drawing() {
    let mut ledger = office();
    ledger.members.values_mut().for_each(|member| member.host.switch = Some(0));
    assert!(
        !written(|out| text::write(out, &report(&ledger), Style::default())).contains("SWITCH")
    );
}

#[test]
fn indices_that_point_nowhere_or_in_a_circle_are_ignored() {
    let mut ledger = office();
    for (switch, parent) in ledger.job.switches.iter_mut().zip([1, 0, 2, u32::MAX]) {
        switch.parent = Some((parent, Source::Measured));
        switch.rate = Some((Rate(f64::NAN), Source::Measured));
    }
    let mut view = view(&ledger);
    (view.hosts[1].switch, view.hosts[2].measured_at) = (99, Some(99));
    peer(&mut ledger, 1).host.switch = Some(99);

    let report = report(&ledger);
    let parents: Vec<_> = report.switches.switches.iter().map(|switch| switch.parent).collect();
    assert_eq!(parents, [None, Some(0), None, None]);
    for shown in [drawn(view, false), html::report(&report, html::Links::None).unwrap()] {
        assert!(
            ["core", "east", "west", "wifi"].iter().all(|name| shown.contains(name)),
            "{shown}"
        );
        assert!(!shown.contains("NaN") && !shown.contains("elsewhere"), "{shown}");
    }
}

#[test]
fn a_wide_or_deep_tree_stays_small_and_keeps_its_busiest_uplink() {
    for is_deep in [false, true] {
        let mut ledger = chain(2000);
        let parent = |index: u32| index.checked_sub(1).map(|above| if is_deep { above } else { 0 });
        ledger.job.switches = (0..500).map(|it| switch(&format!("sw{it}"), parent(it))).collect();
        ledger.job.server.switch = Some(0);
        for index in 1..=2000 {
            let place = if index % 100 == 1 { 499 } else { index as u32 / 5 };
            peer(&mut ledger, index).host.switch = Some(place);
        }
        let (report, mut out) = (report(&ledger), Vec::new());
        super::write_copies(&mut out, &report.switches, Style::default()).unwrap();
        let table = String::from_utf8(out).unwrap();
        assert!(table.contains("24 of ") && (is_deep || table.contains("sw499")), "{table}");
        let map = drawn(view(&ledger), false);
        assert!(map.contains("100 of 500 switches") && map.lines().count() < 320, "{map}");
        assert_eq!(map.contains("behind sw41 "), is_deep);
        assert!(table.lines().chain(map.lines()).all(|line| line.chars().count() <= 80));
        assert!(drawn(view(&ledger), true).contains("pc1901"));
        let page = html::report(&report, html::Links::None).unwrap();
        assert!(page.len() < 150_000, "{} bytes", page.len());
    }
}

#[test]
fn names_from_the_network_stay_text() {
    let mut ledger = office();
    for switch in &mut ledger.job.switches {
        (switch.name, switch.site) = (HOSTILE.into(), Some(HOSTILE.into()));
    }
    ledger.job.surveys = vec![SurveyRecord { site: Some(HOSTILE.into()), ..survey() }];
    let mut view = view(&ledger);
    view.hosts[1].measured_at = Some(2);
    let (report, map) = (report(&ledger), NetworkMap::new(view));
    // `written` fails on any control character.
    assert!(written(|out| map.write(out, false, Style::default())).contains("<img"));
    assert!(written(|out| text::write(out, &report, Style::default())).contains("<img"));
    assert!(written(|out| csv::write(out, &report)).contains("\"'=<img"));
    for page in [html::report(&report, html::Links::None).unwrap(), status_page(map)] {
        assert!(page.contains("img src=x") && !page.contains("<img") && !page.contains('\x1b'));
    }
}

#[test]
fn congestion_is_named_as_the_cause_and_no_cable_is_blamed() {
    for (remedy, advice) in
        [(Remedy::Mapped, "nothing to do"), (Remedy::FewerAtOnce, "fdist network survey")]
    {
        let ledger = held_up(Some(remedy));
        for shown in both_formats(&ledger) {
            for words in [
                "Does not match the model: the network was congested",
                "5 peers were slow at once",
                "more than serial. Congestion in the network cost about 1.5 kJ.",
                advice,
            ] {
                assert!(shown.contains(words), "{words} in {shown}");
            }
            assert!(!shown.contains("check its cable") && !shown.contains("window: pc"), "{shown}");
        }
        let json = to_value(report(&ledger)).unwrap();
        assert_eq!(json["congestion"][0]["cost_joules"], 1500.0);
        assert_eq!(json["surveys"][0]["seconds"], 4.0);
    }
}

#[test]
fn a_host_that_is_slow_after_the_remedy_still_needs_attention() {
    let mut ledger = held_up(Some(Remedy::Mapped));
    ledger.job.faults[0].at = START + Span::seconds(20);
    assert_eq!(report(&ledger).attention[0].peers, ["pc2"]);

    // Later congestion does not excuse a host that a survey found to be slow.
    ledger.job.faults[0].at = survey().window.end;
    ledger.job.congestion.push(Congestion { at: START + Span::seconds(30), ..Default::default() });
    assert_eq!(report(&ledger).attention[0].peers, ["pc2"]);
}

#[test]
fn neither_a_survey_alone_nor_one_that_found_no_bottleneck_is_called_congestion() {
    for (remedy, verdict) in [
        (Some(Remedy::NoBottleneck), "model: many machines were slow at once"),
        (None, "model: the job waited for a survey"),
    ] {
        for shown in both_formats(&held_up(remedy)) {
            assert!(shown.contains(verdict) && !shown.contains("ongest"), "{shown}");
        }
    }
}

fn switch(name: &str, parent: Option<u32>) -> MappedSwitch {
    MappedSwitch {
        name: name.to_owned(),
        site: None,
        kind: SwitchKind::Switch,
        source: Source::Declared,
        parent: parent.map(|parent| (parent, Source::Declared)),
        rate: None,
    }
}

fn survey() -> SurveyRecord {
    let (window, bytes) = (window(3.0, 7.0), Bytes(30_000_000));
    SurveyRecord { window, bytes, peers: 5, bottlenecks: 2, placed: 5, ..SurveyRecord::default() }
}

/// A chain of five peers through two switches and a radio.
fn office() -> Ledger {
    let mut ledger = chain(5);
    let east = MappedSwitch {
        source: Source::Announced,
        parent: Some((0, Source::Measured)),
        rate: Some((Rate(50e6 * PAYLOAD_SHARE), Source::Measured)),
        ..switch("east", None)
    };
    let rate = Some((Rate(1e9 * PAYLOAD_SHARE), Source::Declared));
    let wifi = MappedSwitch {
        kind: SwitchKind::Radio,
        source: Source::Interface,
        parent: Some((1, Source::Assumed)),
        ..switch("wifi", None)
    };
    ledger.job.switches =
        vec![switch("core", None), east, MappedSwitch { rate, ..switch("west", Some(0)) }, wifi];
    ledger.job.server.switch = Some(0);
    for (index, switch) in (1..).zip([1, 2, 1, 3, 3]) {
        peer(&mut ledger, index).host.switch = Some(switch);
    }
    ledger
}

/// A job that had a survey, in which every peer was awake far too long and one was called slow.
fn held_up(remedy: Option<Remedy>) -> Ledger {
    let mut ledger = office();
    for member in ledger.members.values_mut() {
        member.host.account.windows = vec![window(0.0, 50.0)];
    }
    let (at, blame, cost) = (START + Span::seconds(2), Party::Peer(id(2)), Joules(1500.0));
    let job = &mut ledger.job;
    job.faults = vec![Fault { at, kind: FaultKind::Slow, blame, cost: Joules(10.0) }];
    job.congestion.extend(remedy.map(|remedy| Congestion { at, slow_peers: 5, cost, remedy }));
    job.surveys = vec![survey()];
    ledger
}

/// The map that a job was planned by. The place of pc3 is measured.
fn view(ledger: &Ledger) -> NetworkView {
    let switches = ledger.job.switches.clone();
    let host = |index: u64| {
        let member = ledger.members.get(&id(index));
        let switch = member.map_or(&ledger.job.server, |member| &member.host).switch.unwrap();
        MappedHost {
            party: member.map_or(Party::Coordinator, |_| Party::Peer(id(index))),
            name: member.map(|member| member.name.clone()),
            switch,
            source: if index == 3 { Source::Measured } else { switches[switch as usize].source },
            port: None,
            measured_at: None,
        }
    };
    let hosts = (0..=ledger.members.len() as u64).map(host).collect();
    NetworkView { hosts, switches, surveys: ledger.job.surveys.clone(), surveying: false }
}

fn drawn(view: NetworkView, all: bool) -> String {
    let mut out = Vec::new();
    NetworkMap::new(view).write(&mut out, all, Style::default()).unwrap();
    String::from_utf8(out).unwrap()
}

fn status_page(network: NetworkMap) -> String {
    html::overview(&Overview::default(), &Morning { network, ..Morning::default() }).unwrap()
}

fn both_formats(ledger: &Ledger) -> [String; 2] {
    let report = report(ledger);
    [
        written(|out| text::write(out, &report, Style::default())),
        html::report(&report, html::Links::None).unwrap(),
    ]
}

fn copies(ledger: &Ledger) -> Vec<(f64, f64)> {
    let switches = report(ledger).switches.switches;
    switches.iter().filter_map(|switch| switch.copies).map(|it| (it.down, it.up)).collect()
}
