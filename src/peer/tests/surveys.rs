use fdist_proto::{
    PeerMessage, ProbeStep, SleepMode, SurveyId, SurveyOrder, SurveyReply, TroubleKind,
};

use super::*;
use crate::{
    peer::FetchFailure,
    power::{Policy, Sleep},
};

const SURVEY: SurveyId = SurveyId(3);
const OTHER: SurveyId = SurveyId(4);

fn join(survey: SurveyId, job: Option<JobId>) -> SurveyOrder {
    SurveyOrder::Join { survey, job, key: Hash([5; 32]) }
}

fn step(survey: SurveyId) -> SurveyOrder {
    SurveyOrder::Step(ProbeStep {
        survey,
        number: 1,
        load: None,
        targets: Vec::new(),
        callers: Vec::new(),
        quiet: Span::ZERO,
        warm_up: Span::ZERO,
        pinging: Span::ZERO,
        hold: Span::ZERO,
    })
}

fn message(order: SurveyOrder) -> Event {
    Event::Message(fdist_proto::CoordinatorMessage::Survey(order))
}

fn probes(actions: &[Action]) -> Vec<SurveyOrder> {
    let order = |it: &Action| if let Action::Probe(it) = it { Some(it.clone()) } else { None };
    actions.iter().filter_map(order).collect()
}

fn fetched_chunks(actions: &[Action]) -> Option<&[std::ops::Range<u64>]> {
    actions.iter().find_map(|action| match action {
        Action::Fetch { request, .. } => Some(&request.chunks[..]),
        _ => None,
    })
}

fn window_change(actions: &[Action]) -> Option<bool> {
    actions.iter().find_map(|action| match action {
        Action::Window { open, .. } => Some(*open),
        _ => None,
    })
}

impl Fixture {
    /// A connected peer without a job.
    fn idle() -> Self {
        let mut fixture =
            Self { peer: Peer::new(at(0), Journal::default(), 0, 1), journal: Journal::default() };
        fixture.connect(0);
        fixture
    }

    /// A peer that was fetching and serving, with three chunks, when it joined at 101 s.
    fn paused() -> Self {
        let mut fixture = Self::resting(ChunkSet::default());
        fixture.connect(100);
        fixture.job(101, JobEvent::Progress((0..3).into()));
        fixture.ask(101, 1, NEXT, 0..4);
        let actions = fixture.tell(101, message(join(SURVEY, Some(JOB))));
        assert!(actions.iter().any(|action| matches!(action, Action::AbortFetch(1))));
        assert_eq!(uploads(actions), [UploadAction::Abort(TransferId(1))]);
        let result = Err(FetchFailure::Trouble(TroubleKind::Unreachable));
        let mut actions = fixture.job(101, JobEvent::Fetched { fetch: 1, bytes: 9, result });
        let served = JobEvent::Served { transfer: TransferId(1), bytes: 9, complete: false };
        actions.extend(fixture.job(101, served));
        let is_trouble =
            |it: &Action| matches!(it, Action::Send(PeerMessage::Base(FromPeer::Trouble { .. })));
        assert!(!actions.iter().any(is_trouble), "{actions:?}");
        assert_eq!((fetched_chunks(&actions), window_change(&actions)), (None, None));
        fixture
    }
}

#[test]
fn only_the_orders_and_replies_of_the_current_survey_are_passed_on() {
    let mut fixture = Fixture::idle();
    assert_eq!(probes(&fixture.tell(1, message(step(SURVEY)))), []);
    for order in [join(SURVEY, None), step(SURVEY)] {
        assert_eq!(probes(&fixture.tell(1, message(order.clone()))), [order]);
    }
    for order in [step(OTHER), SurveyOrder::Leave(OTHER)] {
        assert_eq!(probes(&fixture.tell(1, message(order))), []);
    }
    let joined = |survey| SurveyReply::Joined { survey, port: Some(9) };
    assert!(fixture.tell(1, Event::Probed(joined(OTHER))).is_empty());
    let actions = fixture.tell(1, Event::Probed(joined(SURVEY)));
    assert!(
        matches!(&actions[..], [Action::Send(PeerMessage::Survey(it))] if *it == joined(SURVEY))
    );
}

#[test]
fn however_a_survey_ends_the_runtime_leaves_it_and_the_job_is_no_longer_paused() {
    let endings = [
        (102, message(SurveyOrder::Leave(SURVEY))),
        (102, message(join(OTHER, None))),
        (111, Event::Tick),
        (102, Event::Disconnected),
        (102, Event::Connected(hello())),
        (102, Event::Resumed { slept: Span::seconds(1) }),
    ];
    for (seconds, event) in endings {
        let actions = Fixture::paused().tell(seconds, event);
        assert_eq!(probes(&actions).first(), Some(&SurveyOrder::Leave(SURVEY)), "{actions:?}");
        assert_eq!(fetched_chunks(&actions), Some(std::slice::from_ref(&(3..8))), "{actions:?}");
    }
    for event in [Event::Suspending, Event::Message(ToPeer::Refused("revoked".into()).into())] {
        let actions = Fixture::paused().tell(102, event);
        assert_eq!(probes(&actions), [SurveyOrder::Leave(SURVEY)]);
        assert_eq!((fetched_chunks(&actions), window_change(&actions)), (None, Some(false)));
    }
}

#[test]
fn each_order_renews_the_lease() {
    let mut fixture = Fixture::idle();
    fixture.tell(1, message(join(SURVEY, None)));
    assert_eq!(fixture.peer.deadline(), Some(at(11)));
    fixture.tell(5, message(step(SURVEY)));
    assert_eq!(fixture.peer.deadline(), Some(at(15)));
}

#[test]
fn a_peer_between_windows_stays_connected_for_a_survey_and_then_rests_again() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.tell(10, Event::Connected(hello()));
    let mut actions = fixture.tell(10, message(join(SURVEY, None)));
    let welcome = ToPeer::Welcome { jobs: vec![JOB], summoned: false, wake_time: None };
    actions.extend(fixture.tell(10, Event::Message(welcome.into())));
    assert!(!actions.iter().any(|action| matches!(action, Action::Leave { .. })));
    assert_eq!(need(&actions), Some(Need::Awake { next: Some(at(100)) }));
    assert_eq!(window_change(&actions), None);

    let actions = fixture.tell(11, message(SurveyOrder::Leave(SURVEY)));
    assert!(actions.iter().any(|action| matches!(action, Action::Leave { .. })));
    let actions = fixture.tell(11, Event::Disconnected);
    assert_eq!(need(&actions), Some(Need::Rest { wake_at: Some(at(100)) }));
}

#[test]
fn the_end_of_a_survey_without_a_known_job_suspends_only_a_machine_that_fdist_woke() {
    for job in [None, Some(JOB)] {
        let mut fixture = Fixture::idle();
        let actions = fixture.tell(1, message(join(SURVEY, job)));
        assert_eq!(need(&actions), Some(Need::Awake { next: None }));
        let after = need(&fixture.tell(2, message(SurveyOrder::Leave(SURVEY)))).unwrap();
        for mode in [SleepMode::Suspend, SleepMode::Restore, SleepMode::Command] {
            assert_eq!(Policy::fresh(mode, Span::ZERO).sleep_due(after), None);
        }
        let mut woken = Policy::fresh(SleepMode::Restore, Span::ZERO);
        woken.resumed(at(0), Sleep { begun_by_us: false, ended_by_alarm: true, hibernated: false });
        assert!(woken.sleep_due(after).is_some());
    }
}

#[test]
fn new_instructions_end_the_pause_within_the_same_window() {
    let mut fixture = Fixture::paused();
    let actions = fixture.tell(109, Event::Tick);
    assert_eq!((fetched_chunks(&actions), window_change(&actions)), (None, None));
    let new = Instructions { revision: 2, ..instructions() };
    let actions = fixture.order(109, JOB, Order::Instruct(Box::new(new)));
    assert_eq!(fetched_chunks(&actions), Some(std::slice::from_ref(&(3..8))));
    assert_eq!(window_change(&actions), None);
    let actions = fixture.tell(109, message(SurveyOrder::Leave(SURVEY)));
    assert!(matches!(actions[..], [Action::Probe(SurveyOrder::Leave(SURVEY))]), "{actions:?}");
}

#[test]
fn a_standby_or_a_dismissal_ends_the_pause_and_its_window() {
    for order in [Order::Standby { wake_at: None }, Order::Dismiss] {
        assert_eq!(window_change(&Fixture::paused().order(102, JOB, order)), Some(false));
    }
}

#[test]
fn a_pause_opens_a_window_that_has_not_begun() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.connect(95);
    assert_eq!(window_change(&fixture.tell(95, message(join(SURVEY, Some(JOB))))), Some(true));
    assert_eq!(fetched_chunks(&fixture.tell(100, Event::Tick)), None);
    fixture.order(102, JOB, Order::Dismiss);
    assert_eq!(fixture.journal.jobs[&JOB].account.windows, [window(95, 102)]);
}

#[test]
fn a_receiver_that_asks_during_the_pause_waits_until_it_is_over() {
    let mut fixture = Fixture::paused();
    assert_eq!(fixture.ask(102, 2, NEXT, 3..4), []);
    assert!(matches!(uploads(fixture.tell(103, Event::Tick))[..], [UploadAction::Accept { .. }]));
    let actions = fixture.tell(104, message(SurveyOrder::Leave(SURVEY)));
    assert_eq!(uploads(actions), [UploadAction::Grant(TransferId(2))]);
}

#[test]
fn a_sender_waits_for_its_receivers_after_a_pause_that_outlasted_their_windows() {
    let mut fixture = Fixture::publishing();
    fixture.tell(104, message(join(SURVEY, Some(JOB))));
    fixture.job(104, JobEvent::Fetched { fetch: 1, bytes: 0, result: Err(FetchFailure::Aborted) });
    let actions = fixture.job(105, JobEvent::Published(Ok(())));
    assert!(actions.iter().any(|action| matches!(action, Action::Install { .. })));
    fixture.job(105, JobEvent::Installed(None));
    assert_eq!(window_change(&fixture.tell(114, Event::Tick)), None);
    assert_eq!(window_change(&fixture.tell(116, Event::Tick)), Some(false));
}

#[test]
fn a_paused_peer_publishes_once_it_has_every_chunk() {
    let actions = Fixture::paused().job(102, JobEvent::Progress((0..8).into()));
    assert!(actions.iter().any(|action| matches!(action, Action::Publish { .. })));
}
