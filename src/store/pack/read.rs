//! Rebuilds a release from a pack, in bounded memory and without trusting the pack.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use fdist_proto::{
    BadPack, Batch, Extent, Hash, Listing, MAX_PACK_FRAME_BYTES, PACK_MAGIC, PACK_VERSION,
    PackHeader, Part, Release, ReleaseKind,
};
use zstd::zstd_safe::{self, DCtx, zstd_sys::ZSTD_ErrorCode};

use crate::store::{
    files::{COPY_BYTES, Content, ScannedRelease, Unreadable},
    source::{read_array, read_frame},
};

/// The output is synced after so many bytes, so that the last sync has little left to do.
const SYNC_BYTES: u64 = 16 << 20;

/// Takes a release's content in order, and can read back what it has taken.
pub trait Output {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn read_back(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// An open pack. Call [`Self::listing`], then [`Self::unpack`].
pub struct PackReader<R> {
    input: BufReader<R>,
    header: PackHeader,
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
    #[error(transparent)]
    Disk(io::Error),
}

impl<R: Read> PackReader<R> {
    pub fn open(input: R) -> Result<Self, UnpackError> {
        let mut input = BufReader::new(input);
        let [magic @ .., version] = read_array::<9>(&mut input).map_err(reading)?;
        if magic != PACK_MAGIC {
            return Err(BadPack::Malformed("it does not start like one".into()).into());
        }
        if version != PACK_VERSION {
            return Err(BadPack::Version(version).into());
        }
        let header = read_frame(&mut input, MAX_PACK_FRAME_BYTES).map_err(reading)?;
        Ok(Self { input, header })
    }

    /// The release that the pack draws on.
    pub fn base(&self) -> Option<Hash> {
        self.header.base
    }

    /// Reads the listing of a folder, and proves that it is `release`'s.
    pub fn listing(
        &mut self,
        release: &Release,
        base: Option<&ScannedRelease>,
    ) -> Result<Option<Listing>, UnpackError> {
        let packed = match (release.kind, self.header.manifest) {
            (ReleaseKind::File { .. }, None) => return Ok(None),
            (ReleaseKind::Folder, Some(packed)) => packed,
            _ => return Err(UnpackError::Mismatch),
        };
        packed.check()?;
        let prefix = base.and_then(ScannedRelease::listing).map_or(&[][..], Listing::as_bytes);
        let (mut stored, mut bytes) = (Vec::new(), Vec::new());
        self.input.read_exact(sized(&mut stored, packed.stored_length)).map_err(reading)?;
        decompress(&stored, prefix, sized(&mut bytes, packed.listing_length))?;
        let listing =
            Listing::decode(&bytes).map_err(|error| BadPack::Malformed(error.to_string()))?;
        if listing.content_size() > release.size {
            return Err(BadPack::Expands.into());
        }
        if listing.hash_with(packed.content) != release.hash
            || listing.content_size() != release.size
        {
            return Err(UnpackError::Mismatch);
        }
        Ok(Some(listing))
    }

    /// Writes the content, at most `release.size` bytes, and proves that it is `release`'s.
    pub fn unpack(
        mut self,
        release: &Release,
        base: Option<&ScannedRelease>,
        output: &mut impl Output,
    ) -> Result<(), UnpackError> {
        let mut rebuild = Rebuild {
            base: base.map(ScannedRelease::content),
            output,
            hasher: blake3::Hasher::new(),
            buffer: vec![0; COPY_BYTES],
        };
        let (mut stored, mut context, mut fresh) = (Vec::new(), Vec::new(), Vec::new());
        let mut synced = 0;
        while rebuild.hasher.count() < release.size {
            if rebuild.hasher.count() - synced >= SYNC_BYTES {
                rebuild.output.sync().map_err(UnpackError::Disk)?;
                synced = rebuild.hasher.count();
            }
            let batch: Batch =
                read_frame(&mut self.input, MAX_PACK_FRAME_BYTES).map_err(reading)?;
            batch.check(
                rebuild.hasher.count(),
                release.size,
                base.map_or(0, ScannedRelease::size),
            )?;
            self.input.read_exact(sized(&mut stored, batch.stored_length)).map_err(reading)?;
            rebuild.gather(&batch.context, sized(&mut context, batch.context_length()))?;
            decompress(&stored, &context, sized(&mut fresh, batch.fresh_length()))?;
            rebuild.apply(&batch.parts, &fresh)?;
        }
        if !self.input.fill_buf().map_err(reading)?.is_empty() {
            return Err(BadPack::Expands.into());
        }
        let expected = self.header.manifest.map_or(release.hash, |packed| packed.content);
        (expected == rebuild.hasher.finalize().into()).then_some(()).ok_or(UnpackError::Mismatch)
    }
}

/// The content that is being rebuilt. Its methods must only be given batches that have been
/// checked.
struct Rebuild<'a, O> {
    base: Option<Content<'a>>,
    output: &'a mut O,
    hasher: blake3::Hasher,
    buffer: Vec<u8>,
}

impl<O: Output> Rebuild<'_, O> {
    fn gather(&mut self, extents: &[Extent], mut context: &mut [u8]) -> Result<(), UnpackError> {
        for extent in extents {
            let (bytes, rest) = context.split_at_mut(extent.length as usize);
            self.base.as_mut().ok_or(BadPack::OutOfRange)?.read_at(bytes, extent.offset)?;
            context = rest;
        }
        Ok(())
    }

    fn apply(&mut self, parts: &[Part], mut fresh: &[u8]) -> Result<(), UnpackError> {
        for part in parts {
            match *part {
                Part::Fresh(length) => {
                    let (bytes, rest) = fresh.split_at(length as usize);
                    self.hasher.update(bytes);
                    self.output.append(bytes).map_err(UnpackError::Disk)?;
                    fresh = rest;
                }
                Part::Base(extent) => self.copy(extent, |base, _, bytes, offset| {
                    Ok(base.ok_or(BadPack::OutOfRange)?.read_at(bytes, offset)?)
                })?,
                Part::Repeat(extent) => self.copy(extent, |_, output, bytes, offset| {
                    output.read_back(bytes, offset).map_err(UnpackError::Disk)
                })?,
            }
        }
        Ok(())
    }

    fn copy(
        &mut self,
        extent: Extent,
        read: impl Fn(Option<&mut Content<'_>>, &mut O, &mut [u8], u64) -> Result<(), UnpackError>,
    ) -> Result<(), UnpackError> {
        for offset in (extent.offset..extent.end()).step_by(COPY_BYTES) {
            let bytes = &mut self.buffer[..(extent.end() - offset).min(COPY_BYTES as u64) as usize];
            read(self.base.as_mut(), self.output, bytes, offset)?;
            self.hasher.update(bytes);
            self.output.append(bytes).map_err(UnpackError::Disk)?;
        }
        Ok(())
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
