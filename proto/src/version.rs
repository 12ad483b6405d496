//! Wire versions, and how a message is framed in each of them.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    EnrolReply, EnrolRequest, Feature, Purpose, Request,
    codec::{self, CodecError},
};

/// The kind of the frames that hold a message of version 1, unchanged.
pub(crate) const BASE_KIND: u16 = 1;

/// A version of the framing. The TLS handshake picks the newest one that both sides offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum WireVersion {
    /// Each stream carries one type of message, which can never change.
    V1 = 1,
    /// A frame names its kind, so that a reader can skip the kinds that it does not know.
    V2 = 2,
}

/// A type whose values travel as frames.
pub trait Framed: Sized {
    /// The number that names this message's type in a frame of version 2.
    fn kind(&self) -> u16;

    /// The feature that the receiver must have announced before it may be sent this message.
    fn feature(&self) -> Option<Feature> {
        None
    }

    /// The message's bytes, without the frame's length and kind.
    fn encode(&self) -> Result<Vec<u8>, CodecError>;

    /// Reads the message of a frame. Returns `None` if this type has no such kind.
    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError>;
}

impl WireVersion {
    /// Every version that this crate speaks, newest first.
    pub const ALL: &[Self] = &[Self::V2, Self::V1];

    /// The ALPN of a connection with this version and this purpose.
    pub fn alpn(self, purpose: Purpose) -> Vec<u8> {
        format!("fdist-{}/{}", purpose.name(), self as u32).into_bytes()
    }

    /// The version and the purpose that an ALPN names, if this crate knows both.
    pub fn from_alpn(alpn: &[u8]) -> Option<(Self, Purpose)> {
        let pairs = Self::ALL.iter().flat_map(|version| Purpose::ALL.map(|to| (*version, to)));
        pairs.into_iter().find(|(version, purpose)| version.alpn(*purpose) == alpn)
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

/// A message of version 1 that is the only one in its direction of a stream.
trait Single: Serialize + DeserializeOwned {}

impl Single for EnrolRequest {}
impl Single for EnrolReply {}
impl Single for Request {}

impl<M: Single> Framed for M {
    fn kind(&self) -> u16 {
        BASE_KIND
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        codec::encode(self)
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        (kind == BASE_KIND).then(|| codec::decode(bytes)).transpose()
    }
}
