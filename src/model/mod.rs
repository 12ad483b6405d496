//! The vocabulary of the core: units, fleets, schedules, and the records that a job leaves.

pub mod admin;
pub mod fleet;
pub mod job;
pub mod roster;
pub mod schedule;
pub mod units;
