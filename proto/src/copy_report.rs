//! The message of the feature `copy-report`.

use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::{Extent, Hash, ReleaseName};

/// The most paths that an [`Alteration`] names.
pub const MAX_ALTERED_PATHS: usize = 8;

/// The longest path of an [`AlteredPath`], in bytes.
pub const MAX_ALTERED_PATH_BYTES: usize = 512;

/// The most extents in an [`ExtentSet`].
pub const MAX_EXTENTS: usize = 2048;

/// What a delta for one name may draw on. A later report replaces an earlier one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyReport {
    /// The release's name.
    pub name: ReleaseName,
    /// The copy under that name, or `None` if there is none that a delta could use.
    pub copy: Option<ReportedCopy>,
}

/// A published copy, as the peer's last check found it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportedCopy {
    /// The hash of the release that was published.
    pub hash: Hash,
    /// The hash of the [`Attributes`](crate::Attributes) that it came with, if any.
    pub attributes: Option<Hash>,
    /// How the copy differs from that release, or `None` if it is intact.
    pub alteration: Option<Alteration>,
    /// The parts of the release's content that the copy no longer holds.
    pub missing: ExtentSet,
}

/// The paths at which a copy differs from its release.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alteration {
    /// How many paths differ. A folder that was added or removed counts as one.
    pub count: u64,
    /// The first [`MAX_ALTERED_PATHS`] of them, in listing order.
    #[serde(deserialize_with = "few_paths")]
    pub paths: Vec<AlteredPath>,
}

/// One path at which a copy differs from its release.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AlteredPath {
    /// The path below the release, which is `.` itself. Whoever shows it escapes it.
    pub path: String,
    /// How it differs.
    pub change: PathChange,
}

/// How a path differs from its release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PathChange {
    /// The release has nothing there.
    Added,
    /// It has other bytes, another mode or another kind.
    Changed,
    /// The copy has nothing there.
    Removed,
}

/// Extents that are in rising order and do not touch. To stay within [`MAX_EXTENTS`], the set
/// closes its smallest gaps, so it may cover more than it was given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Extent>")]
pub struct ExtentSet(Vec<Extent>);

impl Alteration {
    /// Counts a path, and names it if there is room. A long path is cut short.
    pub fn add(&mut self, path: &[u8], change: PathChange) {
        self.count += 1;
        if self.paths.len() < MAX_ALTERED_PATHS {
            let path = String::from_utf8_lossy(path);
            let path = path[..path.floor_char_boundary(MAX_ALTERED_PATH_BYTES)].to_owned();
            self.paths.push(AlteredPath { path, change });
        }
    }
}

impl ExtentSet {
    /// The extents, in rising order.
    pub fn extents(&self) -> &[Extent] {
        &self.0
    }

    /// Whether the set holds no byte.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The extents of the set that share a byte with `extent`.
    pub fn overlapping(&self, extent: Extent) -> &[Extent] {
        let later = &self.0[self.0.partition_point(|it| it.end() <= extent.offset)..];
        &later[..later.partition_point(|it| extent.length > 0 && it.offset < extent.end())]
    }

    /// The set of the bytes that are in either.
    pub fn union(&self, other: &Self) -> Self {
        [self.extents(), other.extents()].concat().into()
    }
}

impl From<Vec<Extent>> for ExtentSet {
    fn from(mut extents: Vec<Extent>) -> Self {
        extents.retain(|extent| extent.end() > extent.offset);
        extents.sort_unstable_by_key(|extent| extent.offset);
        close_gaps(&mut extents, 0);
        if let Some(excess) = extents.len().checked_sub(MAX_EXTENTS + 1) {
            let mut gaps = Vec::from_iter(extents.windows(2).map(|it| it[1].offset - it[0].end()));
            close_gaps(&mut extents, *gaps.select_nth_unstable(excess).1);
        }
        extents.shrink_to_fit();
        Self(extents)
    }
}

/// Joins the sorted extents that are at most `gap` bytes apart.
fn close_gaps(extents: &mut Vec<Extent>, gap: u64) {
    extents.dedup_by(|next, last| {
        let is_near = next.offset <= last.end().saturating_add(gap);
        if is_near {
            last.length = last.end().max(next.end()) - last.offset;
        }
        is_near
    });
}

fn few_paths<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<AlteredPath>, D::Error> {
    let paths = Vec::<AlteredPath>::deserialize(deserializer)?;
    let is_long = |altered: &AlteredPath| altered.path.len() > MAX_ALTERED_PATH_BYTES;
    if paths.len() > MAX_ALTERED_PATHS || paths.iter().any(is_long) {
        return Err(D::Error::custom("the altered paths are too many or too long"));
    }
    Ok(paths)
}
