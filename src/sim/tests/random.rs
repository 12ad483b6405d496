//! Random nights. A seed gives the fleet and the script, so a failing night replays exactly.

use std::{collections::BTreeSet, ops::Range};

use fastrand::Rng;
use fdist_proto::{Features, Moment, SleepMode, Span, Window};

use super::{
    checks::check,
    equal,
    script::{Night, Step},
};
use crate::{
    model::{
        job::{JobSpec, Pilot, PilotSize},
        releases::Hours,
        schedule::Scheme,
        units::{Bytes, Rate, Seconds, Watts},
    },
    sim::{Defect, Scenario, scenario::Installer},
};

const NAMES: [&str; 2] = ["app", "data"];
const MORE_NAMES: [&str; 2] = ["fonts", "tools"];
const GROUPS: [&str; 2] = ["test", "prod"];
const VERSIONS: Range<u64> = 1..4;
/// Installs of this version fail on about half of the peers.
const BAD_VERSION: u64 = 3;

#[test]
fn after_any_night_the_coordinator_says_what_each_peer_holds() {
    check_seeds(0..500);
}

/// `FDIST_SEEDS=0..100000 cargo test --release --lib many_seeds -- --ignored`
#[test]
#[ignore = "takes minutes"]
fn many_seeds() {
    let seeds = std::env::var("FDIST_SEEDS").unwrap_or("0..100000".into());
    let (first, end) = seeds.split_once("..").unwrap();
    check_seeds(first.parse().unwrap()..end.parse().unwrap());
}

/// Prints every event of one night: `FDIST_SEED=7 cargo test --lib trace_seed -- --ignored --nocapture`
#[test]
#[ignore = "for debugging"]
fn trace_seed() {
    let seed = std::env::var("FDIST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let log = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).without_time();
    let log = log.with_level(false).with_target(false).finish();
    tracing::subscriber::with_default(log, || check_seeds(seed..seed + 1));
}

fn check_seeds(seeds: Range<u64>) {
    let failures: Vec<_> = seeds
        .filter_map(|seed| Some(format!("seed {seed}: {}", play(seed).err()?)))
        .take(20)
        .collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn play(seed: u64) -> Result<(), String> {
    let random = &mut Rng::with_seed(seed);
    let scenario = scenario(random, seed);
    tracing::trace!("{scenario:#?}");
    let mut night = Night::play(&scenario, script(random, &scenario));
    night.morning();
    check(&night)
}

fn scenario(random: &mut Rng, seed: u64) -> Scenario {
    use Scheme::{Auto, Chain, Opt, OptK2, Parallel, Serial};
    let mut scenario = Scenario {
        size: Bytes(pick(random, &[0, 70_000, 3_000_000, 20_000_000])),
        rebuild: Span::millis(pick(random, &[0, 0, 300, 4000])),
        scheme: pick(random, &[Auto, Auto, Chain, Opt, OptK2, Serial, Parallel]),
        max_awake: pick(random, &[3, 256]),
        noise: pick(random, &[0.0, 0.1]),
        wake_spread: Span::seconds(pick(random, &[0, 0, 3, 10])),
        seed,
        ..equal(random.usize(1..=10))
    };
    match scenario.scheme {
        Serial => {}
        Parallel => scenario.max_awake = 256,
        _ => scenario.blocks = random.bool().then(|| random.u64(1..30)),
    }
    let (unequal, switch_time) = (random.bool(), Seconds(pick(random, &[0.0, 2.0])));
    for host in &mut scenario.fleet.hosts {
        host.switch_time = switch_time;
        if unequal {
            host.upload = Rate(pick(random, &[2e7, 5e7, 1e8]));
            host.watts = Watts(20.0 + 100.0 * random.f64());
            host.zone = random.u32(..2);
        }
        host.download = if scenario.scheme == OptK2 { Rate(2e8) } else { host.upload };
    }
    let bad: BTreeSet<_> = NAMES.map(|name| scenario.job(name, BAD_VERSION).release.hash).into();
    let (installs, defects) = (random.bool(), random.bool());
    for peer in &mut scenario.peers {
        peer.groups = vec![pick(random, &GROUPS).to_owned()];
        peer.features = if random.u8(..3) == 0 { Features::default() } else { Features::all() };
        peer.sleep = pick(random, &[SleepMode::Idle, SleepMode::Restore, SleepMode::Suspend]);
        peer.enrolled = random.u8(..8) > 0;
        peer.wake_on_lan = random.bool();
        peer.reboots = random.u8(..4) == 0;
        peer.installer = installs.then(|| Installer {
            takes: Span::millis(pick(random, &[10, 1000, 25_000, 200_000])),
            fails_on: if random.bool() { bad.clone() } else { BTreeSet::new() },
        });
        if defects && random.u8(..3) == 0 {
            peer.defect = Some((defect(random), if random.bool() { random.f64() } else { 0.0 }));
        }
    }
    scenario
}

fn script(random: &mut Rng, scenario: &Scenario) -> Vec<Step> {
    let mut steps = vec![if random.bool() {
        Step::Push(job(random, scenario))
    } else {
        assignment(random, scenario)
    }];
    for _ in 0..random.usize(..=14) {
        let host = random.usize(scenario.fleet.peers());
        // Faults hide in the moments just after a publish, which a random pause would seldom hit.
        if random.u8(..3) == 0 {
            steps.push(Step::AwaitPublish(host, Span::seconds(700)));
        }
        let longest_pause = pick(random, &[1, 2000, 100_000, 10_000_000, 400_000_000]);
        steps.push(Step::Wait(Span(random.u64(..longest_pause))));
        let step = match random.u8(..39) {
            0..6 => Step::Push(job(random, scenario)),
            6..9 => assignment(random, scenario),
            9..12 => Step::Rollback(job(random, scenario), None),
            12 => Step::Rollback(job(random, scenario), Some(random.u32(1..4))),
            13..16 => Step::Cancel,
            16..18 => Step::KillCoordinator(Span::millis(random.u64(..100_000))),
            18..20 => Step::Strike(host, defect(random)),
            20..23 => Step::OwnersLeave,
            23 => Step::CloseLid(host),
            24 | 25 => Step::Delete(host, pick(random, &NAMES).parse().unwrap()),
            26 | 27 => {
                let groups = GROUPS.into_iter().filter(|_| random.bool()).map(str::to_owned);
                Step::SetGroups(host, groups.collect())
            }
            29 => Step::Enrol(host),
            30 | 31 => Step::Alter(host, pick(random, &NAMES).parse().unwrap()),
            // Jobs that are pushed one after another share their rounds.
            35 | 36 => Step::RestartDaemon(host),
            37 | 38 => Step::ShutDown(host),
            33 | 34 => {
                let like = job(random, scenario);
                steps.push(Step::Push(like.clone()));
                for name in MORE_NAMES.into_iter().take(random.usize(..=MORE_NAMES.len())) {
                    let release = scenario.job(name, random.u64(VERSIONS)).release;
                    steps.push(Step::Push(JobSpec { release, pilot: None, ..like.clone() }));
                }
                Step::Push(JobSpec { nights: like.nights, ..job(random, scenario) })
            }
            28 => Step::Unassign(job(random, scenario)),
            _ => Step::Withdraw(job(random, scenario)),
        };
        steps.push(step);
    }
    steps
}

fn job(random: &mut Rng, scenario: &Scenario) -> JobSpec {
    let name = pick(random, &[NAMES[0], NAMES[0], NAMES[1]]);
    let mut spec = scenario.job(name, random.u64(VERSIONS));
    let someone = &scenario.peers[random.usize(..scenario.peers.len())];
    spec.targets = match random.u8(..4) {
        0 => someone.groups.clone(),
        1 => vec![someone.name.to_string()],
        _ => Vec::new(),
    };
    let after = |seconds| Moment(0) + Span::seconds(seconds);
    spec.nights = match random.u8(..6) {
        0 | 1 => vec![Window { start: after(600), end: Moment(u64::MAX) }],
        // The first night may be too short, and the second may be over before the morning.
        2 => vec![
            Window { start: after(300), end: after(303) },
            Window { start: after(900), end: after(1500) },
        ],
        _ => Vec::new(),
    };
    spec.pilot = (random.u8(..3) == 0).then(|| Pilot {
        size: pick(random, &[PilotSize::Peers(1), PilotSize::Percent(30.0)]),
        pass_percent: pick(random, &[100.0, 50.0]),
    });
    spec.soak =
        Span::seconds(if spec.pilot.is_some() { pick(random, &[0, 0, 20, 900]) } else { 0 });
    spec
}

fn assignment(random: &mut Rng, scenario: &Scenario) -> Step {
    // The simulated evening is at 08:00 of its day.
    let nightly = Hours::Nightly { at: 8 * 3600 + 1800, until: Some(11 * 3600) };
    Step::Assign(job(random, scenario), pick(random, &[Hours::Any, Hours::Any, nightly]))
}

fn defect(random: &mut Rng) -> Defect {
    let defects = [
        Defect::Dies,
        Defect::Restarts(Span::millis(random.u64(..20_000))),
        Defect::Unplugged(Span::millis(random.u64(..90_000))),
        Defect::SendsWrongBytes,
        Defect::SendsNothing,
        Defect::Firewalled,
        Defect::Slow(0.2),
    ];
    pick(random, &defects)
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
