//! The state machine with scripted messages, for orders of events that real peers seldom produce.

use std::collections::BTreeMap;

use fdist_proto::{
    Account, CoordinatorMessage, Encoding, Features, FromPeer, Hash, Hello, Holding, JobId, Moment,
    Order, Outcome, Payload, PeerId, PeerMessage, Release, ReleaseKind, ReleaseList, Span, ToPeer,
};

use super::{Action, Coordinator, Event, PreparedPayload, Settings, StreamId};
use crate::model::{
    job::{JobSpec, JobState, Ledger},
    roster::PeerRecord,
    tests::profile,
};

const NOW: Moment = Moment(1_000_000_000);
const PEER: PeerId = PeerId(Hash([9; 32]));

/// A coordinator with one peer.
struct Fixture {
    coordinator: Coordinator,
    /// The peer's latest stream.
    stream: StreamId,
}

#[test]
fn a_second_machine_with_the_same_key_is_turned_away_and_a_restart_is_not() {
    let mut fixture = Fixture::new(Vec::new());
    let mut is_refused = |instance| {
        let actions = fixture.connect(instance, Features::all(), &[]);
        let refusal = |action: &Action| {
            matches!(action, Action::Send(_, CoordinatorMessage::Base(ToPeer::Refused(_))))
        };
        (actions.iter().any(refusal), fixture.record().cloned)
    };
    assert_eq!([1, 1, 2].map(&mut is_refused), [(false, false); 3]);
    assert_eq!([1, 2, 1].map(&mut is_refused), [(false, true), (true, true), (false, true)]);
}

#[test]
fn a_replaced_stream_is_closed_and_no_longer_speaks_for_its_peer() {
    let mut fixture = Fixture::new(Vec::new());
    fixture.connect(1, Features::all(), &[]);
    let old = fixture.stream;
    let actions = fixture.connect(1, Features::all(), &[]);
    assert!(matches!(actions[0], Action::Close(stream) if stream == old), "{actions:?}");
    fixture.handle(Event::Message { stream: old, peer: PEER, message: list_of(1) });
    fixture.handle(Event::Closed { stream: old, peer: PEER });
    assert_eq!(fixture.version(), None);
    assert!(fixture.coordinator.peers(NOW)[0].online);
    fixture.say(list_of(1));
    assert_eq!(fixture.version(), Some(1));
}

#[test]
fn an_account_of_a_forgotten_job_counts_once_and_never_undoes_a_later_release() {
    let mut fixture = Fixture::new(Vec::new());
    fixture.connect(1, Features::default(), &[]);
    fixture.instruct(1);
    fixture.cancel(1);
    fixture.report_published(1);
    assert_eq!(fixture.version(), Some(1));
    assert_eq!(fixture.coordinator.take_changes().late_accounts.len(), 1);

    fixture.instruct(2);
    fixture.report_published(2);
    fixture.report_published(1);
    assert_eq!(fixture.version(), Some(2));
    assert!(fixture.record().fetching.is_empty());
}

#[test]
fn an_account_counts_even_if_a_restart_lost_the_record_of_its_instructions() {
    let mut before = Fixture::new(Vec::new());
    before.coordinator.submit(NOW, JobId(1), spec(1)).unwrap();
    let mut fixture = Fixture::new(vec![before.coordinator.ledger(JobId(1)).unwrap().clone()]);
    fixture.cancel(1);
    fixture.connect(1, Features::default(), &[JobId(1)]);
    fixture.report_published(1);
    assert_eq!(fixture.version(), Some(1));
}

#[test]
fn nothing_is_kept_of_a_job_that_the_peer_has_forgotten() {
    let mut fixture = Fixture::new(Vec::new());
    fixture.connect(1, Features::all(), &[]);
    fixture.instruct(1);
    fixture.cancel(1);
    fixture.connect(1, Features::all(), &[JobId(1)]);
    assert_eq!(fixture.record().fetching.len(), 1);
    fixture.connect(1, Features::all(), &[]);
    assert!(fixture.record().fetching.is_empty());
}

#[test]
fn a_job_notes_the_features_that_a_peer_lacks_when_it_is_served() {
    let mut fixture = Fixture::new(Vec::new());
    fixture.coordinator.submit(NOW, JobId(1), spec(1)).unwrap();
    let mut missing_after = |features| {
        fixture.connect(1, features, &[]);
        fixture.coordinator.ledger(JobId(1)).unwrap().members[&PEER].missing_features.clone()
    };
    assert_eq!(missing_after(Features::default()), Features::all());
    assert_eq!(missing_after(Features::all()), Features::default());
}

#[test]
fn an_answer_that_is_no_longer_needed_gets_an_order_all_the_same() {
    let mut fixture = Fixture::new(Vec::new());
    fixture.connect(1, Features::all(), &[]);
    fixture.coordinator.submit(NOW, JobId(1), spec(1)).unwrap();
    fixture.report_published(1);
    for is_forgotten in [false, true] {
        assert_eq!(fixture.coordinator.ledger(JobId(1)).is_none(), is_forgotten);
        let actions =
            fixture.say(FromPeer::Holding { job: JobId(1), holding: Ok(Holding::default()) });
        let dismiss = ToPeer::Order { job: JobId(1), sent_at: NOW, order: Order::Dismiss }.into();
        assert!(matches!(&actions[..], [Action::Send(_, sent)] if *sent == dismiss), "{actions:?}");
        fixture.coordinator.take_changes();
    }
}

#[test]
fn a_missing_peer_gets_the_older_release_if_the_newer_cannot_be_packed() {
    let mut fixture = Fixture::new(Vec::new());
    let (older, newer) = (JobId(1), JobId(2));
    fixture.coordinator.submit(NOW - Span::seconds(10), older, spec(1)).unwrap();
    fixture.handle(Event::Tick);
    fixture.coordinator.submit(NOW, newer, spec(2)).unwrap();
    fixture.connect(1, Features::all(), &[]);
    fixture.say(FromPeer::Holding { job: newer, holding: Ok(Holding::default()) });
    let state = |fixture: &Fixture| fixture.coordinator.ledger(older).unwrap().job.state;
    assert_eq!(state(&fixture), JobState::Partial);
    fixture.handle(Event::Prepared { job: newer, base: None, prepared: Err("disk full".into()) });
    assert_eq!(state(&fixture), JobState::Running);
}

impl Fixture {
    fn new(ledgers: Vec<Ledger>) -> Self {
        let (patience, site_rates) = (Span::seconds(2), BTreeMap::new());
        let settings = Settings { profile: profile(), patience, max_awake: 256, site_rates };
        let peer = PeerRecord::new(PEER, "desktop".parse().unwrap(), Vec::new());
        Self {
            coordinator: Coordinator::new(NOW, settings, vec![peer], ledgers),
            stream: StreamId(0),
        }
    }

    fn record(&self) -> &PeerRecord {
        self.coordinator.peer(PEER).unwrap()
    }

    /// The version that the coordinator says that the peer holds.
    fn version(&self) -> Option<u8> {
        self.record().releases.values().next().map(|hash| hash.0[0])
    }

    fn handle(&mut self, event: Event) -> Vec<Action> {
        self.coordinator.handle(NOW, event);
        std::iter::from_fn(|| self.coordinator.poll_action()).collect()
    }

    fn connect(&mut self, instance: u64, features: Features, jobs: &[JobId]) -> Vec<Action> {
        self.stream.0 += 1;
        let hello = Box::new(Hello {
            instance,
            version: String::new(),
            profile: profile(),
            wall_clock: NOW,
            resumed_ago: None,
            jobs: jobs.to_vec(),
        });
        let address = "127.0.0.1:7461".parse().unwrap();
        self.handle(Event::Connected { stream: self.stream, peer: PEER, address, features, hello })
    }

    fn say(&mut self, message: impl Into<PeerMessage>) -> Vec<Action> {
        self.handle(Event::Message { stream: self.stream, peer: PEER, message: message.into() })
    }

    /// Pushes a version as the job of the same number, up to the peer's instructions.
    fn instruct(&mut self, version: u8) {
        let (job, spec) = (JobId(version.into()), spec(version));
        let payload = Payload { root: spec.release.hash, size: 1000, encoding: Encoding::Plain };
        self.coordinator.submit(NOW, job, spec).unwrap();
        self.say(FromPeer::Holding { job, holding: Ok(Holding::default()) });
        let prepared = Ok(PreparedPayload { payload, rebuild: Span::ZERO });
        self.handle(Event::Prepared { job, base: None, prepared });
    }

    /// Cancels the job, and lets the state machine forget it.
    fn cancel(&mut self, job: u64) {
        self.coordinator.cancel(NOW, JobId(job)).unwrap();
        self.coordinator.take_changes();
        assert!(self.coordinator.ledger(JobId(job)).is_none());
    }

    fn report_published(&mut self, job: u64) {
        let account = Box::new(Account { outcome: Some(Outcome::Published), ..Account::default() });
        self.say(FromPeer::Account { job: JobId(job), serial: 1, sent_at: NOW, account });
    }
}

fn spec(version: u8) -> JobSpec {
    let (name, kind) = ("app".parse().unwrap(), ReleaseKind::File { mode: 0o644 });
    let release = Release { name, kind, hash: Hash([version; 32]), size: 1000, signature: None };
    JobSpec::new(release)
}

fn list_of(version: u8) -> PeerMessage {
    let Release { name, kind, hash, .. } = spec(version).release;
    let listed = fdist_proto::ListedRelease { kind, hash, altered: false, install: None };
    PeerMessage::ReleaseList(ReleaseList::new([(name, listed)].into()).unwrap())
}
