//! Cuts files at points that depend on their bytes, so that an insertion moves no later cut.

use std::{io, ops::Range};

use fastcdc::v2020::FastCDC;
use fdist_proto::{Extent, MAX_FRESH_BYTES};

use super::StoredContent;

/// The average chunk grows with the release, so that an index has about this many chunks at most.
const INDEXED_CHUNKS: u64 = 1 << 17;
const LEAST_AVERAGE_BYTES: u64 = 8 << 10;

/// A chunk is at most this many times larger or smaller than the average.
const SPREAD: usize = 4;

/// Half of a chunk's BLAKE3 hash. A collision cannot corrupt a release, because the peer checks the
/// result.
pub type ChunkKey = u128;

#[derive(Clone, Copy)]
pub struct ContentChunk {
    pub key: ChunkKey,
    pub extent: Extent,
}

pub struct Chunker {
    average: usize,
    window: Vec<u8>,
}

impl Chunker {
    /// A chunker for releases of up to `size` bytes.
    pub fn new(size: u64) -> Self {
        let average = (size / INDEXED_CHUNKS)
            .next_power_of_two()
            .clamp(LEAST_AVERAGE_BYTES, MAX_FRESH_BYTES / SPREAD as u64)
            as usize;
        Self { average, window: vec![0; (4 * SPREAD * average).max(1 << 20)] }
    }

    /// Cuts the byte range `file` of `content` into chunks, and passes each to `visit`, in order.
    pub fn cut(
        &mut self,
        content: &StoredContent,
        mut file: Range<u64>,
        mut visit: impl FnMut(ContentChunk, &[u8]),
    ) -> io::Result<()> {
        let (least, most) = (self.average / SPREAD, self.average * SPREAD);
        while !file.is_empty() {
            let left = file.end - file.start;
            let length = left.min(self.window.len() as u64) as usize;
            let window = &mut self.window[..length];
            content.read_at(window, file.start)?;
            for cut in FastCDC::new(window, least, self.average, most) {
                // This chunk may have been cut short by the end of the window, so read it again in
                // the next one.
                if cut.offset + most > length && (length as u64) < left {
                    break;
                }
                let bytes = &window[cut.offset..][..cut.length];
                let extent = Extent { offset: file.start, length: bytes.len() as u64 };
                visit(ContentChunk { key: key(bytes), extent }, bytes);
                file.start = extent.end();
            }
        }
        Ok(())
    }
}

fn key(bytes: &[u8]) -> ChunkKey {
    let mut half = [0; 16];
    half.copy_from_slice(&blake3::hash(bytes).as_bytes()[..16]);
    ChunkKey::from_le_bytes(half)
}
