//! `fdist report`

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use fdist_proto::JobId;

use super::{
    Context, admin,
    exit::{Exit, usage},
    night_report,
};
use crate::report::{Report, csv, html, terminal::Style, text};

/// Show whether a job or a whole night worked, what it cost, and which peers need attention
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist report --night --html last-night.html
  fdist report 12 --csv > peers.csv")]
pub struct Args {
    /// The job's number [default: the latest]
    job: Option<u64>,
    /// Report all the jobs from noon on the day before DATE until noon on DATE [default: the latest
    /// night in which a job ran]
    #[arg(long, value_name = "DATE", conflicts_with = "job")]
    night: Option<Option<String>>,
    /// Also draw who was awake when
    #[arg(long)]
    timeline: bool,
    /// Also write the report as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print the table of peers as CSV instead, or write it to FILE
    #[arg(long, value_name = "FILE")]
    csv: Option<Option<PathBuf>>,
}

pub fn run(mut args: Args, context: &Context) -> anyhow::Result<Exit> {
    // In `report --csv 12`, the number is the job and not a file.
    let number = args.csv.iter().flatten().find_map(|file| file.to_str()?.parse().ok());
    if args.job.is_none() && args.night.is_none() && number.is_some() {
        (args.job, args.csv) = (number, Some(None));
    }
    if args.csv == Some(None) && context.json {
        return Err(usage("--csv and --json would both go to stdout; give --csv a file"));
    }

    let style = Style::for_stdout();
    if let Some(date) = &args.night {
        let night = night_report::read(&context.state_dir, date.as_deref())?;
        args.save_files(&night.total, || html::night(&night))?;
        let write = |out: &mut dyn Write| text::write_night(out, &night, style);
        context.print(&night, |out| args.write(out, &night.total, write))?;
    } else {
        let report = admin::report(&context.state_dir, args.job.map(JobId))?;
        args.save_files(&report, || html::report(&report))?;
        let write = |out: &mut dyn Write| text::write(out, &report, style);
        context.print(&report, |out| args.write(out, &report, write))?;
    }
    Ok(Exit::Done)
}

impl Args {
    fn save_files(
        &self,
        report: &Report,
        page: impl FnOnce() -> askama::Result<String>,
    ) -> anyhow::Result<()> {
        if let Some(file) = &self.html {
            save(file, page()?.as_bytes())?;
        }
        if let Some(Some(file)) = &self.csv {
            let mut table = Vec::new();
            csv::write(&mut table, report)?;
            save(file, &table)?;
        }
        Ok(())
    }

    fn write(
        &self,
        out: &mut dyn Write,
        report: &Report,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.csv == Some(None) {
            return csv::write(out, report);
        }
        text(out)?;
        if self.timeline {
            text::write_timeline(out, report, Style::for_stdout())?;
        }
        Ok(())
    }
}

pub fn save_page(file: &Path, report: &Report) -> anyhow::Result<()> {
    save(file, html::report(report)?.as_bytes())
}

fn save(file: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    fs::write(file, bytes)
        .with_context(|| format!("cannot write {file:?}; choose another path"))?;
    admin::tell(&format!("Wrote {}.", file.display()));
    Ok(())
}
