//! The two command lines, with one file for each subcommand.
//!
//! A subcommand's file holds its `Args` and its `run`. The doc comment and the `after_help` example
//! of `Args` are its help text. Results go to stdout through [`Context::print`], and progress and
//! logs go to stderr.

mod admin;
mod assign;
mod cancel;
mod context;
mod daemon;
mod demo;
mod doctor;
mod exit;
mod fleet;
mod invite;
mod job_args;
mod jobs;
mod join;
mod manuals;
mod network;
mod nights;
mod patch;
mod peers;
mod plan;
mod push;
mod releases;
mod report;
mod rollback;
mod simulate;
mod status;
mod unassign;
mod upload;
mod waiting;
mod withdraw;

#[cfg(test)]
mod tests;

use std::{path::PathBuf, process::ExitCode};

use clap::{Parser, Subcommand};

use context::Context;

/// Runs the administrator's command.
pub fn fdist_main() -> ExitCode {
    let Fdist { state_dir, json, command } = Fdist::parse();
    exit::conclude(command.run(&Context { state_dir, json }))
}

/// Runs a daemon.
pub fn fdistd_main() -> ExitCode {
    exit::conclude(Fdistd::parse().daemon.run())
}

/// Delivers software updates to every machine of a LAN with the least energy.
#[derive(Parser)]
#[command(name = "fdist", version, after_help = "Example:\n  fdist push update.tar --at 02:00")]
struct Fdist {
    /// The coordinator's state folder
    #[arg(long, global = true, value_name = "DIR", help_heading = "Global options")]
    #[arg(env = "FDIST_STATE_DIR", default_value = "/var/lib/fdist-coordinator")]
    state_dir: PathBuf,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Invite(invite::Args),
    Join(join::Args),
    Peers(peers::Args),
    Network(network::Args),
    Push(push::Args),
    Rollback(rollback::Args),
    Releases(releases::Args),
    Assign(assign::Args),
    Unassign(unassign::Args),
    Withdraw(withdraw::Args),
    Patch(patch::Args),
    Jobs(jobs::Args),
    Status(status::Args),
    Cancel(cancel::Args),
    Report(report::Args),
    Plan(plan::Args),
    Simulate(simulate::Args),
    Doctor(doctor::Args),
    Manuals(manuals::Args),
}

/// The daemons of fdist: one coordinator, and a peer on every machine.
#[derive(Parser)]
#[command(name = "fdistd", version, after_help = "Example:\n  fdistd peer --join TOKEN")]
struct Fdistd {
    #[command(subcommand)]
    daemon: Daemon,
}

#[derive(Subcommand)]
enum Daemon {
    Coordinator(daemon::coordinator::Args),
    Peer(daemon::peer::Args),
    Lldp(daemon::lldp::Args),
    OsInstall(daemon::os_install::Args),
    Input(daemon::input::Args),
    Supervise(daemon::supervise::Args),
}

impl Command {
    fn run(self, context: &Context) -> anyhow::Result<exit::Exit> {
        match self {
            Self::Demo(args) => demo::run(args, context),
            Self::Invite(args) => invite::run(args, context),
            Self::Join(args) => join::run(args, context),
            Self::Peers(args) => peers::run(args, context),
            Self::Network(args) => network::run(args, context),
            Self::Push(args) => push::run(args, context),
            Self::Rollback(args) => rollback::run(args, context),
            Self::Releases(args) => releases::run(args, context),
            Self::Assign(args) => assign::run(args, context),
            Self::Unassign(args) => unassign::run(args, context),
            Self::Withdraw(args) => withdraw::run(args, context),
            Self::Patch(args) => patch::run(args, context),
            Self::Jobs(args) => jobs::run(args, context),
            Self::Status(args) => status::run(args, context),
            Self::Cancel(args) => cancel::run(args, context),
            Self::Report(args) => report::run(args, context),
            Self::Plan(args) => plan::run(args, context),
            Self::Simulate(args) => simulate::run(args, context),
            Self::Doctor(args) => doctor::run(args, context),
            Self::Manuals(args) => manuals::run(args),
        }
    }
}

impl Daemon {
    fn run(self) -> anyhow::Result<exit::Exit> {
        match self {
            Self::Coordinator(args) => daemon::coordinator::run(args),
            Self::Peer(args) => daemon::peer::run(args),
            Self::Lldp(args) => daemon::lldp::run(args),
            Self::OsInstall(args) => daemon::os_install::run(args),
            Self::Input(args) => daemon::input::run(args),
            Self::Supervise(args) => daemon::supervise::run(args),
        }
    }
}
