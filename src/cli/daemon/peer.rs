//! `fdistd peer`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use fdist_proto::{HostPort, OsPolicy, PeerName, SleepMode, Span};
use jiff::civil::Time;

use super::{
    host::{HostArgs, host_port, socket_address, span},
    log::{self, Level},
    settings,
};
use crate::{
    cli::exit::{Exit, usage},
    config::{COORDINATOR_PORT, Join, PEER_STATE_DIR, PeerConfig},
    runtime::{Stop, run_peer},
};

/// Run a peer, which receives releases, passes them on, and lets its machine sleep
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdistd peer --join TOKEN --dest /opt/releases")]
pub struct Args {
    /// A TOML file in which each flag is a key. Flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where it keeps its key and unfinished downloads
    #[arg(long, value_name = "DIR", default_value = PEER_STATE_DIR)]
    state_dir: PathBuf,
    /// Where releases appear [default: releases in the state folder]
    #[arg(long, value_name = "DIR")]
    dest: Option<PathBuf>,
    /// The token from `fdist invite`. Ignored once it has enrolled with that coordinator
    // This is a plain string, because clap would print a token that it cannot parse.
    #[arg(long, value_name = "TOKEN")]
    join: Option<String>,
    /// A file that holds the token, which keeps it out of the process list
    #[arg(long, value_name = "FILE")]
    join_file: Option<PathBuf>,
    /// Enrol under a new identity: for a clone, a revoked peer or another coordinator
    #[arg(long)]
    rejoin: bool,
    /// The name to enrol under; `fdist peers rename` changes it later [default: the host name]
    #[arg(long)]
    name: Option<PeerName>,
    /// Its UDP address [default: all addresses, port 7461 or else a free one]
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    listen: Option<SocketAddr>,
    /// The coordinator's address, if it has moved since the peer enrolled
    #[arg(long, value_name = "HOST[:PORT]")]
    #[arg(value_parser = |text: &str| host_port(text, COORDINATOR_PORT))]
    coordinator: Option<HostPort>,
    /// What the machine does when a job does not need it awake [default: restore]
    #[arg(long, value_name = "MODE", value_parser = sleep_mode())]
    sleep: Option<SleepMode>,
    /// For `--sleep command`: a program that returns when the machine is awake again
    #[arg(long, value_name = "PROGRAM")]
    sleep_command: Option<PathBuf>,
    /// Whether a magic packet wakes this machine [default: as its wake test showed, or else as its
    /// network card says]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    wake_on_lan: Option<bool>,
    /// Let a laptop be woken, and pass data on, even while it runs on its battery
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    use_battery: Option<bool>,
    /// A local time of day at which it wakes to ask for work
    #[arg(long, value_name = "HH:MM", value_parser = time_of_day)]
    check_in: Option<Time>,
    /// Whether it reboots after an install that needs it, if nobody is logged in
    #[arg(long, value_name = "WHEN", value_enum, default_value_t)]
    reboot: Reboot,
    /// Whether the machine boots with nobody at it, so that it may be switched on and rebooted
    /// [default: unless a disk is encrypted]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    unattended_boot: Option<bool>,
    /// A program to run with the path of each new release
    #[arg(long, value_name = "PROGRAM")]
    on_delivery: Option<PathBuf>,
    /// How long that program may run [default: 30m]
    #[arg(long, value_name = "DURATION", value_parser = span("100ms", "24h"))]
    install_timeout: Option<Span>,
    /// How often it looks for altered and deleted releases while it is awake [default: 15m]
    #[arg(long, value_name = "DURATION", value_parser = span("100ms", "168h"))]
    verify_interval: Option<Span>,
    /// Accept only releases signed by one of the OpenSSH public keys in this file
    #[arg(long, value_name = "FILE")]
    trusted_keys: Option<PathBuf>,
    /// What `fdist patch` may do: see the packages, or also install security updates, or all
    /// [default: off]
    #[arg(long, value_name = "LEVEL", value_parser = os_policy())]
    os_updates: Option<OsPolicy>,
    /// The system whose packages that is about, such as a chroot [default: /]
    #[arg(long, value_name = "DIR", value_parser = os_root)]
    os_root: Option<PathBuf>,
    /// How much to log
    #[arg(long, value_name = "LEVEL", value_enum, default_value_t)]
    log_level: Level,
    #[command(flatten)]
    host: HostArgs,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
enum Reboot {
    #[default]
    Never,
    IfNeeded,
}

pub fn run(mut args: Args) -> anyhow::Result<Exit> {
    if let Some(file) = args.config.take() {
        args = settings::merge(&file, settings::flags())?;
    }
    log::start(args.log_level);
    super::conclude(run_peer(args.resolve()?, Stop::Signal))
}

/// What a peer that is started with only this file runs with.
pub fn load(file: &Path) -> anyhow::Result<PeerConfig> {
    settings::merge::<Args>(file, Vec::new())?.resolve()
}

impl Args {
    pub(super) fn resolve(self) -> anyhow::Result<PeerConfig> {
        let join = match (self.join, self.join_file) {
            (Some(_), Some(_)) => return Err(usage("give either --join or --join-file, not both")),
            (Some(token), None) => Some(Join::Token(token.parse().map_err(usage)?)),
            (None, file) => file.map(Join::File),
        };
        if self.rejoin && join.is_none() {
            return Err(usage("--rejoin needs a token; add --join TOKEN or --join-file FILE"));
        }
        if self.sleep == Some(SleepMode::Command) && self.sleep_command.is_none() {
            return Err(usage("--sleep command needs a program; add --sleep-command PROGRAM"));
        }
        if self.sleep.is_none() && self.sleep_command.is_some() {
            return Err(usage("--sleep-command runs only with --sleep command; add that"));
        }
        let default = PeerConfig::new(self.state_dir);
        Ok(PeerConfig {
            state_dir: default.state_dir,
            dest: self.dest.unwrap_or(default.dest),
            join,
            rejoin: self.rejoin,
            name: self.name,
            listen: self.listen,
            coordinator: self.coordinator,
            sleep: self.sleep.unwrap_or(default.sleep),
            sleep_command: self.sleep_command,
            on_delivery: self.on_delivery,
            install_timeout: self.install_timeout.unwrap_or(default.install_timeout),
            verify_interval: self.verify_interval.unwrap_or(default.verify_interval),
            trusted_keys: self.trusted_keys,
            os_updates: self.os_updates.unwrap_or(default.os_updates),
            os_root: self.os_root.unwrap_or(default.os_root),
            wake_on_lan: self.wake_on_lan,
            use_battery: self.use_battery.unwrap_or(default.use_battery),
            check_in: self.check_in,
            reboots: self.reboot == Reboot::IfNeeded,
            unattended_boot: self.unattended_boot,
            host: self.host.resolve()?,
        })
    }
}

pub(super) fn os_policy() -> impl TypedValueParser<Value = OsPolicy> {
    PossibleValuesParser::new(["off", "report", "security", "all"])
        .try_map(|level| serde_json::from_value(level.into()))
}

/// The path goes into apt's configuration, which has no way to quote these characters.
pub(super) fn os_root(text: &str) -> Result<PathBuf, &'static str> {
    let path = std::fs::canonicalize(text).or_else(|_| std::path::absolute(text)).ok();
    let is_plain =
        |path: &PathBuf| path.to_str().is_some_and(|it| !it.contains(['"', ',', '\n', ' ']));
    path.filter(is_plain).ok_or("expected a folder whose path has no space, comma or quote")
}

fn sleep_mode() -> impl TypedValueParser<Value = SleepMode> {
    PossibleValuesParser::new(["idle", "restore", "suspend", "command"])
        .try_map(|mode| serde_json::from_value(mode.into()))
}

fn time_of_day(text: &str) -> Result<Time, &'static str> {
    Time::strptime("%H:%M:%S", text)
        .or_else(|_| Time::strptime("%H:%M", text))
        .map_err(|_| "expected a time of day on the 24-hour clock, such as 01:30")
}
