//! Follows a new release through its base: which chunks the base holds, and where it has
//! something like those that it lacks.

use std::{collections::HashMap, io};

use fdist_proto::Extent;

use super::{
    Snapshot,
    chunker::{Chunk, Chunker, Key},
};

/// How far around its expected place the base is offered as context for a missing chunk. The
/// longer nothing has matched, the less certain that place is, and the wider the margin.
const LEAST_MARGIN_BYTES: u64 = 64 << 10;
const MOST_MARGIN_BYTES: u64 = 1 << 20;

pub struct Matcher<'a> {
    base: &'a Snapshot,
    chunks: Vec<Chunk>,
    by_key: HashMap<Key, Occurrence>,
    /// Where each file starts, by its path, and by its name if no other file has that name.
    by_path: HashMap<Vec<u8>, u64>,
    by_name: HashMap<Vec<u8>, Option<u64>>,
    /// The place in the base that corresponds to the next chunk.
    cursor: u64,
    /// A place in the base's file that corresponds to the current one.
    counterpart: u64,
    /// The bytes of the current file since its last match.
    unmatched: u64,
}

struct Occurrence {
    first: Extent,
    is_unique: bool,
}

impl<'a> Matcher<'a> {
    /// Reads and indexes the whole base.
    pub fn new(base: &'a Snapshot, chunker: &mut Chunker) -> io::Result<Self> {
        let (mut chunks, mut by_path, mut by_name) = (Vec::new(), HashMap::new(), HashMap::new());
        for (path, extent) in base.files() {
            (by_name.entry(name(&path).to_vec()))
                .and_modify(|start| *start = None)
                .or_insert(Some(extent.start));
            by_path.insert(path, extent.start);
            chunker.cut(&base.content, extent, |chunk, _| chunks.push(chunk))?;
        }
        let mut by_key = HashMap::<Key, Occurrence>::with_capacity(chunks.len());
        for chunk in &chunks {
            (by_key.entry(chunk.key))
                .and_modify(|occurrence| occurrence.is_unique = false)
                .or_insert(Occurrence { first: chunk.extent, is_unique: true });
        }
        Ok(Self { base, chunks, by_key, by_path, by_name, cursor: 0, counterpart: 0, unmatched: 0 })
    }

    /// Moves on to the file at `path`. With no namesake in the base, it is taken for the file
    /// after the last counterpart, which is right for a name that only changed its version number.
    pub fn enter(&mut self, path: &[u8]) {
        let namesake = self.by_path.get(path).copied().or_else(|| *self.by_name.get(name(path))?);
        self.cursor = namesake.unwrap_or_else(|| match self.cursor {
            0 => 0,
            _ => self.base.file_around(self.counterpart).end,
        });
        (self.counterpart, self.unmatched) = (self.cursor, 0);
    }

    /// Finds the next chunk in the base. If it is missing, call [`Self::pass`].
    pub fn find(&mut self, chunk: Chunk) -> Option<Extent> {
        let expected =
            (self.chunks.binary_search_by_key(&self.cursor, |known| known.extent.offset))
                .map(|index| self.chunks[index]);
        let (found, is_anchor) = match expected {
            Ok(expected) if expected.key == chunk.key => (expected.extent, true),
            _ => self.by_key.get(&chunk.key).map(|known| (known.first, known.is_unique))?,
        };
        // A run of zeros, found in many places, says nothing about where we are.
        if is_anchor {
            (self.cursor, self.counterpart, self.unmatched) = (found.offset, found.offset, 0);
        }
        self.cursor += found.length;
        Some(found)
    }

    /// Passes a chunk that the base lacks, and returns the part of the base most likely to
    /// resemble it.
    pub fn pass(&mut self, chunk: Chunk) -> Option<Extent> {
        let file = self.base.file_around(self.counterpart);
        let margin = self.unmatched.clamp(LEAST_MARGIN_BYTES, MOST_MARGIN_BYTES);
        let offset = self.cursor.saturating_sub(margin).max(file.start);
        self.cursor += chunk.extent.length;
        self.unmatched += chunk.extent.length;
        let end = (self.cursor + margin).min(file.end);
        (offset < end).then(|| Extent { offset, length: end - offset })
    }
}

fn name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}
