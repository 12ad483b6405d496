//! What can go wrong on the network, in words for an administrator.

use std::{fmt, io, net::SocketAddr};

use fdist_proto::{BadToken, CloseCode, Refusal, codec::CodecError};
use quinn::{ConnectionError, TransportErrorCode};
use rustls::AlertDescription;

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("UDP port {} is in use; stop the program that has it, or choose another with --listen", .0.port())]
    PortInUse(SocketAddr),
    #[error("cannot listen on {address}: {cause}; choose another address with --listen")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("the key or a certificate is not usable: {0}")]
    Credentials(String),
    #[error("cannot look up {host}: {cause}; check the name and this machine's DNS")]
    Resolve { host: String, cause: io::Error },
    #[error(
        "no answer from {}; check that fdistd runs there and that UDP gets through",
        listed(.0)
    )]
    NoAnswer(Vec<SocketAddr>),
    /// This build offers every version since the first, so only a newer one can share none.
    #[error(
        "the other side speaks only newer versions of the protocol; upgrade fdist on this machine"
    )]
    Version,
    #[error(
        "the other side belongs to another fleet; check the address, or enrol anew with --rejoin"
    )]
    OtherFleet,
    #[error("another machine of the fleet answers at that address")]
    OtherParty,
    #[error("the other side does not accept this certificate for this purpose")]
    Forbidden,
    /// `Endpoint::renew` gets a new certificate.
    #[error("this peer's certificate has expired")]
    Expired,
    /// QUIC refuses a handshake in the same way when an endpoint closes and when it is full.
    #[error("the other side accepts no connection now; it is stopping or restarting, or is busy")]
    Busy,
    #[error("the other side already has too many connections from this machine")]
    TooManyConnections,
    #[error("the connection was closed")]
    Closed,
    #[error("the connection was lost: {0}")]
    Lost(String),
    #[error(transparent)]
    Codec(#[from] CodecError),
    #[error(transparent)]
    Token(#[from] BadToken),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl NetError {
    pub(super) fn credentials(cause: impl fmt::Display) -> Self {
        Self::Credentials(cause.to_string())
    }

    fn from_transport(code: TransportErrorCode) -> Self {
        let is = |alert: AlertDescription| code == TransportErrorCode::crypto(alert.into());
        match code {
            TransportErrorCode::CONNECTION_REFUSED => Self::Busy,
            _ if is(AlertDescription::NoApplicationProtocol) => Self::Version,
            _ if is(AlertDescription::UnknownCA) => Self::OtherFleet,
            _ if is(AlertDescription::AccessDenied) => Self::OtherParty,
            _ if is(AlertDescription::CertificateRequired) => Self::Forbidden,
            _ => Self::Lost(code.to_string()),
        }
    }
}

/// The reason that the other side gives is left out, since it is untrusted text and would be logged.
impl From<ConnectionError> for NetError {
    fn from(error: ConnectionError) -> Self {
        match error {
            ConnectionError::TransportError(error) => Self::from_transport(error.code),
            ConnectionError::ConnectionClosed(close) => Self::from_transport(close.error_code),
            ConnectionError::ApplicationClosed(close) => {
                match CloseCode::from_code(close.error_code.into()) {
                    Some(CloseCode::Forbidden) => Self::Forbidden,
                    Some(CloseCode::Expired) => Self::Expired,
                    Some(CloseCode::Busy) => Self::TooManyConnections,
                    Some(CloseCode::Done) | None => Self::Closed,
                }
            }
            ConnectionError::LocallyClosed => Self::Closed,
            ConnectionError::VersionMismatch => Self::Version,
            other => Self::Lost(other.to_string()),
        }
    }
}

impl From<quinn::ReadError> for NetError {
    fn from(error: quinn::ReadError) -> Self {
        match error {
            quinn::ReadError::ConnectionLost(error) => error.into(),
            other => Self::Lost(other.to_string()),
        }
    }
}

impl From<quinn::WriteError> for NetError {
    fn from(error: quinn::WriteError) -> Self {
        match error {
            quinn::WriteError::ConnectionLost(error) => error.into(),
            other => Self::Lost(other.to_string()),
        }
    }
}

impl From<rcgen::Error> for NetError {
    fn from(error: rcgen::Error) -> Self {
        Self::credentials(error)
    }
}

impl From<rustls::Error> for NetError {
    fn from(error: rustls::Error) -> Self {
        Self::credentials(error)
    }
}

fn listed(addresses: &[SocketAddr]) -> String {
    if addresses.is_empty() {
        return "any known address".into();
    }
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ")
}
