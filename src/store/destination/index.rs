//! What a peer knows of a published release without reading it: its entries, and the hash of each
//! of its pieces.
//!
//! ```text
//! MAGIC, the content's hash, and the lengths of the next two as little-endian u64
//! the listing
//! the attributes, if the release came with any
//! the hash of each piece
//! ```
//!
//! An index is a cache. Without it the copy is read, and a wrong hash only makes a piece count as
//! missing.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::PathBuf,
};

use fdist_proto::{Attributes, Hash, Listing, MAX_LISTING_BYTES, ReleaseKind, ReleaseName};
use tempfile::NamedTempFile;

use super::{findings::Findings, records::Record};
use crate::store::{
    document,
    pieces::PieceNumbers,
    source::stream::{read_array, read_vec},
};

const MAGIC: [u8; 9] = *b"fdistidx\x01";
const HASH_BYTES: u64 = size_of::<Hash>() as u64;
const HEADER_BYTES: u64 = MAGIC.len() as u64 + HASH_BYTES + 16;
const DRAFT_PREFIX: &str = "draft-";
const READ_AHEAD_PIECES: u64 = 256;

/// The folder of the indexes, and of what the last check of each copy found.
#[derive(Clone, Debug)]
pub struct Indexes(PathBuf);

pub struct Index {
    /// A single file has the listing of [`Listing::of_file`].
    pub listing: Listing,
    pub attributes: Option<Attributes>,
    pub numbers: PieceNumbers,
    file: File,
    pieces_start: u64,
}

/// Reads the hashes of an index's pieces, which stay on the disk.
pub struct PieceReader<'a> {
    index: &'a Index,
    /// The numbers of the pieces in `buffer`.
    buffered: Range<u64>,
    buffer: Vec<u8>,
}

/// An index that is being written. Dropping it deletes it.
pub struct IndexDraft {
    file: BufWriter<NamedTempFile>,
    pieces_start: u64,
}

impl Indexes {
    /// Creates the folder if need be, and deletes the drafts that a crash has left.
    pub fn open(dir: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&dir)?;
        let indexes = Self(dir);
        indexes.delete(|file| file.starts_with(DRAFT_PREFIX));
        Ok(indexes)
    }

    pub fn exists(&self, name: &ReleaseName, hash: Hash) -> bool {
        self.path(name, hash, "index").exists()
    }

    /// The index of the recorded release, unless it is missing or damaged. A damaged one is deleted.
    pub fn load(&self, name: &ReleaseName, record: &Record) -> Option<Index> {
        let path = self.path(name, record.hash, "index");
        let index = Index::read(File::open(&path).ok()?, record);
        index.inspect_err(|_| drop(fs::remove_file(&path))).ok()
    }

    pub fn draft(
        &self,
        listing: &Listing,
        attributes: Option<&Attributes>,
    ) -> io::Result<IndexDraft> {
        let mut file = BufWriter::new(NamedTempFile::with_prefix_in(DRAFT_PREFIX, &self.0)?);
        let parts = [listing.as_bytes(), attributes.map_or(&[], Attributes::as_bytes)];
        let lengths = parts.map(|part| part.len() as u64);
        file.write_all(&[&MAGIC[..], &[0; HASH_BYTES as usize]].concat())?;
        file.write_all(lengths.map(u64::to_le_bytes).as_flattened())?;
        parts.into_iter().try_for_each(|part| file.write_all(part))?;
        Ok(IndexDraft { file, pieces_start: HEADER_BYTES + lengths[0] + lengths[1] })
    }

    /// Makes a finished draft the index of the release with this hash.
    pub fn keep(&self, name: &ReleaseName, hash: Hash, draft: IndexDraft) -> io::Result<()> {
        let (path, file) = (self.path(name, hash, "index"), draft.file.into_inner()?);
        file.as_file().sync_all()?;
        file.persist(&path).map_err(|refusal| refusal.error)?;
        document::sync_parent(&path)
    }

    /// What the last check found. If that is lost, every file counts as changed since.
    pub fn findings(&self, name: &ReleaseName, hash: Hash, listing: &Listing) -> Findings {
        let (path, entries) = (self.path(name, hash, "findings"), listing.indices().len());
        let read = File::open(path).and_then(|file| Findings::read(file, entries));
        read.unwrap_or_else(|_| Findings::unknown(entries))
    }

    /// A failure is only logged, because it costs no more than reading some files again.
    pub fn keep_findings(&self, name: &ReleaseName, hash: Hash, findings: &Findings) {
        let path = self.path(name, hash, "findings");
        let written = NamedTempFile::with_prefix_in(DRAFT_PREFIX, &self.0).and_then(|draft| {
            findings.write(draft.as_file())?;
            draft.persist(&path).map_err(|refusal| refusal.error)
        });
        if let Err(error) = written {
            tracing::warn!(?path, %error, "the next check of this copy will read it again");
        }
    }

    /// Makes the next check read every file.
    pub fn forget_findings(&self, name: &ReleaseName, hash: Hash) {
        let _ = fs::remove_file(self.path(name, hash, "findings"));
    }

    /// Deletes the files of the name's releases, but for those of the release with the hash `kept`.
    pub fn remove_all_but(&self, name: &ReleaseName, kept: Option<Hash>) {
        let (of_name, kept) = (document::stem(name), kept.map(|hash| stem(name, hash)));
        self.delete(|file| {
            file.starts_with(&of_name) && !kept.as_ref().is_some_and(|kept| file.starts_with(kept))
        });
    }

    fn delete(&self, is_unwanted: impl Fn(&str) -> bool) {
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            if is_unwanted(&entry.file_name().to_string_lossy()) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn path(&self, name: &ReleaseName, hash: Hash, extension: &str) -> PathBuf {
        self.0.join(format!("{}.{extension}", stem(name, hash)))
    }
}

impl Index {
    pub fn pieces(&self) -> PieceReader<'_> {
        PieceReader { index: self, buffered: 0..0, buffer: Vec::new() }
    }

    fn read(mut file: File, record: &Record) -> io::Result<Self> {
        let damaged = || io::Error::from(io::ErrorKind::InvalidData);
        let (magic, content) = (read_array(&mut file)?, Hash(read_array(&mut file)?));
        let mut read_length = || read_array(&mut file).map(u64::from_le_bytes);
        let (listing_length, attributes_length) = (read_length()?, read_length()?);
        if magic != MAGIC || listing_length.max(attributes_length) > MAX_LISTING_BYTES as u64 {
            return Err(damaged());
        }
        let listing = read_vec(&mut file, listing_length as usize)?;
        let listing = Listing::from_bytes(listing).map_err(io::Error::other)?;
        let attributes = read_vec(&mut file, attributes_length as usize)?;
        let attributes = (attributes_length > 0).then(|| Attributes::decode(attributes, &listing));
        let attributes = attributes.transpose().map_err(io::Error::other)?;
        let numbers = PieceNumbers::new(&listing);
        let pieces_start = HEADER_BYTES + listing_length + attributes_length;
        let is_recorded = match record.kind {
            ReleaseKind::Folder => listing.hash_with(content) == record.hash,
            ReleaseKind::File { .. } => {
                content == record.hash
                    && record.size.map(Listing::of_file).as_ref() == Some(&listing)
            }
        };
        let is_whole = file.metadata()?.len() == pieces_start + numbers.count() * HASH_BYTES;
        let index = Self { listing, attributes, numbers, file, pieces_start };
        (is_recorded && is_whole).then_some(index).ok_or_else(damaged)
    }
}

impl PieceReader<'_> {
    /// The hash of the piece with this number, which the index must have.
    pub fn get(&mut self, piece: u64) -> io::Result<Hash> {
        if !self.buffered.contains(&piece) {
            let end = (piece + READ_AHEAD_PIECES).min(self.index.numbers.count());
            self.buffered = 0..0;
            self.buffer.resize(((end - piece) * HASH_BYTES) as usize, 0);
            let offset = self.index.pieces_start + piece * HASH_BYTES;
            self.index.file.read_exact_at(&mut self.buffer, offset)?;
            self.buffered = piece..end;
        }
        Ok(Hash(self.buffer.as_chunks().0[(piece - self.buffered.start) as usize]))
    }
}

impl IndexDraft {
    pub fn push(&mut self, piece: Hash) -> io::Result<()> {
        self.file.write_all(&piece.0)
    }

    /// The hash that was pushed with this number.
    pub fn piece(&mut self, piece: u64) -> io::Result<Hash> {
        let mut hash = Hash([0; 32]);
        self.file.flush()?;
        let file = self.file.get_ref().as_file();
        file.read_exact_at(&mut hash.0, self.pieces_start + piece * HASH_BYTES).map(|()| hash)
    }

    /// Ends the draft with the hash of the release's content.
    pub fn finish(&mut self, content: Hash) -> io::Result<()> {
        self.file.flush()?;
        self.file.get_ref().as_file().write_all_at(&content.0, MAGIC.len() as u64)
    }
}

fn stem(name: &ReleaseName, hash: Hash) -> String {
    format!("{}-{hash:.32}", document::stem(name))
}
