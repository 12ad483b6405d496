//! The receiving end of a transfer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::{BufMut, Bytes};
use fdist_proto::{PAIR_BYTES, Piece, Receipt, Request, TroubleKind, Verifier, chunk_bytes};
use quinn::{RecvStream, SendStream};
use tokio::io::AsyncReadExt;

use super::{KEEP_ALIVES, throttle::Throttle, within};
use crate::{
    net::{Connection, FrameWriter, NetError},
    store::spool::{Arrival, DiskError, Spool},
};

/// How long the receiver waits, after the last chunk, for the sender to take its confirmation.
const CONFIRM_WAIT: Duration = Duration::from_millis(300);

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum FetchError {
    #[error("the sender {}", match .0 {
        TroubleKind::Unreachable => "broke off",
        TroubleKind::Silent => "fell silent",
        TroubleKind::Corrupt => "sent wrong bytes",
        TroubleKind::Refused => "refused",
    })]
    Trouble(TroubleKind),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Asks for `request.chunks`, and puts each into `spool` once it has verified it.
///
/// `bytes` grows by each verified chunk. However this returns, those chunks are held by then,
/// unless the disk failed. The sender is asked to keep to `throttle`'s rate too. It refuses more
/// than [`fdist_proto::MAX_REQUEST_RANGES`] ranges.
pub async fn fetch(
    connection: &Connection,
    mut request: Request,
    spool: Spool,
    throttle: Throttle,
    patience: Duration,
    bytes: Arc<AtomicU64>,
) -> Result<(), FetchError> {
    request.max_rate = request.max_rate.into_iter().chain(throttle.bits_per_second()).min();
    throttle.begin();
    let mut stream = Download::open(connection, &request, throttle, patience).await?;
    let received = stream.receive(&request, &spool, &bytes).await;
    let confirm = async {
        if received.is_ok() {
            within(CONFIRM_WAIT, stream.confirm()).await;
        }
    };
    let ((), flushed) = tokio::join!(confirm, spool.flush());
    flushed?;
    received
}

impl From<TroubleKind> for FetchError {
    fn from(kind: TroubleKind) -> Self {
        Self::Trouble(kind)
    }
}

struct Download {
    send: SendStream,
    recv: RecvStream,
    throttle: Throttle,
    patience: Duration,
    last_receipt: Instant,
}

impl Download {
    async fn open(
        connection: &Connection,
        request: &Request,
        throttle: Throttle,
        patience: Duration,
    ) -> Result<Self, TroubleKind> {
        let ask = async {
            let (send, recv) = connection.open_stream().await?;
            let mut writer = FrameWriter::new(send, connection.version());
            writer.send(request).await?;
            Ok((writer.into_stream(), recv))
        };
        let (send, recv) = match within(patience, ask).await {
            Some(Ok(streams)) => streams,
            Some(Err(NetError::Codec(_))) => return Err(TroubleKind::Refused),
            Some(Err(_)) | None => return Err(TroubleKind::Unreachable),
        };
        Ok(Self { send, recv, throttle, patience, last_receipt: Instant::now() })
    }

    async fn receive(
        &mut self,
        request: &Request,
        spool: &Spool,
        counter: &AtomicU64,
    ) -> Result<(), FetchError> {
        let mut verifier = Verifier::new(spool.root(), spool.size());
        let mut previous = None;
        for index in request.chunks.iter().cloned().flatten() {
            self.await_chunk().await?;
            let mut proof = vec![[0; PAIR_BYTES]; verifier.proof_pairs(index)];
            self.read_exact(proof.as_flattened_mut()).await?;
            let extent = chunk_bytes(spool.size(), index..index + 1);
            let bytes = self.read_chunk((extent.end - extent.start) as usize).await?;
            let path = verifier.verify(index, &proof, &bytes).map_err(|_| TroubleKind::Corrupt)?;
            let path = Bytes::copy_from_slice(path.as_flattened());
            let previous = previous.replace(index);
            spool.put(Arrival { index, previous, path, bytes: bytes.into() }).await?;
            counter.fetch_add(extent.end - extent.start, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Closing a connection drops what is unsent, so this waits for the sender to end the stream.
    async fn confirm(&mut self) {
        if self.send.write_all(&[Receipt::Complete as u8]).await.is_ok() {
            while let Ok(Some(_)) = self.recv.read(&mut [0]).await {}
        }
    }

    async fn await_chunk(&mut self) -> Result<(), TroubleKind> {
        loop {
            let mut byte = [0];
            self.read_exact(&mut byte[..]).await?;
            match Piece::from_byte(byte[0]).ok_or(TroubleKind::Corrupt)? {
                Piece::Wait => {}
                Piece::Chunk => return Ok(()),
                Piece::Refused => return Err(TroubleKind::Refused),
            }
        }
    }

    async fn read_chunk(&mut self, length: usize) -> Result<Vec<u8>, TroubleKind> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let step = self.throttle.step().min(length - bytes.len());
            self.throttle.pass(step).await;
            self.read_exact((&mut bytes).limit(step)).await?;
        }
        Ok(bytes)
    }

    async fn read_exact(&mut self, mut buffer: impl BufMut) -> Result<(), TroubleKind> {
        while buffer.has_remaining_mut() {
            let read = within(self.patience, self.recv.read_buf(&mut buffer)).await;
            if !matches!(read.ok_or(TroubleKind::Silent)?, Ok(1..)) {
                return Err(TroubleKind::Unreachable);
            }
            if self.last_receipt.elapsed() >= self.patience / KEEP_ALIVES {
                self.last_receipt = Instant::now();
                // A receipt that cannot be written is no error, since only the chunks matter here.
                within(self.patience, self.send.write(&[Receipt::Reading as u8])).await;
            }
        }
        Ok(())
    }
}
