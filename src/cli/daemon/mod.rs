//! `fdistd coordinator` and `fdistd peer`.

pub mod coordinator;
mod host;
mod log;
pub mod peer;
mod settings;
#[cfg(test)]
mod tests;
