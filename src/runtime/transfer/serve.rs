//! The sending end of a transfer.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use fdist_proto::{MAX_REQUEST_BYTES, MAX_REQUEST_RANGES, Piece, Receipt, Request, chunk_count};
use quinn::{RecvStream, SendStream};
use tokio::{sync::oneshot, time::timeout};

use super::{KEEP_ALIVES, throttle::Throttle, within};
use crate::{
    model::units::Rate,
    net::{Connection, FrameReader, NetError},
    store::spool::{DiskError, Proved, Spool},
};

/// How long a request may take to arrive, from the stream's first byte. Frames of unknown kinds
/// that come before it count towards this.
const REQUEST_TIME: Duration = Duration::from_secs(10);

/// How long a connection is kept open so that a refusal can arrive.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// A receiver may be silent for this many times `patience`, since it also waits for its disk.
const RECEIVER_PATIENCE: u32 = 3;

/// A request that awaits its answer.
#[derive(Debug)]
pub struct PendingRequest {
    pub request: Request,
    send: ResetOnDrop,
    recv: RecvStream,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum ServeError {
    #[error("the receiver broke off")]
    Gone,
    #[error("the receiver stopped reading")]
    Stalled,
    #[error("the receiver does not keep to the protocol")]
    Malformed,
    #[error("the request was refused")]
    Refused,
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Waits for the connection's next stream, for as long as the connection lives, and reads its
/// request in bounded time and memory.
pub async fn read_request(connection: &Connection) -> Result<PendingRequest, ServeError> {
    let (send, recv) = connection.accept_stream().await.map_err(|_| ServeError::Gone)?;
    let mut reader = FrameReader::new(recv, connection.version(), MAX_REQUEST_BYTES);
    let request = match within(REQUEST_TIME, reader.expect()).await {
        Some(Ok(request)) => request,
        Some(Err(NetError::Codec(_))) => return Err(ServeError::Malformed),
        Some(Err(_)) => return Err(ServeError::Gone),
        None => return Err(ServeError::Stalled),
    };
    let pending = PendingRequest { request, send: ResetOnDrop(send), recv: reader.into_stream() };
    if pending.request.chunks.len() > MAX_REQUEST_RANGES {
        pending.refuse();
        return Err(ServeError::Malformed);
    }
    Ok(pending)
}

impl PendingRequest {
    /// Tells the receiver that it is not expected.
    pub fn refuse(self) {
        tokio::spawn(self.send.refuse());
    }

    /// Once `turn` fires, sends the chunks, each as soon as `spool` has it. Ends well when the
    /// receiver has confirmed them all. `bytes` grows with the payload sent.
    ///
    /// Refuses if `turn`'s sender is dropped, or if the chunks are not those of `spool`'s payload.
    pub async fn serve(
        self,
        spool: Spool,
        throttle: Throttle,
        patience: Duration,
        turn: oneshot::Receiver<()>,
        bytes: Arc<AtomicU64>,
    ) -> Result<(), ServeError> {
        let Self { request, mut send, mut recv } = self;
        let requested_rate = Throttle::new(request.max_rate.map(|bits| Rate(bits as f64)));
        let mut upload = Upload {
            stream: &mut send.0,
            throttles: [throttle, requested_rate],
            patience,
            counter: &bytes,
        };
        let confirmed = await_confirmation(&mut recv, patience.saturating_mul(RECEIVER_PATIENCE));
        let outcome = tokio::select! {
            biased;
            outcome = confirmed => outcome,
            Err(error) = upload.send_all(&request, &spool, turn) => Err(error),
        };
        if outcome == Err(ServeError::Refused) {
            send.refuse().await;
        }
        outcome
    }
}

/// A stream that is reset when dropped. Otherwise quinn would go on sending what it has buffered.
#[derive(Debug)]
struct ResetOnDrop(SendStream);

impl ResetOnDrop {
    async fn refuse(mut self) {
        let tell = async {
            self.0.write_all(&[Piece::Refused as u8]).await.ok()?;
            self.0.stopped().await.ok()
        };
        within(REFUSAL_TIME, tell).await;
    }
}

impl Drop for ResetOnDrop {
    fn drop(&mut self) {
        // This fails only if the stream is over already.
        let _ = self.0.reset(0u8.into());
    }
}

struct Upload<'a> {
    stream: &'a mut SendStream,
    throttles: [Throttle; 2],
    patience: Duration,
    counter: &'a AtomicU64,
}

impl Upload<'_> {
    async fn send_all(
        &mut self,
        request: &Request,
        spool: &Spool,
        turn: oneshot::Receiver<()>,
    ) -> Result<(), ServeError> {
        let count = chunk_count(spool.size());
        if request.root != spool.root() || request.chunks.iter().any(|range| range.end > count) {
            return Err(ServeError::Refused);
        }
        self.wait_for(turn).await?.map_err(|_| ServeError::Refused)?;
        let mut previous = None;
        for mut range in request.chunks.iter().cloned() {
            while !range.is_empty() {
                let chunks = self.wait_for(spool.read(range.clone(), previous)).await??;
                if previous.is_none() {
                    for throttle in &self.throttles {
                        throttle.begin();
                    }
                }
                for chunk in chunks {
                    self.send(chunk).await?;
                    previous = range.next();
                }
            }
        }
        Ok(())
    }

    async fn send(&mut self, Proved { proof, mut bytes }: Proved) -> Result<(), ServeError> {
        let [shared, own] = &self.throttles;
        let step = shared.step().min(own.step());
        // The proof is written together with the chunk's first bytes, so that they share a packet.
        let mut head = Bytes::from([&[Piece::Chunk as u8][..], &proof].concat());
        while !(head.is_empty() && bytes.is_empty()) {
            let length = step.min(bytes.len());
            tokio::join!(shared.pass(length), own.pass(length));
            let mut parts = [std::mem::take(&mut head), bytes.split_to(length)];
            let parts = &mut parts[..if length == 0 { 1 } else { 2 }];
            self.stream.write_all_chunks(parts).await.map_err(|_| ServeError::Gone)?;
            self.counter.fetch_add(length as u64, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Tells the receiver to wait for as long as `work` takes.
    async fn wait_for<T>(&mut self, work: impl Future<Output = T>) -> Result<T, ServeError> {
        let mut work = pin!(work);
        loop {
            if let Ok(done) = timeout(self.patience / KEEP_ALIVES, &mut work).await {
                return Ok(done);
            }
            self.stream.write_all(&[Piece::Wait as u8]).await.map_err(|_| ServeError::Gone)?;
        }
    }
}

async fn await_confirmation(recv: &mut RecvStream, limit: Duration) -> Result<(), ServeError> {
    loop {
        let mut byte = [0];
        let read = within(limit, recv.read_exact(&mut byte)).await;
        read.ok_or(ServeError::Stalled)?.map_err(|_| ServeError::Gone)?;
        if Receipt::from_byte(byte[0]).ok_or(ServeError::Malformed)? == Receipt::Complete {
            return Ok(());
        }
    }
}
