//! Writes a night's report to files, and passes them to the administrator's program.

use std::{
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::process::Command;

use crate::{
    host::hook,
    report::{
        html::{self, Links},
        night::NightReport,
        terminal::Style,
        text, words,
    },
};

/// The folder in the state folder. It holds only the latest report.
const FOLDER: &str = "night-report";
const TIME_LIMIT: Duration = Duration::from_secs(300);

pub struct Files {
    json: PathBuf,
    html: PathBuf,
    environment: [(&'static str, String); 4],
}

impl Files {
    pub fn write(state_dir: &Path, report: &NightReport) -> Result<Self, String> {
        let folder = state_dir.join(FOLDER);
        Self::write_into(&folder, report)
            .map_err(|error| format!("cannot write to {folder:?}: {error}; check its disk"))
    }

    /// Runs the program. An error has the cause and the next step.
    pub async fn pass_to(self, program: &Path) -> Result<(), String> {
        let mut command = Command::new(program);
        command.args([self.json, self.html]).envs(self.environment);
        let ended = hook::supervise(command, TIME_LIMIT).await.map_err(|error| {
            format!("cannot run {program:?}: {error}; check the coordinator's on-night-end setting")
        })?;
        let (status, output) = (words::install_status(ended.status), ended.output.trim());
        match (ended.status.succeeded(), output) {
            (true, _) => Ok(()),
            (false, "") => Err(format!("{program:?} {status}, and printed nothing")),
            (false, _) => Err(format!("{program:?} {status}, and printed: {output}")),
        }
    }

    fn write_into(folder: &Path, report: &NightReport) -> io::Result<Self> {
        match fs::remove_dir_all(folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => fs::create_dir(folder)?,
        }
        let date = report.night.date;
        let [json, html, summary] =
            ["json", "html", "txt"].map(|kind| folder.join(format!("night-{date}.{kind}")));
        fs::write(&json, serde_json::to_vec_pretty(report)?)?;
        fs::write(&html, html::night(report, Links::None).map_err(io::Error::other)?)?;
        let mut lines = Vec::new();
        text::write_night_summary(&mut lines, report, Style::default())?;
        fs::write(&summary, lines)?;
        let (severity, verdict) = report.verdict();
        let environment = [
            ("FDIST_NIGHT", date.to_string()),
            ("FDIST_VERDICT", verdict),
            ("FDIST_SEVERITY", severity.to_string()),
            ("FDIST_SUMMARY_FILE", summary.display().to_string()),
        ];
        Ok(Self { json, html, environment })
    }
}
