//! The message of the feature `release-list`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Hash, InstallStatus, ReleaseKind, ReleaseName, codec::CodecError};

/// The most names in one [`ReleaseList`].
pub const MAX_LISTED_RELEASES: usize = 1024;

/// Every release that a peer has published and not seen removed, by name.
///
/// The peer does not read the files to make this list, so a copy may have been altered since the
/// peer last checked it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<ReleaseName, ListedRelease>")]
pub struct ReleaseList(BTreeMap<ReleaseName, ListedRelease>);

/// What a peer knows of its copy of one release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedRelease {
    /// Whether the release is a file, and with which mode, or a folder.
    pub kind: ReleaseKind,
    /// The hash of the release that was published.
    pub hash: Hash,
    /// Whether the last check found that the copy is no longer that release.
    pub altered: bool,
    /// The result of the last run of the on-delivery program for this copy. It is `None` if the
    /// peer has no such program, or does not know the result.
    pub install: Option<InstallStatus>,
}

impl ReleaseList {
    /// A list of these releases, or `None` for more than [`MAX_LISTED_RELEASES`] names.
    pub fn new(releases: BTreeMap<ReleaseName, ListedRelease>) -> Option<Self> {
        (releases.len() <= MAX_LISTED_RELEASES).then_some(Self(releases))
    }

    /// The release under each name.
    pub fn into_releases(self) -> BTreeMap<ReleaseName, ListedRelease> {
        self.0
    }
}

impl TryFrom<BTreeMap<ReleaseName, ListedRelease>> for ReleaseList {
    type Error = CodecError;

    fn try_from(releases: BTreeMap<ReleaseName, ListedRelease>) -> Result<Self, CodecError> {
        let too_many = || format!("a list has more than {MAX_LISTED_RELEASES} releases");
        Self::new(releases).ok_or_else(|| CodecError::Malformed(too_many()))
    }
}
