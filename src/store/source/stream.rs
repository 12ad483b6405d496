//! The stream that carries a release from `fdist push` to the coordinator.
//!
//! ```text
//! version 1                        version 2
//!
//! MAGIC, 1                         MAGIC, 2
//! a frame with the StreamHeader    a frame with the StreamHeader
//! for a folder, its listing        for a folder, its listing
//!                                  the attributes
//! the content                      each piece: BYTES and its bytes, or KNOWN and its hash
//! the release's hash               the content's hash, and the digest
//! ```

use std::io::{self, ErrorKind, Read, Write};

use fdist_proto::{
    Attributes, Hash, Listing, MAX_LISTING_BYTES, PERMISSION_BITS, ReleaseKind, codec,
};
use serde::{Deserialize, Serialize};

use crate::store::files::ScannedRelease;

const MAGIC: [u8; 8] = *b"fdistsrc";
const FIRST_VERSION: u8 = 1;
const VERSION: u8 = 2;
const MAX_HEADER_BYTES: usize = 64;

const BYTES: u8 = 0;
const KNOWN: u8 = 1;

/// What the receiver knows of a release before its content arrives.
pub struct IncomingRelease {
    pub kind: ReleaseKind,
    /// A single file has the listing of [`Listing::of_file`].
    pub listing: Listing,
    /// A stream of version 1 has none.
    pub attributes: Option<Attributes>,
}

#[derive(Serialize, Deserialize)]
enum StreamHeader {
    File { mode: u16, size: u64 },
    Folder { listing_length: u64 },
}

/// Writes a stream up to its content. With attributes, it has version 2.
pub fn write_start(
    output: &mut impl Write,
    files: &ScannedRelease,
    attributes: Option<&Attributes>,
) -> io::Result<()> {
    let (header, listing) = match (files.kind(), files.listing.as_bytes()) {
        (ReleaseKind::File { mode }, _) => {
            (StreamHeader::File { mode, size: files.size() }, &[][..])
        }
        (ReleaseKind::Folder, listing) => {
            (StreamHeader::Folder { listing_length: listing.len() as u64 }, listing)
        }
    };
    let header = codec::frame(&header).map_err(io::Error::other)?;
    let version = [if attributes.is_some() { VERSION } else { FIRST_VERSION }];
    let attributes = attributes.map_or(&[][..], Attributes::as_bytes);
    [&MAGIC[..], &version, &header, listing, attributes]
        .into_iter()
        .try_for_each(|part| output.write_all(part))
}

/// Writes a piece of version 2: its hash if the receiver knows that, or else its bytes.
pub fn write_piece(output: &mut impl Write, known: Option<Hash>, bytes: &[u8]) -> io::Result<()> {
    let (tag, body) = known.as_ref().map_or((BYTES, bytes), |hash| (KNOWN, &hash.0));
    output.write_all(&[tag]).and_then(|()| output.write_all(body))
}

impl IncomingRelease {
    /// Reads a stream up to its content.
    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let [magic @ .., version] = read_array::<9>(input)?;
        if magic != MAGIC {
            return Err(io::Error::other("it is not a release"));
        }
        if !(FIRST_VERSION..=VERSION).contains(&version) {
            return Err(io::Error::other(format!(
                "fdist sent version {version} and this coordinator reads {VERSION}; \
                 restart the coordinator after an upgrade"
            )));
        }
        let (kind, listing) = match read_frame(input, MAX_HEADER_BYTES)? {
            StreamHeader::File { mode, size } if mode <= PERMISSION_BITS => {
                (ReleaseKind::File { mode }, Listing::of_file(size))
            }
            StreamHeader::Folder { listing_length }
                if listing_length <= MAX_LISTING_BYTES as u64 =>
            {
                let bytes = read_vec(input, listing_length as usize)?;
                (ReleaseKind::Folder, Listing::decode(&bytes).map_err(io::Error::other)?)
            }
            _ => return Err(io::Error::other("its mode or its listing is out of range")),
        };
        let attributes = (version == VERSION).then(|| {
            let bytes = read_vec(input, Attributes::length_for(&listing))?;
            Attributes::decode(bytes, &listing).map_err(io::Error::other)
        });
        Ok(Self { kind, attributes: attributes.transpose()?, listing })
    }

    /// Reads the next piece. It either fills `bytes`, or returns the hash that stands for them.
    pub fn read_piece(&self, input: &mut impl Read, bytes: &mut [u8]) -> io::Result<Option<Hash>> {
        let [tag] = if self.attributes.is_some() { read_array(input)? } else { [BYTES] };
        match tag {
            BYTES => input.read_exact(bytes).map(|()| None),
            KNOWN => read_array(input).map(|hash| Some(Hash(hash))),
            _ => Err(io::Error::other("a piece is of no known kind")),
        }
    }
}

pub fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Reads so many bytes. The caller has checked that they may be allocated.
pub fn read_vec(input: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Reads one frame of at most `limit` bytes. A malformed one is [`ErrorKind::InvalidData`].
pub fn read_frame<T: serde::de::DeserializeOwned>(
    input: &mut impl Read,
    limit: usize,
) -> io::Result<T> {
    let invalid = |error| io::Error::new(ErrorKind::InvalidData, error);
    let length = codec::body_length(read_array(input)?, limit).map_err(invalid)?;
    codec::decode(&read_vec(input, length)?).map_err(invalid)
}
