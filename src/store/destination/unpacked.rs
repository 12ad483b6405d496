//! What unpacking leaves for publishing: the entries of a release, and where each file comes from.

use fdist_proto::{Attributes, EntryAttributes, Listing};

use super::{findings::Stamp, index::IndexDraft};
use crate::store::files::Root;

/// A release that is proved, and whose new files are written.
pub struct Unpacked {
    pub root: Root,
    pub layout: Layout,
    pub files: Files,
    pub index: IndexDraft,
}

/// The entries of a release.
pub struct Layout {
    pub listing: Listing,
    pub attributes: Option<Attributes>,
}

/// For each entry of a release, where its file comes from and which stamp that has.
pub struct Files {
    pub origins: Vec<Origin>,
    pub stamps: Vec<Stamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The entry is not a file, or is left as it is.
    None,
    /// It was written under the builder's path.
    Written,
    /// It is a hard link to the base's file with this number.
    Kept(u32),
    /// It is a copy of the base's file with this number.
    Copied(u32),
    /// It is a hard link to the earlier entry with this number.
    SameAs(u32),
}

impl Layout {
    pub fn attributes(&self, index: usize) -> Option<EntryAttributes> {
        self.attributes.as_ref().map(|attributes| attributes.get(index))
    }
}
