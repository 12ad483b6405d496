//! Breaks each rule once in a schedule that is otherwise legal, and compares prices with sums that
//! are worked out in the tests.

use super::*;
use crate::model::{
    fleet::Host,
    network::Switch,
    units::{Bytes, Joules, Seconds, Watts},
};

/// A host that sends or receives one block in one second.
const HOST: Host = Host {
    watts: Watts(12.0),
    sleep_watts: Watts(2.0),
    block_joules: Joules(1.0),
    switch_time: Seconds(2.0),
    upload: Rate(8e3),
    download: Rate(8e3),
    site: 0,
    zone: 0,
    can_sleep: true,
    can_relay: true,
};

/// A chain of two peers and four blocks.
struct Case {
    fleet: Fleet,
    runs: Vec<Run>,
    rules: Rules,
}

fn run(from: HostIndex, to: HostIndex, first_slot: f64, first_block: u64, count: u64) -> Run {
    Run { from, to, first_slot, first_block, count, stride: 1, slots_per_block: 1.0 }
}

fn audit_after(change: impl FnOnce(&mut Case)) -> Result<Cost, Violation> {
    let mut case = Case {
        fleet: Fleet::flat(vec![HOST; 3]),
        runs: vec![run(0, 1, 0.0, 0, 4), run(1, 2, 1.0, 0, 4)],
        rules: Rules::default(),
    };
    change(&mut case);
    let schedule = Schedule { size: Bytes(4000), blocks: 4, slot: Seconds(1.0), runs: case.runs };
    audit(&case.fleet, &schedule, &case.rules)
}

fn violation(change: impl FnOnce(&mut Case)) -> String {
    audit_after(change).unwrap_err().to_string()
}

#[test]
fn a_slot_is_paid_once_for_sending_and_receiving() {
    let cost = audit_after(|_| ()).unwrap();
    assert_eq!(cost.energy, Joules((4.0 + 5.0 + 4.0) * 11.0 + 3.0 * 40.0));
    assert_eq!(cost.hosts[1].windows, [(Seconds(0.0), Seconds(5.0))]);
    assert_eq!(cost.makespan, Seconds(5.0));
}

#[test]
fn a_gap_costs_the_cheaper_of_staying_on_and_switching() {
    let relay = |gap: f64, can_sleep| {
        let cost = audit_after(|case| {
            case.runs[1].first_slot = 4.0 + gap;
            case.fleet.hosts[1].can_sleep = can_sleep;
        });
        let relay = &cost.unwrap().hosts[1];
        (relay.windows.len(), relay.energy.0 - 8.0 * 11.0 - 40.0)
    };
    assert_eq!(relay(3.0, true), (1, 30.0));
    assert_eq!(relay(4.0, true), (1, 40.0));
    assert_eq!(relay(5.0, true), (2, 40.0));
    assert_eq!(relay(5.0, false), (1, 50.0));
}

#[test]
fn four_states_charge_one_direction_nine_tenths() {
    let cost = audit_after(|case| case.rules.power_model = PowerModel::FourState).unwrap();
    let relay = 2.0 * 9.0 + 3.0 * 10.0 + 5.0 + 40.0;
    assert!((cost.hosts[1].energy.0 - relay).abs() < 1e-9, "{cost:?}");
}

#[test]
fn every_block_arrives_exactly_once() {
    assert_eq!(violation(|case| case.runs[1].count = 3), "host 2 never receives block 3");
    assert_eq!(violation(|case| case.runs.truncate(1)), "host 2 never receives block 0");
    let again = run(0, 2, 9.0, 2, 1);
    assert_eq!(violation(|case| case.runs.push(again)), "host 2 receives block 2 twice");
}

#[test]
fn a_block_is_sent_only_once_it_is_held() {
    let early = |block| format!("host 1 sends block {block} before it holds it");
    assert_eq!(violation(|case| case.runs[1].first_slot = 0.99), early(0));
    let backwards = Run { stride: -1, ..run(1, 2, 3.0, 3, 4) };
    assert_eq!(violation(|case| case.runs[1] = backwards), early(3));
    let outrun = |case: &mut Case| {
        case.runs[0].slots_per_block = 2.0;
        case.runs[1].first_slot = 4.0;
    };
    assert_eq!(violation(outrun), early(3));
}

#[test]
fn no_link_carries_more_than_its_rate() {
    let half = Rate(4e3);
    assert!(violation(|case| case.fleet.hosts[1].upload = half).contains("1 sends faster"));
    assert!(violation(|case| case.fleet.hosts[2].download = half).contains("2 receives faster"));
    let capped = |case: &mut Case| {
        case.fleet.hosts[2].site = 7;
        case.rules.site_rates.insert(7, half);
    };
    assert_eq!(violation(capped), "the link into site 7 is overloaded in slot 1");
}

#[test]
fn only_the_parallel_baseline_shares_an_upload() {
    let shared = |pace| [1, 2].map(|to| Run { slots_per_block: pace, ..run(0, to, 0.0, 0, 4) });
    assert!(violation(|case| case.runs = shared(2.0).into()).contains("two blocks at once"));
    let parallel = |pace| {
        audit_after(|case| {
            case.runs = shared(pace).into();
            case.rules.shared_uploads = true;
        })
    };
    assert!(parallel(2.0).is_ok());
    assert!(matches!(parallel(1.9), Err(Violation::Upload { host: 0, .. })));
}

#[test]
fn an_uplink_carries_its_rate_each_way() {
    let behind_uplink = |zones: [u32; 3], rate| {
        audit_after(|case| {
            case.fleet.network.switches = vec![Switch { rate: Some(rate), ..Switch::default() }];
            case.fleet.hosts = zones.map(|zone| Host { zone, ..HOST }).into();
        })
    };
    assert!(behind_uplink([1, 0, 1], Rate(8e3)).is_ok());
    assert!(behind_uplink([0, 0, 0], Rate(1e3)).is_ok());
    let overloaded = behind_uplink([1, 1, 0], Rate(7e3)).unwrap_err();
    assert_eq!(overloaded.to_string(), "the link of switch 0 is overloaded in slot 1");
}

/// The server sends to both peers at once, at half its rate each. Zone 1 is a shared medium.
fn audit_on_medium(zones: [u32; 3], rate: f64) -> Result<Cost, Violation> {
    audit_after(|case| {
        let medium = Switch { rate: Some(Rate(rate)), shared: true, ..Switch::default() };
        case.fleet.network.switches = vec![Switch::default(), medium];
        case.fleet.hosts = zones.map(|zone| Host { zone, ..HOST }).into();
        case.runs = [1, 2].map(|to| Run { slots_per_block: 2.0, ..run(0, to, 0.0, 0, 4) }).into();
    })
}

#[test]
fn a_medium_is_one_budget_for_senders_and_receivers() {
    assert!(audit_on_medium([0, 1, 1], 8e3).is_ok());
    assert!(matches!(audit_on_medium([0, 1, 1], 7e3), Err(Violation::Link { .. })));
    assert!(audit_on_medium([1, 1, 1], 16e3).is_ok());
    assert!(matches!(audit_on_medium([1, 1, 1], 15e3), Err(Violation::Link { .. })));
}

#[test]
fn only_peers_on_media_share_an_upload_and_they_never_relay() {
    assert!(matches!(audit_on_medium([0, 0, 1], 8e3), Err(Violation::TwoUploads { .. })));
    let relay_on_medium = audit_after(|case| {
        case.fleet.network.switches = vec![Switch { shared: true, ..Switch::default() }];
    });
    assert_eq!(relay_on_medium, Err(Violation::Relay(1)));
}

#[test]
fn relays_and_wake_limits_are_respected() {
    assert_eq!(audit_after(|case| case.fleet.hosts[1].can_relay = false), Err(Violation::Relay(1)));
    assert!(violation(|case| case.rules.max_awake = Some(1)).starts_with("too many peers"));
    assert!(audit_after(|case| case.rules.max_awake = Some(2)).is_ok());
}

#[test]
fn a_run_outside_the_fleet_or_the_payload_is_malformed() {
    let good = run(1, 2, 1.0, 0, 4);
    for bad in [
        Run { to: 3, ..good },
        Run { to: 1, ..good },
        Run { to: SERVER, ..good },
        Run { count: 0, ..good },
        Run { count: u64::MAX, ..good },
        Run { stride: -1, ..good },
        Run { stride: 0, ..good },
        Run { first_slot: f64::NAN, ..good },
        Run { slots_per_block: 0.5, ..good },
    ] {
        assert_eq!(audit_after(|case| case.runs[1] = bad), Err(Violation::Malformed(1)), "{bad:?}");
    }
}
