//! One push, booked in the evening, with one kind of fault at a time.

use fdist_proto::{Party, Span};

use super::{HOST, equal};
use crate::{
    model::{
        job::{FaultKind, JobState},
        schedule::Scheme,
        units::{Bytes, Rate, Seconds},
    },
    sim::{Defect, Scenario, SimulatedPush, hosts::peer_id, simulate},
};

fn with(mut scenario: Scenario, host: usize, defect: Defect, at_progress: f64) -> Scenario {
    scenario.peers[host - 1].defect = Some((defect, at_progress));
    scenario
}

fn awake_seconds(outcome: &SimulatedPush, host: usize) -> f64 {
    let windows = &outcome.ledger.members[&peer_id(host)].host.account.windows;
    windows.iter().map(|window| window.length().as_secs_f64()).sum()
}

fn faults(outcome: &SimulatedPush) -> Vec<(FaultKind, Party)> {
    outcome.ledger.job.faults.iter().map(|fault| (fault.kind, fault.blame)).collect()
}

#[test]
fn without_faults_every_scheme_keeps_to_its_plan() {
    let schemes = [
        (Scheme::Opt, 4),
        (Scheme::Opt, 8),
        (Scheme::Opt, 20),
        (Scheme::OptK2, 27),
        (Scheme::Chain, 50),
        (Scheme::Serial, 1),
        (Scheme::Parallel, 1),
    ];
    for ((scheme, blocks), switch_time) in
        schemes.into_iter().flat_map(|case| [(case, 0.0), (case, 2.0)])
    {
        let mut scenario = Scenario { scheme, blocks: Some(blocks), ..equal(8) };
        for host in &mut scenario.fleet.hosts {
            host.switch_time = Seconds(switch_time);
            host.download = Rate(if scheme == Scheme::OptK2 { 1e8 } else { 5e7 });
        }
        let outcome = simulate(&scenario).unwrap();
        assert_eq!(
            (outcome.ledger.job.state, faults(&outcome)),
            (JobState::Done, Vec::new()),
            "{scheme:?}"
        );
        for (host, member) in (1..).zip(outcome.ledger.members.values()) {
            let planned: f64 =
                member.host.planned.iter().map(|window| window.length().as_secs_f64()).sum();
            let awake = awake_seconds(&outcome, host);
            assert!(
                (awake / planned - 1.0).abs() < 0.02,
                "{scheme:?} in {blocks}, host {host}: {awake} s for {planned} s"
            );
        }
    }
}

#[test]
fn the_same_seed_gives_the_same_night_and_another_seed_another() {
    let night = |seed| {
        simulate(&Scenario { noise: 0.1, wake_spread: Span::seconds(3), seed, ..equal(6) })
            .unwrap()
            .ledger
    };
    assert_eq!(night(1), night(1));
    assert_ne!(night(1), night(2));
}

#[test]
fn a_fault_in_a_chain_is_blamed_on_its_peer_and_costs_the_others_under_three_seconds() {
    let cases = [
        (Defect::Dies, 0.0, FaultKind::Absent),
        (Defect::Dies, 0.5, FaultKind::Lost),
        (Defect::Unplugged(Span::seconds(100)), 0.5, FaultKind::Lost),
        (Defect::SendsWrongBytes, 0.5, FaultKind::Corrupt),
        (Defect::SendsNothing, 0.5, FaultKind::Silent),
        (Defect::Firewalled, 0.0, FaultKind::Unreachable),
    ];
    for (defect, at_progress, kind) in cases {
        let outcome = simulate(&with(equal(8), 4, defect, at_progress)).unwrap();
        assert_eq!(faults(&outcome), [(kind, Party::Peer(peer_id(4)))], "{defect:?}");
        for host in [1, 2, 3, 5, 6, 7] {
            assert!(
                awake_seconds(&outcome, host) < 13.1,
                "{defect:?}: host {host} took {} s",
                awake_seconds(&outcome, host)
            );
        }
    }
}

#[test]
fn a_peer_that_is_slower_than_it_claims_holds_back_only_the_one_that_feeds_it() {
    for slow in [1, 5, 8] {
        let outcome = simulate(&with(equal(8), slow, Defect::Slow(0.2), 0.0)).unwrap();
        assert_eq!(
            (outcome.ledger.job.state, faults(&outcome)),
            (JobState::Done, vec![(FaultKind::Slow, Party::Peer(peer_id(slow)))])
        );
        let held_back =
            (1..=8).filter(|host| *host != slow && awake_seconds(&outcome, *host) > 13.0).count();
        assert_eq!(held_back, 1, "with host {slow} slow");
    }
}

#[test]
fn a_whole_fleet_that_is_slower_than_believed_loses_next_to_nothing() {
    for (server, believed) in [(1e8, 1e8), (9.45e8, 9.45e8), (1e9, 1e10)] {
        let size = Bytes(64 << 20);
        let mut scenario = Scenario { size, wake_spread: Span::millis(100), ..equal(16) };
        for host in &mut scenario.fleet.hosts {
            (host.upload, host.download) = (Rate(believed), Rate(believed));
        }
        scenario.fleet.hosts[0].upload = Rate(server);
        scenario.inject(1.0, Defect::Slow(HOST.upload.0 / believed), false);
        let outcome = simulate(&scenario).unwrap();
        for host in 1..=16 {
            let awake = awake_seconds(&outcome, host);
            // The first peer has a head start, and is then moved to the end.
            let limit = if host == 1 { 11.7 } else { 11.3 };
            assert!(awake < limit, "at {believed} bit/s, host {host} took {awake} s");
        }
    }
}

#[test]
fn faults_that_strike_together_cost_no_more_than_the_time_that_was_lost() {
    let scenario =
        [2, 3, 4].into_iter().fold(equal(8), |it, host| with(it, host, Defect::Dies, 0.0));
    let outcome = simulate(&scenario).unwrap();
    let lost: f64 = (5..=8).map(|host| HOST.watts.0 * (awake_seconds(&outcome, host) - 10.0)).sum();
    let charged: f64 = outcome.ledger.job.faults.iter().map(|fault| fault.cost.0).sum();
    assert!((0.8..1.2).contains(&(charged / lost)), "{charged} J charged for {lost} J lost");
}

#[test]
fn a_peer_that_wakes_late_is_not_taken_for_unreachable_and_the_round_holds() {
    let scenario = Scenario { wake_spread: Span::seconds(3), ..equal(30) };
    let outcome = simulate(&scenario).unwrap();
    let kinds: Vec<_> = faults(&outcome).into_iter().map(|(kind, _)| kind).collect();
    assert!(!kinds.is_empty() && kinds.iter().all(|kind| *kind == FaultKind::Absent), "{kinds:?}");
    assert_eq!((outcome.ledger.job.state, outcome.ledger.job.rounds.len()), (JobState::Done, 1));
}

#[test]
fn a_peer_that_restarts_fetches_only_what_it_lacks() {
    let scenario = with(equal(4), 2, Defect::Restarts(Span::seconds(1)), 0.6);
    let outcome = simulate(&scenario).unwrap();
    let transfers = &outcome.ledger.members[&peer_id(2)].host.account.transfers;
    let fetched_again: u64 =
        transfers.iter().filter(|transfer| transfer.complete).map(|transfer| transfer.bytes).sum();
    assert_eq!(outcome.ledger.job.state, JobState::Done);
    assert!(
        (0.4..0.5).contains(&(fetched_again as f64 / scenario.size.0 as f64)),
        "{fetched_again}"
    );
}

#[test]
fn a_late_wave_lets_the_next_ones_sleep_on() {
    let mut scenario = Scenario { max_awake: 4, ..equal(20) };
    scenario.inject(1.0, Defect::Slow(0.7), false);
    let outcome = simulate(&scenario).unwrap();
    assert_eq!(outcome.ledger.job.state, JobState::Done);
    // A copy takes 14.3 s. Left waiting, the fifth wave would be up for 17 s more.
    for host in 1..=20 {
        assert!(
            awake_seconds(&outcome, host) < 23.0,
            "host {host}: {}",
            awake_seconds(&outcome, host)
        );
    }
}
