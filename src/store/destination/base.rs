//! The published copy, as a delta draws on it.

use std::collections::HashSet;

use fdist_proto::{EntryAttributes, EntryKind, Hash};

use super::{findings::Findings, index::Index};
use crate::store::files::{Root, is_rounded};

pub struct Base {
    pub hash: Hash,
    pub root: Root,
    pub index: Index,
}

/// Decides which files of the base the new release keeps, as hard links.
///
/// A hard link shares its mode and its modification time with the earlier tree, which must not
/// change. So only a file that has both right already is kept.
pub struct Keeper<'a> {
    base: &'a Base,
    pub findings: Findings,
    /// The inodes that are kept. Keeping one twice would link files that the release does not.
    taken: HashSet<u64>,
}

impl<'a> Keeper<'a> {
    pub fn new(base: &'a Base, findings: Findings) -> Self {
        Self { base, findings, taken: HashSet::new() }
    }

    /// Says whether the base's `file` can stand for an entry with the same bytes, and if so takes it.
    pub fn take(&mut self, file: usize, kind: EntryKind, wanted: Option<EntryAttributes>) -> bool {
        let (listing, stamp) = (&self.base.index.listing, self.findings.stamps[file]);
        let fits = |wanted: EntryAttributes| {
            let published = self.attributes(file);
            let has_time = |time| {
                stamp.modified == time
                    || published.modified == Some(time) && is_rounded(stamp.modified, time)
            };
            wanted.sparse == published.sparse && wanted.modified.is_none_or(has_time)
        };
        matches!(self.base.root, Root::Folder(_))
            && listing.entry(file).kind == kind
            && wanted.is_none_or(fits)
            && self.findings.missing_in(listing.extent(file)).next().is_none()
            && self.taken.insert(stamp.inode)
    }

    /// The attributes that the base's `file` was published with.
    pub fn attributes(&self, file: usize) -> EntryAttributes {
        self.base.index.attributes.as_ref().map(|it| it.get(file)).unwrap_or_default()
    }
}
