//! Short summaries of jobs, for `fdist jobs`, `fdist status` and the overview page.

use std::io::{self, Write};

use fdist_proto::{JobId, ReleaseName};
use serde::Serialize;

use super::{
    terminal::{Cell, Style, Table, hanging, paragraph},
    words::{self, DisplayTime, Tone, count, thousands},
};
use crate::model::{
    admin::JobSummary,
    job::{JobState, Origin},
    releases::ReleaseNumber,
    units::Bytes,
};

/// One job in the JSON of `fdist jobs` and `fdist status`.
#[derive(Serialize)]
pub struct JobLine {
    pub job: JobId,
    pub name: ReleaseName,
    pub release: Option<ReleaseNumber>,
    pub origin: Origin,
    pub size_bytes: Bytes,
    pub state: JobState,
    pub note: Option<String>,
    pub submitted: DisplayTime,
    pub starts: Option<DisplayTime>,
    /// When its soak ends, for as long as it soaks.
    pub soaks_until: Option<DisplayTime>,
    pub ended: Option<DisplayTime>,
    pub peers: u64,
    pub delivered: u64,
    pub receiving: u64,
    /// The peers that could not be reached, without those that are unconfirmed.
    pub missing: u64,
    pub unconfirmed: u64,
    pub failed: u64,
    /// Those of the delivered peers whose on-delivery program failed or was cut off.
    pub install_failed: u64,
    /// The mean progress of the job's peers, from 0 to 1.
    pub progress: f64,
}

impl From<JobSummary> for JobLine {
    fn from(summary: JobSummary) -> Self {
        Self {
            job: summary.job,
            name: summary.name,
            release: summary.release,
            origin: summary.origin,
            size_bytes: summary.size,
            state: summary.state,
            note: summary.note,
            submitted: DisplayTime(summary.submitted),
            starts: summary.starts.map(DisplayTime),
            soaks_until: summary.soaks_until.map(DisplayTime),
            ended: summary.ended.map(DisplayTime),
            peers: summary.peers,
            delivered: summary.delivered,
            receiving: summary.receiving,
            missing: summary.missing.saturating_sub(summary.unconfirmed),
            unconfirmed: summary.unconfirmed,
            failed: summary.failed,
            install_failed: summary.install_failed,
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
        if self.peers == 0 {
            return "no peers".to_owned();
        }
        let [delivered, peers] = [self.delivered, self.peers].map(|it| thousands(it as usize));
        let parts = [
            Some(format!("{delivered} of {peers} delivered")),
            peers_that_are(self.receiving, "receiving"),
            peers_that_are(self.missing, "missing"),
            peers_that_are(self.unconfirmed, "unconfirmed"),
            peers_that_are(self.failed, "failed"),
            self.failed_installs(),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    /// The job's state. A failed install leaves the word as it is, but takes away its good tone.
    pub fn shown_state(&self) -> (Tone, &'static str) {
        let (tone, state) = words::job_state(self.state);
        let state = if self.soaks_until.is_some() { "soaking" } else { state };
        (if self.install_failed > 0 { Tone::Bad } else { tone }, state)
    }

    pub fn named_release(&self) -> String {
        words::release(&self.name, self.release)
    }

    /// The job's state, with its start time if it is scheduled, or the end of its soak.
    pub fn stage(&self) -> String {
        if let Some(end) = self.soaks_until {
            return format!("soaking until {end}{}", words::after_soak(end, self.starts));
        }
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
        writeln!(out, "{}", style.bold(&style.paint(self.shown_state().0, &title)))?;
        if let Some(note) = &self.note {
            paragraph(out, 2, note)?;
        }
        hanging(out, "  Release   ", &format!("{}, {}", self.named_release(), self.size_bytes))?;
        if let Some(origin) = words::origin(self.origin) {
            writeln!(out, "  Origin    {origin}")?;
        }
        hanging(out, "  Peers     ", &self.tally())?;
        match self.ended.filter(|_| self.state.has_ended()) {
            Some(ended) => writeln!(out, "  Ended     {ended}; see `fdist report {}`", self.job),
            None => writeln!(out, "  Progress  {}%", self.percent()),
        }
    }

    fn failed_installs(&self) -> Option<String> {
        let failed = self.install_failed as usize;
        (failed > 0).then(|| format!("{} failed", count(failed, "install")))
    }
}

pub fn write_table(out: &mut dyn Write, jobs: &[JobLine], style: Style) -> io::Result<()> {
    let mut table =
        Table::new(&[">JOB", "NAME", ">RELEASE", ">SIZE", "=STATE", ">DELIVERED", "SUBMITTED"]);
    for job in jobs {
        table.row([
            job.job.into(),
            job.name.as_str().into(),
            job.release.map(|number| number.to_string()).unwrap_or_default().into(),
            job.size_bytes.into(),
            Cell::toned(job.shown_state()),
            format!("{}/{}", job.delivered, job.peers).into(),
            format!("{:.16}", job.submitted).into(),
        ]);
        let origin = words::origin(job.origin).map(str::to_owned);
        let unconfirmed = peers_that_are(job.unconfirmed, "unconfirmed");
        let stage = (job.state == JobState::Scheduled && job.starts.is_some()).then(|| job.stage());
        let remarks: Vec<_> =
            [stage, origin, unconfirmed, job.failed_installs()].into_iter().flatten().collect();
        if !remarks.is_empty() {
            table.note(format!("({})", remarks.join(", ")));
        }
    }
    table.write(out, style)
}

fn peers_that_are(peers: u64, state: &str) -> Option<String> {
    (peers > 0).then(|| format!("{} {state}", thousands(peers as usize)))
}

#[cfg(test)]
mod tests {
    use serde_json::to_value;

    use super::*;
    use crate::report::test_ledger::{summary, written};

    #[test]
    fn unconfirmed_peers_and_failed_installs_are_shown_apart() {
        let line = JobLine::from(JobSummary {
            peers: 9,
            delivered: 6,
            missing: 3,
            unconfirmed: 2,
            install_failed: 1,
            origin: Origin::Rollback,
            ..summary(7)
        });
        let json = to_value(&line).unwrap();
        let figures = ["missing", "unconfirmed", "install_failed", "release"].map(|key| &json[key]);
        assert_eq!(figures, [1, 2, 1, 3]);
        assert_eq!(
            (line.shown_state(), &json["origin"]),
            ((Tone::Bad, "done"), &"rollback".into())
        );

        let status = written(|out| line.write(out, Style::default()));
        assert!(status.contains("Release app, release 3, 1 MB Origin a rollback"), "{status}");
        assert!(status.contains("6 of 9 delivered, 1 missing, 2 unconfirmed, 1 install failed"));
        let table = written(|out| write_table(out, &[line], Style::default()));
        assert!(table.contains("7 app 3 1 MB done 6/9"), "{table}");
        assert!(table.ends_with("(a rollback, 2 unconfirmed, 1 install failed)"), "{table}");
    }
}
