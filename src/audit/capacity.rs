//! Checks that a schedule exceeds no capacity: the link of a host, an uplink, a shared medium, the
//! link into a site, or the number of peers awake in a site.

use std::collections::BTreeMap;

use super::{Cost, Rules, Traffic, Violation, rounding};
use crate::model::{
    fleet::Fleet,
    network::Link,
    schedule::{Run, Schedule},
};

/// The share by which rounding may push a sum of rates past its limit.
const RATE_ROUNDING: f64 = 1e-8;

pub(super) fn check_hosts(
    fleet: &Fleet,
    schedule: &Schedule,
    traffic: &Traffic,
    rules: &Rules,
) -> Result<(), Violation> {
    let mut load = Load::default();
    let rate = |run: &Run| rate_of(schedule, run);
    for (host, limits) in fleet.hosts.iter().enumerate() {
        let (sent, received) = (traffic.sent.of(host), traffic.received.of(host));
        if !rules.shared_uploads
            && let Some(slot) = load.of_uploads(fleet, sent).first_above(1.0)
        {
            return Err(Violation::TwoUploads { host, slot });
        }
        if let Some(slot) = load.of(sent, rate).first_above(limits.upload.0) {
            return Err(Violation::Upload { host, slot });
        }
        if let Some(slot) = load.of(received, rate).first_above(limits.download.0) {
            return Err(Violation::Download { host, slot });
        }
    }
    Ok(())
}

pub(super) fn check_site_links(
    fleet: &Fleet,
    schedule: &Schedule,
    rules: &Rules,
) -> Result<(), Violation> {
    let mut links = BTreeMap::<u32, Load>::new();
    for run in &schedule.runs {
        let site = fleet.hosts[run.to].site;
        if site != fleet.hosts[run.from].site && rules.site_rates.contains_key(&site) {
            let link = links.entry(site).or_default();
            link.add(run.first_slot, run.end_slot(), rate_of(schedule, run));
        }
    }
    for (site, mut load) in links {
        if let Some(slot) = load.first_above(rules.site_rates[&site].0) {
            return Err(Violation::SiteLink { site, slot });
        }
    }
    Ok(())
}

pub(super) fn check_links(fleet: &Fleet, schedule: &Schedule) -> Result<(), Violation> {
    let Fleet { hosts, network } = fleet;
    if !network.has_limits() {
        return Ok(());
    }
    let mut links = BTreeMap::<Link, Load>::new();
    for run in &schedule.runs {
        for link in network.path(&hosts[run.from], &hosts[run.to]) {
            let load = links.entry(link).or_default();
            load.add(run.first_slot, run.end_slot(), rate_of(schedule, run));
        }
    }
    for (link, mut load) in links {
        if let Some(slot) = network.rate_of(link).and_then(|rate| load.first_above(rate.0)) {
            return Err(Violation::Link { link, slot });
        }
    }
    Ok(())
}

pub(super) fn check_awake(
    fleet: &Fleet,
    schedule: &Schedule,
    cost: &Cost,
    rules: &Rules,
) -> Result<(), Violation> {
    // An empty payload keeps nobody awake.
    let Some(limit) = rules.max_awake.filter(|_| schedule.slot.0 > 0.0) else { return Ok(()) };
    let mut sites = BTreeMap::<u32, Load>::new();
    for peer in fleet.peers() {
        let awake = sites.entry(fleet.hosts[peer].site).or_default();
        for &(start, end) in &cost.hosts[peer].windows {
            awake.add(start / schedule.slot, end / schedule.slot, 1.0);
        }
    }
    for (site, mut awake) in sites {
        if let Some(slot) = awake.first_above(limit as f64) {
            return Err(Violation::TooManyAwake { site, slot });
        }
    }
    Ok(())
}

/// The rate of a run, in bit/s.
fn rate_of(schedule: &Schedule, run: &Run) -> f64 {
    match schedule.size.0 {
        0 => 0.0,
        _ => schedule.size.bits() / schedule.blocks as f64 / schedule.slot.0 / run.slots_per_block,
    }
}

/// The use of one resource over time, as the slots in which it changes and by how much.
#[derive(Default)]
struct Load(Vec<(f64, f64)>);

impl Load {
    /// Replaces the recorded use with that of `runs`.
    fn of(&mut self, runs: &[&Run], amount: impl Fn(&Run) -> f64) -> &mut Self {
        self.0.clear();
        for run in runs {
            self.add(run.first_slot, run.end_slot(), amount(run));
        }
        self
    }

    /// Replaces the recorded use with the number of uploads in `runs`, which are in order of their
    /// start. Those to peers on shared media count as one together.
    fn of_uploads(&mut self, fleet: &Fleet, runs: &[&Run]) -> &mut Self {
        self.0.clear();
        let mut counted_until = 0.0_f64;
        for run in runs {
            let end = run.end_slot();
            if !fleet.is_on_medium(run.to) {
                self.add(run.first_slot, end, 1.0);
            } else if end > counted_until {
                self.add(run.first_slot.max(counted_until), end, 1.0);
                counted_until = end;
            }
        }
        self
    }

    /// Records one use. Its start is moved slightly later, so that rounding cannot make two
    /// adjacent uses overlap.
    fn add(&mut self, start: f64, end: f64, amount: f64) {
        self.0.extend([(start + rounding(end), amount), (end, -amount)]);
    }

    fn first_above(&mut self, limit: f64) -> Option<f64> {
        self.0.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let mut level = 0.0;
        self.0.iter().find_map(|&(slot, change)| {
            level += change;
            (level > limit * (1.0 + RATE_ROUNDING)).then_some(slot)
        })
    }
}
