//! `fdistd os-install`, which the peer has systemd run as root.

use std::{
    io::{self, BufRead, Read, Write},
    path::PathBuf,
};

use fdist_proto::{OS_MIRROR_NAME, OsPolicy};

use super::{
    log::{self, Level},
    peer,
};
use crate::{
    apt::{
        System,
        install::{self, Settings},
    },
    cli::exit::{Exit, usage},
};

const MAX_REQUEST_BYTES: u64 = 16 << 10;

/// Upgrade the system from a delivered mirror. The peer runs this by itself
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    /// The peer's configuration, which stands for the three flags below
    #[arg(
        long,
        value_name = "FILE",
        required_unless_present = "mirror",
        conflicts_with = "mirror"
    )]
    config: Option<PathBuf>,
    /// The delivered mirror
    #[arg(long, value_name = "DIR", requires = "os_root", requires = "os_updates")]
    mirror: Option<PathBuf>,
    /// The system to upgrade
    #[arg(long, value_name = "DIR", value_parser = peer::os_root, requires = "mirror")]
    os_root: Option<PathBuf>,
    /// The most that is installed
    #[arg(long, value_name = "LEVEL", value_parser = peer::os_policy(), requires = "mirror")]
    os_updates: Option<OsPolicy>,
}

/// Reads the request from stdin, and writes the result to stdout.
pub fn run(Args { config, mirror, os_root, os_updates }: Args) -> anyhow::Result<Exit> {
    log::start(Level::default());
    let (root, mirror, policy) = match config.as_deref().map(peer::load).transpose()? {
        Some(config) => (config.os_root, config.dest.join(OS_MIRROR_NAME), config.os_updates),
        None => (
            os_root.unwrap_or_default(),
            mirror.unwrap_or_default(),
            os_updates.unwrap_or_default(),
        ),
    };
    let mut line = Vec::new();
    io::stdin().lock().take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line)?;
    let request =
        serde_json::from_slice(&line).map_err(|_| usage("stdin holds no request of a peer"))?;
    let settings =
        Settings { system: System { root }, mirror: std::path::absolute(mirror)?, policy };
    let result = install::run(&settings, &request);
    // If the peer has restarted meanwhile, it asks again.
    io::stdout().write_all(&serde_json::to_vec(&result)?).and_then(|()| io::stdout().flush())?;
    Ok(Exit::Done)
}
