//! `fdist rollback`

use fdist_proto::ReleaseName;

use super::{Context, admin, exit::Exit, job_args::JobArgs, waiting};
use crate::{
    model::admin::{AdminReply, AdminRequest, Push},
    net::admin::Client,
    report::{terminal::Style, text},
};

/// Push the release that came before the latest one of a name
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist rollback office --to lab")]
pub struct Args {
    /// The release's name, as `fdist jobs` lists it
    name: ReleaseName,
    #[command(flatten)]
    job: JobArgs,
}

pub fn run(Args { name, job }: Args, context: &Context) -> anyhow::Result<Exit> {
    let (state_dir, style) = (&context.state_dir, Style::for_stdout());
    let request = AdminRequest::Push(Push { rollback: true, ..job.request(name)? });
    let mut client = Client::connect(state_dir)?;
    let (AdminReply::Ready, AdminReply::Snapshot(_)) = (client.ask(&request)?, client.receive()?)
    else {
        return Err(admin::unexpected());
    };
    let reply = client.ask(&AdminRequest::Commit { signature: None })?;
    if job.dry_run {
        let plan = admin::report_from(state_dir, reply)?;
        context.print(&plan, |out| text::write_dry_run(out, &plan, style))?;
        return Ok(Exit::Done);
    }
    let line = admin::job_from(reply)?;
    if job.detach {
        context.print(&line, |out| writeln!(out, "{}", line.job))?;
        waiting::announce_detached(&line);
        return Ok(Exit::Done);
    }
    waiting::explain_interrupt(vec![line.job])?;
    waiting::announce(&line);
    let report = waiting::await_report(state_dir, line.job, job.require_install)?;
    context.print(&report, |out| text::write(out, &report, style))?;
    Ok(waiting::exit_for_report(&report, job.require_install))
}
