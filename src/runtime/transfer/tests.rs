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
    CHUNK_BYTES, Hash, JobId, MAX_REQUEST_RANGES, Request, TroubleKind, chunk_count, codec,
};
use quinn::{ClientConfig, Connection, Endpoint, ServerConfig};
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::{join, sync::oneshot, time::sleep};

use super::*;
use crate::{
    model::units::Rate,
    store::spool::{Spool, sample::Sample},
};

const LONG: Duration = Duration::from_secs(30);
const SHORT: Duration = Duration::from_millis(100);

struct Link {
    receiver: Connection,
    sender: Connection,
    patience: Duration,
    cap: Option<Rate>,
    received: Arc<AtomicU64>,
    sent: Arc<AtomicU64>,
}

impl Link {
    async fn new(patience: Duration) -> Self {
        let identity = rcgen::generate_simple_self_signed(["sender".to_owned()]).unwrap();
        let certificate = identity.cert.der().clone();
        let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
        let mut roots = rustls::RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let server = ServerConfig::with_single_cert(vec![certificate], key.into()).unwrap();
        let client = ClientConfig::with_root_certificates(roots.into()).unwrap();
        let endpoint = Endpoint::server(server, ([127, 0, 0, 1], 0).into()).unwrap();
        let dial = endpoint.connect_with(client, endpoint.local_addr().unwrap(), "sender").unwrap();
        let (receiver, sender) = join!(dial, async { endpoint.accept().await.unwrap().await });
        let (receiver, sender) = (receiver.unwrap(), sender.unwrap());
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
        let asked = read_request(&self.sender).await?;
        asked.serve(spool.clone(), throttle, self.patience, turn, bytes).await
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

fn ask(sample: &Sample, chunks: &[Range<u64>]) -> Request {
    Request { job: JobId(1), root: sample.payload.root, chunks: chunks.to_vec(), max_rate: None }
}

#[tokio::test]
async fn payloads_of_awkward_sizes_arrive_whole() {
    for size in [0, 1, CHUNK_BYTES, CHUNK_BYTES + 1, 40 * CHUNK_BYTES + 777] {
        let (sample, link) = (Sample::new(size), Link::new(LONG).await);
        let spool = sample.open("copy");
        link.copy(&sample.source, &spool, ask(&sample, &[0..chunk_count(size)])).await;
        assert!(sample.is_copied_to(&spool), "{size} bytes");
        assert_eq!([link.sent, link.received].map(|n| n.load(Ordering::Relaxed)), [size; 2]);
    }
}

#[tokio::test]
async fn ranges_come_in_any_order_and_a_restart_fetches_only_the_rest() {
    let (sample, link) = (Sample::new(11 * CHUNK_BYTES - 5), Link::new(LONG).await);
    link.copy(&sample.source, &sample.open("copy"), ask(&sample, &[9..11, 2..4, 6..7])).await;
    let spool = sample.open("copy");
    assert_eq!(spool.held().ranges(), [2..4, 6..7, 9..11]);
    link.copy(&sample.source, &spool, ask(&sample, &spool.held().gaps(0..11))).await;
    link.copy(&sample.source, &spool, ask(&sample, &[])).await;
    assert!(sample.is_copied_to(&spool));
    assert_eq!(link.sent.load(Ordering::Relaxed), sample.payload.size);
}

#[tokio::test]
async fn a_relay_forwards_chunks_before_it_has_them_all() {
    let sample = Sample::new(9 * CHUNK_BYTES);
    let (first, second) = join!(Link::new(LONG), Link::new(LONG));
    let (relay, last) = (sample.open("relay"), sample.open("last"));
    let feed = async {
        first.copy(&sample.source, &relay, ask(&sample, &[0..5])).await;
        last.held_beyond(1).await;
        first.copy(&sample.source, &relay, ask(&sample, &[5..9])).await;
    };
    join!(feed, second.copy(&relay, &last, ask(&sample, &[3..9, 0..3])));
    assert!(sample.is_copied_to(&last));
}

#[tokio::test]
async fn both_ends_outlast_their_patience_while_the_sender_awaits_its_turn() {
    let (sample, link) = (Sample::new(10), Link::new(Duration::from_millis(600)).await);
    let (spool, (go, turn)) = (sample.open("copy"), oneshot::channel());
    let release = async {
        sleep(link.patience * 4).await;
        assert_eq!(link.sent.load(Ordering::Relaxed), 0);
        go.send(()).unwrap();
    };
    let fetched = link.fetch(&spool, ask(&sample, &[0..1]));
    assert_eq!(join!(fetched, link.serve_at(&sample.source, turn), release), (Ok(()), Ok(()), ()));
}

#[tokio::test]
async fn a_wrong_chunk_is_neither_stored_nor_counted() {
    let (sample, link) = (Sample::new(4 * CHUNK_BYTES), Link::new(LONG).await);
    let (mut lie, third) = (sample.bytes.clone(), 2 * CHUNK_BYTES as usize);
    lie[third + 9] ^= 1;
    fs::write(sample.source.data_path(), lie).unwrap();
    let spool = sample.open("copy");
    let outcome = join!(link.fetch(&spool, ask(&sample, &[0..4])), link.serve(&sample.source));
    assert_eq!(outcome, (Err(TroubleKind::Corrupt.into()), Err(ServeError::Gone)));
    assert_eq!(spool.held().ranges(), [0..2]);
    assert_eq!(link.received.load(Ordering::Relaxed), third as u64);
    assert!(fs::read(spool.data_path()).unwrap()[third..].iter().all(|byte| *byte == 0));
}

#[tokio::test]
async fn a_silent_partner_is_given_up() {
    let (sample, link) = (Sample::new(10), Link::new(SHORT).await);
    let spool = sample.open("copy");
    let (fetched, _kept) =
        join!(link.fetch(&spool, ask(&sample, &[0..1])), read_request(&link.sender));
    assert_eq!(fetched, Err(TroubleKind::Silent.into()));

    let (mut send, _unread) = link.receiver.open_bi().await.unwrap();
    send.write_all(&codec::frame(&ask(&sample, &[0..1])).unwrap()).await.unwrap();
    assert_eq!(link.serve(&sample.source).await, Err(ServeError::Stalled));
}

#[tokio::test]
async fn an_aborted_end_is_never_taken_for_a_finished_one() {
    let (sample, link) = (Sample::new(2 * CHUNK_BYTES), Link::new(LONG).await);
    let half = sample.open("half");
    sample.fill(&half, 0..1).await;

    let spool = sample.open("first");
    let serve = async {
        tokio::select! { _ = link.serve(&half) => unreachable!(), _ = spool.held_beyond(0) => {} }
    };
    let (fetched, ()) = join!(link.fetch(&spool, ask(&sample, &[0..2])), serve);
    assert_eq!(fetched, Err(TroubleKind::Unreachable.into()));

    let spool = sample.open("second");
    let fetch = async {
        let fetch = link.fetch(&spool, ask(&sample, &[0..2]));
        tokio::select! { _ = fetch => unreachable!(), _ = spool.held_beyond(0) => {} }
    };
    assert_eq!(join!(fetch, link.serve(&half)).1, Err(ServeError::Gone));
}

#[tokio::test]
async fn requests_out_of_bounds_or_out_of_turn_are_refused() {
    let (sample, link) = (Sample::new(2 * CHUNK_BYTES), Link::new(LONG).await);
    let (spool, refused) = (sample.open("copy"), Err(TroubleKind::Refused.into()));
    let good = ask(&sample, &[0..2]);
    let other_payload = Request { root: Hash::of(b"other"), ..good.clone() };
    let shredded = ask(&sample, &vec![0..1; MAX_REQUEST_RANGES + 1]);
    for bad in [other_payload, ask(&sample, &[0..u64::MAX]), shredded] {
        assert_eq!(join!(link.fetch(&spool, bad), link.serve(&sample.source)).0, refused);
    }
    let no_turn = link.serve_at(&sample.source, oneshot::channel().1);
    assert_eq!(join!(link.fetch(&spool, good.clone()), no_turn).0, refused);
    let refuse = async { read_request(&link.sender).await.unwrap().refuse() };
    assert_eq!(join!(link.fetch(&spool, good), refuse).0, refused);
    assert_eq!(link.sent.load(Ordering::Relaxed), 0);

    let (mut send, _recv) = link.receiver.open_bi().await.unwrap();
    send.write_all(&u32::MAX.to_le_bytes()).await.unwrap();
    assert_eq!(read_request(&link.sender).await.unwrap_err(), ServeError::Malformed);
}

#[tokio::test]
async fn the_lower_of_the_two_caps_is_never_exceeded() {
    let (sample, mut link) = (Sample::new(100_000), Link::new(LONG).await);
    for (name, own, asked) in [("own", 4e6, 1 << 30), ("asked", 1e9, 4_000_000)] {
        link.cap = Some(Rate(own));
        let request = Request { max_rate: Some(asked), ..ask(&sample, &[0..2]) };
        let (spool, start) = (sample.open(name), Instant::now());
        link.copy(&sample.source, &spool, request).await;
        assert!(start.elapsed() >= Duration::from_millis(200));
    }
}
