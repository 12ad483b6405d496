//! Plans for networks with uplinks and shared media.

use super::*;
use crate::model::{
    network::{LinkKind, Network, NetworkError, Switch, Zone},
    schedule::Run,
};

const PORT: f64 = 5e7;
const DESKTOP: Host = Host {
    block_joules: Joules(0.001),
    switch_time: Seconds(3.0),
    upload: Rate(PORT),
    download: Rate(PORT),
    ..HOST
};

fn switch(parent: Option<Zone>, rate: f64) -> Switch {
    Switch { parent, rate: Some(Rate(rate)), ..Switch::default() }
}

fn radio(parent: Option<Zone>, rate: f64) -> Switch {
    Switch { shared: true, ..switch(parent, rate) }
}

/// Equal hosts in these zones, the server first.
fn fleet(switches: Vec<Switch>, zones: impl IntoIterator<Item = Zone>) -> Fleet {
    let hosts = zones.into_iter().map(|zone| Host { zone, ..DESKTOP }).collect();
    Fleet { hosts, network: Network { switches } }
}

fn chain(fleet: &Fleet, max_awake: Option<u64>) -> Plan {
    plan(fleet, &PlanRequest { max_awake, ..request(Scheme::Chain, Some(2000)) }).unwrap()
}

/// For how many transfers at the rate of a port the host is awake.
fn awake(plan: &Plan, host: HostIndex) -> f64 {
    plan.cost.hosts[host].awake() / (SIZE / Rate(PORT))
}

fn total_awake(plan: &Plan) -> f64 {
    (0..plan.cost.hosts.len()).map(|host| awake(plan, host)).sum()
}

fn crossings(fleet: &Fleet, plan: &Plan, zone: Zone, kind: LinkKind) -> usize {
    let path = |run: &Run| fleet.network.path(&fleet.hosts[run.from], &fleet.hosts[run.to]);
    let links = plan.schedule.runs.iter().flat_map(path);
    links.filter(|link| (link.zone, link.kind) == (zone, kind)).count()
}

#[test]
fn switches_in_a_row_cost_one_transfer_a_host_wherever_the_server_is() {
    // The row is 2, 0, 3, 1.
    let row = [Some(2), Some(3), None, Some(0)].map(|parent| switch(parent, PORT));
    for server in 0..4 {
        let fleet = fleet(row.into(), [server].into_iter().chain((0..16).map(|peer| peer % 4)));
        let plan = chain(&fleet, None);
        assert!(total_awake(&plan) < 17.02, "server on {server}: {}", total_awake(&plan));
    }
}

#[test]
fn equal_peers_of_one_switch_keep_the_order_of_the_fleet() {
    let fleet = fleet(vec![switch(None, PORT), switch(Some(0), PORT)], [0, 1, 0, 1, 0, 1]);
    let order: Vec<_> = chain(&fleet, None).schedule.runs.iter().map(|run| run.to).collect();
    assert_eq!(order, [2, 4, 1, 3, 5]);
}

#[test]
fn a_thin_uplink_comes_last_and_holds_up_only_the_hosts_at_its_ends() {
    let switches = vec![
        Switch::default(),
        switch(Some(0), PORT),
        switch(Some(1), PORT / 10.0),
        switch(Some(0), PORT),
    ];
    let fleet = fleet(switches, [0].into_iter().chain((0..12).map(|peer| 1 + peer % 3)));
    let plan = chain(&fleet, None);
    let zone = |host: HostIndex| fleet.hosts[host].zone;
    assert!(plan.schedule.runs[8..].iter().all(|run| zone(run.to) == 2));
    let held_up: Vec<_> = (0..13).filter(|host| awake(&plan, *host) > 1.01).map(zone).collect();
    assert_eq!(held_up, [2, 1]);
    assert_eq!(crossings(&fleet, &plan, 1, LinkKind::Down), 1);
}

#[test]
fn a_radio_is_busy_from_the_start_and_its_peers_sleep_until_their_turns() {
    let fleet =
        fleet(vec![Switch::default(), radio(Some(0), PORT)], [0; 13].into_iter().chain([1; 4]));
    let plan = plan(&fleet, &PlanRequest::new(SIZE)).unwrap();
    assert!((20.0..20.1).contains(&total_awake(&plan)), "{}", total_awake(&plan));
    let turns = &plan.schedule.runs[12..];
    assert_eq!(turns.iter().map(|run| run.from).collect::<Vec<_>>(), [12, 0, 0, 0]);
    assert_eq!(turns[0].first_slot, 12.0);
    assert!(turns.windows(2).all(|pair| pair[1].first_slot == pair[0].end_slot()));
    assert_eq!(plan.cost.hosts[SERVER].windows.len(), 1);
}

#[test]
fn one_feeder_serves_as_many_radios_at_once_as_its_upload_allows() {
    for (radios, rate) in [(20, PORT / 5.0), (50, PORT / 5.0), (33, PORT / 4.9)] {
        let wired = (0..10).map(|zone| switch((zone > 0).then_some(0), PORT));
        let switches = wired.chain((0..radios).map(|index| radio(Some(index % 10), rate)));
        let zones = (0..1801).map(|host| host % 10).chain((0..200).map(|leaf| 10 + leaf % radios));
        let plan = chain(&fleet(switches.collect(), zones), Some(256));
        assert!((200.0..215.0).contains(&awake(&plan, SERVER)), "{}", awake(&plan, SERVER));
        assert!((1..1801).all(|peer| awake(&plan, peer) < 2.2));
        assert!(plan.cost.energy / plan.lower_bound < 1.03);
    }
}

#[test]
fn in_another_site_one_wired_peer_feeds_the_radios() {
    let mut fleet = fleet(
        vec![Switch::default(), radio(None, PORT / 2.0), radio(None, PORT / 2.0)],
        [0, 0, 0, 0, 1, 1, 2, 2],
    );
    fleet.hosts[1..].iter_mut().for_each(|host| host.site = 1);
    let plan = chain(&fleet, None);
    assert_eq!(plan.cost.site_crossings, 1.0);
    assert!(plan.schedule.runs[3..].iter().all(|run| run.from == 3));
    assert!(awake(&plan, 3) < 4.01);
}

#[test]
fn a_server_on_a_radio_sends_one_copy_over_it() {
    let fleet =
        fleet(vec![Switch::default(), radio(Some(0), PORT / 5.0)], [1, 0, 0, 0, 0, 0, 1, 1]);
    for max_awake in [None, Some(3)] {
        let plan = chain(&fleet, max_awake);
        assert_eq!(plan.schedule.runs.iter().filter(|run| run.from == SERVER).count(), 1);
    }
}

#[test]
fn sampled_switches_are_dealt_over_the_waves_but_a_thin_uplink_is_crossed_once() {
    let sampled = |rate| Switch { sampled: true, ..switch(Some(0), rate) };
    let switches =
        [Switch::default()].into_iter().chain([PORT, PORT, PORT, PORT / 5.0].map(sampled));
    let fleet = fleet(switches.collect(), [0].into_iter().chain((0..160).map(|peer| 1 + peer % 4)));
    let plan = chain(&fleet, Some(30));
    for wave in plan.schedule.runs[..120].chunks(30) {
        assert_eq!(wave[0].from, SERVER);
        let zones: Vec<Zone> = wave.iter().map(|run| fleet.hosts[run.to].zone).collect();
        assert_eq!(zones, [[1; 10], [2; 10], [3; 10]].concat());
    }
    assert_eq!(crossings(&fleet, &plan, 4, LinkKind::Down), 1);
}

#[test]
fn a_network_that_is_no_tree_is_refused() {
    let refusal = |switches| plan(&fleet(switches, [0, 1]), &PlanRequest::new(SIZE)).unwrap_err();
    let circle = vec![switch(Some(1), PORT), switch(Some(2), PORT), switch(Some(1), PORT)];
    assert_eq!(refusal(circle), NetworkError::Circle(1).into());
    assert_eq!(refusal(vec![switch(Some(0), PORT)]), NetworkError::Circle(0).into());
    let behind_radio = vec![radio(None, PORT), switch(Some(0), PORT)];
    assert_eq!(refusal(behind_radio), NetworkError::BehindMedium(1).into());
    assert_eq!(refusal(vec![switch(None, f64::NAN)]), NetworkError::Rate(0).into());
}

#[test]
fn measured_radios_that_may_be_one_are_busy_together_only_if_no_others_wait() {
    let measured = |parent| Switch { sampled: true, ..radio(Some(parent), PORT / 2.0) };
    let switches = [None, Some(0), Some(0), Some(1)].map(|parent| switch(parent, PORT));
    let switches: Vec<_> = switches.into_iter().chain([1, 1, 3, 2].map(measured)).collect();
    let first_turns = |zones: &[Zone]| {
        let fleet = fleet(switches.clone(), zones.iter().copied());
        let runs = chain(&fleet, None).schedule.runs;
        let first = runs.iter().filter(|run| run.first_slot == 0.0);
        first.map(|run| fleet.hosts[run.to].zone).collect::<Vec<_>>()
    };
    assert_eq!(first_turns(&[0, 4, 5, 6, 7]), [4, 7]);
    assert_eq!(first_turns(&[0, 4, 5]), [4, 5]);
}
