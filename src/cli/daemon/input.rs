//! `fdistd input`.

use anyhow::Context as _;

use crate::{
    cli::exit::Exit,
    host::{input, service},
};

/// Note when a keyboard or a mouse was last used, for a peer that may not read them
///
/// It writes that one time to /run/fdist-input, and nothing of what was typed. It needs the group
/// input, which fdistd-input.service gives it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo fdistd input")]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<Exit> {
    let advice = "cannot watch for input; run this through fdistd-input.service";
    match input::watch(service::ready).context(advice)? {}
}
