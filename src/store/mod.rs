//! What is kept on disk.

mod document;
mod files;
pub mod library;
mod pack;
pub mod shelf;
pub mod signature;
pub mod source;
pub mod spool;

pub use library::Library;
pub use shelf::Shelf;
