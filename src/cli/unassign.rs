//! `fdist unassign`

use fdist_proto::ReleaseName;

use super::{Context, admin, exit::Exit};
use crate::{
    model::admin::{AdminReply, AdminRequest},
    report::{assignments::AssignmentLine, terminal::paragraph},
};

/// End the assignments of a name; the peers keep their copies
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist unassign office --to lab")]
pub struct Args {
    /// The release's name, as `fdist assign` lists it
    name: ReleaseName,
    /// Only the assignment to this group or peer; may be repeated [default: all of them]
    #[arg(long, value_name = "GROUP|PEER")]
    to: Vec<String>,
}

pub fn run(Args { name, to }: Args, context: &Context) -> anyhow::Result<Exit> {
    let request = AdminRequest::Unassign { name, targets: to };
    let AdminReply::Assignments(removed) = admin::ask(&context.state_dir, &request)? else {
        return Err(admin::unexpected());
    };
    let lines: Vec<_> = removed.into_iter().map(AssignmentLine::from).collect();
    context.print(&lines, |out| {
        if lines.is_empty() {
            return writeln!(out, "There was no such assignment; `fdist assign` lists them.");
        }
        for line in &lines {
            let (name, release, target) = (&line.name, line.release, line.shown_target());
            paragraph(out, 0, &format!("Unassigned {name}, release {release}, from {target}."))?;
        }
        writeln!(out, "The peers keep their copies; `fdist withdraw` removes them.")
    })?;
    Ok(Exit::Done)
}
