//! The decisions of `fdist patch`, which uses jobs as the administrator would.
//!
//! [`Machines`] knows what each peer has said. [`review`] follows a run's machines through their
//! jobs, and finds those that need a fresh mirror. [`plan`] says which mirrors to make, and when their
//! jobs may run.

mod machines;
pub mod plan;
pub mod review;

#[cfg(test)]
mod tests;

pub use machines::Machines;
