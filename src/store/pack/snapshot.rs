//! A release as the coordinator reads it to make a pack.

use std::{
    fs::File,
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::FileExt,
};

use fdist_proto::{Hash, Listing};

use crate::store::pieces::PieceNumbers;

pub struct Snapshot {
    pub hash: Hash,
    pub is_folder: bool,
    /// A single file has the listing of [`Listing::of_file`].
    pub listing: Listing,
    pub content: StoredContent,
    pub content_hash: Hash,
    /// The hash of each piece, unless the release is stored as one file.
    pub pieces: Option<(Vec<Hash>, PieceNumbers)>,
}

/// A release's content, which lies in runs in one or more files.
pub struct StoredContent {
    files: Vec<File>,
    runs: Vec<Run>,
    size: u64,
}

/// The content from `start` up to the next run lies at `offset` of this file.
struct Run {
    start: u64,
    file: usize,
    offset: u64,
}

impl Snapshot {
    pub fn size(&self) -> u64 {
        self.listing.content_size()
    }

    /// The number and the extent of each file that is not empty.
    pub(super) fn files(&self) -> impl Iterator<Item = (usize, Range<u64>)> {
        let files = self.listing.indices().map(|index| (index, self.listing.extent(index)));
        files.filter(|(_, extent)| !extent.is_empty())
    }

    /// The hashes of a file's pieces. Two files with the same ones have the same bytes.
    pub(super) fn pieces_of(&self, index: usize) -> Option<&[Hash]> {
        let (hashes, numbers) = self.pieces.as_ref()?;
        let range = numbers.of(index);
        hashes.get(range.start as usize..range.end as usize)
    }

    /// The listing that a pack carries, and that is the prefix of a later one. A file has none.
    pub(super) fn packed_listing(&self) -> Option<&[u8]> {
        self.is_folder.then(|| self.listing.as_bytes())
    }

    /// The extent of the file that holds this byte, or of the last file if it is past the end.
    pub(super) fn file_around(&self, offset: u64) -> Range<u64> {
        let file = self.listing.file_at(offset.min(self.size().saturating_sub(1)));
        file.map_or(0..0, |file| self.listing.extent(file))
    }
}

impl StoredContent {
    /// An empty content, whose runs will lie in `files`.
    pub fn new(files: Vec<File>) -> Self {
        Self { files, runs: Vec::new(), size: 0 }
    }

    /// Appends the `length` bytes at `offset` of the file with this number.
    pub fn push(&mut self, file: usize, offset: u64, length: u64) {
        let continues = |last: &Run| {
            last.file == file && last.offset.checked_add(self.size - last.start) == Some(offset)
        };
        if !self.runs.last().is_some_and(continues) {
            self.runs.push(Run { start: self.size, file, offset });
        }
        self.size += length;
    }

    pub fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        if offset.saturating_add(buffer.len() as u64) > self.size {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        while !buffer.is_empty() {
            let next = self.runs.partition_point(|run| run.start <= offset);
            let (run, end) = (&self.runs[next - 1], self.runs.get(next).map(|run| run.start));
            let length = (end.unwrap_or(self.size) - offset).min(buffer.len() as u64);
            let (part, rest) = buffer.split_at_mut(length as usize);
            let file = self.files.get(run.file).ok_or(ErrorKind::UnexpectedEof)?;
            file.read_exact_at(part, run.offset.saturating_add(offset - run.start))?;
            (buffer, offset) = (rest, offset + length);
        }
        Ok(())
    }
}
