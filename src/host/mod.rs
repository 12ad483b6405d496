//! The machine's clock, sleep and meters.
