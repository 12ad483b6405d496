//! `fdist withdraw`

use fdist_proto::ReleaseName;

use super::{Context, admin, exit::Exit};
use crate::{
    model::admin::{AdminReply, AdminRequest},
    report::withdrawal::Withdrawal,
};

/// Remove a name from the peers, and without --to also from the coordinator
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist withdraw office --to lab
  fdist withdraw office

Without --to, this also cancels the name's jobs, ends its assignments and deletes
its releases, so no rollback can follow. Nothing is uninstalled: peers remove
only the files that fdist has published.

A peer that is away removes its copy when it next connects. Where two pushes,
rollbacks, assignments or withdrawals cover a peer, the later one wins.

Exit status: 0 removed from every target; 2 wrong usage; 3 a peer has yet to
remove it, or cannot.")]
pub struct Args {
    /// The release's name, as `fdist releases` lists it
    name: ReleaseName,
    /// Only from this group or peer; may be repeated [default: every peer]
    #[arg(long, value_name = "GROUP|PEER")]
    to: Vec<String>,
}

pub fn run(Args { name, to }: Args, context: &Context) -> anyhow::Result<Exit> {
    let request = AdminRequest::Withdraw { name: name.clone(), targets: to };
    let AdminReply::Withdrawal(view) = admin::ask(&context.state_dir, &request)? else {
        return Err(admin::unexpected());
    };
    let withdrawal = Withdrawal::new(name, &view);
    context.print(&withdrawal, |out| withdrawal.write(out))?;
    Ok(if withdrawal.is_complete() { Exit::Done } else { Exit::Undelivered })
}
