//! What is kept on disk.

pub mod db;
mod document;
mod files;
pub mod library;
mod pack;
#[cfg(test)]
mod rig;
pub mod shelf;
pub mod signature;
pub mod source;
pub mod spool;
pub mod state;

pub use library::Library;
pub use shelf::{Built, Shelf};
