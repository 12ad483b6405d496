//! Short summaries of jobs, for `fdist jobs`, `fdist status` and the overview page.

use std::io::{self, Write};

use fdist_proto::{JobId, ReleaseName};
use serde::Serialize;

use super::{
    terminal::{Cell, Style, Table, hanging, paragraph},
    words::{self, DisplayTime, thousands},
};
use crate::model::{admin::JobSummary, job::JobState, units::Bytes};

/// One job in the JSON of `fdist jobs` and `fdist status`.
#[derive(Serialize)]
pub struct JobLine {
    pub job: JobId,
    pub name: ReleaseName,
    pub size_bytes: Bytes,
    pub state: JobState,
    pub note: Option<String>,
    pub submitted: DisplayTime,
    pub starts: Option<DisplayTime>,
    pub ended: Option<DisplayTime>,
    pub peers: u64,
    pub delivered: u64,
    pub receiving: u64,
    pub missing: u64,
    pub failed: u64,
    /// The mean progress of the job's peers, from 0 to 1.
    pub progress: f64,
}

impl From<JobSummary> for JobLine {
    fn from(summary: JobSummary) -> Self {
        Self {
            job: summary.job,
            name: summary.name,
            size_bytes: summary.size,
            state: summary.state,
            note: summary.note,
            submitted: DisplayTime(summary.submitted),
            starts: summary.starts.map(DisplayTime),
            ended: summary.ended.map(DisplayTime),
            peers: summary.peers,
            delivered: summary.delivered,
            receiving: summary.receiving,
            missing: summary.missing,
            failed: summary.failed,
            progress: summary.progress.clamp(0.0, 1.0),
        }
    }
}

impl JobLine {
    pub fn last_ended(jobs: &[Self]) -> Option<&Self> {
        let ended = jobs.iter().filter(|job| job.state.has_ended());
        ended.max_by_key(|job| job.ended.map(|ended| ended.0))
    }

    /// Counts the peers by state, as in "5 of 8 delivered, 2 receiving, 1 missing".
    pub fn tally(&self) -> String {
        let [delivered, peers] = [self.delivered, self.peers].map(|it| thousands(it as usize));
        let rest =
            [(self.receiving, "receiving"), (self.missing, "missing"), (self.failed, "failed")];
        let rest = rest.iter().filter(|(count, _)| *count > 0);
        rest.fold(format!("{delivered} of {peers} delivered"), |text, (count, state)| {
            format!("{text}, {} {state}", thousands(*count as usize))
        })
    }

    /// The job's state, with its start time if it is scheduled.
    pub fn stage(&self) -> String {
        match (self.state, self.starts) {
            (JobState::Scheduled, Some(starts)) => format!("scheduled for {starts}"),
            (state, _) => words::job_state(state).1.to_owned(),
        }
    }

    pub fn percent(&self) -> u64 {
        (self.progress * 100.0) as u64
    }

    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let title = format!("Job {}: {}", self.job, self.stage());
        writeln!(out, "{}", style.bold(&style.paint(words::job_state(self.state).0, &title)))?;
        if let Some(note) = &self.note {
            paragraph(out, 2, note)?;
        }
        hanging(out, "  Release   ", &format!("{}, {}", self.name, self.size_bytes))?;
        hanging(out, "  Peers     ", &self.tally())?;
        match self.ended.filter(|_| self.state.has_ended()) {
            Some(ended) => writeln!(out, "  Ended     {ended}; see `fdist report {}`", self.job),
            None => writeln!(out, "  Progress  {}%", self.percent()),
        }
    }
}

pub fn write_table(out: &mut dyn Write, jobs: &[JobLine], style: Style) -> io::Result<()> {
    let mut table = Table::new(&[">JOB", "RELEASE", ">SIZE", "STATE", ">DELIVERED", "SUBMITTED"]);
    for job in jobs {
        table.row([
            job.job.into(),
            job.name.as_str().into(),
            job.size_bytes.into(),
            Cell::toned(words::job_state(job.state)),
            format!("{}/{}", job.delivered, job.peers).into(),
            format!("{:.16}", job.submitted).into(),
        ]);
    }
    table.write(out, style)
}
