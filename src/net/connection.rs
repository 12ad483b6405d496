//! A connection whose other end has proved who it is.

use std::{net::SocketAddr, sync::Arc};

use fdist_proto::{CloseCode, Party};
use quinn::{RecvStream, SendStream};

use super::{NetError, limits::Seat, socket::canonical};

/// Clones share one connection. It closes when the last clone and the last stream are dropped.
#[derive(Clone, Debug)]
pub struct Connection {
    quic: quinn::Connection,
    party: Party,
    _seat: Option<Arc<Seat>>,
}

impl Connection {
    pub(super) fn new(quic: quinn::Connection, party: Party, seat: Option<Seat>) -> Self {
        Self { quic, party, _seat: seat.map(Arc::new) }
    }

    /// The other end, as its certificate proves it. Whether it is revoked is for the caller to check.
    pub fn party(&self) -> Party {
        self.party
    }

    /// For the transfer protocol, which works on plain streams.
    pub fn quic(&self) -> &quinn::Connection {
        &self.quic
    }

    pub fn remote_address(&self) -> SocketAddr {
        canonical(self.quic.remote_address())
    }

    /// The other side learns of the stream with its first byte. Cancel-safe.
    pub async fn open_stream(&self) -> Result<(SendStream, RecvStream), NetError> {
        Ok(self.quic.open_bi().await?)
    }

    /// Cancel-safe.
    pub async fn accept_stream(&self) -> Result<(SendStream, RecvStream), NetError> {
        Ok(self.quic.accept_bi().await?)
    }

    /// Ends all streams at once, dropping what the other side has not yet received. After one last
    /// packet the connection is silent.
    pub fn close(&self) {
        close(&self.quic, CloseCode::Done);
    }
}

pub(super) fn close(connection: &quinn::Connection, code: CloseCode) {
    connection.close((code as u32).into(), &[]);
}
