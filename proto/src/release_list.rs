//! The message of the feature `release-list`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Hash, ReleaseName, codec::CodecError};

/// The most names in one [`ReleaseList`].
pub const MAX_LISTED_RELEASES: usize = 1024;

/// Every release that a peer has published and not seen removed, by name.
///
/// The peer does not read the files to make this list, so a listed copy may have been altered.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<ReleaseName, Hash>")]
pub struct ReleaseList(BTreeMap<ReleaseName, Hash>);

impl ReleaseList {
    /// A list of these releases, or `None` for more than [`MAX_LISTED_RELEASES`] names.
    pub fn new(releases: BTreeMap<ReleaseName, Hash>) -> Option<Self> {
        (releases.len() <= MAX_LISTED_RELEASES).then_some(Self(releases))
    }

    /// The hash of the release under each name.
    pub fn into_releases(self) -> BTreeMap<ReleaseName, Hash> {
        self.0
    }
}

impl TryFrom<BTreeMap<ReleaseName, Hash>> for ReleaseList {
    type Error = CodecError;

    fn try_from(releases: BTreeMap<ReleaseName, Hash>) -> Result<Self, CodecError> {
        let too_many = || format!("a list has more than {MAX_LISTED_RELEASES} releases");
        Self::new(releases).ok_or_else(|| CodecError::Malformed(too_many()))
    }
}
