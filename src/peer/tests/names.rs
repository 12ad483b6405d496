//! Offers, publishes, installs and withdrawals that meet under one name.

use fdist_proto::{CoordinatorMessage, PeerMessage, ReleaseName, Withdrawn};

use super::*;

const OTHER: JobId = JobId(JOB.0 + 1);

#[test]
fn a_withdrawal_keeps_the_machine_awake_until_it_has_been_answered() {
    let mut fixture = idle();
    let actions = fixture.tell(1, withdraw());
    assert!(matches!(actions[..], [Action::Withdraw(_), Action::Need(Need::Awake { .. })]));
    assert!(fixture.tell(500, Event::Tick).is_empty());
    let actions = fixture.tell(501, withdrawn());
    let answer = PeerMessage::Withdrawn(Withdrawn { name: name(), result: Ok(()) });
    assert!(matches!(&actions[..], [Action::Send(sent)] if *sent == answer), "{actions:?}");
    assert!(fixture.peer.deadline().is_some_and(|deadline| deadline <= at(502)));
    assert_eq!(need(&fixture.tell(502, Event::Tick)), Some(Need::Rest { wake_at: None }));
}

#[test]
fn a_withdrawal_waits_for_the_publish_and_the_install_of_its_name() {
    let mut fixture = Fixture::publishing();
    assert!(work(fixture.tell(104, withdraw())).is_empty());
    assert_eq!(work(fixture.job(105, JobEvent::Published(Ok(())))), ["install"]);
    assert_eq!(work(fixture.job(106, JobEvent::Installed(None))), ["withdraw"]);
}

#[test]
fn a_later_offer_or_instruction_drops_a_withdrawal_that_has_not_begun() {
    for later in [offer(), instruct()] {
        let mut fixture = Fixture::publishing();
        fixture.job(104, JobEvent::Published(Ok(())));
        fixture.tell(104, withdraw());
        fixture.order(104, OTHER, later);
        assert!(work(fixture.job(105, JobEvent::Installed(None))).is_empty());
    }
}

#[test]
fn a_later_offer_or_instruction_waits_for_a_withdrawal_that_has_begun() {
    for (later, expected) in [(offer(), "inspect"), (instruct(), "publish")] {
        let mut fixture = idle();
        fixture.tell(1, withdraw());
        assert!(work(fixture.order(1, JOB, later)).is_empty());
        assert!(work(fixture.job(1, whole_spool())).is_empty());
        assert_eq!(work(fixture.tell(2, withdrawn())), [expected]);
    }
}

#[test]
fn an_offer_waits_for_another_jobs_publish_but_not_for_its_install() {
    let mut fixture = Fixture::publishing();
    assert!(work(fixture.order(104, OTHER, offer())).is_empty());
    assert_eq!(work(fixture.job(105, JobEvent::Published(Ok(())))), ["install", "inspect"]);
    assert_eq!(work(fixture.tell(105, inspected())), ["answer"]);
}

#[test]
fn an_inspection_that_a_publish_overlapped_is_made_again() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.connect(103);
    assert_eq!(work(fixture.order(103, OTHER, offer())), ["inspect"]);
    assert_eq!(work(fixture.job(104, JobEvent::Progress((0..8).into()))), ["publish"]);
    assert_eq!(work(fixture.job(105, JobEvent::Published(Ok(())))), ["install"]);
    assert_eq!(work(fixture.tell(105, inspected())), ["inspect"]);
    assert_eq!(work(fixture.tell(105, inspected())), ["answer"]);
}

#[test]
fn a_second_job_publishes_and_installs_again_only_after_the_first_has_installed() {
    let mut fixture = Fixture::publishing();
    fixture.order(104, OTHER, instruct());
    assert!(work(fixture.tell(104, Event::Job(OTHER, whole_spool()))).is_empty());
    assert_eq!(work(fixture.job(105, JobEvent::Published(Ok(())))), ["install"]);
    assert_eq!(work(fixture.job(106, JobEvent::Installed(None))), ["publish"]);
    let published = Event::Job(OTHER, JobEvent::Published(Ok(())));
    assert_eq!(work(fixture.tell(107, published)), ["install"]);
}

/// A connected peer without a job.
fn idle() -> Fixture {
    let journal = Journal::default();
    let mut fixture = Fixture { peer: Peer::new(at(0), journal.clone(), 0, 1), journal };
    fixture.connect(0);
    fixture
}

fn name() -> ReleaseName {
    instructions().release.name
}

fn offer() -> Order {
    Order::Offer(Box::new(instructions().release))
}

fn instruct() -> Order {
    Order::Instruct(Box::new(instructions()))
}

fn withdraw() -> Event {
    Event::Message(CoordinatorMessage::Withdraw(name()))
}

fn withdrawn() -> Event {
    Event::Withdrawn(Withdrawn { name: name(), result: Ok(()) })
}

fn inspected() -> Event {
    Event::Job(OTHER, JobEvent::Inspected(Ok(None)))
}

fn whole_spool() -> JobEvent {
    JobEvent::Opened { root: ROOT, held: Ok((0..8).into()) }
}

/// What the actions do with the destination, and any answer to an offer.
fn work(actions: Vec<Action>) -> Vec<&'static str> {
    let word = |action| match action {
        Action::Inspect { .. } => Some("inspect"),
        Action::Publish { .. } => Some("publish"),
        Action::Install { .. } => Some("install"),
        Action::Withdraw(_) => Some("withdraw"),
        Action::Send(PeerMessage::Base(FromPeer::Holding { .. })) => Some("answer"),
        _ => None,
    };
    actions.into_iter().filter_map(word).collect()
}

#[test]
fn a_heartbeat_waits_for_the_counts_of_all_jobs() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.connect(100);
    let counts = |actions: Vec<Action>| -> Vec<u64> {
        let count = |action| match action {
            Action::Send(PeerMessage::Base(FromPeer::Status { status, .. })) => {
                Some(status.held_chunks)
            }
            _ => None,
        };
        actions.into_iter().filter_map(count).collect()
    };
    let other = Event::Job(JobId(JOB.0 - 1), JobEvent::Progress((0..1).into()));
    assert!(counts(fixture.tell(101, other)).is_empty());
    fixture.job(101, JobEvent::Progress((0..3).into()));
    assert_eq!(counts(fixture.tell(101, Event::Tick)), [3]);
}

#[test]
fn a_release_is_published_only_after_that_of_an_older_job_which_is_arriving() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.connect(100);
    let (newer, mut orders) = (JobId(JOB.0 + 1), instructions());
    orders.release.name = "other".parse().unwrap();
    let order =
        ToPeer::Order { job: newer, sent_at: at(100), order: Order::Instruct(Box::new(orders)) };
    fixture.tell(100, Event::Message(order.into()));
    let publishes = |actions: Vec<Action>| {
        actions.iter().any(|action| matches!(action, Action::Publish { job, .. } if *job == newer))
    };
    let opened = JobEvent::Opened { root: ROOT, held: Ok((0..8).into()) };
    assert!(!publishes(fixture.tell(100, Event::Job(newer, opened))));
    assert!(!publishes(fixture.job(101, JobEvent::Progress((0..8).into()))));
    assert!(!publishes(fixture.job(101, JobEvent::Fetched { fetch: 1, bytes: 1, result: Ok(()) })));
    assert!(!publishes(fixture.job(102, JobEvent::Published(Ok(())))));
    assert!(publishes(fixture.job(103, JobEvent::Installed(None))));
}
