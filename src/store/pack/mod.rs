//! Makes packs on the coordinator and opens them on a peer. `fdist_proto` defines their format.
//!
//! Both releases are cut into chunks by content-defined chunking. A chunk that the base holds
//! anywhere, or that came earlier in the pack, is sent as a reference. That covers renamed, moved
//! and duplicated data. The other chunks are compressed with the matching part of the base as a
//! dictionary, which covers the many small changes in a rebuilt program.

mod chunker;
mod matcher;
mod plan;
mod read;
mod write;

#[cfg(test)]
mod tests;

use std::{fs::File, ops::Range};

use fdist_proto::{Hash, Listing};

pub use plan::PackPlan;
pub use read::{Output, PackReader, UnpackError};
pub use write::{compressed_share, write};

/// A release as the coordinator keeps it.
pub struct Snapshot {
    pub hash: Hash,
    /// The bytes of all the release's files, joined into one file.
    pub content: File,
    pub content_hash: Hash,
    pub size: u64,
    /// The entries of a folder. It is `None` for a single file.
    pub listing: Option<Listing>,
}

impl Snapshot {
    /// The path and the extent of each file that is not empty. If the release is a single file, its
    /// path is empty.
    fn files(&self) -> impl Iterator<Item = (Vec<u8>, Range<u64>)> {
        let lone = self.listing.is_none().then(|| (Vec::new(), 0..self.size));
        let listed = self.listing.iter().flat_map(|listing| {
            listing.indices().map(|index| (listing.path(index), listing.extent(index)))
        });
        lone.into_iter().chain(listed).filter(|(_, extent)| !extent.is_empty())
    }

    /// The extent of the file that holds this byte, or of the last file if it is past the end.
    fn file_around(&self, offset: u64) -> Range<u64> {
        let offset = offset.min(self.size.saturating_sub(1));
        let listing = self.listing.as_ref();
        listing
            .and_then(|listing| Some(listing.extent(listing.file_at(offset)?)))
            .unwrap_or(0..self.size)
    }
}
