//! Reads a pack, in bounded memory and without trusting it.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use fdist_proto::{
    Attributes, BadPack, Batch, Hash, Listing, MAX_PACK_FRAME_BYTES, PACK_MAGIC, PACK_VERSION,
    PACK_VERSION_WITH_ATTRIBUTES, PackHeader, PackedAttributes, Part, Release, ReleaseKind,
};
use zstd::zstd_safe::{self, DCtx, zstd_sys::ZSTD_ErrorCode};

use crate::store::{
    files::{Content, Unreadable},
    source::stream::{read_array, read_frame, read_vec},
};

/// An open pack. Call [`Self::listing`], [`Self::attributes`], [`Self::next_batch`] until the
/// content is whole, and [`Self::finish`].
pub struct PackReader<R> {
    input: BufReader<R>,
    version: u8,
    header: PackHeader,
    /// How much of the content the batches so far have given.
    position: u64,
    stored: Vec<u8>,
    context: Vec<u8>,
    fresh: Vec<u8>,
}

/// Why a pack did not yield its release.
#[derive(Debug, thiserror::Error)]
pub enum UnpackError {
    #[error(transparent)]
    Pack(#[from] BadPack),
    /// The result has the wrong hash. Either the pack or its base may be the cause.
    #[error("what the pack builds is not the release")]
    Mismatch,
    #[error(transparent)]
    Base(#[from] Unreadable),
    /// The destination cannot be written.
    #[error(transparent)]
    Disk(#[from] io::Error),
    /// The folder of the peer's records cannot be written.
    #[error(transparent)]
    Records(io::Error),
}

impl<R: Read> PackReader<R> {
    pub fn open(input: R) -> Result<Self, UnpackError> {
        let mut input = BufReader::new(input);
        let [magic @ .., version] = read_array::<9>(&mut input).map_err(reading)?;
        if magic != PACK_MAGIC {
            return Err(BadPack::Malformed("it does not start like one".into()).into());
        }
        if !(PACK_VERSION..=PACK_VERSION_WITH_ATTRIBUTES).contains(&version) {
            return Err(BadPack::Version(version).into());
        }
        let header = read_frame(&mut input, MAX_PACK_FRAME_BYTES).map_err(reading)?;
        let (stored, context, fresh) = Default::default();
        Ok(Self { input, version, header, position: 0, stored, context, fresh })
    }

    /// The release that the pack draws on.
    pub fn base(&self) -> Option<Hash> {
        self.header.base
    }

    /// The hash that `release`'s content must have.
    pub fn content_hash(&self, release: &Release) -> Hash {
        self.header.manifest.map_or(release.hash, |packed| packed.content)
    }

    /// Reads the listing, and proves that it is `release`'s. `base` is the listing of a base that
    /// is a folder. A single file gets that of [`Listing::of_file`].
    pub fn listing(
        &mut self,
        release: &Release,
        base: Option<&Listing>,
    ) -> Result<Listing, UnpackError> {
        let packed = match (release.kind, self.header.manifest) {
            (ReleaseKind::File { .. }, None) => return Ok(Listing::of_file(release.size)),
            (ReleaseKind::Folder, Some(packed)) => packed,
            _ => return Err(UnpackError::Mismatch),
        };
        packed.check()?;
        let prefix = base.map_or(&[][..], Listing::as_bytes);
        let bytes = self.read_section(packed.stored_length, prefix, packed.listing_length)?;
        let listing = Listing::from_bytes(bytes).map_err(malformed)?;
        if listing.content_size() > release.size {
            return Err(BadPack::Expands.into());
        }
        if listing.hash_with(packed.content) != release.hash
            || listing.content_size() != release.size
        {
            return Err(UnpackError::Mismatch);
        }
        Ok(listing)
    }

    /// Reads the attributes, if the pack has any. Only their digest proves them.
    pub fn attributes(
        &mut self,
        listing: &Listing,
        base: Option<&Attributes>,
    ) -> Result<Option<(PackedAttributes, Attributes)>, UnpackError> {
        if self.version == PACK_VERSION {
            return Ok(None);
        }
        let packed: PackedAttributes =
            read_frame(&mut self.input, MAX_PACK_FRAME_BYTES).map_err(reading)?;
        let length = Attributes::length_for(listing) as u64;
        packed.check(length)?;
        let prefix = match (packed.base, base) {
            (None, _) => &[][..],
            (Some(hash), Some(base)) if base.hash() == hash => base.as_bytes(),
            _ => return Err(UnpackError::Mismatch),
        };
        let bytes = self.read_section(packed.stored_length, prefix, length)?;
        Ok(Some((packed, Attributes::decode(bytes, listing).map_err(malformed)?)))
    }

    /// The parts that come next in a content of `size` bytes, and their fresh bytes. The parts have
    /// been checked, so none leads outside the base, or past what has been built before it.
    pub fn next_batch(
        &mut self,
        size: u64,
        base: Option<(&mut Content, u64)>,
    ) -> Result<(Vec<Part>, &[u8]), UnpackError> {
        let batch: Batch = read_frame(&mut self.input, MAX_PACK_FRAME_BYTES).map_err(reading)?;
        batch.check(self.position, size, base.as_ref().map_or(0, |(_, size)| *size))?;
        self.input.read_exact(sized(&mut self.stored, batch.stored_length)).map_err(reading)?;
        let mut unfilled = sized(&mut self.context, batch.context_length());
        if let Some((content, _)) = base {
            for extent in &batch.context {
                let (bytes, rest) = unfilled.split_at_mut(extent.length as usize);
                content.read_at(bytes, extent.offset)?;
                unfilled = rest;
            }
        }
        decompress(&self.stored, &self.context, sized(&mut self.fresh, batch.fresh_length()))?;
        self.position += batch.parts.iter().map(Part::length).sum::<u64>();
        Ok((batch.parts, &self.fresh))
    }

    /// Fails if the pack goes on after its last batch.
    pub fn finish(mut self) -> Result<(), UnpackError> {
        match self.input.fill_buf().map_err(reading)? {
            [] => Ok(()),
            _ => Err(BadPack::Expands.into()),
        }
    }

    /// Reads one Zstandard frame. The caller has checked both lengths.
    fn read_section(
        &mut self,
        stored_length: u64,
        prefix: &[u8],
        length: u64,
    ) -> Result<Vec<u8>, UnpackError> {
        let stored = read_vec(&mut self.input, stored_length as usize).map_err(reading)?;
        let mut bytes = vec![0; length as usize];
        decompress(&stored, prefix, &mut bytes)?;
        Ok(bytes)
    }
}

/// Decompresses exactly as many bytes as `output` holds. Zstandard stops at the end of `output`,
/// whatever the frame claims.
fn decompress(stored: &[u8], prefix: &[u8], output: &mut [u8]) -> Result<(), BadPack> {
    let mut context = DCtx::create();
    match context.ref_prefix(prefix).and_then(|_| context.decompress(output, stored)) {
        Ok(length) if length == output.len() => Ok(()),
        Ok(_) => Err(BadPack::Malformed("it holds less than it declares".into())),
        Err(code)
            if zstd_safe::is_error_kind(code, ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall) =>
        {
            Err(BadPack::Expands)
        }
        Err(code) => Err(BadPack::Malformed(zstd_safe::get_error_name(code).into())),
    }
}

/// Resizes `buffer` to a length that the caller has checked. Its capacity never grows beyond the
/// largest such length.
fn sized(buffer: &mut Vec<u8>, length: u64) -> &mut [u8] {
    let length = length as usize;
    buffer.reserve_exact(length.saturating_sub(buffer.len()));
    buffer.resize(length, 0);
    buffer
}

fn reading(error: io::Error) -> UnpackError {
    match error.kind() {
        ErrorKind::UnexpectedEof => BadPack::Malformed("it is cut short".into()).into(),
        ErrorKind::InvalidData => BadPack::Malformed(error.to_string()).into(),
        _ => UnpackError::Disk(error),
    }
}

fn malformed(error: fdist_proto::BadManifest) -> BadPack {
    BadPack::Malformed(error.to_string())
}
