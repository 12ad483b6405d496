//! The simulated probes by themselves, with the test in the coordinator's place.

use fdist_proto::{
    Hash, LOADED_PINGS, PING_BYTES, ProbeLoad, ProbeResult, ProbeStep, Span, SurveyId, SurveyOrder,
    SurveyReply,
};

use super::offices::{office, switch};
use crate::{
    model::{fleet::HostIndex, network::Switch},
    sim::{
        Defect, Scenario,
        agenda::{Event, MachineEvent, ProbeEvent},
        ends::Ends,
        hosts::{self, PROBE_PORT},
        probes::ProbeTotals,
        scenario::{Lie, Queue},
        world::World,
    },
};

const SURVEY: SurveyId = SurveyId(1);
const LOAD: u64 = 40_000_000;
/// Two loads that together overload the uplink of hosts 1 to 3.
const ACROSS: &[(HostIndex, HostIndex)] = &[(1, 4), (2, 5)];

/// Hosts 1 to 3 behind an uplink, 4 to 6 at the core, and 7 and 8 on a radio, all at 50 Mbit/s.
fn network() -> Scenario {
    let switches = [Switch::default(), switch(0, 50.0), Switch { shared: true, ..switch(0, 50.0) }];
    let mut scenario = office(switches, [0; 8].into_iter(), 50.0, 1 << 20, 1);
    for (host, zone) in scenario.fleet.hosts[1..].iter_mut().zip([1, 1, 1, 0, 0, 0, 2, 2]) {
        host.zone = zone;
    }
    scenario
}

/// Runs one step of 400 ms, in which every peer pings all. Returns each peer's result in turn.
fn survey(world: &mut World, loads: &[(HostIndex, HostIndex)]) -> Vec<ProbeResult> {
    let address = |host| (hosts::address(host).ip(), PROBE_PORT).into();
    let step = |host| ProbeStep {
        survey: SURVEY,
        number: 1,
        load: (loads.iter().find(|load| load.0 == host))
            .map(|load| ProbeLoad { to: address(load.1), rate: LOAD }),
        targets: (1..=8).map(address).collect(),
        callers: Vec::new(),
        quiet: Span::millis(100),
        warm_up: Span::millis(100),
        pinging: Span::millis(100),
        hold: Span::millis(100),
    };
    let World { scenario, agenda, machines, probes, .. } = world;
    let end = agenda.now + Span::seconds(1);
    for host in 1..=8 {
        let join = SurveyOrder::Join { survey: SURVEY, job: None, key: Hash([0; 32]) };
        agenda.push(Event::Probe(host, ProbeEvent::Order(join)));
        agenda.push(Event::Probe(host, ProbeEvent::Order(SurveyOrder::Step(step(host)))));
        agenda.at(end, Event::Probe(host, ProbeEvent::Order(SurveyOrder::Leave(SURVEY))));
    }
    let mut results = std::collections::BTreeMap::new();
    while let Some(event) = agenda.next_by(end) {
        match event {
            Event::Probe(host, event) => probes.handle(
                &mut Ends { scenario, agenda, machines, server_is_up: true },
                host,
                event,
            ),
            Event::Machine(host, MachineEvent::Probed(SurveyReply::Measured(result))) => {
                results.insert(host, result);
            }
            _ => {}
        }
    }
    results.into_values().collect()
}

/// How many full queues the host reports on the way to each peer and back.
fn queues(results: &[ProbeResult], host: HostIndex) -> Vec<u64> {
    let trips = results[host - 1].round_trips.iter();
    trips.map(|trips| trips.loaded.unwrap().0 / Queue::DEEP.delay.0).collect()
}

fn megabits(results: &[ProbeResult], host: HostIndex) -> f64 {
    (results[host - 1].received_rate as f64 / 1e5).round() / 10.0
}

fn with_defect(host: HostIndex, defect: Defect) -> Vec<ProbeResult> {
    let scenario = network();
    let mut world = World::new(&scenario);
    world.machines[host - 1].strike(&mut world.agenda, defect);
    survey(&mut world, ACROSS)
}

#[test]
fn only_round_trips_across_a_full_uplink_wait() {
    let scenario = network();
    let mut world = World::new(&scenario);
    let results = survey(&mut world, ACROSS);
    assert_eq!(queues(&results, 3), [0, 0, 0, 1, 1, 1, 1, 1]);
    assert_eq!(queues(&results, 6), [1, 1, 1, 0, 0, 0, 0, 0]);
    assert!(results[2].round_trips.iter().all(|trips| trips.quiet.unwrap() < Span::millis(1)));
    assert_eq!([4, 5, 6].map(|host| megabits(&results, host)), [25.0, 25.0, 0.0]);
    assert_eq!(results[0].sent_bytes, 1_500_000);
    let ProbeTotals { bytes, host_time } = world.probes.totals;
    assert_eq!((bytes.0, host_time), (3_000_000 + 8 * 8 * 12 * PING_BYTES, Span::seconds(8)));
}

#[test]
fn one_load_within_a_radio_fills_it() {
    let scenario = network();
    let results = survey(&mut World::new(&scenario), &[(7, 8)]);
    assert_eq!(queues(&results, 7)[..], [2, 2, 2, 2, 2, 2, 4, 4]);
    // The share p that passes each of the two crossings has 40·p·(1 + p) = 50.
    assert_eq!(megabits(&results, 8), 21.0);
}

#[test]
fn a_shallow_queue_delays_little_and_drops_pings() {
    let scenario = Scenario { queue: Queue::SHALLOW, ..network() };
    let results = survey(&mut World::new(&scenario), ACROSS);
    let trips = |to: std::ops::Range<usize>| {
        results[..3].iter().flat_map(move |result| &result.round_trips[to.clone()])
    };
    assert!(trips(0..3).all(|near| near.lost == 0));
    assert!((25..50).contains(&trips(3..8).map(|far| LOADED_PINGS - far.lost).sum::<u8>()));
    assert!(trips(3..8).filter_map(|far| far.loaded).all(|trip| (700..800).contains(&trip.0)));
}

#[test]
fn a_slow_port_fills_and_a_firewalled_peer_gets_nothing() {
    let slow = with_defect(4, Defect::Slow(0.2));
    assert_eq!((megabits(&slow, 4), queues(&slow, 6)), (10.0, vec![1, 1, 1, 1, 0, 0, 0, 0]));
    let firewalled = with_defect(4, Defect::Firewalled);
    let trips = firewalled[0].round_trips[3];
    assert_eq!((firewalled[0].sent_bytes, trips.quiet, trips.lost), (0, None, LOADED_PINGS));
    assert_eq!(megabits(&firewalled, 5), 40.0);
}

#[test]
fn a_liar_lies_as_asker_and_as_responder() {
    let near = with_defect(3, Defect::Lies(Lie::Near));
    assert_eq!((queues(&near, 3), queues(&near, 6)), (vec![0; 8], vec![1, 1, 0, 0, 0, 0, 0, 0]));
    let far = with_defect(3, Defect::Lies(Lie::Far));
    assert!(queues(&far, 3).iter().all(|queues| *queues > 0) && queues(&far, 1)[2] > 0);
    let random = queues(&with_defect(3, Defect::Lies(Lie::Random)), 3);
    assert!(random.contains(&0) && random.iter().any(|queues| *queues > 1), "{random:?}");
}
