//! Reads the files that users write: configuration files and fleet files.

mod daemon;
mod file;
pub mod fleet;
pub mod switches;

pub use self::{
    daemon::*,
    file::{ConfigError, Setting, read_settings, text_of},
};
