//! Messages on a QUIC stream.

use fdist_proto::codec::{self, CodecError, HEADER_BYTES};
use quinn::{RecvStream, SendStream};
use serde::{Serialize, de::DeserializeOwned};

use super::NetError;

/// Reads frames, and never a byte past one. Its memory grows only with what has really arrived.
#[derive(Debug)]
pub struct FrameReader {
    stream: RecvStream,
    limit: usize,
    partial: Vec<u8>,
}

/// Writes frames.
#[derive(Debug)]
pub struct FrameWriter(SendStream);

impl FrameReader {
    /// Refuses any frame longer than `limit`.
    pub fn new(stream: RecvStream, limit: usize) -> Self {
        Self { stream, limit, partial: Vec::new() }
    }

    /// The next message, or `None` at the end of the stream. Cancel-safe.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>, NetError> {
        loop {
            let body_bytes = match self.partial.first_chunk() {
                Some(header) => codec::body_length(*header, self.limit)?,
                None => 0,
            };
            let lacking = HEADER_BYTES + body_bytes - self.partial.len();
            if lacking == 0 {
                let frame = std::mem::take(&mut self.partial);
                return Ok(Some(codec::decode(&frame[HEADER_BYTES..])?));
            }
            match self.stream.read_chunk(lacking, true).await? {
                Some(chunk) => self.partial.extend_from_slice(&chunk.bytes),
                None if self.partial.is_empty() => return Ok(None),
                None => return Err(CodecError::Malformed("it is cut short".into()).into()),
            }
        }
    }

    /// The next message, which must come. Cancel-safe.
    pub async fn expect<T: DeserializeOwned>(&mut self) -> Result<T, NetError> {
        self.next().await?.ok_or(NetError::Closed)
    }
}

impl FrameWriter {
    pub fn new(stream: SendStream) -> Self {
        Self(stream)
    }

    /// Waits while the other side's window is full. If it is cancelled, the stream is useless.
    pub async fn send<T: Serialize>(&mut self, message: &T) -> Result<(), NetError> {
        Ok(self.0.write_chunk(codec::frame(message)?.into()).await?)
    }

    /// Ends the stream, and waits until the other side has it all or is gone.
    pub async fn finish(mut self) {
        if self.0.finish().is_ok() {
            let _gone = self.0.stopped().await;
        }
    }
}
