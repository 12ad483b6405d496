//! Machines that are off, that reboot or restart their daemons, that are left on, or are tested.

use fdist_proto::{
    InstallStatus, JobId, LeftOnReason, Moment, PowerState, Reboot, Span, WakeProof, Window,
};

use super::{
    nights::{A_MINUTE, in_ten_minutes, installing, versions, wakeable, with_pilot},
    script::{Night, Step::*},
};
use crate::{
    model::{
        job::{JobSpec, JobState, Ledger, Member},
        roster::PeerRecord,
    },
    sim::{Defect, Scenario, hosts::peer_id},
};

const PATIENTLY: Span = Span::seconds(2000);

fn ledger<'a>(night: &'a Night) -> &'a Ledger {
    night.world.database().ledgers.values().next_back().unwrap()
}

fn member<'a>(night: &'a Night, host: usize) -> &'a Member {
    &ledger(night).members[&peer_id(host)]
}

fn record<'a>(night: &'a Night, host: usize) -> &'a PeerRecord {
    &night.world.database().peers[&peer_id(host)]
}

fn power(night: &Night) -> Vec<PowerState> {
    night.world.machines.iter().map(|machine| machine.power_state()).collect()
}

fn rebooting(peers: usize) -> Scenario {
    let mut scenario = installing(wakeable(peers), 5);
    scenario.peers.iter_mut().for_each(|peer| peer.reboots = true);
    scenario
}

#[test]
fn machines_that_were_off_are_planned_with_a_boot_and_switched_off_again() {
    let scenario = wakeable(3);
    let night = Night::play(
        &scenario,
        [ShutDown(1), ShutDown(2), OwnersLeave, A_MINUTE, Push(scenario.job("app", 1))],
    );
    assert_eq!(versions(&night), [Some(1); 3]);
    assert_eq!(power(&night), [PowerState::Off, PowerState::Off, PowerState::Suspended]);
    assert_eq!((ledger(&night).job.rounds.len(), &ledger(&night).job.faults[..]), (1, &[][..]));
    // The boot takes 40 s, and the estimate falls halfway from 90 s.
    let learned = record(&night, 1).power.boot_time.unwrap();
    assert!((Span::seconds(64)..Span::seconds(66)).contains(&learned), "{learned:?}");
}

#[test]
fn a_booking_switches_on_a_machine_that_no_packet_wakes() {
    let mut scenario = wakeable(2);
    scenario.peers.iter_mut().for_each(|peer| peer.wake_on_lan = false);
    let night = Night::play(
        &scenario,
        [Push(in_ten_minutes(scenario.job("app", 1))), A_MINUTE, ShutDown(1), ShutDown(2)],
    );
    assert_eq!(versions(&night), [Some(1); 2]);
    assert_eq!(
        (power(&night), &ledger(&night).job.faults[..]),
        (vec![PowerState::Off; 2], &[][..])
    );
}

#[test]
fn a_machine_with_a_passphrase_is_woken_from_suspend_and_never_switched_on_or_rebooted() {
    let mut scenario = rebooting(3);
    scenario.peers.iter_mut().for_each(|peer| peer.needs_passphrase = true);
    let booked = Push(in_ten_minutes(scenario.job("app", 1)));
    let night =
        Night::play(&scenario, [ShutDown(1), CloseLid(2), A_MINUTE, booked, A_MINUTE, ShutDown(3)]);
    assert_eq!(power(&night), [PowerState::Off, PowerState::Suspended, PowerState::Off]);
    assert!(night.world.machines.iter().all(|machine| machine.boots() == 1));
    assert!(
        matches!(member(&night, 2).reboot_state(), Some(Reboot::PutOff(why)) if why.as_str().contains("passphrase"))
    );
}

#[test]
fn a_machine_that_a_person_switched_on_just_before_the_packet_stays_on() {
    let scenario = wakeable(1);
    let before = [ShutDown(1), A_MINUTE, SwitchOn(1), Wait(Span::seconds(20))];
    let night = Night::play(&scenario, before.into_iter().chain([Push(scenario.job("app", 1))]));
    assert_eq!((versions(&night), power(&night)), (vec![Some(1)], vec![PowerState::On]));
}

#[test]
fn a_machine_that_someone_has_touched_is_suspended_and_not_switched_off() {
    let scenario = wakeable(1);
    let push = Push(scenario.job("app", 1));
    let night =
        Night::play(&scenario, [ShutDown(1), A_MINUTE, push, AwaitPublish(1, PATIENTLY), Touch(1)]);
    assert_eq!(power(&night), [PowerState::Suspended]);
}

#[test]
fn an_install_and_the_duty_to_sleep_outlast_a_restart_of_the_daemon() {
    let scenario = installing(wakeable(2), 60);
    let mut night = Night::play(&scenario, [OwnersLeave, A_MINUTE]);
    night.go_on([Push(with_pilot(scenario.job("app", 1)))]);
    let pilot = (1..=2).find(|host| member(&night, *host).pilot).unwrap();
    night.go_on([
        AwaitPublish(pilot, PATIENTLY),
        Wait(Span::seconds(10)),
        RestartDaemon(pilot),
        Wait(PATIENTLY),
    ]);
    assert_eq!(
        (versions(&night), power(&night)),
        (vec![Some(1); 2], vec![PowerState::Suspended; 2])
    );
    let account = &member(&night, pilot).host.account;
    assert_eq!(account.install.as_ref().unwrap().status, InstallStatus::Exited(0));
    assert_eq!((account.windows.len(), &ledger(&night).job.faults[..]), (1, &[][..]));
}

#[test]
fn the_alarm_for_handing_in_a_result_outlasts_a_restart_of_the_daemon() {
    let scenario = installing(wakeable(1), 5);
    let mut night = Night::play(&scenario, [OwnersLeave, A_MINUTE]);
    night.go_on([Push(scenario.job("app", 1)), AwaitPublish(1, PATIENTLY), Wait(Span::seconds(1))]);
    night.go_on([
        KillCoordinator(Span::seconds(120)),
        Wait(Span::seconds(8)),
        RestartDaemon(1),
        Wait(Span::seconds(110)),
    ]);
    assert_eq!(power(&night), [PowerState::Suspended]);
    night.go_on([Wait(PATIENTLY)]);
    assert_eq!(
        member(&night, 1).host.account.install.as_ref().unwrap().status,
        InstallStatus::Exited(0)
    );
    assert_eq!(power(&night), [PowerState::Suspended]);
}

#[test]
fn a_machine_goes_back_however_long_the_coordinator_was_gone_after_its_packet() {
    for (is_off, outage) in [(false, 20), (false, 70), (false, 3600), (true, 20), (true, 3600)] {
        let scenario = wakeable(1);
        let mut night =
            Night::play(&scenario, [if is_off { ShutDown(1) } else { OwnersLeave }, A_MINUTE]);
        let before = (power(&night), record(&night, 1).power.boot_time);
        night.go_on([Push(scenario.job("app", 1))]);
        while record(&night, 1).power.packets.is_empty() {
            assert!(night.world.step(Moment(u64::MAX)));
        }
        night.go_on([Wait(Span::millis(600))]);
        night.go_on([
            KillCoordinator(Span::seconds(outage + if is_off { 40 } else { 0 })),
            Wait(PATIENTLY * 3),
        ]);
        assert_eq!(versions(&night), [Some(1)]);
        // Neither side has taken the outage for the time that waking takes.
        assert_eq!((power(&night), record(&night, 1).power.boot_time), before, "{outage}");
        assert!(record(&night, 1).learned.wake_time <= Some(Span::seconds(3)));
        assert!(night.world.machines[0].wake_time() <= Some(Span::seconds(3)));
    }
}

#[test]
fn the_others_wait_until_the_pilot_is_back_and_each_machine_reboots_once_for_all_its_jobs() {
    let scenario = rebooting(3);
    let [app, fonts] = ["app", "fonts"].map(|name| in_ten_minutes(scenario.job(name, 1)));
    let night = Night::play(&scenario, [Push(with_pilot(app)), OwnersLeave]);
    let pilot = (1..=3).find(|host| member(&night, *host).pilot).unwrap();
    let back = member(&night, pilot).reboot.as_ref().unwrap().heard.end;
    for host in 1..=3 {
        assert_eq!(member(&night, host).reboot_state(), Some(&Reboot::Done));
        assert_eq!(night.world.machines[host - 1].disk.history[0].at > back, host != pilot);
    }
    assert_eq!(
        (versions(&night), power(&night)),
        (vec![Some(1); 3], vec![PowerState::Suspended; 3])
    );

    let app = in_ten_minutes(scenario.job("app", 1));
    let night = Night::play(&scenario, [Push(app), Push(fonts), OwnersLeave]);
    assert!(night.world.machines.iter().all(|it| it.boots() == 2 && it.disk.installs.len() == 2));
    assert_eq!(power(&night), [PowerState::Suspended; 3]);
}

#[test]
fn a_pilot_that_does_not_come_back_from_its_reboot_halts_the_job() {
    let scenario = rebooting(2);
    let mut night = Night::play(&scenario, []);
    night.go_on([Push(with_pilot(scenario.job("app", 1)))]);
    let pilot = (1..=2).find(|host| member(&night, *host).pilot).unwrap();
    night.go_on([AwaitPublish(pilot, PATIENTLY), Wait(Span::seconds(10))]);
    assert_eq!(power(&night)[pilot - 1], PowerState::Off);
    night.go_on([Strike(pilot, Defect::Dies), Wait(PATIENTLY)]);
    assert_eq!(ledger(&night).job.state, JobState::Halted);
    assert!(
        ledger(&night).has_failed_trial()
            && night.world.machines[2 - pilot].disk.history.is_empty()
    );
}

#[test]
fn no_machine_reboots_under_a_login_or_past_the_window_and_another_pilot_is_tried() {
    let scenario = rebooting(6);
    let mut night = Night::play(&scenario, []);
    night.go_on([Push(with_pilot(in_ten_minutes(scenario.job("app", 1))))]);
    let first = (1..=6).find(|host| member(&night, *host).pilot).unwrap();
    night.go_on([LogIn(first, true), Wait(PATIENTLY)]);
    assert!(matches!(member(&night, first).reboot_state(), Some(Reboot::PutOff(_))));
    assert_eq!(ledger(&night).members.values().filter(|member| member.pilot).count(), 2);
    assert_eq!((versions(&night), night.world.machines[first - 1].boots()), (vec![Some(1); 6], 1));

    let scenario = rebooting(1);
    let short = Window { start: Moment(0), end: Moment(0) + Span::seconds(60) };
    let night =
        Night::play(&scenario, [Push(JobSpec { nights: vec![short], ..scenario.job("app", 1) })]);
    assert!(
        matches!(member(&night, 1).reboot_state(), Some(Reboot::PutOff(why)) if why.as_str().contains("hours"))
    );
}

#[test]
fn a_machine_that_is_left_on_is_charged_to_its_job_and_goes_back_when_it_can() {
    let scenario = wakeable(2);
    let mut night = Night::play(
        &scenario,
        [OwnersLeave, A_MINUTE, LogIn(1, true), Push(scenario.job("app", 1))],
    );
    assert_eq!(power(&night), [PowerState::On, PowerState::Suspended]);
    assert!(member(&night, 1).left_on.as_ref().is_some_and(|it| !it.is_over));
    night.go_on([Wait(Span::seconds(3600)), LogIn(1, false), A_MINUTE]);
    assert_eq!(power(&night), [PowerState::Suspended; 2]);
    let left_on = member(&night, 1).left_on.clone().unwrap();
    assert_eq!(
        (left_on.job, left_on.reason, left_on.is_over),
        (Some(JobId(1)), LeftOnReason::InUse, true)
    );
    assert!((Span::seconds(3880)..Span::seconds(3960)).contains(&left_on.length), "{left_on:?}");
    assert_eq!(member(&night, 2).left_on, None);
}

#[test]
fn a_machine_that_was_woken_for_a_cancelled_job_is_reported_if_it_stays_on() {
    let scenario = wakeable(1);
    let mut night = Night::play(&scenario, [OwnersLeave, A_MINUTE, LogIn(1, true)]);
    night.go_on([Push(scenario.job("app", 1))]);
    while record(&night, 1).power.packets.is_empty() {
        assert!(night.world.step(Moment(u64::MAX)));
    }
    night.go_on([Wait(Span::millis(600)), Cancel, Wait(PATIENTLY)]);
    assert_eq!(power(&night), [PowerState::On]);
    let left_on = member(&night, 1).left_on.as_ref().unwrap();
    assert_eq!((left_on.job, left_on.reason), (None, LeftOnReason::InUse));
}

#[test]
fn a_wake_test_records_what_works_and_plans_go_by_that() {
    let mut scenario = wakeable(5);
    // The first card's flag is wrongly on, and the second one's is wrongly off.
    (scenario.peers[0].ignores_packets, scenario.peers[1].wake_on_lan) = (true, false);
    let mut night = Night::play(&scenario, [LogIn(3, true), CloseLid(4), A_MINUTE]);
    night.ask(|it, now| it.test_waking(now, &[])).unwrap();
    assert!(night.ask(|it, now| it.test_waking(now, &[])).is_err());
    night.go_on([Wait(PATIENTLY)]);
    let proofs = (1..=5).map(|host| record(&night, host).wake_test().map(|test| test.proof));
    let (packet, alarm) = (Some(WakeProof::Packet), Some(WakeProof::Alarm));
    assert_eq!(proofs.collect::<Vec<_>>(), [alarm, packet, None, packet, packet]);
    let took = record(&night, 5).wake_test().unwrap().took.unwrap();
    assert!((Span::seconds(2)..Span::millis(2100)).contains(&took), "{took:?}");
    let mut as_found = [PowerState::On; 5];
    as_found[3] = PowerState::Suspended;
    assert_eq!(power(&night), as_found);

    night.go_on([
        LogIn(3, false),
        OwnersLeave,
        A_MINUTE,
        Push(scenario.job("app", 1)),
        Wait(PATIENTLY),
    ]);
    let was_planned = (1..=5).map(|host| !member(&night, host).host.planned.is_empty());
    assert_eq!(was_planned.collect::<Vec<_>>(), [false, true, true, true, true]);
    assert_eq!(ledger(&night).job.faults, []);
}
