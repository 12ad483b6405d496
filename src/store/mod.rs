//! Everything that the daemons keep on disk.

pub mod db;
pub mod destination;
mod document;
mod files;
#[cfg(test)]
mod fixture;
mod folders;
mod pack;
mod pieces;
pub mod release_store;
pub mod signature;
pub mod source;
pub mod spool;
pub mod state;

pub use destination::{Built, Destination};
pub use release_store::ReleaseStore;
