//! `fdist rollback`

use std::io::{self, Write};

use fdist_proto::ReleaseName;
use serde::Serialize;

use super::{Context, admin, exit::Exit, job_args::JobArgs, waiting};
use crate::{
    model::{
        admin::{AdminReply, AdminRequest, Push, Return},
        releases::ReleaseNumber,
    },
    report::{Report, jobs::JobLine, rollback::Choice, terminal::Style, text},
};

/// Undo the latest push of a name: each peer that it changed returns to what it held before
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist rollback office --to lab --dry-run
  fdist rollback office --release 3

Halted pushes just before the latest are undone with it, and a halted or
cancelled release is never chosen. There is one job for each release that peers
return to. The exit status is the worst of theirs, as for `fdist push`. A peer
that has no release to return to makes it 3, or 2 if no peer can go back.")]
pub struct Args {
    /// The release's name, as `fdist releases` lists it
    name: ReleaseName,
    /// Take the targets to this release instead, as `fdist releases NAME` numbers it
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    release: Option<u32>,
    #[command(flatten)]
    job: JobArgs,
}

/// The JSON of a rollback. It has the keys of its first job, so that it reads like that of a push.
#[derive(Serialize)]
struct Output<'a, T> {
    #[serde(flatten)]
    first: &'a T,
    rollback: &'a Choice,
    further_jobs: &'a [T],
}

pub fn run(Args { name, release, job }: Args, context: &Context) -> anyhow::Result<Exit> {
    let request = AdminRequest::Rollback {
        push: Push { rollback: true, ..job.request(name.clone())? },
        release: release.map(ReleaseNumber),
        soak: job.soak(),
    };
    let AdminReply::Rollback(view) = admin::ask(&context.state_dir, &request)? else {
        return Err(admin::unexpected());
    };
    let choice = Choice::new(name, &view);
    if job.dry_run {
        show_plans(&choice, view.returns, context)?;
        return Ok(Exit::Done);
    }

    let lines = view.returns.into_iter().map(|it| it.job.map(JobLine::from));
    let lines: Vec<_> = lines.collect::<Option<_>>().ok_or_else(admin::unexpected)?;
    if !job.detach {
        waiting::explain_interrupt(lines.iter().map(|line| line.job).collect())?;
    }
    // A closed stderr is ignored, because the jobs run all the same.
    let _ = choice.write(&mut io::stderr());
    if job.detach {
        print(context, &choice, &lines, |out| {
            lines.iter().try_for_each(|line| writeln!(out, "{}", line.job))
        })?;
        lines.iter().for_each(waiting::announce_detached);
        return Ok(Exit::Done);
    }

    lines.iter().for_each(waiting::announce);
    let (mut reports, mut exit) = (Vec::new(), Exit::Done);
    for line in &lines {
        let report = waiting::await_report(&context.state_dir, line.job, job.require_install)?;
        exit = exit.or_worse(waiting::exit_for_report(&report, job.require_install));
        reports.push(report);
    }
    print(context, &choice, &reports, |out| write_each(out, &reports, text::write))?;
    Ok(exit)
}

fn show_plans(choice: &Choice, returns: Vec<Return>, context: &Context) -> anyhow::Result<()> {
    let plans = returns.into_iter().map(|it| {
        let ledger = it.plan.ok_or_else(admin::unexpected)?;
        admin::report_from(&context.state_dir, AdminReply::Ledger(ledger))
    });
    let plans: Vec<_> = plans.collect::<anyhow::Result<_>>()?;
    print(context, choice, &plans, |out| {
        choice.write(out)?;
        writeln!(out)?;
        write_each(out, &plans, text::write_dry_run)
    })
}

fn print<T: Serialize>(
    context: &Context,
    rollback: &Choice,
    jobs: &[T],
    text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> anyhow::Result<()> {
    let (first, further_jobs) = jobs.split_first().ok_or_else(admin::unexpected)?;
    Ok(context.print(&Output { first, rollback, further_jobs }, text)?)
}

fn write_each(
    out: &mut dyn Write,
    reports: &[Report],
    write: fn(&mut dyn Write, &Report, Style) -> io::Result<()>,
) -> io::Result<()> {
    for (index, report) in reports.iter().enumerate() {
        if index > 0 {
            writeln!(out)?;
        }
        write(out, report, Style::for_stdout())?;
    }
    Ok(())
}
