//! `fdist peers show`

use crate::{
    cli::{Context, exit::usage},
    report::terminal::Style,
    runtime::reports::Reader,
};

/// Show what one peer holds, how it wakes, and what happened to it in its recent nights
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers show pc-17")]
pub struct Show {
    /// The peer's name
    name: String,
}

pub fn run(Show { name }: Show, context: &Context) -> anyhow::Result<()> {
    let unknown = || usage(format!("no peer is called {name:?}; `fdist peers` lists them"));
    let machine = Reader::connect(&context.state_dir)?.machine(&name)?.ok_or_else(unknown)?;
    Ok(context.print(&machine, |out| machine.write(out, Style::for_stdout()))?)
}
