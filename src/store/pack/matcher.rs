//! Matches a new release against its base. It finds the chunks that the base holds, and for each
//! other chunk the part of the base that is likely to be similar.

use std::{collections::HashMap, io, ops::Range};

use fdist_proto::{Extent, ExtentSet};

use super::{
    Delta, Snapshot,
    chunker::{ChunkKey, Chunker, ContentChunk},
};

/// The limits of the margin around a missing chunk's expected position. The base within that margin
/// is the chunk's context. The longer nothing has matched, the less certain the position is, and so
/// the wider the margin.
const LEAST_MARGIN_BYTES: u64 = 64 << 10;
const MOST_MARGIN_BYTES: u64 = 1 << 20;

pub struct Matcher<'a> {
    base: &'a Snapshot,
    missing: &'a ExtentSet,
    chunks: Vec<ContentChunk>,
    by_key: HashMap<ChunkKey, Occurrence>,
    /// Where each file of the base starts, by its path.
    by_path: HashMap<Vec<u8>, u64>,
    /// Where each file starts, by its name. The value is `None` if several files have that name.
    by_name: HashMap<Vec<u8>, Option<u64>>,
    /// The offset in the base that corresponds to the next chunk.
    cursor: u64,
    /// An offset inside the file of the base that corresponds to the current file.
    counterpart: u64,
    /// How many bytes of the current file have passed since its last match.
    unmatched: u64,
}

struct Occurrence {
    first: Extent,
    is_unique: bool,
}

impl<'a> Matcher<'a> {
    /// Reads and indexes what the peers hold of the base's files that `is_wanted` accepts.
    pub fn new(
        &Delta { base, missing, .. }: &Delta<'a>,
        chunker: &mut Chunker,
        is_wanted: impl Fn(usize) -> bool,
    ) -> io::Result<Self> {
        let (mut chunks, mut by_path, mut by_name) = (Vec::new(), HashMap::new(), HashMap::new());
        for (index, extent) in base.files() {
            let path = base.listing.path(index);
            (by_name.entry(name(&path).to_vec()))
                .and_modify(|start| *start = None)
                .or_insert(Some(extent.start));
            by_path.insert(path, extent.start);
            for held in held_parts(extent.into(), missing).filter(|_| is_wanted(index)) {
                chunker.cut(&base.content, held, |chunk, _| chunks.push(chunk))?;
            }
        }
        let mut by_key = HashMap::<ChunkKey, Occurrence>::with_capacity(chunks.len());
        for chunk in &chunks {
            (by_key.entry(chunk.key))
                .and_modify(|occurrence| occurrence.is_unique = false)
                .or_insert(Occurrence { first: chunk.extent, is_unique: true });
        }
        let (cursor, counterpart, unmatched) = (0, 0, 0);
        Ok(Self { base, missing, chunks, by_key, by_path, by_name, cursor, counterpart, unmatched })
    }

    /// Moves past a file that is the same as this extent of the base.
    pub fn skip(&mut self, same: Extent) {
        (self.cursor, self.counterpart) = (same.end(), same.offset);
    }

    /// Moves on to the file at `path`. If the base has no file with that path or name, the file
    /// after the previous counterpart is used. That is the right one if only a version number in
    /// the name has changed.
    pub fn enter(&mut self, path: &[u8]) {
        let same_name =
            self.by_path.get(path).copied().or_else(|| *self.by_name.get(name(path))?);
        self.cursor = same_name.unwrap_or_else(|| match self.cursor {
            0 => 0,
            _ => self.base.file_around(self.counterpart).end,
        });
        (self.counterpart, self.unmatched) = (self.cursor, 0);
    }

    /// Finds the next chunk in the base. If it is missing, call [`Self::pass`].
    pub fn find(&mut self, chunk: ContentChunk) -> Option<Extent> {
        let expected =
            (self.chunks.binary_search_by_key(&self.cursor, |known| known.extent.offset))
                .map(|index| self.chunks[index]);
        let (found, is_anchor) = match expected {
            Ok(expected) if expected.key == chunk.key => (expected.extent, true),
            _ => self.by_key.get(&chunk.key).map(|known| (known.first, known.is_unique))?,
        };
        // A chunk that occurs in many places, such as a run of zeros, does not show where we are in
        // the base.
        if is_anchor {
            (self.cursor, self.counterpart, self.unmatched) = (found.offset, found.offset, 0);
        }
        self.cursor += found.length;
        Some(found)
    }

    /// Moves past a chunk that the base lacks, and returns the part of the base that most likely
    /// resembles it.
    pub fn pass(&mut self, chunk: ContentChunk) -> Option<Extent> {
        let file = self.base.file_around(self.counterpart);
        let margin = self.unmatched.clamp(LEAST_MARGIN_BYTES, MOST_MARGIN_BYTES);
        let offset = self.cursor.saturating_sub(margin).max(file.start);
        self.cursor += chunk.extent.length;
        self.unmatched += chunk.extent.length;
        let end = (self.cursor + margin).min(file.end);
        held_parts((offset..end).into(), self.missing).map(Extent::from).max_by_key(|it| it.length)
    }
}

/// The parts of `extent` that are not missing.
fn held_parts(extent: Extent, missing: &ExtentSet) -> impl Iterator<Item = Range<u64>> {
    let gaps = missing.overlapping(extent).iter();
    let starts = [extent.offset].into_iter().chain(gaps.clone().map(|gap| gap.end()));
    let ends = gaps.map(|gap| gap.offset).chain([extent.end()]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|part| !part.is_empty())
}

fn name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}
