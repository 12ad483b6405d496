//! The machine's clock, sleep and meters.

pub mod hook;
