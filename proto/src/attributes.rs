//! What a release carries beside its manifest: modification times, holes and hard links.
//!
//! A release's hash does not cover them, so they have a hash of their own, the *digest*. It also
//! covers the hash of each *piece*, which is a mebibyte of one file. A peer that knows the pieces
//! of its files can therefore check a new release without reading the files that it keeps.

use std::ops::Range;

use crate::{BadManifest, EntryKind, Hash, Listing};

/// The length of every piece of a file but the last. An empty file has no piece.
pub const PIECE_BYTES: u64 = 1 << 20;

/// The length of one entry's attributes.
pub const ATTRIBUTE_BYTES: usize = 13;

const NO_TIME: i64 = i64::MIN;
const DIGEST_CONTEXT: &str = "fdist digest 1";

/// The attributes of each entry of a listing, kept in their encoded form.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(Vec<u8>);

/// The attributes of one file, folder or link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EntryAttributes {
    /// Its modification time, in nanoseconds since 1970.
    pub modified: Option<i64>,
    /// Whether the file has holes. If so, each of its blocks that holds only zeros becomes one.
    pub sparse: bool,
    /// The first entry that is the same file, if this is a later hard link to it.
    pub same_as: Option<usize>,
}

/// Computes a release's digest from the hashes of its pieces, in listing order.
#[derive(Clone, Debug)]
pub struct DigestHasher(blake3::Hasher);

impl Attributes {
    /// Checks that `bytes` are attributes for `listing`.
    pub fn decode(bytes: Vec<u8>, listing: &Listing) -> Result<Self, BadManifest> {
        if bytes.len() != Self::length_for(listing) {
            return Err(BadManifest::Malformed("its attributes are for another listing"));
        }
        let attributes = Self(bytes);
        let is_valid = |index| attributes.is_valid(index, listing);
        if !listing.indices().all(is_valid) {
            return Err(BadManifest::Malformed("an entry cannot have its attributes"));
        }
        Ok(attributes)
    }

    /// How many bytes the attributes of `listing` have.
    pub fn length_for(listing: &Listing) -> usize {
        listing.indices().len() * ATTRIBUTE_BYTES
    }

    /// Appends the attributes of the next entry.
    pub fn push(&mut self, entry: EntryAttributes) {
        let index = self.0.len() / ATTRIBUTE_BYTES;
        // A distance, unlike a number, stays the same when entries are inserted elsewhere.
        let distance = entry.same_as.map_or(0, |first| index.saturating_sub(first)) as u32;
        self.0.extend(entry.modified.unwrap_or(NO_TIME).to_le_bytes());
        self.0.push(entry.sparse.into());
        self.0.extend(distance.to_le_bytes());
    }

    /// The attributes of the entry with this number. It panics on any other number.
    pub fn get(&self, index: usize) -> EntryAttributes {
        let (modified, flags, distance) = self.fields(index);
        EntryAttributes {
            modified: (modified != NO_TIME).then_some(modified),
            sparse: flags != 0,
            same_as: index.checked_sub(distance).filter(|_| distance > 0),
        }
    }

    /// The encoded form.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The hash of the encoded form.
    pub fn hash(&self) -> Hash {
        Hash::of(&self.0)
    }

    fn fields(&self, index: usize) -> (i64, u8, usize) {
        let [modified @ .., flags, a, b, c, d] = self.0.as_chunks::<ATTRIBUTE_BYTES>().0[index];
        (i64::from_le_bytes(modified), flags, u32::from_le_bytes([a, b, c, d]) as usize)
    }

    fn is_valid(&self, index: usize, listing: &Listing) -> bool {
        let (modified, flags, distance) = self.fields(index);
        let kind = listing.entry(index).kind;
        if !matches!(kind, EntryKind::File { .. }) {
            return (flags, distance) == (0, 0);
        }
        // Hard links share their mode, their size and their other attributes.
        let is_like =
            |first| listing.entry(first).kind == kind && self.fields(first) == (modified, flags, 0);
        flags <= 1 && (distance == 0 || index.checked_sub(distance).is_some_and(is_like))
    }
}

impl DigestHasher {
    /// Starts the digest of a release with these attributes.
    pub fn new(attributes: &Attributes) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key(DIGEST_CONTEXT);
        hasher.update(&attributes.hash().0);
        Self(hasher)
    }

    /// Adds the hash of the next piece.
    pub fn add(&mut self, piece: Hash) {
        self.0.update(&piece.0);
    }

    /// The digest of the release with this hash.
    pub fn finish(mut self, release: Hash) -> Hash {
        self.0.update(&release.0).finalize().into()
    }
}

/// The pieces of the file that has this extent in the content.
pub fn pieces_of(file: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = file.end;
    file.step_by(PIECE_BYTES as usize)
        .map(move |start| start..start.saturating_add(PIECE_BYTES).min(end))
}
