//! Requests to the coordinator's admin socket, and following a job until it ends.

use std::{
    io::{self, IsTerminal, Write},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::Context as _;
use fdist_proto::{JobId, Span};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{
    model::{
        admin::{AdminReply, AdminRequest, PeerChange},
        roster::PeerView,
    },
    net::admin::{Client, Error},
    report::{Report, jobs::JobLine, terminal},
    runtime::reports::Reader,
};

const REFRESH: Span = Span::millis(250);
/// How long to wait for a coordinator that is away. This is long enough for its machine to reboot.
pub const LONGEST_ABSENCE: Duration = Duration::from_secs(600);

/// Sends one request on a connection of its own, and returns the reply.
pub fn ask(state_dir: &Path, request: &AdminRequest) -> Result<AdminReply, Error> {
    Client::connect(state_dir)?.ask(request)
}

/// The error for a reply of the wrong kind.
pub fn unexpected() -> anyhow::Error {
    Error::Unexpected.into()
}

/// Sends a request whose only answer is that it was done.
pub fn order(state_dir: &Path, request: &AdminRequest) -> anyhow::Result<()> {
    match ask(state_dir, request)? {
        AdminReply::Done => Ok(()),
        _ => Err(unexpected()),
    }
}

/// Every peer, with the releases that it holds.
pub fn peers(state_dir: &Path) -> anyhow::Result<Vec<PeerView>> {
    match ask(state_dir, &AdminRequest::Peers)? {
        AdminReply::Peers(peers) => Ok(peers),
        _ => Err(unexpected()),
    }
}

/// Every peer, for a caller that does not need their releases. An older coordinator refuses the
/// faster request.
pub fn brief_peers(state_dir: &Path) -> anyhow::Result<Vec<PeerView>> {
    match ask(state_dir, &AdminRequest::PeersBrief) {
        Ok(AdminReply::Peers(peers)) => Ok(peers),
        Ok(_) => Err(unexpected()),
        Err(Error::Refused { .. }) => peers(state_dir),
        Err(error) => Err(error.into()),
    }
}

/// Applies the changes. Returns how many peers they changed, and the names that match no peer.
pub fn change(state_dir: &Path, changes: Vec<PeerChange>) -> anyhow::Result<(usize, Vec<String>)> {
    let asked = changes.len();
    match ask(state_dir, &AdminRequest::Change(changes))? {
        AdminReply::Changed { unmatched } => Ok((asked.saturating_sub(unmatched.len()), unmatched)),
        _ => Err(unexpected()),
    }
}

/// The report of a job, by default the latest.
pub fn report(state_dir: &Path, job: Option<JobId>) -> anyhow::Result<Report> {
    Ok(Reader::connect(state_dir)?.job(job)?)
}

/// The report of a dry run.
pub fn report_from(state_dir: &Path, reply: AdminReply) -> anyhow::Result<Report> {
    let AdminReply::Ledger(ledger) = reply else { return Err(unexpected()) };
    Ok(Report::new(&ledger, &Reader::connect(state_dir)?.tariff()?))
}

pub fn job_from(reply: AdminReply) -> anyhow::Result<JobLine> {
    match reply {
        AdminReply::Job(summary) => Ok(summary.into()),
        _ => Err(unexpected()),
    }
}

/// Shows a job's progress on stderr until it ends. It carries on if the coordinator restarts.
pub fn follow(state_dir: &Path, job: JobId) -> anyhow::Result<JobLine> {
    let bar = progress_bar(100, "{bar:24} {pos:>3}% {wide_msg}");
    let say = |news: &str| bar.suspend(|| tell(news));
    let (mut told, mut away_since) = (None, None);
    loop {
        let line = match ask(state_dir, &AdminRequest::Job { job: Some(job), wait: REFRESH }) {
            Ok(reply) => job_from(reply)?,
            Err(error) if error.may_pass() => {
                let since = away_since.get_or_insert_with(|| {
                    say("The coordinator is away. Waiting for it to return.");
                    Instant::now()
                });
                if since.elapsed() > LONGEST_ABSENCE {
                    return Err(error).context(format!("job {job} waits for its coordinator"));
                }
                thread::sleep(REFRESH.into());
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        if away_since.take().is_some() {
            say("The coordinator is back.");
        }
        if line.state.has_ended() {
            return Ok(line);
        }
        let note = line.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
        let news = format!("Job {job} is {}{note}", line.stage());
        if told.as_ref() != Some(&news) {
            say(told.insert(news));
        }
        bar.set_position(line.percent());
        bar.set_message(line.tally());
    }
}

/// Makes a progress bar, which shows only if stderr is a terminal. It clears itself when dropped.
pub fn progress_bar(length: u64, template: &str) -> ProgressBar {
    match ProgressStyle::with_template(template) {
        Ok(style) if io::stderr().is_terminal() => {
            ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear)
        }
        _ => ProgressBar::hidden(),
    }
}

/// Prints progress or advice to stderr. A closed stderr is ignored, because the command still
/// works.
pub fn tell(text: &str) {
    let _ = writeln!(io::stderr(), "{}", terminal::plain(text));
}
