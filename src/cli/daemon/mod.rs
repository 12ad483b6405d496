//! `fdistd coordinator`, `fdistd peer` and their helpers.

pub mod coordinator;
mod host;
pub mod input;
pub mod lldp;
mod log;
pub mod os_install;
pub mod peer;
mod settings;
pub mod supervise;
#[cfg(test)]
mod tests;

use super::exit::{Exit, usage};
use crate::runtime::RunError;

fn conclude(result: Result<(), RunError>) -> anyhow::Result<Exit> {
    match result {
        Ok(()) => Ok(Exit::Done),
        Err(error) if error.is_usage() => Err(usage(error)),
        // The error's message already includes its cause, so only the text is passed on.
        Err(error) => Err(anyhow::anyhow!("{error}")),
    }
}
