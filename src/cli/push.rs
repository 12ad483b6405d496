//! `fdist push`

use std::path::{Path, PathBuf};

use fdist_proto::ReleaseName;

use super::{
    Context, admin,
    exit::Exit,
    job_args::JobArgs,
    upload::{self, Upload},
    waiting,
};
use crate::{
    model::admin::{AdminReply, AdminRequest, PushOptions},
    report::{assignments, jobs::JobLine, terminal::Style, text},
};

/// Deliver a file or folder to the peers, wait, and print the report
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist push update.img
  fdist push office/ --to lab --pilot 5% --at 02:00 --until 05:00 --detach
  fdist push office/ --to lab --assign --pilot 2 --soak 1h --require-install

Where two pushes, rollbacks, assignments or withdrawals cover a peer, the later
one wins.

Exit status: 0 all delivered; 1 failed, halted or cancelled; 2 wrong usage;
3 some peers undelivered; 4 with --require-install, an install failed.")]
pub struct Args {
    /// The file or folder; it is copied first, so it may change afterwards
    path: PathBuf,
    /// What it is called on the peers [default: PATH's last component]
    #[arg(long)]
    name: Option<ReleaseName>,
    /// Sign the release with this OpenSSH Ed25519 key
    #[arg(long, value_name = "KEY")]
    sign: Option<PathBuf>,
    /// Keep the release on its targets: a machine that joins them later or loses its copy gets it
    /// by itself, in the hours of --at and --until
    #[arg(long)]
    assign: bool,
    #[command(flatten)]
    job: JobArgs,
}

pub fn run(
    Args { path, name, sign, assign, job }: Args,
    context: &Context,
) -> anyhow::Result<Exit> {
    let (state_dir, style) = (&context.state_dir, Style::for_stdout());
    let push = job.request(name.map_or_else(|| upload::default_name(&path), Ok)?)?;
    let targets = push.targets.clone();
    let options =
        PushOptions { soak: job.soak(), assign: assign.then(|| job.targets.hours()).transpose()? };
    let reply = Upload { push, options, path, signing_key: sign }.submit(state_dir)?;
    if job.dry_run {
        let plan = admin::report_from(state_dir, reply)?;
        context.print(&plan, |out| text::write_dry_run(out, &plan, style))?;
        return Ok(Exit::Done);
    }

    let line = admin::job_from(reply)?;
    let exit = if job.detach {
        context.print(&line, |out| writeln!(out, "{}", line.job))?;
        waiting::announce_detached(&line);
        Exit::Done
    } else {
        waiting::explain_interrupt(vec![line.job])?;
        waiting::announce(&line);
        let report = waiting::await_report(state_dir, line.job, job.require_install)?;
        context.print(&report, |out| text::write(out, &report, style))?;
        waiting::exit_for_report(&report, job.require_install)
    };
    if !assign && exit != Exit::Failed {
        warn_of_other_assignments(state_dir, &line, &targets);
    }
    Ok(exit)
}

/// The push has worked whatever happens here, and an older coordinator refuses the request, so an
/// error is ignored.
fn warn_of_other_assignments(state_dir: &Path, pushed: &JobLine, targets: &[String]) {
    let Ok(AdminReply::Assignments(mut all)) = admin::ask(state_dir, &AdminRequest::Assignments)
    else {
        return;
    };
    all.retain(|it| it.name == pushed.name);
    if !all.is_empty() && !targets.is_empty() {
        let peers = admin::brief_peers(state_dir).unwrap_or_default();
        let peers: Vec<_> = peers.into_iter().map(|peer| peer.record).collect();
        all.retain(|it| assignments::overlaps(it.target.as_deref(), targets, &peers));
    }
    for warning in assignments::left_behind(all, &pushed.name, pushed.release) {
        admin::tell(&format!("warning: {warning}"));
    }
}
