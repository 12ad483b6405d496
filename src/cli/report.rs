//! `fdist report`

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use fdist_proto::JobId;

use super::{
    Context, admin,
    exit::{Exit, usage},
};
use crate::report::{Report, csv, html, terminal::Style, text};

/// Show whether a job worked, what it cost, and which peers need attention
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist report 12 --html last-night.html
  fdist report 12 --csv > peers.csv")]
pub struct Args {
    /// The job's number [default: the latest]
    job: Option<u64>,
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
    if args.job.is_none() && number.is_some() {
        (args.job, args.csv) = (number, Some(None));
    }
    let prints_csv = args.csv == Some(None);
    if prints_csv && context.json {
        return Err(usage("--csv and --json would both go to stdout; give --csv a file"));
    }

    let report = admin::report(&context.state_dir, args.job.map(JobId))?;
    if let Some(file) = &args.html {
        save_page(file, &report)?;
    }
    if let Some(Some(file)) = &args.csv {
        let mut table = Vec::new();
        csv::write(&mut table, &report)?;
        save(file, &table)?;
    }
    context.print(&report, |out| {
        if prints_csv {
            return csv::write(out, &report);
        }
        text::write(out, &report, Style::for_stdout())?;
        if args.timeline {
            text::write_timeline(out, &report, Style::for_stdout())?;
        }
        Ok(())
    })?;
    Ok(Exit::Done)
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
