//! `fdist plan`.

use anyhow::anyhow;

use super::{
    Context, admin,
    daemon::coordinator::site_rate,
    exit::{Exit, usage},
    fleet::{FleetArgs, NamedFleet},
};
use crate::{
    model::{
        fleet::PowerModel,
        units::{Rate, Seconds},
    },
    plan::{self, Plan, PlanError},
    report::{plan::PlanReport, terminal::Style},
};

/// The list of transfers grows with the number of peers times the number of blocks, so it is
/// limited.
const MAX_TRANSFERS: u64 = 5_000_000;

/// Work out what a push to any fleet would cost; this needs no coordinator
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist plan --peers 200 --size 1GB --rate 1Gbit --watts 80 --switch-time 4s
  fdist plan --fleet machines.csv --size 4GiB --max-awake 256 --deadline 3h
  fdist plan --fleet machines.csv --size 4GiB --switch lab,behind=floor-1,uplink=100Mbit")]
pub struct Args {
    #[command(flatten)]
    fleet: FleetArgs,
    /// The longest that the push may take
    #[arg(long, value_name = "D", allow_hyphen_values = true)]
    deadline: Option<Seconds>,
    /// The rate of the link into a site of the fleet file; may be repeated
    #[arg(long, value_name = "SITE=RATE", value_parser = site_rate)]
    site_rate: Vec<(String, Rate)>,
    /// Charge 80% of the power for idling, 90% for sending or receiving, and 100% for both
    #[arg(long)]
    four_state: bool,
    /// Also list every block's transfer
    #[arg(long)]
    transfers: bool,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let NamedFleet { fleet, names, sites, mut request, .. } = args.fleet.describe()?;
    request.deadline = args.deadline;
    request.power_model =
        if args.four_state { PowerModel::FourState } else { PowerModel::TwoState };
    for (site, rate) in args.site_rate {
        let unknown = || {
            usage(format!(
                "--site-rate names {site:?}, but no host is in that site; check the fleet file"
            ))
        };
        request.site_rates.insert(*sites.get(&Some(site.clone())).ok_or_else(unknown)?, rate);
    }
    let plan = plan::plan(&fleet, &request).map_err(refusal)?;
    if request.blocks.is_some_and(|blocks| blocks != plan.schedule.blocks) {
        admin::tell(&format!("warning: {} does not cut the file; --blocks is unused", plan.scheme));
    }
    let report = PlanReport::new(&fleet, &plan, plan::baselines_under(&fleet, &request));
    let report =
        if args.transfers { report.with_transfers(listable(&plan)?, &names) } else { report };
    context.print(&report, |out| report.write(out, Style::for_stdout()))?;
    Ok(Exit::Done)
}

/// Turns a planner's error into a command's error. Most of them mean wrong usage.
pub fn refusal(error: PlanError) -> anyhow::Error {
    match error {
        PlanError::Deadline { .. } | PlanError::Illegal(_) => anyhow!("{error}"),
        _ => usage(error),
    }
}

fn listable(plan: &Plan) -> anyhow::Result<&Plan> {
    match plan.schedule.runs.iter().map(|run| run.count).sum() {
        ..=MAX_TRANSFERS => Ok(plan),
        count => Err(usage(format!(
            "--transfers lists at most {MAX_TRANSFERS}, and this plan has {count}; lower --blocks or --peers"
        ))),
    }
}
