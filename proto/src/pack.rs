//! The format of a pack: a release, compressed, less what an earlier release (the *base*) holds.
//!
//! ```text
//! PACK_MAGIC, PACK_VERSION or PACK_VERSION_WITH_ATTRIBUTES
//! frame of PackHeader
//! for a folder, its listing: one Zstandard frame, with the base's listing as prefix
//! in version 2:
//!     frame of PackedAttributes
//!     the attributes: one Zstandard frame, perhaps with the base's attributes as prefix
//! until the content is whole:
//!     frame of Batch
//!     its fresh bytes: one Zstandard frame, with the batch's context as prefix
//! ```
//!
//! Offsets count in a release's content: a file's bytes, or those of all files of a folder.
//! Every batch states its sizes before its data, so a reader needs a fixed amount of memory.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Hash, MAX_LISTING_BYTES};

/// The first bytes of every pack.
pub const PACK_MAGIC: [u8; 8] = *b"fdistpak";
/// The version of the format, which follows [`PACK_MAGIC`].
pub const PACK_VERSION: u8 = 1;
/// The version of a pack that carries [`Attributes`](crate::Attributes).
pub const PACK_VERSION_WITH_ATTRIBUTES: u8 = 2;

/// The longest frame of a [`PackHeader`] or a [`Batch`].
pub const MAX_PACK_FRAME_BYTES: usize = 512 << 10;

/// The most parts in a batch, and the most extents in its context.
pub const MAX_PARTS: usize = 8192;

/// The most fresh bytes in a batch.
pub const MAX_FRESH_BYTES: u64 = 4 << 20;

/// The most bytes in a batch's context.
pub const MAX_CONTEXT_BYTES: u64 = 8 << 20;

/// The first frame of a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackHeader {
    /// The hash of the release that the pack draws on, if any.
    pub base: Option<Hash>,
    /// The manifest of a folder, or `None` for a file.
    pub manifest: Option<PackedManifest>,
}

/// What a pack's header says about a folder's manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackedManifest {
    /// The hash of the folder's content.
    pub content: Hash,
    /// The length of the listing before compression.
    pub listing_length: u64,
    /// The length of the compressed listing, which follows the header.
    pub stored_length: u64,
}

/// What a pack of version 2 says about the release's attributes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackedAttributes {
    /// The release's digest, which covers the attributes and every piece.
    pub digest: Hash,
    /// An armoured OpenSSH signature over [`Release::digest_statement`](crate::Release).
    pub signature: Option<String>,
    /// The hash of the base's attributes, if they are the prefix.
    pub base: Option<Hash>,
    /// The length of the compressed attributes, which follow this frame.
    pub stored_length: u64,
}

/// The next stretch of the content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// Where the bytes come from, in order.
    pub parts: Vec<Part>,
    /// Extents of the base that resemble the fresh bytes.
    pub context: Vec<Extent>,
    /// The length of the compressed fresh bytes, which follow the batch.
    pub stored_length: u64,
}

/// Where some bytes of the content come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    /// The next so many of the batch's fresh bytes.
    Fresh(u64),
    /// An extent of the base.
    Base(Extent),
    /// An extent of this content that ends before the part starts.
    Repeat(Extent),
}

/// A range of bytes in a release's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// Where the range starts.
    pub offset: u64,
    /// How many bytes it has.
    pub length: u64,
}

/// Why a pack cannot be used.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum BadPack {
    /// The pack has a format version that this crate does not read.
    #[error(
        "the pack has version {0} and this program reads {PACK_VERSION_WITH_ATTRIBUTES}; \
         upgrade fdist here"
    )]
    Version(u8),
    /// The pack yields more bytes than it declared.
    #[error("the pack expands past its declared size")]
    Expands,
    /// A length or a count is above the format's limit.
    #[error("the pack exceeds the limits of its format")]
    TooLarge,
    /// An extent lies outside the base, or outside what has been built so far.
    #[error("the pack refers to bytes that do not exist")]
    OutOfRange,
    /// The pack breaks another rule of the format, which the text names.
    #[error("malformed pack: {0}")]
    Malformed(String),
}

impl PackedManifest {
    /// Refuses lengths that a reader should not allocate.
    pub fn check(&self) -> Result<(), BadPack> {
        if self.listing_length > MAX_LISTING_BYTES as u64 {
            return Err(BadPack::TooLarge);
        }
        check_stored(self.stored_length, self.listing_length)
    }
}

impl PackedAttributes {
    /// Refuses a length that a reader should not allocate for attributes of `length` bytes.
    pub fn check(&self, length: u64) -> Result<(), BadPack> {
        check_stored(self.stored_length, length)
    }
}

impl Batch {
    /// Checks a batch that starts at `start` of a content of `size` bytes, against a base of
    /// `base_size` bytes. After that, no sum over the batch overflows.
    pub fn check(&self, start: u64, size: u64, base_size: u64) -> Result<(), BadPack> {
        if self.parts.len().max(self.context.len()) > MAX_PARTS {
            return Err(BadPack::TooLarge);
        }
        let mut position = start;
        for part in &self.parts {
            match part {
                Part::Fresh(_) => {}
                Part::Base(extent) => extent.check(base_size)?,
                Part::Repeat(extent) => extent.check(position)?,
            }
            let end = position.checked_add(part.length());
            position = end.filter(|&end| end <= size).ok_or(BadPack::Expands)?;
        }
        if position == start {
            return Err(BadPack::Malformed("a batch is empty".into()));
        }
        self.context.iter().try_for_each(|extent| extent.check(base_size))?;
        if self.fresh_length() > MAX_FRESH_BYTES || self.context_length() > MAX_CONTEXT_BYTES {
            return Err(BadPack::TooLarge);
        }
        check_stored(self.stored_length, self.fresh_length())
    }

    /// How many fresh bytes the batch has before compression.
    pub fn fresh_length(&self) -> u64 {
        let fresh = self.parts.iter().filter(|part| matches!(part, Part::Fresh(_)));
        fresh.map(Part::length).fold(0, u64::saturating_add)
    }

    /// How many bytes of the base the context covers.
    pub fn context_length(&self) -> u64 {
        self.context.iter().map(|extent| extent.length).fold(0, u64::saturating_add)
    }
}

impl Part {
    /// How many bytes of content the part gives.
    pub fn length(&self) -> u64 {
        match self {
            Self::Fresh(length) => *length,
            Self::Base(extent) | Self::Repeat(extent) => extent.length,
        }
    }
}

impl Extent {
    /// The offset just past the range.
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    fn check(self, limit: u64) -> Result<(), BadPack> {
        let end = self.offset.checked_add(self.length);
        end.filter(|&end| end <= limit).map(drop).ok_or(BadPack::OutOfRange)
    }
}

impl From<Range<u64>> for Extent {
    fn from(range: Range<u64>) -> Self {
        Self { offset: range.start, length: range.end.saturating_sub(range.start) }
    }
}

/// Zstandard grows data by at most one part in 256, plus its framing.
fn check_stored(stored_length: u64, length: u64) -> Result<(), BadPack> {
    (stored_length <= length + length / 256 + 128).then_some(()).ok_or(BadPack::TooLarge)
}
