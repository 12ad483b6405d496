//! Finds the files that a release shares with its base, by their hashes and without reading them.

use std::collections::HashMap;

use fdist_proto::{Attributes, ExtentSet};

use super::Snapshot;
use crate::store::pieces::PathFinder;

/// A base, and what a release takes from it whole.
pub struct Delta<'a> {
    pub base: &'a Snapshot,
    /// The parts of the base that the peers do not hold.
    pub missing: &'a ExtentSet,
    /// For each entry of the release, the file of the base that has the same bytes.
    same: Vec<Option<u32>>,
}

impl<'a> Delta<'a> {
    pub fn new(target: &Snapshot, base: &'a Snapshot, missing: &'a ExtentSet) -> Self {
        let mut same = vec![None; target.listing.indices().len()];
        let held = |file: usize| {
            let is_whole = missing.overlapping(base.listing.extent(file).into()).is_empty();
            base.pieces_of(file).filter(|_| is_whole)
        };
        let (mut paths, mut by_pieces, mut end) = (PathFinder::new(&base.listing), None, 0);
        for (index, _) in target.files() {
            let Some(pieces) = target.pieces_of(index) else { break };
            // In a folder that was moved, the file after the previous match is the right one of
            // several that are alike.
            let near = [paths.find(&target.listing.path(index)), base.listing.file_at(end)];
            let near = near.into_iter().flatten().find(|file| held(*file) == Some(pieces));
            let found = near.or_else(|| {
                let all = || base.files().filter_map(|(file, _)| Some((held(file)?, file)));
                by_pieces
                    .get_or_insert_with(|| HashMap::<_, _>::from_iter(all()))
                    .get(pieces)
                    .copied()
            });
            end = found.map_or(end, |file| base.listing.extent(file).end);
            same[index] = found.map(|file| file as u32);
        }
        Self { base, missing, same }
    }

    /// The file of the base that has the bytes of the release's entry with this number.
    pub fn same_bytes(&self, index: usize) -> Option<usize> {
        self.same[index].map(|file| file as usize)
    }

    /// Whether a peer can keep a file of the base for this entry, and need not write it.
    /// `attributes` are those of the release and of the base.
    pub fn is_kept(
        &self,
        target: &Snapshot,
        index: usize,
        attributes: [Option<&Attributes>; 2],
    ) -> bool {
        self.same_bytes(index).is_some_and(|file| {
            let time = |of: Option<&Attributes>, index| of.and_then(|it| it.get(index).modified);
            let wanted = time(attributes[0], index);
            target.listing.entry(index).kind == self.base.listing.entry(file).kind
                && (wanted.is_none() || wanted == time(attributes[1], file))
        })
    }
}
