//! The types that all layers share: units, fleets, schedules, and the records of peers and jobs.
//!
//! The records are stored as JSON, and older databases must keep opening. So every field that is not
//! essential reads with a default, and a new field must have one. A stored key never changes.

mod activity;
pub mod admin;
pub mod catalog;
pub mod copy;
pub mod fleet;
pub mod job;
pub mod map;
pub mod network;
pub mod os;
pub mod patch;
pub mod power;
pub mod releases;
pub mod roster;
pub mod schedule;
pub(crate) mod statistics;
#[cfg(test)]
pub mod tests;
pub mod units;
