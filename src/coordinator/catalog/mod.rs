//! What each peer holds, what it should hold, and whether that is installed.
//!
//! [`Names`] and [`Copies`] own the stored facts. The other modules here are functions of those:
//!
//! | module | answers |
//! |---|---|
//! | [`standing`] | what a peer should hold, and how it stands |
//! | [`history`] | which of its earlier releases a peer may return to |
//! | [`rollback`] | which peers go back to which release |
//! | [`retention`] | which releases and records are still needed |
//! | [`views`] | all of that, as the administrator sees it |
//! | [`Import`] | what the jobs of a version 1 database imply |

mod copies;
mod history;
mod import;
mod names;
pub mod retention;
pub mod rollback;
pub mod standing;
pub mod views;

pub use self::{copies::Copies, import::Import, names::Names};
