//! How transfers share the links that they cross.

use std::collections::BTreeMap;

use super::scenario::Scenario;
use crate::model::fleet::HostIndex;

/// One transfer that is moving.
pub struct Demand {
    pub from: HostIndex,
    pub to: HostIndex,
    /// Its cap in bit/s.
    pub max_rate: Option<u64>,
}

/// One direction of a link. Links are shared out in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Link {
    IntoHost(HostIndex),
    IntoZone { site: u32, zone: u32 },
    OutOfZone { site: u32, zone: u32 },
    OutOfHost(HostIndex),
}

/// The bytes per second of each demand. Each link in turn is shared evenly among its transfers, as
/// far as the links before it let them use it. `health` is the share of its rate that a host has.
pub fn share(
    scenario: &Scenario,
    demands: &[Demand],
    health: impl Fn(HostIndex) -> f64,
) -> Vec<f64> {
    let hosts = &scenario.fleet.hosts;
    let mut users = BTreeMap::<Link, Vec<usize>>::new();
    for (index, demand) in demands.iter().enumerate() {
        let mut crosses = |link| users.entry(link).or_default().push(index);
        crosses(Link::IntoHost(demand.to));
        crosses(Link::OutOfHost(demand.from));
        let (from, to) = (&hosts[demand.from], &hosts[demand.to]);
        if scenario.uplink.is_some() && !from.shares_zone(to) {
            crosses(Link::OutOfZone { site: from.site, zone: from.zone });
            crosses(Link::IntoZone { site: to.site, zone: to.zone });
        }
    }
    let cap = |demand: &Demand| demand.max_rate.map_or(f64::INFINITY, |cap| cap as f64 / 8.0);
    let mut rates: Vec<f64> = demands.iter().map(cap).collect();
    for (link, mut users) in users {
        let bits = match link {
            Link::IntoHost(host) => hosts[host].download.0 * health(host),
            Link::OutOfHost(host) => hosts[host].upload.0 * health(host),
            Link::IntoZone { .. } | Link::OutOfZone { .. } => {
                scenario.uplink.map_or(f64::INFINITY, |rate| rate.0)
            }
        };
        users.sort_by(|a, b| rates[*a].total_cmp(&rates[*b]));
        let mut room = bits / 8.0;
        for (served, user) in users.iter().enumerate() {
            rates[*user] = rates[*user].min(room / (users.len() - served) as f64);
            room -= rates[*user];
        }
    }
    rates
}
