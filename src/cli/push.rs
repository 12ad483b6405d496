//! `fdist push`, and all that `fdist rollback` shares with it.

use std::{
    io,
    path::{Path, PathBuf},
    process, thread,
};

use fdist_proto::{JobId, ReleaseName};
use tokio::signal::unix::{SignalKind, signal};

use super::{
    Context, admin,
    exit::{Exit, INTERRUPTED},
    nights::nights,
    upload::{self, Upload},
};
use crate::{
    host::Clock,
    model::{
        admin::Push,
        job::{JobState, Pilot, PilotSize},
        schedule::Scheme,
    },
    report::{Report, terminal::Style, text, words::count},
};

/// Deliver a file or folder to the peers, wait, and print the report
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist push update.img
  fdist push office/ --to lab --pilot 5% --at 02:00 --until 05:00 --detach

Exit status: 0 all delivered; 1 failed, halted or cancelled; 2 wrong usage;
3 some peers undelivered.")]
pub struct Args {
    /// The file or folder; it is copied first, so it may change afterwards
    path: PathBuf,
    /// What it is called on the peers [default: PATH's last component]
    #[arg(long)]
    name: Option<ReleaseName>,
    /// Sign the release with this OpenSSH Ed25519 key
    #[arg(long, value_name = "KEY")]
    sign: Option<PathBuf>,
    #[command(flatten)]
    job: JobArgs,
}

/// The flags that say which peers get a release, when, and by which scheme.
#[derive(clap::Args)]
pub struct JobArgs {
    /// Only this group or peer; may be repeated [default: every peer]
    #[arg(long, value_name = "GROUP|PEER")]
    to: Vec<String>,
    /// auto, opt, opt-k2, chain, serial or parallel
    #[arg(long, value_name = "S", default_value = "auto")]
    scheme: Scheme,
    /// How many blocks to cut it into [default: whatever costs least]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    blocks: Option<u64>,
    /// Start at this local time, such as 02:00 or "2027-01-09 02:00"
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// Stop at this local time, and go on in the same hours the next night
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Serve this many peers first, and stop unless they pass
    #[arg(long, value_name = "N|N%", value_parser = pilot_size)]
    pilot: Option<PilotSize>,
    /// The share of the pilots that must deliver and install
    #[arg(long, value_name = "N%", default_value = "95%", value_parser = percent, requires = "pilot")]
    pilot_pass: f64,
    /// Show the plan and its cost, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Print the job's number and return at once
    #[arg(long, conflicts_with = "dry_run")]
    detach: bool,
}

pub fn run(Args { path, name, sign, job }: Args, context: &Context) -> anyhow::Result<Exit> {
    let name = name.map_or_else(|| upload::default_name(&path), Ok)?;
    job.run(name, Some(path), sign, context)
}

impl JobArgs {
    /// Submits the job and reports on it. Without a path, the job is a rollback.
    pub fn run(
        self,
        name: ReleaseName,
        path: Option<PathBuf>,
        signing_key: Option<PathBuf>,
        context: &Context,
    ) -> anyhow::Result<Exit> {
        let push = Push {
            name,
            rollback: path.is_none(),
            targets: self.to,
            scheme: self.scheme,
            blocks: self.blocks,
            nights: nights(self.at.as_deref(), self.until.as_deref(), Clock::new().wall())?,
            pilot: self.pilot.map(|size| Pilot { size, pass_percent: self.pilot_pass }),
            dry_run: self.dry_run,
            user: None,
        };
        let (state_dir, style) = (&context.state_dir, Style::for_stdout());
        let reply = Upload { push, path, signing_key }.submit(state_dir)?;
        if self.dry_run {
            let plan = admin::report_from(state_dir, reply)?;
            context.print(&plan, |out| text::write_dry_run(out, &plan, style))?;
            return Ok(Exit::Done);
        }

        let line = admin::job_from(reply)?;
        let (job, peers) = (line.job, count(line.peers as usize, "peer"));
        let submitted = format!("Job {job}: {}, {}, to {peers}", line.name, line.size_bytes);
        if self.detach {
            context.print(&line, |out| writeln!(out, "{job}"))?;
            admin::tell(&format!("{submitted}, is {}. Next: fdist status {job}", line.stage()));
            if let Some(note) = &line.note {
                admin::tell(note);
            }
            return Ok(Exit::Done);
        }
        explain_interrupt(job)?;
        admin::tell(&submitted);
        let report = await_report(state_dir, job)?;
        context.print(&report, |out| text::write(out, &report, style))?;
        Ok(exit_for(report.state))
    }
}

/// Shows the job's progress until it ends, and returns its report.
pub fn await_report(state_dir: &Path, job: JobId) -> anyhow::Result<Report> {
    loop {
        admin::follow(state_dir, job)?;
        // A missing peer may have returned just now, which sets the job running again.
        let report = admin::report(state_dir, Some(job))?;
        if report.state.has_ended() {
            return Ok(report);
        }
    }
}

pub fn exit_for(state: JobState) -> Exit {
    match state {
        JobState::Done => Exit::Done,
        JobState::Partial => Exit::Undelivered,
        _ => Exit::Failed,
    }
}

/// Makes Ctrl-C explain that the job goes on, before it ends this program.
fn explain_interrupt(job: JobId) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut interrupts = runtime.block_on(async { signal(SignalKind::interrupt()) })?;
    thread::spawn(move || {
        runtime.block_on(interrupts.recv());
        admin::tell("");
        admin::tell(&format!(
            "Job {job} goes on. Follow it with `fdist status {job}`; stop it with `fdist cancel {job}`."
        ));
        process::exit(INTERRUPTED)
    });
    Ok(())
}

fn pilot_size(text: &str) -> Result<PilotSize, &'static str> {
    match (text.parse(), percent(text)) {
        (Ok(peers @ 1..), _) => Ok(PilotSize::Peers(peers)),
        (_, Ok(share)) if share > 0.0 && text.ends_with('%') => Ok(PilotSize::Percent(share)),
        _ => Err("give a number of peers, such as 10, or a share above 0, such as 5%"),
    }
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let share = text.strip_suffix('%').unwrap_or(text).parse().ok();
    share.filter(|share| (0.0..=100.0).contains(share)).ok_or("give a share from 0% to 100%")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pilot_is_a_count_or_a_share_of_some_peers() {
        assert_eq!(pilot_size("10"), Ok(PilotSize::Peers(10)));
        assert_eq!(pilot_size("2.5%"), Ok(PilotSize::Percent(2.5)));
        for wrong in ["0", "0%", "101%", "-1", "0.5", "NaN%", "%", ""] {
            assert!(pilot_size(wrong).is_err(), "{wrong}");
        }
    }
}
