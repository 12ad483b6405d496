//! What a command does once its job exists: it announces the job, waits for it, and works out the
//! exit status.

use std::{
    io,
    path::Path,
    process, thread,
    time::{Duration, Instant},
};

use fdist_proto::JobId;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    admin,
    exit::{Exit, INTERRUPTED},
};
use crate::{
    model::job::JobState,
    report::{
        Report,
        jobs::JobLine,
        words::{count, some_of},
    },
};

/// How long a peer may be offline during its install. It needs a moment to reconnect when the
/// coordinator restarts, or when the install restarts the network.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
const INSTALL_POLL: Duration = Duration::from_secs(1);

/// Says on stderr what a job delivers, before the command waits for it.
pub fn announce(line: &JobLine) {
    admin::tell(&submitted(line));
}

/// Says on stderr what a job delivers and how to follow it, when the command does not wait.
pub fn announce_detached(line: &JobLine) {
    let (submitted, stage) = (submitted(line), line.stage());
    admin::tell(&format!("{submitted}, is {stage}. Next: fdist status {}", line.job));
    if let Some(note) = &line.note {
        admin::tell(note);
    }
}

/// Shows the job's progress until it ends, and returns its report.
///
/// A job can end while a peer that lost its connection is still installing. With `require_install`,
/// this waits for such a peer too, unless it stays offline.
pub fn await_report(state_dir: &Path, job: JobId, require_install: bool) -> anyhow::Result<Report> {
    let mut last_online = None;
    loop {
        admin::follow(state_dir, job)?;
        // A missing peer may have returned just now, which sets the job running again.
        let report = admin::report(state_dir, Some(job))?;
        if !report.state.has_ended() {
            continue;
        }
        let installing = report.installing();
        if !require_install || installing.is_empty() || report.state.was_stopped() {
            return Ok(report);
        }
        let names = some_of(&installing, 8);
        let last_online = last_online.get_or_insert_with(|| {
            admin::tell(&format!("Job {job} has ended. Waiting for the install on {names}."));
            Instant::now()
        });
        let peers = admin::brief_peers(state_dir)?;
        if peers.iter().any(|it| it.online && installing.contains(&it.record.name.as_str())) {
            *last_online = Instant::now();
        } else if last_online.elapsed() > LONGEST_SILENCE {
            admin::tell(&format!(
                "The install on {names} has not reported its end, so it counts as failed here. \
                 See `fdist report {job}` once the connection is back."
            ));
            return Ok(report);
        }
        thread::sleep(INSTALL_POLL);
    }
}

/// The exit status for a job that has ended. With `require_install`, an install whose outcome is
/// not known counts as failed.
pub fn exit_for_report(report: &Report, require_install: bool) -> Exit {
    let not_installed = report.counts.install_failed > 0 || !report.installing().is_empty();
    let installs = if require_install && not_installed { Exit::InstallFailed } else { Exit::Done };
    exit_for(report.state).or_worse(installs)
}

pub fn exit_for(state: JobState) -> Exit {
    match state {
        JobState::Done => Exit::Done,
        JobState::Partial => Exit::Undelivered,
        _ => Exit::Failed,
    }
}

/// Makes Ctrl-C explain that the jobs go on, before it ends this program.
pub fn explain_interrupt(jobs: Vec<JobId>) -> io::Result<()> {
    let line = |job| {
        format!(
            "Job {job} goes on. Follow it with `fdist status {job}`; stop it with `fdist cancel {job}`."
        )
    };
    on_interrupt(jobs.into_iter().map(line).collect())
}

/// Makes Ctrl-C print these lines, before it ends this program.
pub fn on_interrupt(lines: Vec<String>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut interrupts = runtime.block_on(async { signal(SignalKind::interrupt()) })?;
    thread::spawn(move || {
        runtime.block_on(interrupts.recv());
        admin::tell("");
        lines.iter().for_each(|line| admin::tell(line));
        process::exit(INTERRUPTED)
    });
    Ok(())
}

fn submitted(line: &JobLine) -> String {
    let peers = count(line.peers as usize, "peer");
    format!("Job {}: {}, {}, to {peers}", line.job, line.named_release(), line.size_bytes)
}
