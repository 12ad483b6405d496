//! Properties that hold for every fleet. `plan` audits what it returns, so each `unwrap` is a check
//! too.

use proptest::{collection, option, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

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
    hosts.prop_map(|hosts| Fleet::flat(hosts))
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
