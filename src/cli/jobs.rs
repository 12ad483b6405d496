//! `fdist jobs`

use super::{Context, admin, exit::Exit};
use crate::{
    model::admin::{AdminReply, AdminRequest},
    report::{
        jobs::{self, JobLine},
        terminal::Style,
    },
};

const LATEST: usize = 20;

/// List the jobs, the latest last
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist jobs --all")]
pub struct Args {
    /// List every job, not only the latest 20; --json always does
    #[arg(long)]
    all: bool,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let AdminReply::Jobs(jobs) = admin::ask(&context.state_dir, &AdminRequest::Jobs)? else {
        return Err(admin::unexpected());
    };
    let lines: Vec<_> = jobs.into_iter().map(JobLine::from).collect();
    let earlier = if args.all { 0 } else { lines.len().saturating_sub(LATEST) };
    context.print(&lines, |out| {
        if lines.is_empty() {
            return writeln!(out, "No jobs yet. Start one with `fdist push PATH`.");
        }
        jobs::write_table(out, &lines[earlier..], Style::for_stdout())?;
        if earlier > 0 {
            writeln!(out, "\nThese are the latest {LATEST}; --all lists all {}.", lines.len())?;
        }
        Ok(())
    })?;
    Ok(Exit::Done)
}
