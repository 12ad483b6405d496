use std::ops::Range;

use fdist_proto::{Party, Span};

use super::{Outcome, Scenario, Trouble, scenario::Affliction, simulate, world::peer_id};
use crate::model::{
    fleet::{Fleet, Host},
    job::{FaultKind, JobState, MemberState},
    schedule::Scheme,
    units::{Bytes, Joules, Rate, Seconds, Watts},
};

const HOST: Host = Host {
    watts: Watts(80.0),
    sleep_watts: Watts(0.0),
    block_joules: Joules(0.001),
    switch_time: Seconds(2.0),
    upload: Rate(5e7),
    download: Rate(5e7),
    site: 0,
    zone: 0,
    can_sleep: true,
    can_relay: true,
};

/// Each copy takes ten seconds.
fn equal(peers: usize) -> Scenario {
    let names = (0..peers).map(|index| format!("peer{index}").parse().unwrap()).collect();
    Scenario::new(Fleet { hosts: vec![HOST; peers + 1] }, names, Bytes(62_500_000))
}

fn with(mut scenario: Scenario, host: usize, trouble: Trouble, at_progress: f64) -> Scenario {
    scenario.afflictions.insert(host, Affliction { trouble, at_progress });
    scenario
}

fn awake_seconds(outcome: &Outcome, host: usize) -> f64 {
    let windows = &outcome.ledger.members[&peer_id(host)].host.account.windows;
    windows.iter().map(|window| window.length().as_secs_f64()).sum()
}

fn faults(outcome: &Outcome) -> Vec<(FaultKind, Party)> {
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
        (Trouble::Dies, 0.0, FaultKind::Absent),
        (Trouble::Dies, 0.5, FaultKind::Lost),
        (Trouble::CutOff(Span::seconds(100)), 0.5, FaultKind::Lost),
        (Trouble::Lies, 0.5, FaultKind::Corrupt),
        (Trouble::Mute, 0.5, FaultKind::Silent),
        (Trouble::Walled, 0.0, FaultKind::Unreachable),
    ];
    for (trouble, at_progress, kind) in cases {
        let outcome = simulate(&with(equal(8), 4, trouble, at_progress)).unwrap();
        assert_eq!(faults(&outcome), [(kind, Party::Peer(peer_id(4)))], "{trouble:?}");
        for host in [1, 2, 3, 5, 6, 7] {
            assert!(
                awake_seconds(&outcome, host) < 13.1,
                "{trouble:?}: host {host} took {} s",
                awake_seconds(&outcome, host)
            );
        }
    }
}

#[test]
fn a_peer_that_is_slower_than_it_claims_holds_back_only_the_one_that_feeds_it() {
    for slow in [1, 5, 8] {
        let outcome = simulate(&with(equal(8), slow, Trouble::Slow(0.2), 0.0)).unwrap();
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
        scenario.afflict(1.0, Trouble::Slow(HOST.upload.0 / believed), false);
        let outcome = simulate(&scenario).unwrap();
        for host in 1..=16 {
            let awake = awake_seconds(&outcome, host);
            assert!(awake < 11.3, "at {believed} bit/s, host {host} took {awake} s");
        }
    }
}

#[test]
fn faults_that_strike_together_cost_no_more_than_the_time_that_was_lost() {
    let scenario =
        [2, 3, 4].into_iter().fold(equal(8), |it, host| with(it, host, Trouble::Dies, 0.0));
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
    let scenario = with(equal(4), 2, Trouble::Restarts(Span::seconds(1)), 0.6);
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
    scenario.afflict(1.0, Trouble::Slow(0.7), false);
    let outcome = simulate(&scenario).unwrap();
    assert_eq!(outcome.ledger.job.state, JobState::Done);
    // A copy takes 14.3 s. Left waiting, the fifth wave would be up for 17 s more.
    (1..=20).for_each(|host| {
        assert!(
            awake_seconds(&outcome, host) < 23.0,
            "host {host}: {}",
            awake_seconds(&outcome, host)
        )
    });
}

#[test]
fn every_peer_finishes_once_the_faults_have_healed() {
    check_seeds(0..300);
}

/// `FDIST_SEEDS=0..100000 cargo test --release --lib many_seeds -- --ignored`
#[test]
#[ignore = "takes minutes"]
fn many_seeds() {
    let seeds = std::env::var("FDIST_SEEDS").unwrap_or("0..100000".into());
    let (first, end) = seeds.split_once("..").unwrap();
    check_seeds(first.parse().unwrap()..end.parse().unwrap());
}

fn check_seeds(seeds: Range<u64>) {
    let failures: Vec<_> = seeds
        .filter_map(|seed| Some(format!("seed {seed}: {}", check(seed).err()?)))
        .take(20)
        .collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn check(seed: u64) -> Result<(), String> {
    let scenario = random_night(seed);
    let Outcome { ledger, peers } = simulate(&scenario).map_err(|error| error.to_string())?;
    let slowest =
        scenario.fleet.hosts.iter().map(|host| host.upload.0).fold(f64::INFINITY, f64::min);
    // As if every copy went one after another over the slowest link, itself afflicted.
    let bound = 120.0 + 5.0 * peers.len() as f64 * 8.0 * scenario.size.0 as f64 / slowest;
    for (truth, member) in peers.iter().zip(ledger.members.values()) {
        if member.state != MemberState::Delivered
            || truth.published != 1
            || truth.still_awake
            || truth.longest_awake.as_secs_f64() > bound
        {
            return Err(format!(
                "{} is {:?} ({:?}), {truth:?}; job {:?}, {:?}",
                member.name, member.state, member.error, ledger.job.state, ledger.job.note
            ));
        }
    }
    (ledger.job.state == JobState::Done)
        .then_some(())
        .ok_or(format!("the job is {:?}", ledger.job.state))
}

fn random_night(seed: u64) -> Scenario {
    let mut random = fastrand::Rng::with_seed(seed);
    let peers = random.usize(1..=10);
    let mut scenario = Scenario {
        size: Bytes([0, 70_000, 3_000_000, 20_000_000][random.usize(..4)]),
        scheme: [
            Scheme::Auto,
            Scheme::Auto,
            Scheme::Chain,
            Scheme::Opt,
            Scheme::OptK2,
            Scheme::Serial,
            Scheme::Parallel,
        ][random.usize(..7)],
        max_awake: [3, 256][random.usize(..2)],
        noise: [0.0, 0.1][random.usize(..2)],
        wake_spread: Span::seconds([0, 0, 3, 10][random.usize(..4)]),
        wake_on_lan: random.bool(),
        sleep: random.bool(),
        heal: true,
        seed,
        ..equal(peers)
    };
    match scenario.scheme {
        Scheme::Serial => {}
        Scheme::Parallel => scenario.max_awake = 256,
        _ => scenario.blocks = random.bool().then(|| random.u64(1..30)),
    }
    let (unequal, switch_time) = (random.bool(), Seconds([0.0, 2.0][random.usize(..2)]));
    for host in &mut scenario.fleet.hosts {
        host.switch_time = switch_time;
        if unequal {
            (host.upload, host.watts, host.zone) = (
                Rate([2e7, 5e7, 1e8][random.usize(..3)]),
                Watts(20.0 + 100.0 * random.f64()),
                random.u32(..2),
            );
        }
        host.download = Rate(if scenario.scheme == Scheme::OptK2 { 2e8 } else { host.upload.0 });
    }
    let mut span = |most| Span::millis(random.u64(..most));
    let troubles = [
        Trouble::Dies,
        Trouble::Restarts(span(20_000)),
        Trouble::CutOff(span(90_000)),
        Trouble::Lies,
        Trouble::Mute,
        Trouble::Walled,
        Trouble::Slow(0.2),
    ];
    scenario.coordinator_outages =
        vec![(span(8_000), span(5_000)), (Span::seconds(15) + span(20_000), span(100_000))];
    scenario.coordinator_outages.retain(|_| random.u8(..4) == 0);
    for _ in 0..random.usize(..=4) {
        let at_progress = if random.bool() { random.f64() } else { 0.0 };
        scenario = with(
            scenario,
            random.usize(1..=peers),
            troubles[random.usize(..troubles.len())],
            at_progress,
        );
    }
    scenario
}
