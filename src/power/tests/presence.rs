//! Who counts as using a machine.

use super::*;

const XFCE: SessionKind = SessionKind::OpenDesktop { has_said_idle: false };
const GNOME: SessionKind = SessionKind::OpenDesktop { has_said_idle: true };

#[test]
fn a_desktop_that_nobody_has_touched_since_fdist_woke_it_is_not_in_use() {
    for desktop in [XFCE, GNOME] {
        let person = |last| at_a(desktop, Some(last)).person(at(600), Some(at(500)));
        assert_eq!(person(at(499)), None);
        assert_eq!(person(at(550)), Some(Person::AtKeyboard));
    }
    let terminal = at_a(SessionKind::Terminal { remote: false }, Some(at(0)));
    assert!(terminal.person(at(9000), Some(at(8000))).is_some());
}

#[test]
fn a_desktop_that_gives_no_hints_is_idle_after_half_an_hour_without_input_or_sound() {
    let is_used = |presence: &Presence, now| presence.person(at(now), None).is_some();
    let mut xfce = at_a(XFCE, Some(at(0)));
    assert_eq!([is_used(&xfce, 1799), is_used(&xfce, 1800)], [true, false]);
    xfce.plays_sound = true;
    assert!(is_used(&xfce, 7200) && is_used(&at_a(GNOME, Some(at(0))), 7200));
}

#[test]
fn someone_who_types_at_a_locked_screen_is_there() {
    for kind in [SessionKind::LeftDesktop, SessionKind::Greeter { is_idle: true }] {
        let person = |now| at_a(kind, Some(at(10))).person(at(now), Some(at(0)));
        assert_eq!([person(20), person(130)], [Some(Person::AtKeyboard), None]);
    }
}

#[test]
fn a_verdict_without_evidence_is_looked_at_again_and_counted_until_the_desktop_goes_idle() {
    let mut policy = woken(Restore, THEIRS_BY_ALARM);
    policy.history.reachable(at(2));
    policy.set_need(at(20), LAST_GAP);
    for now in (20..320).step_by(30).map(at) {
        assert!(is_due(&policy, policy.need(), now));
        let person = policy.observe(now, &at_a(GNOME, None)).unwrap();
        policy.history.stayed_on(now, person.reason(), person.to_string());
        policy.postpone(now);
    }
    assert_eq!(policy.observe(at(320), &at_a(SessionKind::LeftDesktop, None)), None);
    assert!(is_due(&policy, policy.need(), at(320)));
    policy.history.goes_down(at(320));
    let left_on = policy.history.report(Default::default(), ALARM_ONLY).left_on.unwrap();
    assert_eq!(
        (left_on.reason, left_on.length, left_on.is_over),
        (LeftOnReason::Desktop, Span::seconds(300), true)
    );
}

#[test]
fn a_machine_belongs_to_whoever_keeps_working_at_it() {
    let mut policy = woken(Restore, THEIRS_BY_ALARM);
    for now in (30..=930).step_by(30).map(at) {
        assert!(policy.history.woken_at().is_some());
        policy.observe(now, &at_a(GNOME, Some(now)));
    }
    assert_eq!(policy.observe(at(9000), &at_a(SessionKind::LeftDesktop, Some(at(930)))), None);
    assert_eq!(policy.sleep_due(LAST_GAP), None);
}
