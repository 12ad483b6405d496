//! The state machine with scripted messages, for orders of events that real peers seldom produce.

use std::{collections::BTreeMap, sync::Arc};

use fdist_proto::{
    Account, CoordinatorMessage, Encoding, Features, FromPeer, Hash, Hello, Holding, JobId, Moment,
    Order, Outcome, Payload, PeerId, PeerMessage, Release, ReleaseKind, ReleaseList, Span, ToPeer,
    Window,
};

use super::{
    Action, Base, Calendar, Coordinator, Event, NewPush, PreparedPayload, RetentionLimits,
    Settings, Stored, StreamId,
};
use crate::model::{
    catalog::NameRecord,
    copy::CopyRecord,
    job::{JobSpec, JobState, Ledger},
    releases::{Hours, ReleaseStatus},
    roster::PeerRecord,
    tests::profile,
};

const NOW: Moment = Moment(1_000_000_000);
const PEER: PeerId = PeerId(Hash([9; 32]));

#[derive(Debug)]
struct AnyTime;

/// A coordinator with one peer.
struct Fixture {
    coordinator: Coordinator,
    /// The peer's latest stream.
    stream: StreamId,
}

#[test]
fn a_second_machine_with_the_same_key_is_turned_away_and_a_restart_is_not() {
    let mut fixture = Fixture::new();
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
    let mut fixture = Fixture::new();
    fixture.connect(1, Features::all(), &[]);
    let old = fixture.stream;
    let actions = fixture.connect(1, Features::all(), &[]);
    assert!(matches!(actions[0], Action::Close(stream) if stream == old), "{actions:?}");
    fixture.handle(Event::Message { stream: old, peer: PEER, message: list_of(1) });
    fixture.handle(Event::Closed { stream: old, peer: PEER });
    assert_eq!(fixture.version(), None);
    assert!(fixture.coordinator.peers(NOW, false)[0].online);
    fixture.say(list_of(1));
    assert_eq!(fixture.version(), Some(1));
}

#[test]
fn an_account_of_a_forgotten_job_counts_once_and_never_undoes_a_later_release() {
    let mut fixture = Fixture::new();
    fixture.connect(1, Features::default(), &[]);
    fixture.instruct(1);
    fixture.cancel(1);
    fixture.report_published(1);
    assert_eq!(fixture.version(), Some(1));
    assert_eq!(fixture.coordinator.take_changes().late_reports.len(), 1);

    fixture.instruct(2);
    fixture.report_published(2);
    fixture.report_published(1);
    assert_eq!(fixture.version(), Some(2));
    assert!(fixture.copy().fetching.is_empty());
}

#[test]
fn an_account_counts_even_if_a_restart_lost_the_record_of_its_instructions() {
    let mut before = Fixture::new();
    before.push(NOW, spec(1));
    let ledger = before.coordinator.ledger(JobId(1)).unwrap().clone();
    let mut fixture = Fixture::restart(vec![ledger], before.coordinator.take_changes().names);
    fixture.cancel(1);
    fixture.connect(1, Features::default(), &[JobId(1)]);
    fixture.report_published(1);
    assert_eq!(fixture.version(), Some(1));
}

#[test]
fn nothing_is_kept_of_a_job_that_the_peer_has_forgotten() {
    let mut fixture = Fixture::new();
    fixture.connect(1, Features::all(), &[]);
    fixture.instruct(1);
    fixture.cancel(1);
    fixture.connect(1, Features::all(), &[JobId(1)]);
    assert_eq!(fixture.copy().fetching.len(), 1);
    fixture.connect(1, Features::all(), &[]);
    assert!(fixture.copy().fetching.is_empty());
}

#[test]
fn a_job_notes_the_features_that_a_peer_lacks_when_it_is_served() {
    let mut fixture = Fixture::new();
    fixture.push(NOW, spec(1));
    let mut missing_after = |features| {
        fixture.connect(1, features, &[]);
        fixture.coordinator.ledger(JobId(1)).unwrap().members[&PEER].missing_features.clone()
    };
    assert_eq!(missing_after(Features::default()), Features::all());
    assert_eq!(missing_after(Features::all()), Features::default());
}

#[test]
fn an_answer_that_is_no_longer_needed_gets_an_order_all_the_same() {
    let mut fixture = Fixture::new();
    fixture.connect(1, Features::all(), &[]);
    fixture.push(NOW, spec(1));
    fixture.report_published(1);
    for is_forgotten in [false, true] {
        assert_eq!(fixture.coordinator.ledger(JobId(1)).is_none(), is_forgotten);
        let actions =
            fixture.say(FromPeer::Holding { job: JobId(1), holding: Ok(Holding::default()) });
        let dismiss = ToPeer::Order { job: JobId(1), sent_at: NOW, order: Order::Dismiss }.into();
        assert!(matches!(&actions[..], [Action::Send(_, sent)] if *sent == dismiss), "{actions:?}");
        fixture.store();
    }
}

#[test]
fn a_missing_peer_gets_the_older_release_if_the_newer_cannot_be_packed() {
    let mut fixture = Fixture::new();
    let (older, newer) = (JobId(1), JobId(2));
    fixture.push(NOW - Span::seconds(10), spec(1));
    fixture.handle(Event::Tick);
    fixture.push(NOW, spec(2));
    fixture.connect(1, Features::all(), &[]);
    fixture.say(FromPeer::Holding { job: newer, holding: Ok(Holding::default()) });
    let state = |fixture: &Fixture| fixture.coordinator.ledger(older).unwrap().job.state;
    assert_eq!(state(&fixture), JobState::Partial);
    fixture.handle(Event::Prepared {
        job: newer,
        base: Base::default(),
        prepared: Err("disk full".into()),
    });
    assert_eq!(state(&fixture), JobState::Running);
}

#[test]
fn a_released_push_stays_released_if_a_latecomers_payload_cannot_be_made() {
    let mut fixture = Fixture::new();
    fixture.push(NOW - Span::seconds(10), spec(1));
    fixture.handle(Event::Tick);
    fixture.connect(1, Features::all(), &[]);
    fixture.say(FromPeer::Holding { job: JobId(1), holding: Ok(Holding::default()) });
    fixture.handle(Event::Prepared {
        job: JobId(1),
        base: Base::default(),
        prepared: Err("disk full".into()),
    });
    assert_eq!(fixture.coordinator.ledger(JobId(1)).unwrap().job.state, JobState::Failed);
    let view = fixture.coordinator.releases(None).unwrap();
    assert_eq!(view.names[0].releases[0].status, ReleaseStatus::Released);
}

#[test]
fn an_assignment_starts_no_job_while_the_database_cannot_be_written() {
    let mut fixture = Fixture::new();
    fixture.connect(1, Features::all(), &[]);
    let push =
        NewPush { spec: spec(1), user: None, assign: Some(Hours::Any), invited_groups: Vec::new() };
    fixture.coordinator.push(NOW, push).unwrap();
    let holding = Ok(Holding { release: Some(spec(1).release.hash), partial: None });
    fixture.say(FromPeer::Holding { job: JobId(1), holding });
    fixture.coordinator.not_stored();
    fixture.say(PeerMessage::ReleaseList(ReleaseList::default()));
    let latest_job_soon = |fixture: &mut Fixture| {
        fixture.coordinator.handle(NOW + Span::seconds(5), Event::Tick);
        fixture.coordinator.latest_job()
    };
    assert_eq!(latest_job_soon(&mut fixture), JobId(1));
    fixture.store();
    assert_eq!(latest_job_soon(&mut fixture), JobId(2));
}

impl Calendar for AnyTime {
    fn nights(&self, _: Hours, _: Moment) -> Vec<Window> {
        Vec::new()
    }
}

impl Fixture {
    fn new() -> Self {
        Self::restart(Vec::new(), Vec::new())
    }

    fn restart(ledgers: Vec<Ledger>, names: Vec<NameRecord>) -> Self {
        let settings = Settings {
            switches: Vec::new(),
            auto_survey: true,
            address: None,
            secret: Hash([0; 32]),
            profile: profile(),
            patience: Span::seconds(2),
            max_awake: 256,
            site_rates: BTreeMap::new(),
            retention: RetentionLimits { latest: 3, held: 10 },
            calendar: Arc::new(AnyTime),
        };
        let peers = vec![PeerRecord::new(PEER, "desktop".parse().unwrap(), Vec::new())];
        let next_job = JobId(ledgers.len() as u64 + 1);
        let stored = Stored {
            peers,
            names,
            copies: Vec::new(),
            ledgers,
            next_job,
            network: Default::default(),
        };
        Self { coordinator: Coordinator::new(NOW, settings, stored), stream: StreamId(0) }
    }

    fn push(&mut self, now: Moment, spec: JobSpec) {
        let push = NewPush { spec, user: None, assign: None, invited_groups: Vec::new() };
        self.coordinator.push(now, push).unwrap();
    }

    fn store(&mut self) {
        self.coordinator.take_changes();
        self.coordinator.stored();
    }

    fn copy(&self) -> &CopyRecord {
        self.coordinator.context.copies.get(PEER, &spec(1).release.name)
    }

    fn record(&self) -> &PeerRecord {
        self.coordinator.peer(PEER).unwrap()
    }

    /// The version that the coordinator says that the peer holds.
    fn version(&self) -> Option<u8> {
        self.copy().intact().map(|held| held.hash.0[0])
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
        self.push(NOW, spec);
        let answer = FromPeer::Holding { job, holding: Ok(Holding::default()) };
        let base = self.say(answer).into_iter().find_map(|action| match action {
            Action::Prepare(_, request) => Some(request.base),
            _ => None,
        });
        let prepared = Ok(PreparedPayload { payload, rebuild: Span::ZERO });
        self.handle(Event::Prepared { job, base: base.unwrap(), prepared });
    }

    /// Cancels the job, and lets the state machine forget it.
    fn cancel(&mut self, job: u64) {
        self.coordinator.cancel(NOW, JobId(job)).unwrap();
        self.store();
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
