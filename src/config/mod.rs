//! What users write: configuration and fleet files.

mod daemon;
mod file;

pub use self::{
    daemon::*,
    file::{ConfigError, Setting, read_settings},
};
