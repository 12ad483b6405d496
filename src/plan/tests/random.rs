//! Properties that hold for every fleet. `plan` audits what it returns, so each `unwrap` is a check
//! too.

use proptest::{collection, option, prelude::*, sample::select, test_runner::RngSeed};

use super::*;
use crate::model::network::{Link, Network, Switch};

fn host(places: u32) -> impl Strategy<Value = Host> {
    let rate = prop_oneof![3 => Just(1e8), 1 => Just(1e7), 1 => 1e5..1e10];
    let power = (prop_oneof![Just(80.0), 0.0..300.0], 0.0..1.0);
    let costs = (select(&[0.0, 0.001, 1.0, 30.0]), select(&[0.0, 0.1, 4.0]));
    let link = (rate, select(&[1.0, 1.0, 2.0, 0.3, 10.0]));
    let traits = (0..places, 0..places, prop::bool::weighted(0.9), prop::bool::weighted(0.85));
    (power, costs, link, traits).prop_map(|(power, costs, link, traits)| Host {
        watts: Watts(power.0),
        sleep_watts: Watts(power.0 * power.1),
        block_joules: Joules(costs.0),
        switch_time: Seconds(costs.1),
        upload: Rate(link.0),
        download: Rate(link.0 * link.1),
        site: traits.0,
        zone: traits.1,
        can_sleep: traits.2,
        can_relay: traits.3,
    })
}

/// Hosts of a few kinds, as in a real fleet, so that ties occur.
fn fleet(places: u32) -> impl Strategy<Value = Fleet> {
    let kinds = collection::vec(host(places), 1..10);
    let hosts = kinds.prop_flat_map(|kinds| collection::vec(select(kinds), 2..20));
    hosts.prop_map(Fleet::flat)
}

/// Up to eight switches and shared media, each behind an earlier switch or at the core.
fn network(rate: impl Strategy<Value = f64>, media: f64) -> impl Strategy<Value = Network> {
    let traits = (prop::bool::weighted(media), prop::bool::weighted(0.3));
    let switch = (0..8_usize, option::weighted(0.8, rate.prop_map(Rate)), traits);
    collection::vec(switch, 1..9).prop_map(|drawn| {
        let mut switches: Vec<Switch> = Vec::new();
        for (parent, rate, (shared, sampled)) in drawn {
            let parent = parent % (switches.len() + 1);
            let parent = switches.get(parent).filter(|it| !it.shared).map(|_| parent as u32);
            switches.push(Switch { parent, rate, shared, sampled });
        }
        Network { switches }
    })
}

/// Hosts of a few kinds, scattered over a tree with thin links and shared media.
fn fleet_on_tree(sites: u32) -> impl Strategy<Value = Fleet> {
    let rate = prop_oneof![Just(1e8), Just(2e7), Just(1e9), 1e5..1e9];
    (fleet(sites), network(rate, 0.3), collection::vec(0..9_u32, 20)).prop_map(
        |(mut fleet, network, zones)| {
            for (host, zone) in fleet.hosts.iter_mut().zip(zones) {
                host.zone = zone % (network.switches.len() as u32 + 1);
            }
            Fleet { network, ..fleet }
        },
    )
}

fn any_request() -> impl Strategy<Value = PlanRequest> {
    let size = prop_oneof![1 => 0..3_u64, 4 => 0..10_000_000_000_u64];
    let caps = collection::btree_map(0..3_u32, (1e5..1e9).prop_map(Rate), 0..3);
    let model = select(&[PowerModel::TwoState, PowerModel::FourState]);
    (size, option::of(1..40_u64), 1..300_u64, option::of(1..8_u64), caps, model).prop_map(
        |(size, blocks, max_blocks, max_awake, site_rates, power_model)| PlanRequest {
            blocks,
            max_blocks: Some(max_blocks),
            max_awake,
            site_rates,
            power_model,
            ..PlanRequest::new(Bytes(size))
        },
    )
}

/// Plans with `auto` first, and then with each named scheme that applies.
fn plans(fleet: &Fleet, request: &PlanRequest) -> Vec<Plan> {
    let with = |scheme| match plan(fleet, &PlanRequest { scheme, ..request.clone() }) {
        Err(PlanError::SlowDownload { .. }) => None,
        plan => Some(plan.unwrap()),
    };
    Scheme::ALL.into_iter().filter_map(with).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_plan_is_legal_and_not_below_its_bound(fleet in fleet(3), request in any_request()) {
        for plan in plans(&fleet, &request) {
            prop_assert!(plan.cost.energy >= plan.lower_bound * (1.0 - 1e-9), "{plan:?}");
        }
    }

    #[test]
    fn every_plan_on_a_tree_is_legal_and_not_below_its_bound(
        fleet in prop_oneof![fleet_on_tree(1), fleet_on_tree(3)],
        request in any_request(),
    ) {
        for plan in plans(&fleet, &request) {
            prop_assert!(plan.cost.energy >= plan.lower_bound * (1.0 - 1e-9), "{plan:?}");
        }
    }

    #[test]
    fn a_chain_on_a_tree_feeds_each_peer_once_and_a_medium_in_turns(
        fleet in prop_oneof![fleet_on_tree(1), fleet_on_tree(3)],
        request in any_request(),
    ) {
        let chain = plan(&fleet, &PlanRequest { scheme: Scheme::Chain, ..request }).unwrap();
        let runs = &chain.schedule.runs;
        prop_assert_eq!(runs.len(), fleet.peers().len());
        for a in runs.iter().filter(|run| fleet.is_on_medium(run.to)) {
            for b in runs.iter().filter(|run| run.to != a.to) {
                let overlaps = a.first_slot < b.end_slot() && b.first_slot < a.end_slot();
                prop_assert!(!overlaps || !fleet.hosts[a.to].shares_zone(&fleet.hosts[b.to]));
            }
        }
    }

    #[test]
    fn a_spine_crosses_each_uplink_at_most_once_each_way_per_wave(
        network in network(select(&[1e7, 1e8]), 0.0),
        zones in collection::vec(0..8_u32, 2..60),
        max_awake in option::of(2..20_u64),
    ) {
        let hosts = zones.into_iter().map(|zone| Host { zone, ..HOST }).collect();
        let fleet = Fleet { hosts, network };
        let chain = plan(&fleet, &PlanRequest { max_awake, ..request(Scheme::Chain, Some(100)) });
        let chain = chain.unwrap();
        let mut crossed = std::collections::BTreeSet::<Link>::new();
        let (mut waves, mut wave_end) = (0, 0.0);
        for run in &chain.schedule.runs {
            prop_assert_eq!(run.slots_per_block, 1.0);
            if run.first_slot >= wave_end {
                waves += 1;
                crossed.clear();
            }
            wave_end = run.end_slot();
            for link in fleet.network.path(&fleet.hosts[run.from], &fleet.hosts[run.to]) {
                prop_assert!(crossed.insert(link), "{link:?} again in {run:?}");
            }
        }
        let places = max_awake.map_or(usize::MAX, |most| most as usize - 1);
        prop_assert!(waves <= fleet.peers().len().div_ceil(places));
    }

    #[test]
    fn auto_is_no_worse_than_a_scheme_that_crosses_no_more_links(
        fleet in prop_oneof![fleet(1), fleet(2)],
        request in any_request(),
    ) {
        let plans = plans(&fleet, &request);
        let crossings = |plan: &Plan| plan.cost.zone_crossings + plan.cost.site_crossings;
        let auto = &plans[0];
        for named in plans.iter().filter(|named| crossings(named) <= crossings(auto)) {
            if request.blocks.is_none() || named.schedule.blocks == auto.schedule.blocks {
                prop_assert!(auto.cost.energy <= named.cost.energy * (1.0 + 1e-9), "{named:?}");
            }
        }
    }

    #[test]
    fn a_chain_enters_each_zone_and_site_once(mut fleet in fleet(3), request in any_request()) {
        for host in &mut fleet.hosts { host.can_relay = true; }
        let max_awake = request.max_awake.map(|most| most + 1);
        let chain = plan(&fleet, &PlanRequest { scheme: Scheme::Chain, max_awake, ..request }).unwrap();
        let others = |place: fn(&Host) -> (u32, u32)| {
            let places: std::collections::BTreeSet<_> = fleet.hosts.iter().map(place).collect();
            places.len() as f64 - 1.0
        };
        prop_assert_eq!(chain.cost.zone_crossings, others(|host| (host.site, host.zone)));
        prop_assert_eq!(chain.cost.site_crossings, others(|host| (host.site, 0)));
        prop_assert_eq!(chain.schedule.runs.len(), fleet.peers().len());
    }
}
