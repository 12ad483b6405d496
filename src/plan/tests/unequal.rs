//! Plans for fleets whose hosts differ.

use super::*;

const GIGABYTE: Bytes = Bytes(1_000_000_000);

/// 200 peers at a gigabit, of which every tenth is ten times slower.
fn tenth_slow() -> Fleet {
    let fast = Host { switch_time: Seconds(4.0), block_joules: Joules(0.01), ..at_rate(1e9, HOST) };
    let mut fleet = alike(200, fast);
    for host in fleet.hosts.iter_mut().skip(5).step_by(10) {
        *host = at_rate(1e8, fast);
    }
    fleet
}

#[test]
fn a_tenth_of_slow_hosts_stays_within_five_percent_of_the_bound() {
    let plan = plan(&tenth_slow(), &PlanRequest::new(GIGABYTE)).unwrap();
    assert!(plan.cost.energy / plan.lower_bound < 1.05, "{}", plan.cost.energy / plan.lower_bound);
}

#[test]
fn only_the_cheapest_fast_host_stays_up_for_the_slow_ones() {
    let mut fleet = tenth_slow();
    fleet.hosts[77].watts = Watts(15.0);
    let plan = plan(&fleet, &PlanRequest::new(GIGABYTE)).unwrap();
    // A fast copy takes 8 s, and a slow one 80 s.
    let held_back = |host: &HostIndex| {
        fleet.hosts[*host].upload.0 == 1e9 && plan.cost.hosts[*host].awake().0 > 9.0
    };
    assert_eq!((0..=200).filter(held_back).collect::<Vec<_>>(), [77]);
}

#[test]
fn waves_keep_to_the_limit_at_the_price_of_one_more_sender_each() {
    let fleet = alike(
        1000,
        Host { switch_time: Seconds(3.0), block_joules: Joules(0.001), ..at_rate(1e9, HOST) },
    );
    let in_waves =
        plan(&fleet, &PlanRequest { max_awake: Some(250), ..PlanRequest::new(GIGABYTE) }).unwrap();
    let windows = || in_waves.cost.hosts[1..].iter().flat_map(|host| &host.windows);
    let awake_at =
        |at: Seconds| windows().filter(|(start, end)| *start <= at && at.0 < end.0 - 1e-6).count();
    assert_eq!(windows().map(|(start, _)| awake_at(*start)).max(), Some(250));
    let at_once = plan(&fleet, &PlanRequest::new(GIGABYTE)).unwrap();
    assert!((1.0..1.004).contains(&(in_waves.cost.energy / at_once.cost.energy)));
}

#[test]
fn each_ring_of_algorithm_4_leaves_room_for_two_downloads() {
    let fleet = alike(4, HOST);
    let asked = request(Scheme::OptK2, Some(12));
    assert!(matches!(plan(&fleet, &asked), Err(PlanError::SlowDownload { .. })));
    let throttled = plan(&fleet, &PlanRequest { throttle_k2: true, ..asked }).unwrap();
    assert!(throttled.schedule.runs.iter().all(|run| run.slots_per_block == 2.0));
}

#[test]
fn a_deadline_buys_time_with_more_blocks_until_none_can_meet_it() {
    let fleet = alike(200, Host { switch_time: Seconds(4.0), ..at_rate(1e9, HOST) });
    let by = |seconds| {
        plan(
            &fleet,
            &PlanRequest { deadline: Some(Seconds(seconds)), ..PlanRequest::new(GIGABYTE) },
        )
    };
    let (relaxed, hurried) = (by(1000.0).unwrap(), by(20.0).unwrap());
    assert!(relaxed.cost.makespan.0 > 20.0 && hurried.cost.makespan.0 <= 20.0);
    assert!(hurried.cost.energy > relaxed.cost.energy);
    assert!(
        matches!(by(7.0), Err(PlanError::Deadline { fastest, .. }) if (8.0..8.1).contains(&fastest.0))
    );
}

#[test]
fn a_large_fleet_meets_a_deadline_with_few_blocks_to_spare() {
    let fleet = alike(1001, Host { switch_time: Seconds(4.0), ..at_rate(1e9, HOST) });
    // A chain takes 8 s · (β + 1000) / β, which is 12 s at β = 2000.
    let request = PlanRequest { deadline: Some(Seconds(12.0)), ..PlanRequest::new(GIGABYTE) };
    let blocks = plan(&fleet, &request).unwrap().schedule.blocks;
    assert!((2000..=2126).contains(&blocks), "{blocks}");
}

#[test]
fn with_exponential_rates_auto_beats_opt_and_serial() {
    for seed in 0..5 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut fleet = alike(200, Host { switch_time: Seconds(4.0), ..HOST });
        for host in &mut fleet.hosts[1..] {
            *host = at_rate(Rate::MIN.0 - 1e7 * (1.0 - random.f64()).ln(), *host);
        }
        let [auto, opt, serial] = [Scheme::Auto, Scheme::Opt, Scheme::Serial]
            .map(|scheme| plan(&fleet, &request(scheme, None)).unwrap().cost.energy);
        assert!(auto < opt && auto < serial, "seed {seed}: {auto}, {opt}, {serial}");
    }
}

#[test]
fn auto_crosses_an_uplink_once_even_where_a_ring_would_cost_less() {
    let mut fleet = alike(16, HOST);
    for host in fleet.hosts.iter_mut().skip(1).step_by(2) {
        host.zone = 1;
    }
    let [auto, opt] =
        [Scheme::Auto, Scheme::Opt].map(|scheme| plan(&fleet, &request(scheme, None)).unwrap());
    assert!(opt.cost.energy < auto.cost.energy && opt.cost.zone_crossings > 1.0);
    assert_eq!(auto.cost.zone_crossings, 1.0);
}

#[test]
fn behind_a_thin_link_only_the_cheapest_peer_waits_for_it() {
    let mut fleet = alike(10, Host { switch_time: Seconds(3.0), ..at_rate(1e9, HOST) });
    for host in &mut fleet.hosts[1..] {
        host.site = 1;
    }
    fleet.hosts[6].watts = Watts(15.0);
    let request = PlanRequest { site_rates: [(1, Rate(1e8))].into(), ..PlanRequest::new(GIGABYTE) };
    let plan = plan(&fleet, &request).unwrap();
    let waits = |peer: &HostIndex| plan.cost.hosts[*peer].awake().0 > 9.0;
    assert_eq!(fleet.peers().filter(waits).collect::<Vec<_>>(), [6]);
    assert_eq!(plan.cost.site_crossings, 1.0);
}
