//! The two command lines, a file per subcommand.

mod exit;

use std::{path::PathBuf, process::ExitCode};

use clap::{Parser, Subcommand};

/// Delivers software updates to every machine of a LAN with the least energy.
#[derive(Parser)]
#[command(name = "fdist", version)]
struct Fdist {
    /// The coordinator's state folder
    #[arg(long, global = true, env = "FDIST_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

/// Runs the administrator's command.
pub fn fdist_main() -> ExitCode {
    exit::conclude(Ok(exit::Exit::Failed))
}

/// Runs a daemon.
pub fn fdistd_main() -> ExitCode {
    exit::conclude(Ok(exit::Exit::Failed))
}
