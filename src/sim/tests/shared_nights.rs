//! Jobs that share a night: one wake for each peer, rounds side by side, and every second booked once.

use fdist_proto::{JobId, Moment, SleepMode, Span, Window};

use super::{
    checks::check,
    equal,
    nights::{A_MINUTE, in_ten_minutes, installing, old, states, wakeable, with_pilot},
    script::{Night, Step, Step::*},
};
use crate::{
    model::{
        admin::Tariff,
        job::{JobSpec, JobState, Ledger, MemberState},
        releases::Hours,
        units::{Bytes, Rate},
    },
    report::{
        Report,
        night::{self, NightReport},
    },
    sim::{Defect, Scenario, hosts::peer_id},
};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
/// The time that one release of [`sleepers`] takes on a link.
const ONE_COPY: f64 = 1.6;

/// Twelve peers in waves of four, which suspend as soon as they are booked and wake only by alarm.
fn sleepers() -> Scenario {
    Scenario { size: Bytes(10_000_000), max_awake: 4, ..equal(12) }
}

/// Pushes each job for the same time, which is ten minutes after the first push.
fn for_one_time(jobs: Vec<JobSpec>, apart: u64) -> Vec<Step> {
    let push = |(index, spec): (u64, JobSpec)| {
        let start = Moment(0) + Span::seconds(600 - index * apart);
        let nights = vec![Window { start, end: Moment(u64::MAX) }];
        [Push(JobSpec { nights, ..spec }), Wait(Span::seconds(apart))]
    };
    (0..).zip(jobs).flat_map(push).collect()
}

fn five(scenario: &Scenario) -> Vec<JobSpec> {
    NAMES.map(|name| scenario.job(name, 1)).into()
}

fn to(peers: impl IntoIterator<Item = usize>, spec: JobSpec) -> JobSpec {
    JobSpec { targets: peers.into_iter().map(|peer| format!("peer{peer}")).collect(), ..spec }
}

fn play(scenario: &Scenario, steps: impl IntoIterator<Item = Step>) -> Night<'_> {
    let mut night = Night::play(scenario, steps);
    night.go_on([A_MINUTE]);
    if !night.world.machines.iter().any(|machine| machine.is_off()) {
        assert_eq!(check(&night), Ok(()));
    }
    night
}

fn ledgers(night: &Night) -> Vec<Ledger> {
    night.world.database().ledgers.values().cloned().collect()
}

fn reports(night: &Night) -> Vec<Report> {
    let all = ledgers(night);
    all.iter().map(|ledger| Report::among(ledger, &all, &Tariff::default())).collect()
}

fn whole(night: &Night) -> Report {
    let always = Window { start: Moment(0), end: Moment(u64::MAX) };
    let always = night::Night { date: Default::default(), period: always };
    NightReport::new(always, &ledgers(night), &[], &Tariff::default()).unwrap().total
}

fn wakes(night: &Night) -> Vec<u64> {
    night.world.machines.iter().map(|machine| machine.resumes).collect()
}

fn installs(night: &Night, peer: usize) -> Vec<u64> {
    night.world.machines[peer].disk.installs.iter().map(|job| job.0).collect()
}

fn published(night: &Night, peer: usize, job: u64) -> Moment {
    let history = &night.world.machines[peer].disk.history;
    history.iter().find(|change| change.job == Some(JobId(job))).unwrap().at
}

#[test]
fn five_releases_cost_one_wake_even_if_the_peers_are_asleep_before_the_second_is_pushed() {
    for (scenario, apart) in [(sleepers(), 0), (sleepers(), 100), (old(sleepers()), 100)] {
        let night = play(&scenario, for_one_time(five(&scenario), apart));
        assert_eq!(wakes(&night), [1; 12], "{apart} s apart");
        let reports = reports(&night);
        let booked = reports.iter().flat_map(|it| &it.peers).map(|peer| peer.usage.wakeups);
        assert_eq!(booked.sum::<usize>(), 12);
        for report in &reports {
            assert!(report.matches_model && report.faults.is_empty(), "{report:#?}");
            assert!(report.energy.reported_joules >= report.energy.lower_bound_joules * 0.99);
        }
        let whole = whole(&night);
        assert!(whole.energy.reported_joules < whole.energy.lower_bound_joules * 1.2);
        for (peer, row) in whole.peers.iter().enumerate() {
            assert_eq!(installs(&night, peer), [1, 2, 3, 4, 5]);
            let awake = (row.usage.awake_seconds - row.usage.waking_seconds).0;
            assert!((5.0..5.3).contains(&(awake / ONE_COPY)), "{awake} s, {apart} s apart");
        }
    }
}

#[test]
fn a_later_push_to_some_sleepers_follows_their_windows() {
    let scenario = sleepers();
    let jobs = vec![scenario.job("a", 1), to([1, 2, 6, 11], scenario.job("b", 1))];
    for apart in [0, 100] {
        let night = play(&scenario, for_one_time(jobs.clone(), apart));
        assert_eq!(wakes(&night), [1; 12], "{apart} s apart");
        assert!(whole(&night).peers.iter().all(|peer| peer.usage.wakeups == 1));
        assert!(reports(&night).iter().all(|it| it.matches_model && it.faults.is_empty()));
    }
}

#[test]
fn a_cancelled_job_leaves_the_others_of_its_round_whole() {
    let scenario = sleepers();
    // The first cancel comes before the night, and the second while the first wave receives.
    for wait in [100, 602] {
        let mut steps = for_one_time(five(&scenario), 0);
        steps.extend([Wait(Span::seconds(wait)), Cancel]);
        let night = play(&scenario, steps);
        assert_eq!(wakes(&night), [1; 12], "after {wait} s");
        assert!((0..12).all(|peer| installs(&night, peer) == [1, 2, 3, 4]));
        assert!(reports(&night).iter().all(|report| report.faults.is_empty()));
    }
}

#[test]
fn a_peer_that_dies_in_a_shared_round_is_bypassed_in_every_job_and_charged_once() {
    let mut scenario = sleepers();
    scenario.peers[1].defect = Some((Defect::Dies, 0.5));
    let night = play(&scenario, for_one_time(five(&scenario), 0));
    for job in 1..=5 {
        let members = states(&night, job).1;
        assert_eq!(members.iter().filter(|it| **it == MemberState::Delivered).count(), 11);
    }
    let whole = whole(&night);
    // Without Wake-on-LAN, the others stay on after their last window.
    let concerns = whole.attention.iter().filter(|it| it.diagnosis.title != "Left on");
    assert_eq!(concerns.map(|it| it.jobs.len()).collect::<Vec<_>>(), [5]);
    let [fault] = &whole.faults[..] else { panic!("{:?}", whole.faults) };
    let cost = fault.cost_joules.0;
    assert!((80.0..3.0 * 80.0 * 3.0).contains(&cost), "{cost}");
}

#[test]
fn the_others_wait_for_one_jobs_pilots_and_then_take_everything_in_one_wake() {
    let scenario = installing(sleepers(), 5);
    let [first, piloted, last] = ["a", "b", "c"].map(|name| scenario.job(name, 1));
    let night = play(&scenario, for_one_time(vec![first, with_pilot(piloted), last], 0));
    assert_eq!(wakes(&night), [1; 12]);
    assert!((0..12).all(|peer| installs(&night, peer) == [1, 2, 3]));
}

#[test]
fn a_failed_pilot_halts_only_its_own_job() {
    let scenario = installing(sleepers(), 5);
    let jobs = vec![with_pilot(scenario.job("app", 2)), scenario.job("b", 1)];
    let night = play(&scenario, for_one_time(jobs, 0));
    assert_eq!([states(&night, 1).0, states(&night, 2).0], [JobState::Halted, JobState::Done]);
    assert_eq!(wakes(&night), [1; 12]);
}

#[test]
fn of_two_releases_of_one_name_only_the_newer_is_sent_unless_it_is_cancelled() {
    let scenario = sleepers();
    let steps = for_one_time(vec![scenario.job("app", 1), scenario.job("app", 3)], 100);
    let night = play(&scenario, steps.clone());
    assert_eq!((wakes(&night), installs(&night, 7)), (vec![1; 12], vec![2]));
    let night = play(&scenario, steps.into_iter().chain([Cancel]));
    assert_eq!((wakes(&night), installs(&night, 7)), (vec![1; 12], vec![1]));
}

#[test]
fn a_catch_up_and_an_assignment_ride_along() {
    let scenario = Scenario { size: Bytes(10_000_000), ..equal(3) };
    let steps = [
        Strike(3, Defect::Unplugged(Span::seconds(30))),
        Push(scenario.job("missed", 1)),
        Wait(Span::seconds(20)),
        Assign(in_ten_minutes(scenario.job("assigned", 1)), Hours::Any),
        Push(in_ten_minutes(scenario.job("tonight", 1))),
    ];
    let mut scenario = scenario.clone();
    scenario
        .peers
        .iter_mut()
        .for_each(|it| (it.sleep, it.wake_on_lan) = (SleepMode::Suspend, true));
    let night = play(&scenario, steps);
    assert_eq!(wakes(&night), [1; 3]);
    assert!((0..3).all(|peer| installs(&night, peer) == [1, 2, 3]));
}

#[test]
fn an_install_holds_up_only_its_own_machine() {
    let scenario = installing(wakeable(2), 25);
    let steps = [
        Push(to([0], scenario.job("slow", 1))),
        AwaitPublish(1, Span::seconds(60)),
        Push(scenario.job("urgent", 1)),
    ];
    let night = play(&scenario, steps);
    let since_first = |peer| (published(&night, peer, 2) - published(&night, 0, 1)).as_secs_f64();
    assert!((10.0..10.5).contains(&since_first(1)), "{}", since_first(1));
    assert!((25.0..25.5).contains(&since_first(0)), "{}", since_first(0));
}

#[test]
fn jobs_on_different_peers_run_side_by_side_only_if_the_coordinators_link_has_room() {
    for (server, seconds) in [(1.01e8, 10.0..10.5), (9e7, 20.0..21.0)] {
        let mut scenario = wakeable(4);
        (scenario.fleet.hosts[0].upload, scenario.fleet.hosts[0].download) =
            (Rate(server), Rate(server));
        let jobs = [to([0, 1], scenario.job("a", 1)), to([2, 3], scenario.job("b", 1))];
        let whole = whole(&play(&scenario, jobs.map(Push)));
        assert!(seconds.contains(&whole.makespan_seconds.0), "{}", whole.makespan_seconds);
        assert!(whole.matches_model && whole.faults.is_empty());
    }
}

#[test]
fn a_job_that_is_queued_moves_up_when_the_one_before_it_is_cancelled() {
    let scenario = Scenario { size: Bytes(625_000_000), ..wakeable(2) };
    let [first, second] = ["a", "b"].map(|name| scenario.job(name, 1));
    let mut night = Night::play(&scenario, []);
    night.go_on([Push(first), Wait(Span::seconds(5)), Push(second), Wait(Span::seconds(5))]);
    assert_eq!(states(&night, 2).0, JobState::Queued);
    night.ask(|it, now| it.cancel(now, JobId(1))).unwrap();
    let cancelled = night.world.now();
    night.morning();
    assert!(published(&night, 1, 2) - cancelled < Span::seconds(105));
}

#[test]
fn a_delivery_is_predicted_with_the_times_of_the_one_before() {
    let scenario = Scenario { rebuild: Span::seconds(4), ..installing(wakeable(2), 25) };
    let steps = [
        Push(scenario.job("app", 1)),
        A_MINUTE,
        Push(scenario.job("app", 3)),
        A_MINUTE,
        Push(scenario.job("app", 4)),
    ];
    let night = play(&scenario, steps);
    let work = night.world.database().ledgers[&JobId(3)].members[&peer_id(1)].host.work;
    assert!(work.is_learned);
    let off =
        reports(&night).into_iter().map(|it| it.peers[0].usage.off_plan()).collect::<Vec<_>>();
    assert!(off[0] > 24.0 && off[2] < 0.3, "{off:?}");
}

#[test]
fn a_wake_that_brings_no_transfer_is_booked_too() {
    let mut scenario = installing(equal(3), 200);
    scenario.size = Bytes(1_000_000);
    let night = play(&scenario, [Push(with_pilot(scenario.job("app", 1)))]);
    let booked: Vec<_> = whole(&night).peers.iter().map(|peer| peer.usage.wakeups as u64).collect();
    // The pilot was awake from the start.
    assert_eq!(booked[1..], wakes(&night)[1..]);
    assert!((2..6).contains(&booked[1]), "{booked:?}");
}

#[test]
fn a_fault_after_the_first_payload_is_finished_blames_only_its_own_peer() {
    let scenario = Scenario { max_awake: 256, ..sleepers() };
    let mut large = scenario.job("b", 1);
    large.release.size *= 10;
    let mut steps = for_one_time(vec![scenario.job("a", 1), large], 0);
    steps.extend([Wait(Span::seconds(606)), Strike(4, Defect::Dies)]);
    let whole = whole(&play(&scenario, steps));
    let blamed: Vec<_> = whole.faults.iter().map(|fault| &*fault.blame).collect();
    assert_eq!((blamed, whole.counts.delivered), (vec!["peer3"], 11));
}

#[test]
fn a_wake_for_a_job_that_was_cancelled_hours_before_is_booked_and_believed() {
    let scenario = sleepers();
    let mut steps = for_one_time(vec![scenario.job("a", 1)], 200);
    steps.extend([Cancel, Wait(Span::seconds(1000))]);
    let night = play(&scenario, steps);
    let report = &reports(&night)[0];
    // Without Wake-on-LAN, they stay on afterwards.
    let titles: Vec<_> = report.attention.iter().map(|it| it.diagnosis.title).collect();
    assert_eq!(titles, ["Left on"]);
    assert_eq!(wakes(&night), [1; 12]);
    assert!(report.peers.iter().all(|peer| peer.usage.wakeups == 1));
}

#[test]
fn a_newer_release_for_one_peer_leaves_the_older_to_the_others() {
    let scenario = sleepers();
    let jobs = vec![scenario.job("app", 1), to([5], scenario.job("app", 3)), scenario.job("b", 1)];
    let mut steps = for_one_time(jobs, 30);
    steps.extend([Wait(Span::seconds(100)), Cancel]);
    let night = play(&scenario, steps);
    assert_eq!((installs(&night, 5), installs(&night, 6)), (vec![2], vec![1]));
    assert_eq!(wakes(&night), [1; 12]);
}
