//! The programs of the first release together with the current ones, on loopback.
//!
//! Run them with `cargo test --test compat -- --ignored`. They need the repository's history.

mod commands;
mod fleets;
mod history;
mod released;
mod steps;
#[allow(dead_code, unused_imports, reason = "tests/e2e uses the rest")]
#[path = "../e2e/support/mod.rs"]
mod support;
mod upgrades;
