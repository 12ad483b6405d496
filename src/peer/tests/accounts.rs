//! Handing in an account, and what happens when nobody takes it.

use fdist_proto::{Outcome, PeerMessage, SetAside, SetAsideList, SetAsideReason};

use super::*;

#[test]
fn an_unacknowledged_result_earns_a_longer_wait_and_exactly_one_more_wake() {
    let mut fixture = installed();
    let expected = [
        (at(135), Need::Rest { wake_at: Some(at(255)) }),
        (at(255), Need::Awake { next: None }),
        (at(315), Need::Rest { wake_at: None }),
    ];
    assert_eq!(needs_until(&mut fixture, 5000), expected);
}

#[test]
fn the_extra_wake_ends_as_soon_as_the_account_is_settled() {
    let mut fixture = installed();
    needs_until(&mut fixture, 135);
    fixture.tell(136, Event::Suspending);
    fixture.tell(255, Event::Resumed { slept: Span::seconds(118) });
    fixture.connect(256);
    // The wake itself is booked, which takes one more acknowledgement.
    let windows = fixture.peer.jobs[&JOB].entry().account.windows.len();
    assert_eq!(need(&settle(&mut fixture, 257)), None);
    assert_eq!(fixture.peer.jobs[&JOB].entry().account.windows.len(), windows + 1);
    let mut actions = settle(&mut fixture, 257);
    actions.extend(fixture.tell(257, Event::Disconnected));
    assert_eq!(need(&actions), Some(Need::Rest { wake_at: None }));
}

#[test]
fn a_late_acknowledgement_clears_the_alarm_and_a_prompt_one_sets_none() {
    for seconds in [130, 140] {
        let mut fixture = installed();
        needs_until(&mut fixture, seconds);
        fixture.connect(seconds);
        let mut actions = settle(&mut fixture, seconds);
        actions.extend(fixture.tell(seconds, Event::Disconnected));
        assert_eq!(need(&actions), Some(Need::Rest { wake_at: None }));
        assert_eq!(needs_until(&mut fixture, 5000), []);
    }
}

#[test]
fn a_suspend_that_cuts_the_wait_short_still_gets_the_alarm() {
    let actions = installed().tell(121, Event::Suspending);
    assert_eq!(need(&actions), Some(Need::Free { wake_at: Some(at(255)) }));
}

#[test]
fn what_was_set_aside_precedes_each_account_also_after_a_restart() {
    let mut fixture = Fixture::publishing();
    let items = vec![SetAside::new("/dest/.fdist-kept-1-update", SetAsideReason::Undeletable)];
    let expected = PeerMessage::SetAside(SetAsideList { job: JOB, items: items.clone() });
    let before_account = |actions: Vec<Action>| {
        actions.windows(2).find_map(|pair| match pair {
            [Action::Send(before), Action::Send(PeerMessage::Base(FromPeer::Account { .. }))] => {
                Some(before.clone())
            }
            _ => None,
        })
    };
    fixture.job(105, JobEvent::SetAside(items));
    for event in [JobEvent::Published(Ok(())), JobEvent::Installed(None)] {
        assert_eq!(before_account(fixture.job(105, event)).as_ref(), Some(&expected));
    }
    fixture.peer = Peer::new(at(200), fixture.journal.clone(), 0, 1);
    assert_eq!(before_account(fixture.connect(200)), Some(expected));
}

#[test]
fn the_newest_journal_is_saved_last_when_two_events_come_between_polls() {
    let mut fixture = Fixture::publishing();
    fixture.peer.handle(at(105), Event::Job(JOB, JobEvent::SetAside(Vec::new())));
    fixture.job(105, JobEvent::Published(Ok(())));
    assert_eq!(fixture.journal.jobs[&JOB].account.outcome, Some(Outcome::Published));
}

#[test]
fn a_refused_peer_forgets_its_jobs_but_finishes_what_it_is_publishing() {
    let refused = || Event::Message(ToPeer::Refused("revoked".into()).into());
    let forgets = |actions: Vec<Action>| actions.iter().any(|it| matches!(it, Action::Forget(JOB)));
    for mut fixture in [Fixture::resting((0..4).into()), installed()] {
        fixture.tell(121, Event::Connected(hello()));
        let mut actions = fixture.tell(121, refused());
        let aborted = Err(crate::peer::FetchFailure::Aborted);
        actions.extend(fixture.job(121, JobEvent::Fetched { fetch: 1, bytes: 0, result: aborted }));
        assert!(forgets(actions));
        assert_eq!(fixture.journal, Journal::default());
    }
    let mut fixture = Fixture::publishing();
    assert!(!forgets(fixture.tell(104, refused())));
    assert!(!forgets(fixture.job(105, JobEvent::Published(Ok(())))));
    assert!(forgets(fixture.job(106, JobEvent::Installed(None))));
}

/// A peer that lost its coordinator, and then finished its install at 120 s.
fn installed() -> Fixture {
    let mut fixture = Fixture::publishing();
    fixture.tell(104, Event::Disconnected);
    fixture.job(105, JobEvent::Published(Ok(())));
    fixture.job(120, JobEvent::Installed(None));
    fixture
}

fn settle(fixture: &mut Fixture, seconds: u64) -> Vec<Action> {
    let serial = fixture.journal.jobs[&JOB].serial;
    fixture.tell(seconds, Event::Message(ToPeer::Settled { job: JOB, serial }.into()))
}

/// Follows the peer's own deadlines, and returns each change of its need.
fn needs_until(fixture: &mut Fixture, seconds: u64) -> Vec<(Moment, Need)> {
    let mut needs = Vec::new();
    while let Some(due) = fixture.peer.deadline().filter(|due| *due <= at(seconds)) {
        fixture.peer.handle(due, Event::Tick);
        let actions: Vec<_> = std::iter::from_fn(|| fixture.peer.poll_action()).collect();
        needs.extend(need(&actions).map(|need| (due, need)));
    }
    needs
}

#[test]
fn a_machine_that_wakes_early_and_waits_for_its_window_books_one_wake_with_the_wait() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.tell(1, Event::Suspending);
    fixture.tell(78, Event::Resumed { slept: Span::seconds(77) });
    fixture.connect(79);
    fixture.tell(80, Event::Disconnected);
    fixture.tell(100, Event::Tick);
    fixture.connect(131);
    let account = &fixture.journal.jobs[&JOB].account;
    assert_eq!((account.windows.len(), account.waking), (1, Span::seconds(22)));
}
