mod accounts;
mod names;
mod surveys;

use fdist_proto::{
    BlockRun, CHUNK_BYTES, ChunkSet, Encoding, Failure, FailureKind, Fetch, FromPeer, Hash, Hello,
    InstallStatus, Instructions, JobId, Moment, Order, Party, Payload, PeerId, Release,
    ReleaseKind, Request, Serve, Span, ToPeer, Window,
};

use super::{Action, Event, JobEvent, Journal, Need, Peer, TransferId, UploadAction};
use crate::model::tests::profile;

const JOB: JobId = JobId(7);
const ROOT: Hash = Hash([1; 32]);
const NEXT: PeerId = PeerId(Hash([2; 32]));
const AFTER_NEXT: PeerId = PeerId(Hash([3; 32]));

/// A peer, and what it last saved.
struct Fixture {
    peer: Peer,
    journal: Journal,
}

fn at(seconds: u64) -> Moment {
    Moment(0) + Span::seconds(1000 + seconds)
}

fn window(start: u64, end: u64) -> Window {
    Window { start: at(start), end: at(end) }
}

fn blocks(first: u64, count: u64) -> Vec<BlockRun> {
    vec![BlockRun { first, count, stride: 1 }]
}

/// Four blocks of two chunks, fetched from 100 s on. Two peers in turn get the first half.
fn instructions() -> Instructions {
    let size = 8 * CHUNK_BYTES;
    let (name, kind) = ("update".parse().unwrap(), ReleaseKind::File { mode: 0o644 });
    let serve = |to, window| Serve { to, window, runs: blocks(0, 2) };
    Instructions {
        revision: 1,
        release: Release { name, kind, hash: ROOT, size, signature: None },
        payload: Payload { root: ROOT, size, encoding: Encoding::Plain },
        blocks: 4,
        fetches: vec![Fetch {
            from: Party::Coordinator,
            addresses: Vec::new(),
            window: window(100, 104),
            runs: blocks(0, 4),
            max_rate: None,
        }],
        serves: vec![serve(NEXT, window(101, 103)), serve(AFTER_NEXT, window(103, 105))],
        longest_wait: Span::seconds(6),
        patience: Span::seconds(2),
        schedule_end: at(105),
        until: None,
    }
}

fn hello() -> Box<Hello> {
    Box::new(Hello {
        instance: 0,
        version: String::new(),
        profile: profile(),
        wall_clock: at(0),
        resumed_ago: None,
        jobs: Vec::new(),
    })
}

impl Fixture {
    /// A peer that was instructed at 0 s, has `held` on its disk, and has been silent since.
    fn resting(held: ChunkSet) -> Self {
        let mut fixture =
            Self { peer: Peer::new(at(0), Journal::default(), 0, 1), journal: Journal::default() };
        fixture.connect(0);
        let order = Order::Instruct(Box::new(instructions()));
        fixture.tell(0, Event::Message(ToPeer::Order { job: JOB, sent_at: at(0), order }.into()));
        fixture.job(0, JobEvent::Opened { root: ROOT, held: Ok(held) });
        let actions = fixture.tell(0, Event::Disconnected);
        assert!(
            matches!(actions[..], [Action::Need(Need::Rest { wake_at: Some(_) })]),
            "{actions:?}"
        );
        fixture
    }

    /// A connected peer that began to publish at 104 s.
    fn publishing() -> Self {
        let mut fixture = Self::resting(ChunkSet::default());
        fixture.job(104, JobEvent::Progress((0..8).into()));
        fixture.connect(104);
        fixture
    }

    fn order(&mut self, seconds: u64, job: JobId, order: Order) -> Vec<Action> {
        let message = ToPeer::Order { job, sent_at: at(seconds), order };
        self.tell(seconds, Event::Message(message.into()))
    }

    fn connect(&mut self, seconds: u64) -> Vec<Action> {
        let mut actions = self.tell(seconds, Event::Connected(hello()));
        actions.extend(self.tell(
            seconds,
            Event::Message(
                ToPeer::Welcome { jobs: vec![JOB], summoned: false, wake_time: None }.into(),
            ),
        ));
        actions
    }

    fn tell(&mut self, seconds: u64, event: Event) -> Vec<Action> {
        self.peer.handle(at(seconds), event);
        let actions: Vec<_> = std::iter::from_fn(|| self.peer.poll_action()).collect();
        for action in &actions {
            if let Action::Save(journal) = action {
                self.journal = journal.clone();
            }
        }
        actions
    }

    fn job(&mut self, seconds: u64, event: JobEvent) -> Vec<Action> {
        self.tell(seconds, Event::Job(JOB, event))
    }

    fn ask(
        &mut self,
        seconds: u64,
        id: u64,
        from: PeerId,
        chunks: std::ops::Range<u64>,
    ) -> Vec<UploadAction> {
        let request = Request { job: JOB, root: ROOT, chunks: vec![chunks], max_rate: None };
        uploads(self.tell(seconds, Event::Asked { transfer: TransferId(id), from, request }))
    }
}

/// The last need among the actions.
fn need(actions: &[Action]) -> Option<Need> {
    actions.iter().rev().find_map(|it| if let Action::Need(need) = it { Some(*need) } else { None })
}

fn uploads(actions: Vec<Action>) -> Vec<UploadAction> {
    actions
        .into_iter()
        .filter_map(|action| if let Action::Upload(upload) = action { Some(upload) } else { None })
        .collect()
}

#[test]
fn a_resting_peer_has_one_timer_and_it_is_for_its_window() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    assert_eq!(fixture.peer.deadline(), Some(at(100)));
    let actions = fixture.tell(100, Event::Tick);
    assert!(
        actions
            .iter()
            .any(|action| matches!(action, Action::Fetch { from: Party::Coordinator, .. }))
    );
    assert!(actions.iter().any(|action| matches!(action, Action::Need(Need::Awake { .. }))));
}

#[test]
fn it_asks_only_for_the_chunks_that_it_lacks() {
    let actions = Fixture::resting(vec![0..3, 5..6].into()).tell(100, Event::Tick);
    let asked = actions.into_iter().find_map(|action| {
        if let Action::Fetch { request, .. } = action { Some(request.chunks) } else { None }
    });
    assert_eq!(asked, Some(vec![3..5, 6..8]));
}

#[test]
fn it_serves_only_the_named_peers_and_only_their_blocks() {
    let mut fixture = Fixture::resting((0..4).into());
    assert_eq!(fixture.ask(101, 1, PeerId(Hash([9; 32])), 0..4), []);
    assert_eq!(fixture.ask(101, 2, NEXT, 0..5), []);
    assert_eq!(
        uploads(fixture.tell(102, Event::Tick)),
        [1, 2].map(|id| UploadAction::Refuse(TransferId(id)))
    );
    assert_eq!(fixture.ask(102, 3, NEXT, 1..4).last(), Some(&UploadAction::Grant(TransferId(3))));
}

#[test]
fn a_later_receiver_waits_for_an_earlier_one_that_has_come_but_not_for_one_that_has_not() {
    let mut fixture = Fixture::resting((0..4).into());
    fixture.ask(101, 1, NEXT, 0..4);
    assert!(matches!(fixture.ask(103, 2, AFTER_NEXT, 0..4)[..], [UploadAction::Accept { .. }]));
    let served =
        JobEvent::Served { transfer: TransferId(1), bytes: 4 * CHUNK_BYTES, complete: true };
    assert_eq!(uploads(fixture.job(104, served)), [UploadAction::Grant(TransferId(2))]);

    let granted = Fixture::resting((0..4).into()).ask(103, 1, AFTER_NEXT, 0..4);
    assert_eq!(granted.last(), Some(&UploadAction::Grant(TransferId(1))));
}

#[test]
fn it_publishes_only_once_every_chunk_is_verified() {
    let publishes = |actions: Vec<Action>| {
        actions.iter().any(|action| matches!(action, Action::Publish { .. }))
    };
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.tell(100, Event::Tick);
    fixture.job(103, JobEvent::Progress((0..7).into()));
    assert!(!publishes(fixture.job(103, JobEvent::Fetched { fetch: 1, bytes: 0, result: Ok(()) })));
    assert!(publishes(fixture.job(104, JobEvent::Progress((0..8).into()))));
}

#[test]
fn a_restart_during_an_install_waits_for_its_result_and_does_not_run_it_again() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.job(104, JobEvent::Progress((0..8).into()));
    let actions = fixture.job(104, JobEvent::Published(Ok(())));
    assert!(matches!(actions[..], [Action::Save(_), Action::Install { .. }, ..]), "{actions:?}");

    fixture.peer = Peer::new(at(200), fixture.journal.clone(), 0, 1);
    let mut actions = fixture.connect(200);
    assert!(actions.iter().any(|action| matches!(action, Action::ResumeInstall { .. })));
    let lost = fdist_proto::Install { status: InstallStatus::Lost, output: String::new() };
    actions.extend(fixture.job(201, JobEvent::Installed(Some(lost))));
    assert!(
        !actions
            .iter()
            .any(|action| matches!(action, Action::Install { .. } | Action::Fetch { .. }))
    );
    let reported = actions.into_iter().rev().find_map(|action| match action {
        Action::Send(fdist_proto::PeerMessage::Base(FromPeer::Account { account, .. })) => {
            account.install
        }
        _ => None,
    });
    assert_eq!(reported.map(|install| install.status), Some(InstallStatus::Lost));
}

#[test]
fn without_a_coordinator_or_a_sender_it_gives_up_within_a_minute() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.tell(100, Event::Tick);
    assert!(
        !fixture
            .tell(159, Event::Tick)
            .iter()
            .any(|action| matches!(action, Action::AbortFetch(_)))
    );
    assert!(
        fixture.tell(160, Event::Tick).iter().any(|action| matches!(action, Action::AbortFetch(1)))
    );
    fixture.job(
        160,
        JobEvent::Fetched { fetch: 1, bytes: 0, result: Err(super::FetchFailure::Aborted) },
    );
    let actions = fixture.tell(164, Event::Tick);
    assert!(
        actions.iter().any(|action| matches!(action, Action::Need(Need::Rest { wake_at: None }))),
        "{actions:?}"
    );
}

#[test]
fn an_older_job_does_not_publish_over_a_newer_one_of_the_same_name() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.connect(100);
    let newer = JobId(JOB.0 + 1);
    let order =
        |order| Event::Message(ToPeer::Order { job: newer, sent_at: at(100), order }.into());
    let published = |actions: Vec<Action>| -> Vec<JobId> {
        let job = |action| if let Action::Publish { job, .. } = action { Some(job) } else { None };
        actions.into_iter().filter_map(job).collect()
    };
    fixture.tell(100, order(Order::Instruct(Box::new(instructions()))));
    let opened = JobEvent::Opened { root: ROOT, held: Ok((0..8).into()) };
    assert_eq!(published(fixture.tell(100, Event::Job(newer, opened))), [newer]);
    assert_eq!(published(fixture.job(100, JobEvent::Progress((0..8).into()))), []);
    let failure = Failure::new(FailureKind::Disk, "full");
    let failed = Event::Job(newer, JobEvent::Published(Err(failure)));
    assert_eq!(published(fixture.tell(100, failed)), [JOB]);
}

#[test]
fn a_fetch_starts_again_only_if_new_instructions_move_its_sender() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.connect(100);
    let mut restarts = |revision, addresses: &[&str]| {
        let mut instructions = Instructions { revision, ..instructions() };
        instructions.fetches[0].addresses =
            addresses.iter().map(|it| it.parse().unwrap()).collect();
        let order = Order::Instruct(Box::new(instructions));
        let message = ToPeer::Order { job: JOB, sent_at: at(101), order };
        let actions = fixture.tell(101, Event::Message(message.into()));
        actions.iter().any(|action| matches!(action, Action::Fetch { .. }))
    };
    assert!(!restarts(2, &[]));
    assert!(restarts(3, &["127.0.0.1:1"]));
}

#[test]
fn a_release_that_was_published_just_before_a_crash_is_still_installed_once() {
    let mut fixture = Fixture::resting(ChunkSet::default());
    fixture.peer = Peer::new(at(104), fixture.journal.clone(), 0, 1);
    fixture.connect(104);
    let mut installs = |found| {
        let order = Order::Offer(Box::new(instructions().release));
        fixture
            .tell(104, Event::Message(ToPeer::Order { job: JOB, sent_at: at(104), order }.into()));
        let mut actions = fixture.job(104, JobEvent::Inspected(Ok(found)));
        actions.retain(|action| matches!(action, Action::Install { .. }));
        actions.len()
    };
    assert_eq!([None, Some(ROOT), Some(ROOT)].map(&mut installs), [0, 1, 0]);
}

#[test]
fn one_sleep_is_one_window_whether_its_timer_or_its_resume_is_heard_first() {
    let resumed = || Event::Resumed { slept: Span::seconds(60) };
    for (events, waking) in
        [([(65, resumed()), (100, Event::Tick)], 35), ([(100, Event::Tick), (101, resumed())], 0)]
    {
        let mut fixture = Fixture::resting(ChunkSet::default());
        for (seconds, event) in events {
            fixture.tell(seconds, event);
        }
        // An open window is written down after half a minute.
        fixture.connect(131);
        let account = &fixture.journal.jobs[&JOB].account;
        assert_eq!((account.windows.len(), account.suspended_before), (1, Span::seconds(60)));
        assert_eq!(account.waking, Span::seconds(waking));
    }
}

#[test]
fn a_caller_that_comes_before_the_news_of_a_resume_costs_no_second_wakeup() {
    let mut fixture = Fixture::resting((0..4).into());
    fixture.tell(1, Event::Suspending);
    fixture.ask(101, 1, NEXT, 0..4);
    fixture.job(101, JobEvent::Served { transfer: TransferId(1), bytes: 0, complete: false });
    fixture.tell(102, Event::Resumed { slept: Span::seconds(100) });
    fixture.connect(133);
    let account = &fixture.journal.jobs[&JOB].account;
    assert_eq!(account.windows, [window(101, 133)]);
    assert_eq!(account.suspended_before, Span::seconds(100));
}
