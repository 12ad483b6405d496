//! `fdist cancel`

use fdist_proto::JobId;

use super::{Context, admin, exit::Exit};
use crate::{model::admin::AdminRequest, report::terminal::Style};

/// Stop a job; the peers that already have the release keep it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist cancel 12")]
pub struct Args {
    /// The job's number, as `fdist jobs` lists it
    job: u64,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let request = AdminRequest::Cancel { job: JobId(args.job) };
    let line = admin::job_from(admin::ask(&context.state_dir, &request)?)?;
    context.print(&line, |out| line.write(out, Style::for_stdout()))?;
    Ok(Exit::Done)
}
