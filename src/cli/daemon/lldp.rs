//! `fdistd lldp`.

use super::log::{self, Level};
use crate::{
    cli::exit::Exit,
    runtime::{Stop, run_lldp},
};

/// Listen for the switch that this machine is plugged into, for daemons that may not
///
/// It reads LLDP and CDP, sends nothing, and writes what it hears to /var/lib/fdist-lldp. It needs
/// CAP_NET_RAW, which it gives up once its sockets are open.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo fdistd lldp")]
pub struct Args {
    /// How much to log
    #[arg(long, value_name = "LEVEL", value_enum, default_value_t)]
    log_level: Level,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    log::start(args.log_level);
    super::conclude(run_lldp(Stop::Signal))
}
