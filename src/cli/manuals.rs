//! `fdist manuals`, which packaging runs.

use std::{fs, path::PathBuf};

use anyhow::Context as _;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Fdist, Fdistd, exit::Exit};

/// Write the man pages and shell completions of both programs
#[derive(clap::Args)]
#[command(hide = true, after_help = "Example:\n  fdist manuals target/package-files")]
pub struct Args {
    /// Gets the folders `man` and `completions`
    folder: PathBuf,
}

pub fn run(Args { folder }: Args) -> anyhow::Result<Exit> {
    let (man, completions) = (folder.join("man"), folder.join("completions"));
    let write = || -> std::io::Result<()> {
        fs::create_dir_all(&man)?;
        fs::create_dir_all(&completions)?;
        for mut program in [Fdist::command(), Fdistd::command()] {
            clap_mangen::generate_to(program.clone(), &man)?;
            let name = program.get_name().to_owned();
            for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
                clap_complete::generate_to(shell, &mut program, &name, &completions)?;
            }
        }
        Ok(())
    };
    write().with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(Exit::Done)
}
