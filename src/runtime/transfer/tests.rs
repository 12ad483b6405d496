//! Transfers over real QUIC on loopback.
#![expect(clippy::single_range_in_vec_init, reason = "a request is a list of ranges")]

use std::{
    fs,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use fdist_proto::{
    CHUNK_BYTES, Hash, JobId, MAX_REQUEST_RANGES, Purpose, Request, TroubleKind, chunk_count,
};
use tokio::{join, sync::oneshot, time::sleep};

use super::*;
use crate::{
    model::units::Rate,
    net::{Accepted, Authority, Connection, FrameWriter, testing},
    store::spool::{Spool, test_payload::TestPayload},
};

const LONG: Duration = Duration::from_secs(30);
const SHORT: Duration = Duration::from_millis(100);

/// The two ends of one transfer connection.
struct Ends {
    receiver: Connection,
    sender: Connection,
    patience: Duration,
    cap: Option<Rate>,
    received: Arc<AtomicU64>,
    sent: Arc<AtomicU64>,
}

impl Ends {
    async fn new(patience: Duration) -> Self {
        let authority = Authority::create().unwrap();
        let [(from, _), (to, party)] = [(); 2].map(|()| testing::peer(&authority));
        let addresses = [to.local_address()];
        let receiver = from.dial(party, &addresses, Purpose::Transfer, LONG).await.unwrap();
        let Some(Accepted::Transfer(sender)) = to.accept().await else { panic!("no transfer") };
        Self {
            receiver,
            sender,
            patience,
            cap: None,
            received: Arc::default(),
            sent: Arc::default(),
        }
    }

    async fn fetch(&self, spool: &Spool, request: Request) -> Result<(), FetchError> {
        let (throttle, bytes) = (Throttle::new(None), self.received.clone());
        fetch(&self.receiver, request, spool.clone(), throttle, self.patience, bytes).await
    }

    async fn serve_at(&self, spool: &Spool, turn: oneshot::Receiver<()>) -> Result<(), ServeError> {
        let (throttle, bytes) = (Throttle::new(self.cap), self.sent.clone());
        let pending = read_request(&self.sender).await?;
        pending.serve(spool.clone(), throttle, self.patience, turn, bytes).await
    }

    async fn serve(&self, spool: &Spool) -> Result<(), ServeError> {
        let (go, turn) = oneshot::channel();
        go.send(()).unwrap();
        self.serve_at(spool, turn).await
    }

    async fn copy(&self, from: &Spool, to: &Spool, request: Request) {
        assert_eq!(join!(self.fetch(to, request), self.serve(from)), (Ok(()), Ok(())));
    }
}

fn ask(test_payload: &TestPayload, chunks: &[Range<u64>]) -> Request {
    Request {
        job: JobId(1),
        root: test_payload.payload.root,
        chunks: chunks.to_vec(),
        max_rate: None,
    }
}

#[tokio::test]
async fn payloads_of_awkward_sizes_arrive_whole() {
    for size in [0, 1, CHUNK_BYTES, CHUNK_BYTES + 1, 40 * CHUNK_BYTES + 777] {
        let (test_payload, ends) = (TestPayload::new(size), Ends::new(LONG).await);
        let spool = test_payload.open("copy");
        ends.copy(&test_payload.source, &spool, ask(&test_payload, &[0..chunk_count(size)])).await;
        assert!(test_payload.is_copied_to(&spool), "{size} bytes");
        assert_eq!([ends.sent, ends.received].map(|n| n.load(Ordering::Relaxed)), [size; 2]);
    }
}

#[tokio::test]
async fn ranges_come_in_any_order_and_a_restart_fetches_only_the_rest() {
    let (test_payload, ends) = (TestPayload::new(11 * CHUNK_BYTES - 5), Ends::new(LONG).await);
    ends.copy(
        &test_payload.source,
        &test_payload.open("copy"),
        ask(&test_payload, &[9..11, 2..4, 6..7]),
    )
    .await;
    let spool = test_payload.open("copy");
    assert_eq!(spool.held().ranges(), [2..4, 6..7, 9..11]);
    ends.copy(&test_payload.source, &spool, ask(&test_payload, &spool.held().gaps(0..11))).await;
    ends.copy(&test_payload.source, &spool, ask(&test_payload, &[])).await;
    assert!(test_payload.is_copied_to(&spool));
    assert_eq!(ends.sent.load(Ordering::Relaxed), test_payload.payload.size);
}

#[tokio::test]
async fn a_relay_forwards_chunks_before_it_has_them_all() {
    let test_payload = TestPayload::new(9 * CHUNK_BYTES);
    let (first, second) = join!(Ends::new(LONG), Ends::new(LONG));
    let (relay, last) = (test_payload.open("relay"), test_payload.open("last"));
    let feed = async {
        first.copy(&test_payload.source, &relay, ask(&test_payload, &[0..5])).await;
        last.held_beyond(1).await;
        first.copy(&test_payload.source, &relay, ask(&test_payload, &[5..9])).await;
    };
    join!(feed, second.copy(&relay, &last, ask(&test_payload, &[3..9, 0..3])));
    assert!(test_payload.is_copied_to(&last));
}

#[tokio::test]
async fn both_ends_outlast_their_patience_while_the_sender_awaits_its_turn() {
    let (test_payload, ends) = (TestPayload::new(10), Ends::new(Duration::from_millis(600)).await);
    let (spool, (go, turn)) = (test_payload.open("copy"), oneshot::channel());
    let release = async {
        sleep(ends.patience * 4).await;
        assert_eq!(ends.sent.load(Ordering::Relaxed), 0);
        go.send(()).unwrap();
    };
    let fetched = ends.fetch(&spool, ask(&test_payload, &[0..1]));
    assert_eq!(
        join!(fetched, ends.serve_at(&test_payload.source, turn), release),
        (Ok(()), Ok(()), ())
    );
}

#[tokio::test]
async fn a_wrong_chunk_is_neither_stored_nor_counted() {
    let (test_payload, ends) = (TestPayload::new(4 * CHUNK_BYTES), Ends::new(LONG).await);
    let (mut lie, third) = (test_payload.bytes.clone(), 2 * CHUNK_BYTES as usize);
    lie[third + 9] ^= 1;
    fs::write(test_payload.source.data_path(), lie).unwrap();
    let spool = test_payload.open("copy");
    let outcome =
        join!(ends.fetch(&spool, ask(&test_payload, &[0..4])), ends.serve(&test_payload.source));
    assert_eq!(outcome, (Err(TroubleKind::Corrupt.into()), Err(ServeError::Gone)));
    assert_eq!(spool.held().ranges(), [0..2]);
    assert_eq!(ends.received.load(Ordering::Relaxed), third as u64);
    assert!(fs::read(spool.data_path()).unwrap()[third..].iter().all(|byte| *byte == 0));
}

#[tokio::test]
async fn a_silent_partner_is_given_up() {
    let (test_payload, ends) = (TestPayload::new(10), Ends::new(SHORT).await);
    let spool = test_payload.open("copy");
    let (fetched, _kept) =
        join!(ends.fetch(&spool, ask(&test_payload, &[0..1])), read_request(&ends.sender));
    assert_eq!(fetched, Err(TroubleKind::Silent.into()));

    let (send, _unread) = ends.receiver.open_stream().await.unwrap();
    let mut writer = FrameWriter::new(send, ends.receiver.version());
    writer.send(&ask(&test_payload, &[0..1])).await.unwrap();
    assert_eq!(ends.serve(&test_payload.source).await, Err(ServeError::Stalled));
}

#[tokio::test]
async fn an_aborted_end_is_never_taken_for_a_finished_one() {
    let (test_payload, ends) = (TestPayload::new(2 * CHUNK_BYTES), Ends::new(LONG).await);
    let half = test_payload.open("half");
    test_payload.fill(&half, 0..1).await;

    let spool = test_payload.open("first");
    let serve = async {
        tokio::select! { _ = ends.serve(&half) => unreachable!(), _ = spool.held_beyond(0) => {} }
    };
    let (fetched, ()) = join!(ends.fetch(&spool, ask(&test_payload, &[0..2])), serve);
    assert_eq!(fetched, Err(TroubleKind::Unreachable.into()));

    let spool = test_payload.open("second");
    let fetch = async {
        let fetch = ends.fetch(&spool, ask(&test_payload, &[0..2]));
        tokio::select! { _ = fetch => unreachable!(), _ = spool.held_beyond(0) => {} }
    };
    assert_eq!(join!(fetch, ends.serve(&half)).1, Err(ServeError::Gone));
}

#[tokio::test]
async fn requests_out_of_bounds_or_out_of_turn_are_refused() {
    let (test_payload, ends) = (TestPayload::new(2 * CHUNK_BYTES), Ends::new(LONG).await);
    let (spool, refused) = (test_payload.open("copy"), Err(TroubleKind::Refused.into()));
    let good = ask(&test_payload, &[0..2]);
    let other_payload = Request { root: Hash::of(b"other"), ..good.clone() };
    let shredded = ask(&test_payload, &vec![0..1; MAX_REQUEST_RANGES + 1]);
    for bad in [other_payload, ask(&test_payload, &[0..u64::MAX]), shredded] {
        assert_eq!(join!(ends.fetch(&spool, bad), ends.serve(&test_payload.source)).0, refused);
    }
    let no_turn = ends.serve_at(&test_payload.source, oneshot::channel().1);
    assert_eq!(join!(ends.fetch(&spool, good.clone()), no_turn).0, refused);
    let refuse = async { read_request(&ends.sender).await.unwrap().refuse() };
    assert_eq!(join!(ends.fetch(&spool, good), refuse).0, refused);
    assert_eq!(ends.sent.load(Ordering::Relaxed), 0);

    let (mut send, _recv) = ends.receiver.open_stream().await.unwrap();
    send.write_all(&u32::MAX.to_le_bytes()).await.unwrap();
    assert_eq!(read_request(&ends.sender).await.unwrap_err(), ServeError::Malformed);
}

#[tokio::test]
async fn the_lower_of_the_two_caps_is_never_exceeded() {
    let (test_payload, mut ends) = (TestPayload::new(100_000), Ends::new(LONG).await);
    for (name, own, pending) in [("own", 4e6, 1 << 30), ("pending", 1e9, 4_000_000)] {
        ends.cap = Some(Rate(own));
        let request = Request { max_rate: Some(pending), ..ask(&test_payload, &[0..2]) };
        let (spool, start) = (test_payload.open(name), Instant::now());
        ends.copy(&test_payload.source, &spool, request).await;
        assert!(start.elapsed() >= Duration::from_millis(200));
    }
}
