//! Compresses a planned pack.

use std::io::{self, Write};

use fdist_proto::{
    Attributes, Batch, Extent, Hash, PACK_MAGIC, PACK_VERSION, PACK_VERSION_WITH_ATTRIBUTES,
    PackHeader, PackedAttributes, PackedManifest, Part, codec,
};
use zstd::{bulk::Compressor, zstd_safe::CParameter};

use super::{PackPlan, Snapshot, StoredContent};

const SAMPLES: u64 = 32;
const SAMPLE_BYTES: u64 = 32 << 10;

/// Peers may be awake and waiting, so the slower and tighter compression level is used only up to
/// this size.
const THOROUGH_UP_TO_BYTES: u64 = 96 << 20;
const THOROUGH_LEVEL: i32 = 7;
const QUICK_LEVEL: i32 = 3;
const SAMPLING_LEVEL: i32 = 1;

/// Zstandard's window must span a whole batch and its context.
const WINDOW_LOG: u32 = 24;

/// What makes a pack one of version 2.
pub struct AttributeSection {
    pub attributes: Attributes,
    pub digest: Hash,
    pub signature: Option<String>,
    /// The attributes that the peers' base came with.
    pub base: Option<Attributes>,
}

/// Estimates from samples what share of the content is left after compression, from 0 to 1.
pub fn compressed_share(snapshot: &Snapshot) -> io::Result<f64> {
    let stride = snapshot.size().div_ceil(SAMPLES).max(SAMPLE_BYTES);
    let mut compressor = Compressor::new(SAMPLING_LEVEL)?;
    let (mut before, mut after) = (0, 0);
    for offset in (0..snapshot.size()).step_by(stride as usize) {
        let extent = Extent { offset, length: SAMPLE_BYTES.min(snapshot.size() - offset) };
        let sample = gather(&snapshot.content, [extent])?;
        before += sample.len();
        after += compressor.compress(&sample)?.len().min(sample.len());
    }
    Ok(if before == 0 { 1.0 } else { after as f64 / before as f64 })
}

/// Writes the pack that `plan` describes. The same releases always give the same bytes.
pub fn write(
    plan: PackPlan,
    target: &Snapshot,
    base: Option<&Snapshot>,
    attributes: Option<&AttributeSection>,
    output: &mut impl Write,
) -> io::Result<()> {
    let is_small = plan.fresh_bytes() <= THOROUGH_UP_TO_BYTES;
    let mut compressor = Compressor::new(if is_small { THOROUGH_LEVEL } else { QUICK_LEVEL })?;
    compressor.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
    // Without long-distance matching, Zstandard would miss most matches in a large prefix.
    compressor.set_parameter(CParameter::EnableLongDistanceMatching(base.is_some()))?;
    let version = if attributes.is_some() { PACK_VERSION_WITH_ATTRIBUTES } else { PACK_VERSION };
    output.write_all(&[&PACK_MAGIC[..], &[version]].concat())?;
    write_header(target, base, &mut compressor, output)?;
    if let Some(section) = attributes {
        write_attributes(section, &mut compressor, output)?;
    }

    let mut position = 0;
    for mut batch in plan.batches {
        let fresh = gather(&target.content, fresh_extents(&batch, &mut position))?;
        let context = match base {
            Some(base) => gather(&base.content, batch.context.iter().copied())?,
            None => Vec::new(),
        };
        let stored = compressor.compress_with_prefix(&fresh, &context)?;
        batch.stored_length = stored.len() as u64;
        output.write_all(&codec::frame(&batch).map_err(io::Error::other)?)?;
        output.write_all(&stored)?;
    }
    output.flush()
}

fn write_header(
    target: &Snapshot,
    base: Option<&Snapshot>,
    compressor: &mut Compressor<'_>,
    output: &mut impl Write,
) -> io::Result<()> {
    let mut header = PackHeader { base: base.map(|base| base.hash), manifest: None };
    let mut stored = Vec::new();
    if let Some(listing) = target.packed_listing() {
        let earlier = base.and_then(Snapshot::packed_listing);
        stored = compressor.compress_with_prefix(listing, earlier.unwrap_or_default())?;
        header.manifest = Some(PackedManifest {
            content: target.content_hash,
            listing_length: listing.len() as u64,
            stored_length: stored.len() as u64,
        });
    }
    let header = codec::frame(&header).map_err(io::Error::other)?;
    output.write_all(&[header, stored].concat())
}

fn write_attributes(
    AttributeSection { attributes, digest, signature, base }: &AttributeSection,
    compressor: &mut Compressor<'_>,
    output: &mut impl Write,
) -> io::Result<()> {
    let prefix = base.as_ref().map_or(&[][..], Attributes::as_bytes);
    let stored = compressor.compress_with_prefix(attributes.as_bytes(), prefix)?;
    let packed = PackedAttributes {
        digest: *digest,
        signature: signature.clone(),
        base: base.as_ref().map(Attributes::hash),
        stored_length: stored.len() as u64,
    };
    output.write_all(&[codec::frame(&packed).map_err(io::Error::other)?, stored].concat())
}

/// Where the batch's fresh bytes lie in the content. Moves `position` past the batch.
fn fresh_extents(batch: &Batch, position: &mut u64) -> impl Iterator<Item = Extent> {
    batch.parts.iter().filter_map(|part| {
        let extent = Extent { offset: *position, length: part.length() };
        *position = extent.end();
        matches!(part, Part::Fresh(_)).then_some(extent)
    })
}

fn gather(
    content: &StoredContent,
    extents: impl IntoIterator<Item = Extent>,
) -> io::Result<Vec<u8>> {
    let extents = Vec::from_iter(extents);
    let mut bytes = vec![0; extents.iter().map(|extent| extent.length as usize).sum()];
    let mut start = 0;
    for extent in extents {
        content.read_at(&mut bytes[start..][..extent.length as usize], extent.offset)?;
        start += extent.length as usize;
    }
    Ok(bytes)
}
