//! Messages on a QUIC stream, in the wire version of its connection.
//!
//! The two rules that let old and new daemons work together are kept here, and nowhere else. A
//! reader skips every frame of a kind that it does not know. A writer drops every message that
//! needs a feature which the other side has not announced.

use std::sync::Arc;

use fdist_proto::{
    Features, Framed, WireVersion,
    codec::{self, CodecError, HEADER_BYTES, MAX_FRAME_BYTES},
};
use quinn::{RecvStream, SendStream};
use tokio::sync::SetOnce;

use super::error::NetError;

/// Reads frames, and never a byte past one. Its memory grows only with what has really arrived.
#[derive(Debug)]
pub struct FrameReader {
    stream: RecvStream,
    version: WireVersion,
    limit: usize,
    partial: Vec<u8>,
    remote: RemoteFeatures,
}

/// Writes frames.
#[derive(Debug)]
pub struct FrameWriter {
    stream: SendStream,
    version: WireVersion,
    remote: RemoteFeatures,
}

/// The features that the other side of a stream announces. The stream's reader fills them in.
#[derive(Clone, Debug)]
pub struct RemoteFeatures(Arc<SetOnce<Features>>);

/// Starts a control stream by announcing this daemon's features, without waiting for the other's.
pub(super) async fn start_control(
    version: WireVersion,
    (send, receive): (SendStream, RecvStream),
) -> (FrameReader, FrameWriter) {
    let mut reader = FrameReader::new(receive, version, MAX_FRAME_BYTES);
    let mut writer = FrameWriter::new(send, version);
    if version >= WireVersion::V2 {
        reader.remote = RemoteFeatures(Arc::default());
        writer.remote = reader.remote.clone();
        // If the other side has already left, its last messages must still be read. The next
        // write reports the failure.
        let _ = writer.send(&Features::all()).await;
    }
    (reader, writer)
}

impl FrameReader {
    /// A reader for a stream without features. It refuses any frame longer than `limit`.
    pub fn new(stream: RecvStream, version: WireVersion, limit: usize) -> Self {
        Self { stream, version, limit, partial: Vec::new(), remote: RemoteFeatures::none() }
    }

    /// The next message of a known kind, or `None` at the end of the stream. Cancel-safe.
    pub async fn next<M: Framed>(&mut self) -> Result<Option<M>, NetError> {
        while let Some(frame) = self.next_frame().await? {
            if let Some(message) = self.decode(&frame[HEADER_BYTES..])? {
                return Ok(Some(message));
            }
            // Reading bytes that have already arrived never yields. Without this, a flood of
            // unknown frames would keep the daemon's one thread from all other work.
            drop(frame);
            tokio::task::yield_now().await;
        }
        Ok(None)
    }

    /// The next message. The end of the stream is an error. Cancel-safe.
    pub async fn expect<M: Framed>(&mut self) -> Result<M, NetError> {
        self.next().await?.ok_or(NetError::Closed)
    }

    /// The other side's features, which are known by the time that its first message is read.
    pub fn remote_features(&self) -> RemoteFeatures {
        self.remote.clone()
    }

    /// The rest of the stream, for a protocol that goes on without frames.
    pub fn into_stream(self) -> RecvStream {
        self.stream
    }

    /// Returns `None` for the other side's features, and for a frame of an unknown kind.
    fn decode<M: Framed>(&self, body: &[u8]) -> Result<Option<M>, CodecError> {
        let message = self.version.decode(body)?;
        if !self.remote.0.initialized() {
            if message.is_some() {
                return Err(CodecError::Malformed("it came before the features".into()));
            }
            if let Some(features) = self.version.decode(body)? {
                // Only this reader sets the value, so this cannot fail.
                let _ = self.remote.0.set(features);
            }
        }
        Ok(message)
    }

    /// The next frame with its header, or `None` at the end of the stream.
    async fn next_frame(&mut self) -> Result<Option<Vec<u8>>, NetError> {
        loop {
            let body_bytes = match self.partial.first_chunk() {
                Some(header) => codec::body_length(*header, self.limit)?,
                None => 0,
            };
            let lacking = HEADER_BYTES + body_bytes - self.partial.len();
            if lacking == 0 {
                return Ok(Some(std::mem::take(&mut self.partial)));
            }
            match self.stream.read_chunk(lacking, true).await? {
                Some(chunk) => self.partial.extend_from_slice(&chunk.bytes),
                None if self.partial.is_empty() => return Ok(None),
                None => return Err(CodecError::Malformed("it is cut short".into()).into()),
            }
        }
    }
}

impl FrameWriter {
    /// A writer for a stream without features.
    pub fn new(stream: SendStream, version: WireVersion) -> Self {
        Self { stream, version, remote: RemoteFeatures::none() }
    }

    /// Writes the message, unless it needs a feature that the other side does not have.
    ///
    /// Only a message that needs a feature waits for the other side's announcement. Any message
    /// waits while the other side's window is full. After a cancelled call, the stream is useless.
    pub async fn send(&mut self, message: &impl Framed) -> Result<(), NetError> {
        if message.feature().is_some() && !self.remote.wait().await.allows(message) {
            return Ok(());
        }
        if let Some(frame) = self.version.frame(message)? {
            self.stream.write_chunk(frame.into()).await?;
        }
        Ok(())
    }

    /// Ends the stream, and waits until the other side has it all or is gone.
    pub async fn finish(mut self) {
        if self.stream.finish().is_ok() {
            let _gone = self.stream.stopped().await;
        }
    }

    /// The rest of the stream, for a protocol that goes on without frames.
    pub fn into_stream(self) -> SendStream {
        self.stream
    }
}

impl RemoteFeatures {
    /// Waits until the stream's reader has read the announcement. Cancel-safe.
    pub async fn wait(&self) -> &Features {
        self.0.wait().await
    }

    fn none() -> Self {
        Self(Arc::new(SetOnce::new_with(Some(Features::default()))))
    }
}
