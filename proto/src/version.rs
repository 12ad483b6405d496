//! Wire versions, and how a message is framed in each of them.

use crate::{
    Framed, Purpose,
    codec::{self, CodecError},
    message::BASE_KIND,
};

/// A version of the framing. The TLS handshake picks the newest one that both sides offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum WireVersion {
    /// Each stream carries one type of message, which can never change.
    V1 = 1,
    /// A frame names its kind, so that a reader can skip the kinds that it does not know.
    V2 = 2,
}

impl WireVersion {
    /// Every version that this crate speaks, newest first.
    pub const ALL: &[Self] = &[Self::V2, Self::V1];

    /// The ALPN of a connection with this version and this purpose.
    pub fn alpn(self, purpose: Purpose) -> Vec<u8> {
        purpose.alpn_of_version(self as u32)
    }

    /// The version and the purpose that an ALPN names, if this crate knows both.
    pub fn from_alpn(alpn: &[u8]) -> Option<(Self, Purpose)> {
        Self::ALL
            .iter()
            .flat_map(|version| Purpose::ALL.map(|purpose| (*version, purpose)))
            .find(|(version, purpose)| version.alpn(*purpose) == alpn)
    }

    /// The whole frame of a message. Returns `None` if this version cannot carry the message.
    pub fn frame(self, message: &impl Framed) -> Result<Option<Vec<u8>>, CodecError> {
        let body = match (self, message.kind()) {
            (Self::V1, BASE_KIND) => message.encode()?,
            (Self::V1, _) => return Ok(None),
            (Self::V2, kind) => [&kind.to_le_bytes(), message.encode()?.as_slice()].concat(),
        };
        codec::with_header(&body).map(Some)
    }

    /// Reads the body of a frame. Returns `None` for an unknown kind, which the caller skips.
    pub fn decode<M: Framed>(self, body: &[u8]) -> Result<Option<M>, CodecError> {
        match (self, body.split_first_chunk()) {
            (Self::V1, _) => M::decode(BASE_KIND, body),
            (Self::V2, Some((kind, bytes))) => M::decode(u16::from_le_bytes(*kind), bytes),
            (Self::V2, None) => Err(CodecError::Malformed("a frame names no kind".to_owned())),
        }
    }
}
