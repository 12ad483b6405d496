//! `fdist patch`

use std::{
    io::Write,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use fdist_proto::Span;
use serde_json::json;

use super::{
    Context, admin,
    exit::{Exit, usage},
    job_args::{self, PilotArgs},
    nights, waiting,
};
use crate::{
    host::Clock,
    model::{
        admin::{AdminReply, AdminRequest},
        patch::{PatchOrder, PatchRequest, PatchState, Run, RunChoice, WEEKDAYS, Weekly},
        releases::Hours,
    },
    report::{
        patch::{OrderLine, PatchStatus, RunReport, RunState, write_preview},
        terminal::{Style, paragraph},
        words,
    },
};

/// A standing order without `--at` starts at this time.
const USUAL_START: &str = "02:00";
const REFRESH: Span = Span::seconds(1);

/// Update the operating system of the peers, fetching each package once
#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Examples:
  fdist patch --dry-run
  fdist patch --to lab
  fdist patch --every day --at 02:00 --until 05:00 --pilot 5% --soak 30m

A peer installs only what its own os-updates allows, and only what apt finds
signed by the distribution. One that has nothing to install is not woken.

Exit status: 0 all patched; 1 failed, halted or stopped; 2 wrong usage;
3 some peers not served; 4 an install failed."
)]
pub struct Args {
    /// Only this group or peer; may be repeated [default: every peer]
    #[arg(long, value_name = "GROUP|PEER")]
    to: Vec<String>,
    /// Start at this local time [default: now, or with --every 02:00]
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// Start no install that is unlikely to end by this local time
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Go on patching every `day`, or in the nights that start on days such as mon,thu
    #[arg(long, value_name = "DAYS", value_parser = weekdays)]
    every: Option<[bool; 7]>,
    #[command(flatten)]
    pilots: PilotArgs,
    /// Show which machine would get which package, and fetch only the indexes
    #[arg(long)]
    dry_run: bool,
    /// Print the run's number and return at once
    #[arg(long, conflicts_with = "dry_run")]
    detach: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each machine's pending security updates, a needed reboot, and its last result
    #[command(after_help = "Example:\n  fdist patch status --csv > machines.csv")]
    Status {
        /// Print every machine as CSV
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
    /// Show what a run has upgraded, and what it has fetched
    #[command(after_help = "Example:\n  fdist patch report 12")]
    Report {
        /// The run's number [default: the latest]
        run: Option<u64>,
    },
    /// End standing orders and what is planned; an install that has begun goes on
    #[command(after_help = "Example:\n  fdist patch stop --to lab")]
    Stop {
        /// Only the orders that were given for these groups or peers [default: all]
        #[arg(long, value_name = "GROUP|PEER")]
        to: Vec<String>,
    },
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let (state_dir, style) = (&context.state_dir, Style::for_stdout());
    let request = match &args.command {
        Some(Command::Status { .. }) => PatchRequest::Status { wait: true },
        Some(Command::Report { run }) => PatchRequest::Run {
            run: run.map_or(RunChoice::Latest, RunChoice::Number),
            wait: Span::ZERO,
        },
        Some(Command::Stop { to }) => PatchRequest::Stop { targets: to.clone() },
        None => match args.order()? {
            order if args.dry_run => PatchRequest::Preview { targets: order.targets },
            order => PatchRequest::Order(order),
        },
    };
    match admin::ask(state_dir, &AdminRequest::Patch(request))? {
        AdminReply::PatchStatus(view) => {
            let (status, as_csv) = (
                PatchStatus::new(view),
                matches!(args.command, Some(Command::Status { csv: true })),
            );
            context.print(&status, |out| {
                if as_csv { status.write_csv(out) } else { status.write(out, style) }
            })?;
        }
        AdminReply::PatchPreview(mut preview) => {
            let lists = preview
                .packages
                .iter_mut()
                .map(|it| &mut it.peers)
                .chain([&mut preview.peers, &mut preview.current]);
            lists.for_each(|peers| {
                peers.sort_by_cached_key(|peer| words::natural_order(peer.as_str()))
            });
            context.print(&preview, |out| write_preview(out, &preview, style))?;
            return Ok(if preview.errors.is_empty() { Exit::Done } else { Exit::Failed });
        }
        AdminReply::PatchOrders { added, ended, runs } => {
            let (added, ended) =
                (added.as_ref().map(OrderLine::from), ended.iter().map(OrderLine::from));
            let ended = Vec::from_iter(ended.map(|it| OrderLine { next: None, ..it }));
            let value = json!({ "order": added, "ended": ended, "stopped_runs": runs });
            context.print(&value, |out| write_orders(out, added.as_ref(), &ended, &runs))?;
        }
        AdminReply::PatchRun(run) if args.detach => {
            context.print(&RunReport::from(&*run), |out| writeln!(out, "{}", run.number))?;
            admin::tell(&format!(
                "Patch run {0} is ordered. Next: fdist patch report {0}",
                run.number
            ));
        }
        AdminReply::PatchRun(run) => {
            let run = if args.command.is_none() { follow(state_dir, run.number)? } else { *run };
            let report = RunReport::from(&run);
            context.print(&report, |out| report.write(out, style))?;
            return Ok(if args.command.is_none() { exit_for(&report) } else { Exit::Done });
        }
        _ => return Err(admin::unexpected()),
    }
    Ok(Exit::Done)
}

impl Args {
    fn order(&self) -> anyhow::Result<PatchOrder> {
        let (at, until, now) = (self.at.as_deref(), self.until.as_deref(), Clock::new().wall());
        let mut order = PatchOrder {
            targets: self.to.clone(),
            pilot: self.pilots.pilot(),
            soak: self.pilots.soak(),
            user: Some(job_args::current_user()),
            ..PatchOrder::default()
        };
        let Some(days) = self.every else {
            return Ok(PatchOrder { nights: nights::nights(at, until, now)?, ..order });
        };
        if [at, until].iter().flatten().any(|time| time.contains('-')) {
            return Err(usage(
                "with --every, --at and --until take a time of day; leave the date out",
            ));
        }
        let at = at.or(Some(USUAL_START));
        // This refuses two times that leave none between them.
        nights::nights(at, until, now)?;
        if let Hours::Nightly { at, until } = nights::hours(at, until, now)? {
            order.every = Some(Weekly { days, at, until });
        }
        Ok(order)
    }
}

/// Shows the run's progress on stderr until it ends. It carries on if the coordinator restarts.
fn follow(state_dir: &Path, number: u64) -> anyhow::Result<Run> {
    waiting::on_interrupt(vec![format!(
        "Patch run {number} goes on. See it with `fdist patch report {number}`; stop it with `fdist patch stop`."
    )])?;
    let request =
        AdminRequest::Patch(PatchRequest::Run { run: RunChoice::Number(number), wait: REFRESH });
    let (mut told, mut last_answer) = (String::new(), Instant::now());
    loop {
        let news = match admin::ask(state_dir, &request) {
            Ok(AdminReply::PatchRun(run)) if run.has_ended() => return Ok(*run),
            Ok(AdminReply::PatchRun(run)) => {
                last_answer = Instant::now();
                format!("Patch run {number}: {}", RunReport::from(&*run).verdict().1)
            }
            Ok(_) => return Err(admin::unexpected()),
            Err(error) if error.may_pass() && last_answer.elapsed() < admin::LONGEST_ABSENCE => {
                thread::sleep(Duration::from(REFRESH));
                "The coordinator is away. Waiting for it to return.".to_owned()
            }
            Err(error) => return Err(error.into()),
        };
        if news != told {
            admin::tell(&news);
            told = news;
        }
    }
}

fn exit_for(report: &RunReport) -> Exit {
    match report.state {
        RunState::Done | RunState::Partial if report.count(PatchState::InstallFailed) > 0 => {
            Exit::InstallFailed
        }
        RunState::Done => Exit::Done,
        RunState::Partial => Exit::Undelivered,
        _ => Exit::Failed,
    }
}

fn write_orders(
    out: &mut dyn Write,
    added: Option<&OrderLine>,
    ended: &[OrderLine],
    runs: &[u64],
) -> std::io::Result<()> {
    let mut lines =
        Vec::from_iter(ended.iter().map(|it| format!("No longer patching {}.", it.describe())));
    lines.extend(runs.iter().map(|run| format!("Stopped patch run {run}.")));
    lines.extend(added.map(|it| format!("Patching {}. See `fdist patch status`.", it.describe())));
    lines.extend(
        lines.is_empty().then(|| "Nothing was ordered, so nothing was stopped.".to_owned()),
    );
    lines.iter().try_for_each(|line| paragraph(out, 0, line))
}

fn weekdays(text: &str) -> Result<[bool; 7], &'static str> {
    let (text, mut days) = (text.to_lowercase(), [false; 7]);
    let number = |name: &str| {
        let found =
            WEEKDAYS.iter().position(|day| name.trim().len() >= 3 && day.starts_with(name.trim()));
        found.ok_or("write `day`, or days such as mon,thu or mon-fri")
    };
    for part in if text == "day" { "mon-sun" } else { &text }.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let (first, last) = (number(first)?, number(last)?);
        (0..=(last + 7 - first) % 7).for_each(|step| days[(first + step) % 7] = true);
    }
    Ok(days)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_are_named_singly_or_as_ranges() {
        let days = |text| {
            weekdays(text).map(|days| String::from_iter(days.map(|it| if it { 'x' } else { '.' })))
        };
        assert_eq!(days("day").unwrap(), "xxxxxxx");
        assert_eq!(days("Mon, thursday").unwrap(), "x..x...");
        assert_eq!(days("sat-tue").unwrap(), "xx...xx");
        for wrong in ["", "t", "mon,", "week", "monkey", "1"] {
            assert!(days(wrong).is_err(), "{wrong}");
        }
    }
}
