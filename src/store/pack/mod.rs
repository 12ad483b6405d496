//! Makes packs on the coordinator and opens them on a peer. `fdist_proto` defines their format.
//!
//! A file that the base holds whole is found by its hashes. The rest of both releases is cut into
//! chunks by content-defined chunking. A chunk that the base holds, or that came earlier in the
//! pack, is sent as a reference. That covers renamed, moved and duplicated data.
//!
//! The other chunks are compressed with the matching part of the base as a dictionary, which
//! covers the many small changes in a rebuilt program.

mod chunker;
mod delta;
mod matcher;
mod plan;
mod read;
mod snapshot;
mod write;

#[cfg(test)]
mod tests;

pub use delta::Delta;
pub use plan::PackPlan;
pub use read::{PackReader, UnpackError};
pub use snapshot::{Snapshot, StoredContent};
pub use write::{AttributeSection, compressed_share, write};
