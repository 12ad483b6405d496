//! fdist delivers software updates to every machine of a LAN with the least energy.
//!
//! The product is the two programs `fdist` and `fdistd`; this library exports only their entry
//! points. `docs/architecture.md` maps the modules.

// The pure core: no async, clock, file, socket or unseeded randomness.
mod audit;
mod coordinator;
mod model;
mod patch;
mod peer;
mod plan;
mod power;
mod sim;

// Adapters, which know neither each other nor the state machines.
mod apt;
mod config;
mod host;
mod net;
mod store;

mod cli;
mod report;
mod runtime;

pub use cli::{fdist_main, fdistd_main};
