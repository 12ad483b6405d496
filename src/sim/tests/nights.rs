//! Nights of several jobs, each written out to show one behaviour.

use fdist_proto::{Features, JobId, Moment, SleepMode, Span, Window};

use super::{
    checks::check,
    equal,
    script::{Night, Step, Step::*},
};
use crate::{
    model::job::{
        JobSpec, JobState, MemberState,
        MemberState::{Delivered, Missing, Superseded, Waiting},
        Pilot, PilotSize,
    },
    sim::{Defect, Scenario, hosts::peer_id, scenario::Installer},
};

pub const A_MINUTE: Step = Wait(Span::seconds(60));
const PATIENTLY: Span = Span::seconds(1000);

/// Desktops that their owners suspend, and that a magic packet wakes.
pub fn wakeable(peers: usize) -> Scenario {
    let mut scenario = equal(peers);
    for peer in &mut scenario.peers {
        (peer.sleep, peer.wake_on_lan) = (SleepMode::Restore, true);
    }
    scenario
}

/// Peers that speak only wire version 1, and so send no list of their releases.
pub fn old(mut scenario: Scenario) -> Scenario {
    for peer in &mut scenario.peers {
        peer.features = Features::default();
    }
    scenario
}

/// Every install takes this long, and that of version 2 fails.
pub fn installing(mut scenario: Scenario, seconds: u64) -> Scenario {
    let fails_on = [scenario.job("app", 2).release.hash].into();
    let installer = Installer { takes: Span::seconds(seconds), fails_on };
    for peer in &mut scenario.peers {
        peer.installer = Some(installer.clone());
    }
    scenario
}

pub fn in_ten_minutes(spec: JobSpec) -> JobSpec {
    let night = Window { start: Moment(0) + Span::seconds(600), end: Moment(u64::MAX) };
    JobSpec { nights: vec![night], ..spec }
}

pub fn with_pilot(spec: JobSpec) -> JobSpec {
    JobSpec { pilot: Some(Pilot { size: PilotSize::Peers(1), pass_percent: 100.0 }), ..spec }
}

/// The version of `app` on each peer's disk, once the night has passed every check.
pub fn versions(night: &Night) -> Vec<Option<u64>> {
    assert_eq!(check(night), Ok(()));
    let version_on = |disk: &crate::sim::disk::Disk| {
        (1..4).find(|version| {
            let release = night.scenario.job("app", *version).release;
            disk.release(&release.name) == Some(release.hash)
        })
    };
    night.world.machines.iter().map(|machine| version_on(&machine.disk)).collect()
}

pub fn states(night: &Night, job: u64) -> (JobState, Vec<MemberState>) {
    let ledger = &night.world.database().ledgers[&JobId(job)];
    (ledger.job.state, ledger.members.values().map(|member| member.state).collect())
}

pub fn all_asleep(night: &Night) -> bool {
    night.world.machines.iter().all(|machine| !machine.is_reachable() && !machine.is_off())
}

#[test]
fn a_release_that_is_published_just_as_its_job_is_cancelled_is_on_record() {
    let scenario = old(equal(1));
    let unplug = Strike(1, Defect::Unplugged(Span::seconds(5)));
    let steps = [Push(scenario.job("app", 1)), AwaitPublish(1, PATIENTLY), unplug, Cancel];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [Some(1)]);
    assert_eq!(states(&night, 1), (JobState::Cancelled, vec![Delivered]));
    assert_eq!(night.world.database().held_by(peer_id(1)).len(), 1);
}

#[test]
fn a_rollback_reaches_a_sleeper_that_could_not_report_the_bad_release() {
    let scenario = old(wakeable(1));
    let app = |version| scenario.job("app", version);
    let unplug = Strike(1, Defect::Unplugged(Span::seconds(1)));
    let bad_push = [Push(app(2)), AwaitPublish(1, PATIENTLY), unplug, CloseLid(1), Cancel];
    let steps = [&[Push(app(1)), A_MINUTE][..], &bad_push, &[A_MINUTE, Rollback(app(0), None)]];
    let night = Night::play(&scenario, steps.concat());
    assert_eq!(versions(&night), [Some(1)]);
    assert_eq!(states(&night, 3), (JobState::Done, vec![Delivered]));
}

#[test]
fn sleepers_that_should_hold_a_release_are_not_woken_and_are_asked_when_they_connect() {
    let scenario = wakeable(5);
    let (push, delete) = (Push(scenario.job("app", 1)), Delete(4, "app".parse().unwrap()));
    let mut night =
        Night::play(&scenario, [push.clone(), A_MINUTE, OwnersLeave, A_MINUTE, delete, push]);
    let ledger = &night.world.database().ledgers[&JobId(2)];
    assert_eq!(states(&night, 2), (JobState::Partial, vec![Missing; 5]));
    assert!(ledger.members.values().all(|member| member.unconfirmed));
    assert!(night.world.machines.iter().all(|it| it.connected_at < ledger.job.submitted));
    night.morning();
    assert_eq!(versions(&night), [Some(1); 5]);
    let members = night.world.database().ledgers[&JobId(2)].members.values();
    let held: Vec<bool> = members.map(|member| member.already_held).collect();
    assert_eq!(held, [true, true, true, false, true]);
    assert_eq!(states(&night, 2), (JobState::Done, vec![Delivered; 5]));
}

#[test]
fn a_peer_that_two_jobs_wake_is_told_so_and_goes_back_to_sleep() {
    let scenario = wakeable(2);
    let (now, later) = (scenario.job("app", 1), in_ten_minutes(scenario.job("data", 1)));
    let steps = [OwnersLeave, A_MINUTE, Push(now), Wait(Span::millis(500)), Push(later), A_MINUTE];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [Some(1); 2]);
    assert_eq!(states(&night, 2), (JobState::Done, vec![Delivered; 2]));
    assert!(all_asleep(&night));
}

#[test]
fn a_peer_that_is_waking_when_its_job_is_cancelled_goes_back_to_sleep() {
    let scenario = wakeable(1);
    // The roll call ends after 2 s, and then the peer takes 2 s to wake.
    let steps =
        [OwnersLeave, A_MINUTE, Push(scenario.job("app", 1)), Wait(Span::seconds(3)), Cancel];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [None]);
    assert!(
        night.world.machines[0].connected_at
            > night.world.database().ledgers[&JobId(1)].job.submitted
    );
    assert!(all_asleep(&night));
}

#[test]
fn a_missing_peer_that_came_back_for_a_newer_release_gets_the_older_if_that_is_cancelled() {
    let mut scenario = equal(2);
    scenario.peers[1].sleep = SleepMode::Idle;
    let away = Strike(2, Defect::Restarts(Span::seconds(100)));
    // The second peer is no pilot, so it stays connected and waits.
    let newer = with_pilot(in_ten_minutes(scenario.job("app", 2)));
    let steps =
        [away, Push(scenario.job("app", 1)), A_MINUTE, Push(newer), A_MINUTE, A_MINUTE, Cancel];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [Some(1); 2]);
    assert_eq!(states(&night, 1), (JobState::Done, vec![Delivered; 2]));
}

#[test]
fn an_urgent_release_is_not_overwritten_by_an_older_one_that_was_booked_for_later() {
    let mut scenario = wakeable(3);
    scenario.peers[0].groups.push("test".to_owned());
    let urgent = JobSpec { targets: vec!["test".to_owned()], ..scenario.job("app", 2) };
    let steps = [Push(in_ten_minutes(scenario.job("app", 1))), OwnersLeave, A_MINUTE, Push(urgent)];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [Some(2), Some(1), Some(1)]);
    assert_eq!(states(&night, 1), (JobState::Done, vec![Superseded, Delivered, Delivered]));
}

#[test]
fn a_sleeper_is_not_woken_for_a_booked_release_that_a_newer_one_has_replaced() {
    let scenario = wakeable(2);
    let (booked, urgent) = (in_ten_minutes(scenario.job("app", 1)), scenario.job("app", 2));
    let night = Night::play(
        &scenario,
        [OwnersLeave, A_MINUTE, Push(booked), A_MINUTE, Push(urgent), Wait(PATIENTLY)],
    );
    assert_eq!(versions(&night), [Some(2); 2]);
    let booked_start = night.world.database().ledgers[&JobId(1)].job.spec.nights[0].start;
    assert!(night.world.machines.iter().all(|machine| machine.connected_at < booked_start));
}

#[test]
fn a_job_is_done_if_its_last_peer_publishes_as_its_last_night_ends() {
    let scenario = Scenario { rebuild: Span::seconds(30), ..equal(1) };
    let only_night = Window { start: Moment(0), end: Moment(0) + Span::seconds(20) };
    let night = Night::play(
        &scenario,
        [Push(JobSpec { nights: vec![only_night], ..scenario.job("app", 1) })],
    );
    assert_eq!(versions(&night), [Some(1)]);
    assert_eq!(states(&night, 1), (JobState::Done, vec![Delivered]));
}

#[test]
fn a_peer_that_comes_back_after_the_last_night_is_no_longer_said_to_catch_up() {
    let scenario = equal(1);
    let only_night = Window { start: Moment(0), end: Moment(0) + Span::seconds(20) };
    let push = Push(JobSpec { nights: vec![only_night], ..scenario.job("app", 1) });
    let night = Night::play(&scenario, [Strike(1, Defect::Restarts(Span::seconds(100))), push]);
    assert_eq!(states(&night, 1), (JobState::Partial, vec![MemberState::Failed]));
}

#[test]
fn a_pilot_whose_slow_install_fails_halts_the_job_even_across_a_restart() {
    let scenario = installing(wakeable(3), 200);
    let push = Push(with_pilot(scenario.job("app", 2)));
    let steps = [OwnersLeave, A_MINUTE, push, A_MINUTE, KillCoordinator(Span::seconds(10))];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [Some(2), None, None]);
    assert_eq!(states(&night, 1), (JobState::Halted, vec![Delivered, Waiting, Waiting]));
}

#[test]
fn the_others_follow_a_pilot_whose_slow_install_succeeds_even_across_a_restart() {
    let scenario = installing(wakeable(3), 200);
    let push = Push(with_pilot(scenario.job("app", 1)));
    let steps = [OwnersLeave, A_MINUTE, push, A_MINUTE, KillCoordinator(Span::seconds(10))];
    let night = Night::play(&scenario, steps);
    assert_eq!(versions(&night), [Some(1); 3]);
    let published = |peer: usize| night.world.machines[peer].disk.history[0].at;
    assert!(published(1).min(published(2)) > published(0) + Span::seconds(200));
}

#[test]
fn a_pilot_that_dies_during_its_install_halts_the_job() {
    let scenario = installing(wakeable(2), 200);
    let steps = [Push(with_pilot(scenario.job("app", 1))), A_MINUTE, Strike(1, Defect::Dies)];
    assert_eq!(
        states(&Night::play(&scenario, steps), 1),
        (JobState::Halted, vec![Delivered, Waiting])
    );
}

#[test]
fn a_deleted_copy_is_noticed_when_a_peer_that_lists_its_releases_connects() {
    let mut scenario = wakeable(2);
    scenario.peers[1].features = Features::default();
    let delete = |host| Delete(host, "app".parse().unwrap());
    let steps =
        [Push(scenario.job("app", 1)), A_MINUTE, OwnersLeave, A_MINUTE, delete(1), delete(2)];
    let mut night = Night::play(&scenario, steps);
    night.morning();
    let said = |host| night.world.database().held_by(peer_id(host)).len();
    assert_eq!((said(1), said(2)), (0, 1));
}

#[test]
fn the_checks_notice_a_coordinator_that_is_wrong() {
    let scenario = equal(1);
    let play = || Night::play(&scenario, [Push(scenario.job("app", 1))]);
    let mut night = play();
    night.world.server.database.copies.clear();
    assert!(check(&night).unwrap_err().contains("the coordinator says {}"));

    let mut night = play();
    night.world.server.database.copies.clear();
    night.world.machines[0].disk.history.clear();
    assert!(check(&night).unwrap_err().contains("called delivered, but never held"));
}
