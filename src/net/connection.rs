//! A connection whose other end has proved who it is.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use fdist_proto::{CloseCode, Party, Purpose, WireVersion};
use quinn::{RecvStream, SendStream, crypto::rustls::HandshakeData};

use super::{
    error::NetError,
    frames::{self, FrameReader, FrameWriter},
    limits::ConnectionPermit,
    socket::canonical,
};

/// Clones share one connection. It closes when the last clone and the last stream are dropped.
#[derive(Clone, Debug)]
pub struct Connection {
    quic: quinn::Connection,
    party: Party,
    version: WireVersion,
    _permit: Option<Arc<ConnectionPermit>>,
}

impl Connection {
    pub(super) fn new(
        quic: quinn::Connection,
        party: Party,
        permit: Option<ConnectionPermit>,
    ) -> Result<Self, NetError> {
        let (version, _) = negotiated(&quic)?;
        Ok(Self { quic, party, version, _permit: permit.map(Arc::new) })
    }

    /// The other end, as its certificate proves it. The certificate may have been revoked.
    pub fn party(&self) -> Party {
        self.party
    }

    /// The newest wire version that both ends speak.
    pub fn version(&self) -> WireVersion {
        self.version
    }

    pub fn remote_address(&self) -> SocketAddr {
        canonical(self.quic.remote_address())
    }

    /// The shortest time in which the other end has acknowledged a packet, and the usual one.
    pub fn round_trips(&self) -> (Duration, Duration) {
        let path = self.quic.stats().path;
        (path.min_rtt, path.rtt)
    }

    /// Opens a stream, of which the other side learns with its first byte. Cancel-safe.
    pub async fn open_stream(&self) -> Result<(SendStream, RecvStream), NetError> {
        Ok(self.quic.open_bi().await?)
    }

    /// Waits for the next stream that the other side opens. Cancel-safe.
    pub async fn accept_stream(&self) -> Result<(SendStream, RecvStream), NetError> {
        Ok(self.quic.accept_bi().await?)
    }

    /// Opens the control stream, as the peer does, and announces this daemon's features on it.
    pub async fn open_control(&self) -> Result<(FrameReader, FrameWriter), NetError> {
        Ok(frames::start_control(self.version, self.open_stream().await?).await)
    }

    /// Waits for the control stream, as the coordinator does, and announces its features on it.
    pub async fn accept_control(&self) -> Result<(FrameReader, FrameWriter), NetError> {
        Ok(frames::start_control(self.version, self.accept_stream().await?).await)
    }

    /// Ends all streams at once, dropping what the other side has not yet received. After one last
    /// packet the connection is silent.
    pub fn close(&self) {
        close(&self.quic, CloseCode::Done);
    }

    pub(super) fn quic(&self) -> &quinn::Connection {
        &self.quic
    }
}

/// The wire version and the purpose that the handshake agreed on.
pub(super) fn negotiated(quic: &quinn::Connection) -> Result<(WireVersion, Purpose), NetError> {
    let alpn = || quic.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol;
    alpn().and_then(|alpn| WireVersion::from_alpn(&alpn)).ok_or(NetError::Version)
}

pub(super) fn close(connection: &quinn::Connection, code: CloseCode) {
    connection.close((code as u32).into(), &[]);
}
