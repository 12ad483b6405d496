//! Fleets of several waves, whose surveys must add up to one tree.

use std::collections::BTreeMap;

use fdist_proto::Span;

use super::summary;
use crate::{
    model::{map::SwitchKind, network::Switch, units::Bytes},
    sim::{
        Scenario,
        hosts::host_of,
        scenario::Queue,
        tests::offices::{Office, campus, office, switch},
    },
};

#[test]
fn the_administrators_survey_maps_a_fleet_of_several_waves_as_one_tree() {
    let scenario = campus(600, 1);
    let mut office = Office::new(&scenario);
    let world = &mut office.world;
    world.server.administer(&mut world.agenda, |it, now| it.survey(now)).unwrap();
    world.run_until(world.now() + Span::seconds(120));
    let view = world.server.coordinator().network();
    assert_eq!((view.surveying, view.surveys[0].peers), (false, 600));
    let on_radios =
        view.hosts.iter().filter(|it| view.switches[it.switch as usize].kind == SwitchKind::Radio);
    assert_eq!(on_radios.count(), 60);
    let night = office.night();
    assert!(night.cost_ratio < 1.05, "{}", summary(&night));
}

#[test]
fn a_small_campus_costs_what_its_true_map_would_from_the_second_night() {
    for queue in [Queue::DEEP, Queue::SHALLOW] {
        let scenario = Scenario { queue, ..campus(500, 2) };
        let mut office = Office::new(&scenario);
        let (first, second) = (office.night(), office.night());
        assert!(second.cost_ratio < 1.05, "{} and then {}", summary(&first), summary(&second));
    }
}

#[test]
fn a_survey_in_one_wave_does_not_make_the_later_waves_wake_twice() {
    let switches = [Switch::default()].into_iter().chain([switch(0, 50.0); 4]);
    let scenario = office(switches, (0..96).map(|peer| 1 + peer % 4), 50.0, 128 << 20, 1);
    let scenario = Scenario { max_awake: 16, ..scenario };
    let mut office = Office::new(&scenario);
    office.night();
    let settled = office.night();
    let mut members: Vec<_> = settled.ledger.members.iter().collect();
    members.sort_by_key(|(_, member)| member.host.account.windows[0].start);
    let moved = host_of(*members[1].0);
    office.move_to(moved, 1 + (scenario.fleet.hosts[moved].zone + 1) % 4);
    let healing = office.night();
    let woken_twice =
        healing.ledger.members.values().filter(|it| it.host.account.windows.len() > 1);
    assert_eq!(healing.ledger.job.surveys.len(), 1, "{}", summary(&healing));
    assert!(woken_twice.count() <= 32, "{}", summary(&healing));
}

#[test]
#[ignore = "takes minutes"]
fn large_campuses() {
    let (mut probing, mut dearest) = (BTreeMap::new(), 0.0_f64);
    for (peers, seed) in (1..=8).map(|seed| (2000, seed)).chain([(1000, 1), (4000, 1)]) {
        let queue = if seed % 4 == 2 { Queue::SHALLOW } else { Queue::DEEP };
        let mut scenario = Scenario { queue, ..campus(peers, seed) };
        scenario.peers.iter_mut().for_each(|peer| peer.wake_on_lan = seed % 4 == 3);
        let mut office = Office::new(&scenario);
        for night in 1..=3 {
            let outcome = office.night();
            println!("{peers} peers, seed {seed}, night {night}: {}", summary(&outcome));
            dearest = dearest.max(if night > 1 { outcome.cost_ratio } else { 0.0 });
        }
        let totals = office.world.probes.totals;
        let seconds = totals.host_time.as_secs_f64() / f64::from(peers);
        let bytes = Bytes(totals.bytes.0 / u64::from(peers));
        println!("  probing for each peer: {seconds:.1} s, {bytes}");
        probing.insert(peers, seconds);
    }
    assert!(dearest < 1.05, "{dearest}");
    assert!(probing[&4000] < 1.5 * probing[&1000], "{probing:?}");
}
