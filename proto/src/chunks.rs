//! The one home of offset arithmetic: bytes into chunks, chunks into blocks, and sets of chunks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The unit that is verified, stored and resumed: a leaf of the payload's BLAKE3 tree.
pub const CHUNK_BYTES: u64 = 64 << 10;

/// The largest payload: 16 TiB.
pub const MAX_PAYLOAD_BYTES: u64 = 1 << 44;

/// The number of chunks in `size` bytes. An empty payload has one empty chunk.
pub fn chunk_count(size: u64) -> u64 {
    size.div_ceil(CHUNK_BYTES).max(1)
}

/// The bytes that `chunks` cover in a payload of `size` bytes.
pub fn chunk_bytes(size: u64, chunks: Range<u64>) -> Range<u64> {
    let offset = |chunk: u64| chunk.saturating_mul(CHUNK_BYTES).min(size);
    offset(chunks.start)..offset(chunks.end.max(chunks.start))
}

/// The chunks of `blocks`, when `size` bytes are cut into `block_count` blocks as evenly as possible.
pub fn block_chunks(size: u64, block_count: u64, blocks: Range<u64>) -> Range<u64> {
    let count = u128::from(block_count.max(1));
    let edge =
        |block: u64| (u128::from(block).min(count) * u128::from(chunk_count(size)) / count) as u64;
    edge(blocks.start)..edge(blocks.end)
}

/// A set of chunks, as sorted ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range<u64>>")]
pub struct ChunkSet(Vec<Range<u64>>);

impl ChunkSet {
    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    /// How many bytes of a payload of `size` bytes the set covers.
    pub fn bytes(&self, size: u64) -> u64 {
        let covered = self.0.iter().map(|range| chunk_bytes(size, range.clone()));
        covered.map(|bytes| bytes.end - bytes.start).sum()
    }

    /// How many chunks in a row the set holds, beginning with `first`.
    pub fn held_from(&self, first: u64) -> u64 {
        match self.0.get(self.0.partition_point(|range| range.end <= first)) {
            Some(range) if range.start <= first => range.end - first,
            _ => 0,
        }
    }

    pub fn covers(&self, chunks: &Range<u64>) -> bool {
        self.held_from(chunks.start) >= chunks.end.saturating_sub(chunks.start)
    }

    pub fn insert(&mut self, new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let last = self.0.partition_point(|range| range.start <= new.end);
        let merged = self.0[first..last]
            .iter()
            .fold(new, |all, range| all.start.min(range.start)..all.end.max(range.end));
        self.0.splice(first..last, [merged]);
    }

    /// The parts of `wanted` that the set lacks, in order.
    pub fn gaps(&self, wanted: Range<u64>) -> Vec<Range<u64>> {
        let first = self.0.partition_point(|range| range.end <= wanted.start);
        let mut gaps = Vec::new();
        let mut next = wanted.start;
        for held in self.0[first..].iter().take_while(|held| held.start < wanted.end) {
            gaps.push(next..held.start);
            next = held.end;
        }
        gaps.push(next..wanted.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }
}

impl From<Vec<Range<u64>>> for ChunkSet {
    fn from(mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_by_key(|range| range.start);
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

impl From<Range<u64>> for ChunkSet {
    fn from(range: Range<u64>) -> Self {
        vec![range].into()
    }
}
