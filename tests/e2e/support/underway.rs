//! A running job in which the test plays the last peer.

use std::net::SocketAddr;

use fdist_proto::{Piece, Profile, Request, ToPeer, chunk_count};

use super::{
    Fleet,
    client::{self, Client, Stream},
    row,
};

/// At this rate the release takes half a minute, so a test ends while it is under way.
const SLOW: [&str; 2] = ["--max-rate", "2Mbit"];
pub const SIZE: usize = 8 << 20;

/// A job in which a real peer relays to `member`, which has its instructions and has not yet asked.
pub struct Underway {
    pub fleet: Fleet,
    pub member: Client,
    pub control: Stream,
    pub relay: SocketAddr,
    pub request: Request,
}

impl Underway {
    pub async fn start() -> Self {
        let fleet = Fleet::start(1, &SLOW);
        let member = Client::stranger(&fleet).enrolled("member").await.unwrap();
        // A machine that spares its battery never relays, so it comes last.
        let profile =
            Profile { spare_battery: true, max_rate: Some(2_000_000), ..client::profile() };
        let mut control = member.hello(profile).await.unwrap();
        control.next::<ToPeer>().await.unwrap();
        let detached = fleet.detach(&fleet.file("app", SIZE), &["--scheme", "chain"]);
        let (job, _, instructions) = control.instructions().await.unwrap();
        fleet.await_report(&detached, "the relay has begun", |report| {
            row(report, "peer0")["state"] == "receiving"
        });
        let payload = instructions.payload;
        let chunks = std::iter::once(0..chunk_count(payload.size)).collect();
        let request = Request { job, root: payload.root, chunks, max_rate: None };
        Self { relay: instructions.fetches[0].addresses[0], fleet, member, control, request }
    }
}

/// Whether the sender answers the stream's request with a chunk.
pub async fn brings_a_chunk(stream: &mut Stream) -> bool {
    let mut byte = [0];
    while stream.receive.read_exact(&mut byte).await.is_ok() {
        if byte != [Piece::Wait as u8] {
            return byte == [Piece::Chunk as u8];
        }
    }
    false
}
