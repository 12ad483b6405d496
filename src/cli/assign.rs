//! `fdist assign`

use fdist_proto::ReleaseName;

use super::{Context, admin, exit::Exit, job_args::TargetArgs, waiting};
use crate::{
    model::{
        admin::{AdminReply, AdminRequest},
        releases::ReleaseNumber,
    },
    report::{
        assignments::{self, AssignmentLine},
        terminal::{Style, paragraph},
        words::some_of,
    },
};

/// Keep a group supplied with a release, even machines that join it later; or list the assignments
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist assign office --to lab --at 02:00 --until 05:00
  fdist assign office --to design --release 3
  fdist assign

A machine that enrols, joins a target group, is reinstalled or has its copy
altered gets the release by itself, on any day in the hours of --at and --until.
A job brings it to the present targets; the command does not wait for that job.

Where two pushes, rollbacks, assignments or withdrawals cover a peer, the later
one wins. So does the later assignment for a peer that is in two groups.")]
#[command(group(clap::ArgGroup::new("terms").args(["release", "to", "at", "until"]).multiple(true).requires("name")))]
pub struct Args {
    /// The release's name; without it, the assignments are listed
    name: Option<ReleaseName>,
    /// The release's number in `fdist releases` [default: the latest that was released]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    release: Option<u32>,
    #[command(flatten)]
    targets: TargetArgs,
}

pub fn run(Args { name, release, targets }: Args, context: &Context) -> anyhow::Result<Exit> {
    let Some(name) = name else { return list(context) };
    let push = targets.request(name)?;
    let to = if push.targets.is_empty() { "every peer".into() } else { some_of(&push.targets, 8) };
    let request =
        AdminRequest::Assign { push, release: release.map(ReleaseNumber), hours: targets.hours()? };
    let line = admin::job_from(admin::ask(&context.state_dir, &request)?)?;
    let delivery = match line.peers {
        0 => "No peer is there yet; each gets it once it joins.".to_owned(),
        _ => format!("Job {} delivers it.", line.job),
    };
    context.print(&line, |out| {
        paragraph(out, 0, &format!("Assigned {}, to {to}. {delivery}", line.named_release()))
    })?;
    if line.peers > 0 || !line.state.has_ended() {
        waiting::announce_detached(&line);
    }
    Ok(Exit::Done)
}

fn list(context: &Context) -> anyhow::Result<Exit> {
    let AdminReply::Assignments(all) = admin::ask(&context.state_dir, &AdminRequest::Assignments)?
    else {
        return Err(admin::unexpected());
    };
    let lines: Vec<_> = all.into_iter().map(AssignmentLine::from).collect();
    context.print(&lines, |out| match lines[..] {
        [] => writeln!(out, "No assignments yet. Make one with `fdist assign NAME --to GROUP`."),
        _ => assignments::write_table(out, &lines, Style::for_stdout()),
    })?;
    Ok(Exit::Done)
}
