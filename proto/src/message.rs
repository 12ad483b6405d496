//! Every kind of frame that follows the features on a control stream.
//!
//! A released kind never changes. A new message is a new type with a new kind and a [`Feature`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    Feature, Framed, FromPeer, Hash, ReleaseName, ToPeer,
    codec::{self, CodecError},
    version::BASE_KIND,
};

const RELEASE_LIST_KIND: u16 = 2;

/// The most names in one [`ReleaseList`].
pub const MAX_LISTED_RELEASES: usize = 1024;

/// What a peer sends to its coordinator.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum PeerMessage {
    /// A message of version 1, which every coordinator understands.
    Base(FromPeer),
    /// Sent once on each stream, after the hello.
    ReleaseList(ReleaseList),
}

/// What a coordinator sends to a peer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum CoordinatorMessage {
    /// A message of version 1, which every peer understands.
    Base(ToPeer),
}

/// Every release that a peer has published and not seen removed, by name.
///
/// The peer does not read the files to make this list, so a listed copy may have been altered.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<ReleaseName, Hash>")]
pub struct ReleaseList(BTreeMap<ReleaseName, Hash>);

impl ReleaseList {
    /// Returns `None` for more than [`MAX_LISTED_RELEASES`] names.
    pub fn new(releases: BTreeMap<ReleaseName, Hash>) -> Option<Self> {
        (releases.len() <= MAX_LISTED_RELEASES).then_some(Self(releases))
    }

    /// The hash of the release under each name.
    pub fn into_releases(self) -> BTreeMap<ReleaseName, Hash> {
        self.0
    }
}

impl Framed for PeerMessage {
    fn kind(&self) -> u16 {
        match self {
            Self::Base(_) => BASE_KIND,
            Self::ReleaseList(_) => RELEASE_LIST_KIND,
        }
    }

    fn feature(&self) -> Option<Feature> {
        match self {
            Self::Base(_) => None,
            Self::ReleaseList(_) => Some(Feature::ReleaseList),
        }
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        match self {
            Self::Base(message) => codec::encode(message),
            Self::ReleaseList(list) => codec::encode(list),
        }
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        Ok(Some(match kind {
            BASE_KIND => Self::Base(codec::decode(bytes)?),
            RELEASE_LIST_KIND => Self::ReleaseList(codec::decode(bytes)?),
            _ => return Ok(None),
        }))
    }
}

impl Framed for CoordinatorMessage {
    fn kind(&self) -> u16 {
        match self {
            Self::Base(_) => BASE_KIND,
        }
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        match self {
            Self::Base(message) => codec::encode(message),
        }
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        Ok(Some(match kind {
            BASE_KIND => Self::Base(codec::decode(bytes)?),
            _ => return Ok(None),
        }))
    }
}

impl TryFrom<BTreeMap<ReleaseName, Hash>> for ReleaseList {
    type Error = CodecError;

    fn try_from(releases: BTreeMap<ReleaseName, Hash>) -> Result<Self, CodecError> {
        let too_many = || format!("a list has more than {MAX_LISTED_RELEASES} releases");
        Self::new(releases).ok_or_else(|| CodecError::Malformed(too_many()))
    }
}

impl From<FromPeer> for PeerMessage {
    fn from(message: FromPeer) -> Self {
        Self::Base(message)
    }
}

impl From<ToPeer> for CoordinatorMessage {
    fn from(message: ToPeer) -> Self {
        Self::Base(message)
    }
}
