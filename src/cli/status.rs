//! `fdist status`

use std::io::{self, IsTerminal};

use fdist_proto::{JobId, Span};

use super::{Context, admin, exit::Exit, waiting};
use crate::{model::admin::AdminRequest, report::terminal::Style};

/// Show how far a job is; on a terminal, follow it until it ends
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist status 12 --follow")]
pub struct Args {
    /// The job's number [default: the latest]
    job: Option<u64>,
    /// Wait for the job to end, on a terminal or not, and exit as `push` would
    #[arg(long, short)]
    follow: bool,
    /// With --follow, exit with status 4 if a peer's on-delivery program fails
    #[arg(long, requires = "follow", conflicts_with = "once")]
    require_install: bool,
    /// Return at once, also on a terminal
    #[arg(long, conflicts_with = "follow")]
    once: bool,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let request = AdminRequest::Job { job: args.job.map(JobId), wait: Span::ZERO };
    let mut line = admin::job_from(admin::ask(&context.state_dir, &request)?)?;
    if args.require_install {
        let report = waiting::await_report(&context.state_dir, line.job, true)?;
        let line = admin::follow(&context.state_dir, line.job)?;
        context.print(&line, |out| line.write(out, Style::for_stdout()))?;
        return Ok(waiting::exit_for_report(&report, true));
    }
    let is_watched = io::stdout().is_terminal() && !context.json && !args.once;
    if (args.follow || is_watched) && !line.state.has_ended() {
        line = admin::follow(&context.state_dir, line.job)?;
    }
    context.print(&line, |out| line.write(out, Style::for_stdout()))?;
    Ok(if args.follow { waiting::exit_for(line.state) } else { Exit::Done })
}
