//! `fdist peers`

mod import;
mod list;
mod rename;
mod revoke;
mod set;
mod show;
mod wake_test;

use super::{
    Context,
    exit::{Exit, usage},
};

/// List the enrolled peers, show one in full, change or revoke them, or test that they wake
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  fdist peers --group lab\n  fdist peers --csv > fleet.csv")]
pub struct Args {
    #[command(subcommand)]
    command: Option<PeersCommand>,
    #[command(flatten)]
    list: list::List,
}

#[derive(clap::Subcommand)]
enum PeersCommand {
    List(list::List),
    Show(show::Show),
    Set(set::Set),
    Import(import::Import),
    Rename(rename::Rename),
    Revoke(revoke::Revoke),
    WakeTest(wake_test::WakeTest),
}

pub fn run(Args { command, list }: Args, context: &Context) -> anyhow::Result<Exit> {
    if !matches!(command, None | Some(PeersCommand::List(_))) && list != list::List::default() {
        return Err(usage(
            "--group, --all and --csv only apply to the list of peers; put a subcommand's own \
             options after its name, as in `fdist peers wake-test --to GROUP`",
        ));
    }
    match command {
        None => list::run(list, context)?,
        Some(PeersCommand::List(args)) => list::run(args.or(list), context)?,
        Some(PeersCommand::Show(args)) => show::run(args, context)?,
        Some(PeersCommand::Set(args)) => set::run(args, context)?,
        Some(PeersCommand::Import(args)) => import::run(args, context)?,
        Some(PeersCommand::Rename(args)) => rename::run(args, context)?,
        Some(PeersCommand::Revoke(args)) => revoke::run(args, context)?,
        Some(PeersCommand::WakeTest(args)) => return wake_test::run(args, context),
    }
    Ok(Exit::Done)
}
