//! Where the pieces of a folder lie.
//!
//! ```text
//! MAGIC, the number of segments in one byte, and the hash that names each
//! each piece: its hash, the number of its segment (1 byte), its offset (8) and its length (4)
//! the hash of all this
//! ```

use std::{
    fs,
    io::{self, ErrorKind},
    path::PathBuf,
};

use fdist_proto::{Hash, Release, ReleaseKind};

use super::{ReleaseStore, ReleaseStoreError};

const MAGIC: &[u8; 9] = b"fdistpcs\x01";
const PIECE_ENTRY_BYTES: usize = 45;

#[derive(Default)]
pub struct PieceTable {
    pub segments: Vec<Hash>,
    /// In listing order.
    pub pieces: Vec<(Hash, Place)>,
}

#[derive(Clone, Copy)]
pub struct Place {
    /// An index into the table's segments.
    pub segment: u8,
    pub offset: u64,
    pub length: u32,
}

impl ReleaseStore {
    /// Returns `None` if the release is stored as one file.
    pub(super) fn piece_table(
        &self,
        release: &Release,
    ) -> Result<Option<PieceTable>, ReleaseStoreError> {
        if release.kind != ReleaseKind::Folder {
            return Ok(None);
        }
        let path = self.piece_table_path(release.hash);
        let changed = || io::Error::other("its bytes have changed");
        match fs::read(&path).and_then(|bytes| PieceTable::decode(&bytes).ok_or_else(changed)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            table => table.map(Some).map_err(|error| ReleaseStoreError::Unusable(path, error)),
        }
    }

    pub(super) fn piece_table_path(&self, release: Hash) -> PathBuf {
        self.blob(release).with_extension("pieces")
    }
}

impl PieceTable {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &[self.segments.len() as u8]].concat();
        bytes.extend(self.segments.iter().flat_map(|segment| segment.0));
        for (hash, Place { segment, offset, length }) in &self.pieces {
            bytes.extend(hash.0);
            bytes.push(*segment);
            bytes.extend(offset.to_le_bytes());
            bytes.extend(length.to_le_bytes());
        }
        bytes.extend(Hash::of(&bytes).0);
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, _) = bytes.split_last_chunk().filter(|(body, sum)| Hash::of(body).0 == **sum)?;
        let (count, rest) = body.strip_prefix(MAGIC)?.split_first()?;
        let (segments, pieces) = rest.split_at_checked(usize::from(*count) * size_of::<Hash>())?;
        let piece = |entry: &[u8; PIECE_ENTRY_BYTES]| {
            let (hash, rest) = entry.split_first_chunk()?;
            let (segment, rest) = rest.split_first().filter(|(segment, _)| *segment < count)?;
            let (offset, length) = (*rest.first_chunk()?, *rest.last_chunk()?);
            let (offset, length) = (u64::from_le_bytes(offset), u32::from_le_bytes(length));
            Some((Hash(*hash), Place { segment: *segment, offset, length }))
        };
        Some(Self {
            segments: segments.as_chunks().0.iter().copied().map(Hash).collect(),
            pieces: pieces.as_chunks().0.iter().map(piece).collect::<Option<_>>()?,
        })
    }
}
