use SleepMode::{Command, Idle, Restore, Suspend};

use super::*;

mod history;
mod presence;

const ALARM_ONLY: Facts = Facts {
    may_suspend: true,
    has_alarm: true,
    may_go_back: true,
    wake_on_lan_declared: None,
    card_may_wake: None,
    unattended_boot: true,
    spare_battery: false,
    next_check_in: None,
};
const LAST_GAP: Need = Need::Rest { wake_at: None };
const THEIRS_BY_ALARM: Sleep =
    Sleep { begun_by_us: false, ended_by_alarm: true, hibernated: false };
const OURS_BY_ALARM: Sleep = Sleep { begun_by_us: true, ended_by_alarm: true, hibernated: false };
const UNEXPLAINED: Sleep = Sleep { begun_by_us: false, ended_by_alarm: false, hibernated: false };

/// Seconds from a moment long after the boot.
fn at(seconds: u64) -> Moment {
    Moment(0) + Span::seconds(100_000 + seconds)
}

impl Policy {
    /// The policy of a machine's first daemon, which started with the machine at the moment 0.
    pub fn fresh(mode: SleepMode, switch_time: Span) -> Self {
        Self::new(
            Moment(0),
            mode,
            switch_time,
            Boot { id: 1, ..Boot::default() },
            Memory::default(),
        )
    }
}

/// One session. If inputs are watched, `last_input` is the time of the last.
fn at_a(kind: SessionKind, last_input: Option<Moment>) -> Presence {
    let input = last_input.map(|last| Input { watched_since: Moment(0), last: Some(last) });
    Presence { sessions: vec![Session { user: "ada".into(), kind }], input, plays_sound: false }
}

fn policy(mode: SleepMode) -> Policy {
    Policy::fresh(mode, Span::seconds(3))
}

fn woken(mode: SleepMode, sleep: Sleep) -> Policy {
    let mut policy = policy(mode);
    policy.resumed(at(0), sleep);
    policy
}

fn is_due(policy: &Policy, need: Need, now: Moment) -> bool {
    policy.sleep_due(need).is_some_and(|due| due <= now)
}

#[test]
fn restore_sleeps_only_a_machine_that_fdist_woke() {
    assert_eq!(policy(Restore).sleep_due(LAST_GAP), None);
    assert_eq!(woken(Restore, UNEXPLAINED).sleep_due(LAST_GAP), None);

    let mut by_alarm = woken(Restore, THEIRS_BY_ALARM);
    by_alarm.history.reachable(at(2));
    assert!(is_due(&by_alarm, LAST_GAP, at(2)));

    for (told_at, due) in [(40, true), (3600, false)] {
        let mut by_packet = woken(Restore, UNEXPLAINED);
        by_packet.history.reachable(at(told_at));
        by_packet.history.woken_by_packet(at(told_at));
        assert_eq!(is_due(&by_packet, LAST_GAP, at(told_at)), due);
    }
}

#[test]
fn whoever_woke_the_machine_gets_time_to_log_in_and_then_keeps_it() {
    let mut policy = woken(Suspend, UNEXPLAINED);
    policy.history.reachable(at(1));
    assert_eq!(policy.sleep_due(LAST_GAP), Some(at(120)));

    policy.set_need(at(120), LAST_GAP);
    assert!(policy.observe(at(120), &at_a(SessionKind::Terminal { remote: true }, None)).is_some());
    assert_eq!(policy.sleep_due(policy.need()), None);
}

#[test]
fn a_woken_machine_waits_for_a_slow_link_and_goes_back_if_it_is_not_needed() {
    let mut policy = woken(Restore, THEIRS_BY_ALARM);
    assert!(policy.inhibits(at(80)) && !is_due(&policy, LAST_GAP, at(80)));
    assert_eq!(policy.deadline(at(80)), Some(at(90)));
    assert!(!policy.inhibits(at(90)) && is_due(&policy, policy.need(), at(90)));

    policy.history.reachable(at(35));
    policy.set_need(at(36), Need::Free { wake_at: None });
    assert_eq!(policy.sleep_due(policy.need()), Some(at(36) + LINGER));
}

#[test]
fn the_alarm_comes_early_by_the_learned_wake_time() {
    let mut policy = woken(Suspend, OURS_BY_ALARM);
    policy.history.reachable(at(35));
    policy.history.reachable(at(60));
    assert_eq!(policy.alarm(at(60), Some(at(1000)), ALARM_ONLY), Some(at(965)));
    policy.resumed(at(100), OURS_BY_ALARM);
    policy.history.reachable(at(105));
    assert_eq!(policy.wake_time(), Span::seconds(20));
    policy.resumed(at(150), UNEXPLAINED);
    policy.history.reachable(at(151));
    // An hour without a network says nothing about waking.
    policy.resumed(at(200), OURS_BY_ALARM);
    policy.history.reachable(at(3800));
    assert_eq!(policy.wake_time(), Span::seconds(20));
}

#[test]
fn a_recalled_wake_time_counts_until_one_is_measured() {
    let mut policy = policy(Suspend);
    policy.history.recall_wake_time(Span::seconds(36));
    assert_eq!(policy.alarm(at(0), Some(at(1000)), ALARM_ONLY), Some(at(964)));
    policy.resumed(at(964), OURS_BY_ALARM);
    policy.history.reachable(at(1004));
    policy.history.recall_wake_time(Span::seconds(2));
    assert_eq!(policy.wake_time(), Span::seconds(40));
}

#[test]
fn a_gap_is_slept_only_if_that_is_safe_and_cheaper() {
    let check = |switch_time, gap| {
        let policy = Policy::fresh(Suspend, Span::seconds(switch_time));
        policy.check(at(0), Some(at(gap)), ALARM_ONLY)
    };
    assert_eq!([check(3, 17), check(3, 18)], [Err(Stay::ShortGap), Ok(Down::Suspend)]);
    assert_eq!([check(60, 120), check(60, 121)], [Err(Stay::ShortGap), Ok(Down::Suspend)]);
}

#[test]
fn no_machine_is_left_without_a_way_to_wake() {
    let awake = policy(Suspend);
    let no_alarm = Facts { has_alarm: false, card_may_wake: Some(true), ..ALARM_ONLY };
    assert_eq!(awake.check(at(0), Some(at(600)), no_alarm), Err(Stay::NoAlarm));
    assert_eq!(awake.check(at(0), None, no_alarm), Ok(Down::Suspend));
    assert_eq!(awake.check(at(0), None, ALARM_ONLY), Err(Stay::Stranded));
    let check_in = Facts { next_check_in: Some(at(600)), ..ALARM_ONLY };
    assert_eq!(awake.check(at(0), None, check_in), Ok(Down::Suspend));
    assert_eq!(awake.alarm(at(0), Some(at(90_000)), check_in), Some(at(600)));
}

#[test]
fn a_check_in_is_left_out_when_a_window_comes_in_the_same_night() {
    let (awake, check_in) = (policy(Suspend), Facts { next_check_in: Some(at(600)), ..ALARM_ONLY });
    let for_window = at(9000) - awake.wake_time();
    assert_eq!(awake.alarm(at(0), Some(at(9000)), check_in), Some(for_window));
}

#[test]
fn a_machine_that_checks_in_wakes_once_a_night_even_after_a_job_at_another_hour() {
    const DAY: u64 = 24 * 3600;
    for first_wake in [3 * 3600, 3600, 5 * 3600] {
        let (mut policy, mut now, mut wakes) = (policy(Suspend), at(first_wake), 0);
        while now < at(30 * DAY - DAY / 4) {
            wakes += 1;
            policy.resumed(now, OURS_BY_ALARM);
            policy.history.reachable(now + Span::seconds(5));
            now = now + Span::seconds(15);
            let next = (0..).map(|day| at(day * DAY + 3 * 3600)).find(|at| *at > now);
            let alarm =
                policy.alarm(now, None, Facts { next_check_in: next, ..ALARM_ONLY }).unwrap();
            assert!(alarm - now < Span::seconds(DAY));
            now = alarm;
        }
        assert_eq!(wakes, 30, "from second {first_wake}");
    }
}

#[test]
fn a_wake_that_reached_no_coordinator_does_not_stand_for_the_check_in() {
    let (mut policy, check_in) =
        (policy(Suspend), Facts { next_check_in: Some(at(600)), ..ALARM_ONLY });
    policy.resumed(at(0), OURS_BY_ALARM);
    assert_eq!(policy.alarm(at(90), None, check_in), Some(at(600)));
}

#[test]
fn a_machine_that_was_found_asleep_may_go_back_even_after_several_windows() {
    let mut found = woken(Restore, THEIRS_BY_ALARM);
    found.resumed(at(500), OURS_BY_ALARM);
    assert_eq!(found.check(at(600), None, ALARM_ONLY), Ok(Down::Suspend));
    assert_eq!(woken(Suspend, OURS_BY_ALARM).check(at(9), None, ALARM_ONLY), Err(Stay::Stranded));
}

#[test]
fn a_spared_battery_is_never_woken() {
    let facts = Facts { spare_battery: true, card_may_wake: Some(true), ..ALARM_ONLY };
    let policy = policy(Suspend);
    assert_eq!(policy.alarm(at(0), Some(at(600)), facts), None);
    assert_eq!(policy.abilities(facts), Abilities { spare_battery: true, ..Default::default() });
    // Unplugged while it slept, with the alarm set.
    assert_eq!(
        woken(Restore, THEIRS_BY_ALARM).check(at(9), Some(at(600)), facts),
        Ok(Down::Suspend)
    );
}

#[test]
fn a_far_alarm_is_reached_a_day_at_a_time() {
    let alarm = policy(Restore).alarm(at(0), Some(at(7 * 86_400)), ALARM_ONLY);
    assert_eq!(alarm, Some(at(24 * 3600 - 30)));
}

#[test]
fn nobody_may_suspend_just_before_a_window() {
    let mut policy = policy(Restore);
    policy.set_need(at(0), Need::Rest { wake_at: Some(at(100)) });
    assert_eq!(policy.deadline(at(0)), Some(at(82)));
    assert_eq!([81, 82, 99].map(|now| policy.inhibits(at(now))), [false, true, true]);
}

#[test]
fn failures_pause_and_then_end_the_attempts() {
    let mut policy = policy(Suspend);
    policy.failed(at(0), "no");
    policy.set_need(at(1), LAST_GAP);
    assert_eq!(policy.sleep_due(LAST_GAP), Some(at(30)));
    policy.failed(at(30), "no");
    assert!(policy.abilities(ALARM_ONLY).can_sleep);
    policy.failed(at(60), "no");
    assert!(!policy.abilities(ALARM_ONLY).can_sleep);
    assert_eq!(policy.check(at(90), Some(at(900)), ALARM_ONLY), Err(Stay::Unable));
}

#[test]
fn the_command_runs_once_a_gap() {
    let gap = |end| Need::Rest { wake_at: Some(at(end)) };
    let mut policy = policy(Command);
    policy.set_need(at(0), gap(5));
    policy.postpone(at(0));
    policy.set_need(at(9), gap(20));
    assert!(is_due(&policy, gap(20), at(9)));
    policy.command_ran();
    assert_eq!([policy.need(), gap(20)].map(|need| policy.sleep_due(need)), [None, None]);
    assert!(is_due(&policy, gap(40), at(25)));
}

#[test]
fn idle_leaves_the_power_alone() {
    let (policy, facts) =
        (woken(Idle, THEIRS_BY_ALARM), Facts { card_may_wake: Some(true), ..ALARM_ONLY });
    assert_eq!(policy.sleep_due(LAST_GAP), None);
    assert_eq!(policy.alarm(at(0), Some(at(600)), facts), None);
    assert_eq!(policy.abilities(facts), Abilities::default());
}
