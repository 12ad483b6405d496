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
};
use crate::{
    host::Clock,
    report::{
        Report, csv,
        html::{self, Links},
        night::{Night, NightReport},
        terminal::Style,
        text,
    },
    runtime::reports::Reader,
};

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
        let night = read_night(&context.state_dir, date.as_deref())?;
        args.save_files(&night.total, || html::night(&night, Links::None))?;
        let write = |out: &mut dyn Write| text::write_night(out, &night, style);
        context.print(&night, |out| args.write(out, &night.total, write))?;
    } else {
        let report = admin::report(&context.state_dir, args.job.map(JobId))?;
        args.save_files(&report, || html::report(&report, Links::None))?;
        let write = |out: &mut dyn Write| text::write(out, &report, style);
        context.print(&report, |out| args.write(out, &report, write))?;
    }
    Ok(Exit::Done)
}

/// The night to the typed date. If nothing ran in that, the administrator may have meant the night
/// that begins on it. Without a date, it is the latest night in which anything ran, or else the first
/// for which a job is booked.
fn read_night(state_dir: &Path, typed: Option<&str>) -> anyhow::Result<NightReport> {
    let malformed =
        |text| usage(format!("--night takes a date such as 2027-01-09, and not {text:?}"));
    let typed = typed.map(|text| Night::parse(text).ok_or_else(|| malformed(text))).transpose()?;
    let mut reader = Reader::connect(state_dir)?;
    let work = reader.work()?;
    let nights = match typed {
        Some(night) => [Some(night), night.next()],
        None => [work.latest_night(Clock::new().wall()), work.first_booked_night()],
    };
    for night in nights.into_iter().flatten() {
        if let Some(report) = reader.night(night, &work)? {
            return Ok(report);
        }
    }
    Err(usage(match typed {
        Some(Night { date, .. }) => {
            format!("no job ran in the night to {date}; `fdist jobs` lists them")
        }
        None => "no job has run yet; start one with `fdist push PATH`".to_owned(),
    }))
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
    save(file, html::report(report, Links::None)?.as_bytes())
}

fn save(file: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    fs::write(file, bytes)
        .with_context(|| format!("cannot write {file:?}; choose another path"))?;
    admin::tell(&format!("Wrote {}.", file.display()));
    Ok(())
}
