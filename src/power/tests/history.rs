//! What outlasts a restart of the daemon, a shutdown and a hibernation.

use fdist_proto::{WakeAdvice, Window};

use super::*;

/// The policy of the next daemon, which starts at `now` in this boot.
fn restarted(before: &Policy, now: Moment, boot: Boot) -> Policy {
    let stored = serde_json::to_string(&before.history.memory(Span::ZERO)).unwrap();
    Policy::new(now, Restore, Span::seconds(3), boot, serde_json::from_str(&stored).unwrap())
}

fn boot(seconds: u64) -> Boot {
    Boot { id: 2, at: at(seconds), suspended: Span::ZERO }
}

fn packets_from(start: u64, now: u64) -> WakeAdvice {
    let packets = vec![Window { start: at(start), end: at(start + 15) }];
    WakeAdvice { sent_at: at(now), started: Moment(0), packets, proof: None }
}

#[test]
fn a_restart_keeps_the_duty_unless_the_machine_has_slept_or_crashed_meanwhile() {
    let (before, same) = (woken(Restore, THEIRS_BY_ALARM), Boot { id: 1, ..Boot::default() });
    let woken_at = |boot| restarted(&before, at(60), boot).history.woken_at();
    assert_eq!(woken_at(same), Some(at(0)));
    assert_eq!(woken_at(Boot { suspended: Span::seconds(30), ..same }), None);
    assert_eq!(woken_at(boot(40)), None);
}

#[test]
fn only_a_boot_that_follows_the_alarm_is_fdists() {
    let mut before = policy(Restore);
    before.set_need(at(0), Need::Free { wake_at: Some(at(1000)) });
    assert_eq!(before.power_on_at(at(0), Facts { unattended_boot: false, ..ALARM_ONLY }), None);
    assert_eq!(before.power_on_at(at(0), Facts { spare_battery: true, ..ALARM_ONLY }), None);
    assert_eq!(before.powers_off(at(0), ALARM_ONLY), Some(at(910)));
    let found = |booted| {
        let after = restarted(&before, at(booted + 30), boot(booted));
        after.history.woken_at().map(|_| after.found())
    };
    assert_eq!(
        [900, 920, 1040, 1220].map(found),
        [None, Some(Down::PowerOff), Some(Down::Suspend), None]
    );

    let mut after = restarted(&before, at(950), boot(920));
    after.history.reachable(at(951));
    assert_eq!(after.sleep_due(LAST_GAP), Some(at(910) + PERSON_GRACE));
    let down = |gap: u64| after.check(at(1100), Some(at(1100 + gap)), ALARM_ONLY);
    assert_eq!([down(600), down(7200)], [Ok(Down::Suspend), Ok(Down::PowerOff)]);
    after.resumed(at(1700), OURS_BY_ALARM);
    assert_eq!(after.check(at(1800), None, ALARM_ONLY), Ok(Down::PowerOff));
}

#[test]
fn a_packet_explains_no_reboot_and_switches_off_no_machine_that_crashed() {
    let found = |end: fn(&mut Policy), is_told_when: bool| {
        let mut before = policy(Restore);
        end(&mut before);
        let mut after = restarted(&before, at(60), boot(30));
        after.history.reachable(at(60));
        is_told_when.then(|| after.history.advise(at(60), &packets_from(20, 60)));
        after.history.woken_by_packet(at(60));
        after.history.woken_at().map(|_| after.found())
    };
    let off = |policy: &mut Policy| assert_eq!(policy.powers_off(at(0), ALARM_ONLY), None);
    assert_eq!([found(off, true), found(off, false)], [Some(Down::PowerOff), Some(Down::Suspend)]);
    assert_eq!(found(|_| {}, true), Some(Down::Suspend));
    assert_eq!(found(|policy| policy.reboots(at(0), false), true), None);
}

#[test]
fn a_machine_that_was_hibernating_hibernates_again_if_it_may() {
    let policy = woken(Restore, Sleep { hibernated: true, ..THEIRS_BY_ALARM });
    assert_eq!(policy.check(at(60), None, ALARM_ONLY), Ok(Down::Hibernate));
    let refused = Facts { may_go_back: false, ..ALARM_ONLY };
    assert_eq!(policy.check(at(60), None, refused), Ok(Down::Suspend));
}

#[test]
fn the_wait_for_a_coordinator_that_was_not_running_is_no_wake_time() {
    for (started, learned) in [(Moment(0), 70), (at(65), 3)] {
        let mut policy = woken(Restore, THEIRS_BY_ALARM);
        policy.history.reachable(at(70));
        policy
            .history
            .advise(at(70), &WakeAdvice { sent_at: at(70), started, ..Default::default() });
        assert_eq!(policy.wake_time(), Span::seconds(learned));
    }
}

#[test]
fn a_wake_test_counts_for_more_than_the_cards_flag() {
    let way_back = |card_may_wake, proof, next_check_in| {
        let mut policy = policy(Suspend);
        policy.history.advise(at(0), &WakeAdvice { proof: Some(proof), ..Default::default() });
        policy.check(at(0), None, Facts { card_may_wake, next_check_in, ..ALARM_ONLY })
    };
    assert_eq!(way_back(Some(false), WakeProof::Packet, None), Ok(Down::Suspend));
    assert_eq!(way_back(None, WakeProof::Packet, None), Err(Stay::Stranded));
    assert_eq!(way_back(Some(true), WakeProof::Alarm, None), Err(Stay::Stranded));
    assert_eq!(way_back(Some(true), WakeProof::Alarm, Some(at(600))), Ok(Down::Suspend));
    assert_eq!(way_back(Some(true), WakeProof::Nothing, Some(at(600))), Err(Stay::Stranded));
}
