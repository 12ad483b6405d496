//! All offset arithmetic: bytes into chunks, chunks into blocks, and sets of chunks.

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

/// A payload of `size` bytes cut into blocks of whole chunks, as even as possible.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cut {
    /// The payload's length in bytes.
    pub size: u64,
    /// The number of blocks.
    pub blocks: u64,
}

/// `count` blocks, of which the `i`th is `first + i * stride`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockRun {
    /// The number of the first block.
    pub first: u64,
    /// How many blocks the run has.
    pub count: u64,
    /// The step from one block's number to the next, which may be negative.
    pub stride: i64,
}

impl Cut {
    /// The run that holds every block, in order.
    pub fn whole(self) -> BlockRun {
        BlockRun { first: 0, count: self.blocks, stride: 1 }
    }

    /// The chunks of `runs`, in their order. Blocks beyond the payload have none.
    pub fn chunks(self, runs: &[BlockRun]) -> impl Iterator<Item = Range<u64>> {
        let ranges = runs.iter().flat_map(move |run| {
            let (steps, width) = if run.stride == 1 { (1, run.count) } else { (run.count, 1) };
            (0..steps).map(move |step| {
                let block = i128::from(run.first) + i128::from(step) * i128::from(run.stride);
                self.edge(block)..self.edge(block + i128::from(width))
            })
        });
        ranges.take(MAX_RANGES).filter(|range| !range.is_empty())
    }

    fn edge(self, block: i128) -> u64 {
        let blocks = i128::from(self.blocks.max(1));
        (block.clamp(0, blocks) * i128::from(chunk_count(self.size)) / blocks) as u64
    }
}

/// Bounds the work that a list of runs can cause. No schedule within the fleet's limit comes near it.
const MAX_RANGES: usize = 1 << 17;

/// A set of chunks, as sorted ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range<u64>>")]
pub struct ChunkSet(Vec<Range<u64>>);

impl ChunkSet {
    /// The ranges, in rising order.
    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    /// How many chunks the set holds.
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

    /// Whether the set holds every one of `chunks`.
    pub fn covers(&self, chunks: &Range<u64>) -> bool {
        self.held_from(chunks.start) >= chunks.end.saturating_sub(chunks.start)
    }

    /// Adds chunks to the set.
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
        for range in ranges {
            set.insert(range);
        }
        set
    }
}

impl From<Range<u64>> for ChunkSet {
    fn from(range: Range<u64>) -> Self {
        vec![range].into()
    }
}
