//! Rollbacks, assignments and installs on machines that sleep, which loopback cannot show.

use fdist_proto::{JobId, Release, ReleaseKind, SleepMode, Span};

use super::{
    nights::{
        A_MINUTE, all_asleep, in_ten_minutes, installing, old, states, versions, wakeable,
        with_pilot,
    },
    script::{Night, Step::*},
};
use crate::model::{
    job::{JobSpec, JobState, MemberState::Delivered},
    releases::Hours,
};

#[test]
fn a_sleeper_whose_install_has_failed_is_woken_to_run_it_again_even_if_it_is_old() {
    for scenario in [installing(wakeable(2), 5), installing(old(wakeable(2)), 5)] {
        let push = Push(scenario.job("app", 2));
        let night = Night::play(&scenario, [push.clone(), A_MINUTE, OwnersLeave, A_MINUTE, push]);
        assert_eq!(states(&night, 2), (JobState::Done, vec![Delivered; 2]));
        let members = &night.world.database().ledgers[&JobId(2)].members;
        assert!(members.values().all(|member| member.reinstall && !member.already_held));
        assert!(night.world.machines.iter().all(|it| it.disk.installs == [JobId(1), JobId(2)]));
        assert!(all_asleep(&night));
    }
}

#[test]
fn a_second_install_that_is_booked_for_later_waits_for_its_time_across_a_restart() {
    let mut scenario = installing(wakeable(1), 5);
    scenario.peers[0].sleep = SleepMode::Idle;
    let (first, again) = (scenario.job("app", 2), in_ten_minutes(scenario.job("app", 2)));
    let mut night = Night::play(&scenario, [Push(first)]);
    night.go_on([Push(again), A_MINUTE, KillCoordinator(Span::seconds(1)), A_MINUTE]);
    assert_eq!(night.world.machines[0].disk.installs, [JobId(1)]);
    night.morning();
    assert_eq!(night.world.machines[0].disk.installs, [JobId(1), JobId(2)]);
}

#[test]
fn a_sleeper_is_woken_for_the_same_bytes_with_another_mode() {
    let scenario = wakeable(1);
    let mut executable = scenario.job("app", 1);
    executable.release.kind = ReleaseKind::File { mode: 0o755 };
    let (name, kind) = (executable.release.name.clone(), executable.release.kind);
    let steps = [Push(scenario.job("app", 1)), A_MINUTE, OwnersLeave, A_MINUTE, Push(executable)];
    let night = Night::play(&scenario, steps);
    assert_eq!(night.world.machines[0].disk.records[&name].kind, kind);
}

#[test]
fn a_push_of_a_release_that_is_still_being_installed_waits_for_that_result() {
    let scenario = installing(wakeable(1), 200);
    for (version, installs) in [(1, 1), (2, 2)] {
        let push = Push(scenario.job("app", version));
        let night = Night::play(&scenario, [push.clone(), A_MINUTE, Cancel, push]);
        assert_eq!(night.world.machines[0].disk.installs.len(), installs);
        assert_eq!(states(&night, 2), (JobState::Done, vec![Delivered]));
    }
}

#[test]
fn peers_that_wake_only_by_alarm_sleep_through_the_soak() {
    let mut scenario = wakeable(3);
    for peer in &mut scenario.peers {
        (peer.sleep, peer.wake_on_lan) = (SleepMode::Suspend, false);
    }
    let soak = Span::seconds(3600);
    let push = Push(JobSpec { soak, ..with_pilot(scenario.job("app", 1)) });
    let night = Night::play(&scenario, [push, A_MINUTE, KillCoordinator(Span::seconds(10))]);
    assert_eq!(versions(&night), [Some(1); 3]);
    let published = |peer: usize| night.world.machines[peer].disk.history[0].at;
    assert!(published(1).min(published(2)) > published(0) + soak);
    for machine in &night.world.machines {
        assert!(machine.longest_awake().unwrap().length() < Span::seconds(60));
    }
}

#[test]
fn sleepers_that_change_groups_before_the_night_are_served_by_their_new_groups() {
    let mut scenario = wakeable(3);
    for peer in &mut scenario.peers[..2] {
        peer.groups.push("lab".to_owned());
    }
    let push =
        Push(JobSpec { targets: vec!["lab".to_owned()], ..in_ten_minutes(scenario.job("app", 1)) });
    let moves = [SetGroups(1, Vec::new()), SetGroups(3, vec!["lab".to_owned()])];
    let night =
        Night::play(&scenario, [&[push, A_MINUTE, OwnersLeave, A_MINUTE][..], &moves].concat());
    assert_eq!(versions(&night), [None, Some(1), Some(1)]);
    assert_eq!(states(&night, 1), (JobState::Done, vec![Delivered; 2]));
}

#[test]
fn an_assignment_from_a_backup_does_not_take_peers_back_from_a_later_release() {
    let mut scenario = wakeable(1);
    scenario.peers[0].sleep = SleepMode::Idle;
    let mut night = Night::play(&scenario, [Assign(scenario.job("app", 1), Hours::Any)]);
    let backup = night.world.database().clone();
    night.go_on([Push(scenario.job("app", 2)), A_MINUTE, KillCoordinator(Span::seconds(1))]);
    night.world.server.database = backup;
    night.morning();
    let Release { name, hash, .. } = scenario.job("app", 2).release;
    assert_eq!(night.world.machines[0].disk.release(&name), Some(hash));
    let view = night.world.server.coordinator().releases(Some(&name)).unwrap();
    assert!(view.names[0].groups[0].standing.reason.as_ref().unwrap().contains("does not know"));
}

#[test]
fn a_copy_that_is_altered_again_and_again_is_repaired_ever_more_slowly() {
    let mut scenario = wakeable(1);
    scenario.peers[0].sleep = SleepMode::Idle;
    let alter = [Wait(Span::seconds(1000)), Alter(1, "app".parse().unwrap())];
    let steps = [Assign(scenario.job("app", 1), Hours::Any)]
        .into_iter()
        .chain(alter.into_iter().cycle().take(2 * 80));
    let night = Night::play(&scenario, steps);
    // In 22 hours: three at once, and then after pauses of 10, 20, 40 minutes and so on.
    assert_eq!(night.world.database().ledgers.len() - 1, 9);
}
