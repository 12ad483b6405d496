//! Whether a schedule is legal, and what it costs.
//!
//! The auditor knows the rules of the model and nothing of how a schedule is made: it never imports
//! `plan`. It works on whole runs, so its time grows with their number and not with n·β.

mod capacity;
mod cost;
mod holdings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use crate::model::{
    fleet::{Fleet, HostIndex, PowerModel, SERVER},
    network::Link,
    schedule::{Run, Schedule},
    units::Rate,
};

pub use cost::{Cost, HostCost};

/// What a schedule must respect beside the hosts' own rates.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub power_model: PowerModel,
    /// The most peers awake at once in one site.
    pub max_awake: Option<u64>,
    /// What the link into a site carries, by the site's number.
    pub site_rates: BTreeMap<u32, Rate>,
    /// Allows a host several uploads at a time, which the parallel baseline needs. Without it, a
    /// host may send to several at once only if they are all on shared media.
    pub shared_uploads: bool,
}

/// The first broken rule that the auditor met.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("run {0} names a host, block or time that does not exist")]
    Malformed(usize),
    #[error("host {0} sends, but may not relay")]
    Relay(HostIndex),
    #[error("host {host} never receives block {block}")]
    Missing { host: HostIndex, block: u64 },
    #[error("host {host} receives block {block} twice")]
    Repeated { host: HostIndex, block: u64 },
    #[error("host {host} sends block {block} before it holds it")]
    NotHeld { host: HostIndex, block: u64 },
    #[error("host {host} sends two blocks at once in slot {slot:.0}")]
    TwoUploads { host: HostIndex, slot: f64 },
    #[error("host {host} sends faster than it can in slot {slot:.0}")]
    Upload { host: HostIndex, slot: f64 },
    #[error("host {host} receives faster than it can in slot {slot:.0}")]
    Download { host: HostIndex, slot: f64 },
    #[error("the link into site {site} is overloaded in slot {slot:.0}")]
    SiteLink { site: u32, slot: f64 },
    #[error("the link of switch {} is overloaded in slot {slot:.0}", link.zone)]
    Link { link: Link, slot: f64 },
    #[error("too many peers of site {site} are awake in slot {slot:.0}")]
    TooManyAwake { site: u32, slot: f64 },
}

/// Checks every rule, and prices the schedule.
pub fn audit(fleet: &Fleet, schedule: &Schedule, rules: &Rules) -> Result<Cost, Violation> {
    if let Some(run) = schedule.runs.iter().position(|run| !well_formed(fleet, schedule, run)) {
        return Err(Violation::Malformed(run));
    }
    if let Some(run) = schedule.runs.iter().find(|run| !fleet.may_send(run.from)) {
        return Err(Violation::Relay(run.from));
    }
    let traffic = Traffic::new(fleet, schedule);
    holdings::check(fleet, schedule, &traffic)?;
    capacity::check_hosts(fleet, schedule, &traffic, rules)?;
    capacity::check_site_links(fleet, schedule, rules)?;
    capacity::check_links(fleet, schedule)?;
    let cost = Cost::new(fleet, schedule, &traffic, rules.power_model);
    capacity::check_awake(fleet, schedule, &cost, rules)?;
    Ok(cost)
}

/// Prices a well-formed schedule without checking it, to compare candidates.
pub fn price(fleet: &Fleet, schedule: &Schedule, model: PowerModel) -> Cost {
    Cost::new(fleet, schedule, &Traffic::new(fleet, schedule), model)
}

/// Each host's runs, in order of their start.
struct Traffic<'a> {
    sent: ByHost<'a>,
    received: ByHost<'a>,
}

struct ByHost<'a> {
    runs: Vec<&'a Run>,
    /// Host `h` has `runs[edges[h]..edges[h + 1]]`.
    edges: Vec<usize>,
}

impl<'a> Traffic<'a> {
    fn new(fleet: &Fleet, schedule: &'a Schedule) -> Self {
        let by = |host| ByHost::new(fleet.hosts.len(), &schedule.runs, host);
        Self { sent: by(|run| run.from), received: by(|run| run.to) }
    }
}

impl<'a> ByHost<'a> {
    /// Groups the runs by host with a counting sort, and then sorts each host's runs by time.
    fn new(hosts: usize, all: &'a [Run], host_of: fn(&Run) -> HostIndex) -> Self {
        let mut edges = vec![0; hosts + 1];
        for run in all {
            edges[host_of(run)] += 1;
        }
        for host in 1..=hosts {
            edges[host] += edges[host - 1];
        }
        let mut runs: Vec<&Run> = all.iter().collect();
        for run in all.iter().rev() {
            edges[host_of(run)] -= 1;
            runs[edges[host_of(run)]] = run;
        }
        for edge in edges.windows(2) {
            runs[edge[0]..edge[1]].sort_by(|a, b| a.first_slot.total_cmp(&b.first_slot));
        }
        Self { runs, edges }
    }

    fn of(&self, host: HostIndex) -> &[&'a Run] {
        &self.runs[self.edges[host]..self.edges[host + 1]]
    }
}

fn well_formed(fleet: &Fleet, schedule: &Schedule, run: &Run) -> bool {
    let room = match run.stride {
        1 => schedule.blocks.saturating_sub(run.first_block),
        -1 if run.first_block < schedule.blocks => run.first_block + 1,
        _ => 0,
    };
    (1..=room).contains(&run.count)
        && run.from.max(run.to) < fleet.hosts.len()
        && ![SERVER, run.from].contains(&run.to)
        && run.first_slot >= 0.0
        && run.slots_per_block >= 1.0
        && run.end_slot().is_finite()
}

/// How far, in slots, rounding may have moved a time near `slot`.
fn rounding(slot: f64) -> f64 {
    1e-7 + slot * 1e-14
}
