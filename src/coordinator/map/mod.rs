//! The tree of switches and each host's place in it, from all that is known.
//!
//! In order of trust, that is what the administrator has declared, what a host's interface shows,
//! what the switches announce, what surveys have measured, and the subnet. The map is not stored,
//! but made afresh for each plan.

mod builder;
mod facts;
mod named;
mod tree;

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::Party;

use self::{builder::Builder, facts::Facts};
use super::{context::Context, host_model};
use crate::model::{
    fleet::Host,
    map::{MappedHost, MappedSwitch, Source, SwitchKind},
    network::{Network, Switch, Zone},
    statistics::median,
    units::Rate,
};

/// An uplink that was seen to carry this share of a port's rate counts as carrying a whole copy.
pub(super) const WHOLE_COPY: f64 = 0.7;
/// At most this many peers of a site receive at once through tunnels, and as many over long paths.
/// Nothing shows whether they share a line, so this bounds both the night and the waste.
const REMOTE_AT_ONCE: u32 = 8;

pub(super) struct Map {
    /// A parent comes before its children.
    pub switches: Vec<MappedSwitch>,
    pub hosts: BTreeMap<Party, MappedHost>,
    /// The planner's network. Its first zones are `switches`, and shared media for leaves follow.
    pub network: Network,
    zones: BTreeMap<Party, Zone>,
    /// The sites, in the order of their numbers.
    sites: Vec<Option<String>>,
}

impl Map {
    pub fn new(cx: &Context) -> Self {
        let facts = Facts::of_all(cx);
        let (switches, hosts) = Builder::new(cx, &facts).finish();
        let sites: BTreeSet<_> = facts.iter().map(|host| host.site.clone()).collect();
        let mut map = Self {
            switches,
            hosts: hosts.into_iter().map(|host| (host.party, host)).collect(),
            network: Network::default(),
            zones: BTreeMap::new(),
            sites: sites.into_iter().collect(),
        };
        map.add_switches(cx);
        map.add_hosts();
        map
    }

    /// The host as the planner sees it. Returns `None` for a peer that has never connected.
    pub fn host(&self, cx: &Context, party: Party) -> Option<Host> {
        let host = host_model::figures(cx, party)?;
        // A peer that is newer than the map is taken for one on a switch of its own.
        let zone = self.zones.get(&party).copied().unwrap_or(self.network.switches.len() as Zone);
        let site =
            self.sites.binary_search(&host_model::site_of(cx, party)).unwrap_or(self.sites.len());
        let is_leaf = self.network.switch(zone).shared && party != Party::Coordinator;
        Some(Host { site: site as u32, zone, can_relay: host.can_relay && !is_leaf, ..host })
    }

    /// The coordinator as the planner sees it.
    pub fn server(&self, cx: &Context) -> Host {
        self.host(cx, Party::Coordinator).unwrap_or_else(|| host_model::server(cx))
    }

    /// The name of each site, in the order of their numbers.
    pub fn sites(&self) -> &[Option<String>] {
        &self.sites
    }

    /// The configured caps, by the sites' numbers.
    pub fn site_rates(&self, cx: &Context) -> BTreeMap<u32, Rate> {
        let capped = |(number, site): (u32, &Option<String>)| {
            Some((number, *cx.settings.site_rates.get(site.as_ref()?)?))
        };
        (0..).zip(&self.sites).filter_map(capped).collect()
    }

    pub fn switch_of(&self, party: Party) -> Option<&MappedSwitch> {
        self.switches.get(self.hosts.get(&party)?.switch as usize)
    }

    /// The switches of these hosts and those on their way to the top, and each host's index in them.
    pub fn part(&self, hosts: &[Party]) -> (Vec<MappedSwitch>, Vec<Option<u32>>) {
        let own = |host: &Party| self.hosts.get(host).map(|host| host.switch);
        let used: BTreeSet<_> = hosts.iter().filter_map(own).collect();
        let used: BTreeSet<_> = used.iter().flat_map(|it| self.network.ancestors(*it)).collect();
        let indices: BTreeMap<u32, u32> = used.iter().copied().zip(0..).collect();
        let renumbered = |index: &u32| {
            let switch = self.switches[*index as usize].clone();
            MappedSwitch {
                parent: switch.parent.map(|(it, source)| (indices[&it], source)),
                ..switch
            }
        };
        let places = hosts.iter().map(|host| own(host).map(|it| indices[&it])).collect();
        (used.iter().map(renumbered).collect(), places)
    }

    fn add_switches(&mut self, cx: &Context) {
        let mut ports = vec![Vec::new(); self.switches.len()];
        for host in self.hosts.values() {
            let rate = host_model::figures(cx, host.party).map(|host| host.relay_rate());
            let upwards = std::iter::successors(Some(host.switch), |index| {
                self.switches[*index as usize].parent.map(|(parent, _)| parent)
            });
            upwards.for_each(|index| ports[index as usize].extend(rate));
        }
        for (switch, ports) in self.switches.iter().zip(ports) {
            let port = median(ports).unwrap_or(Rate::MIN);
            // A survey loads no port fully, so it sees less than a whole copy where one would fit.
            let rate = switch.rate.map(|(rate, source)| match (source, switch.kind) {
                (Source::Measured, SwitchKind::Switch) if rate >= port * WHOLE_COPY => {
                    rate.max(port)
                }
                _ => rate,
            });
            let is_measured = switch.rate.is_some_and(|(_, source)| source == Source::Measured);
            self.network.switches.push(Switch {
                parent: switch.parent.map(|(parent, _)| parent),
                rate: rate.map(|rate| rate.max(Rate::MIN).min(Rate::MAX)),
                shared: switch.kind != SwitchKind::Switch,
                sampled: switch.source == Source::Measured || is_measured,
            });
        }
    }

    fn add_hosts(&mut self) {
        // The extra media, by the switch and the number within it. Disputed hosts have no number.
        let mut media = BTreeMap::<(u32, Option<u32>), Zone>::new();
        let mut remote = BTreeMap::<u32, u32>::new();
        for host in self.hosts.values() {
            let kind_of = |switch: u32| self.switches[switch as usize].kind;
            let (switch, number) = match (host.measured_at, kind_of(host.switch)) {
                (Some(measured), _) if kind_of(measured) == SwitchKind::Switch => (measured, None),
                (_, SwitchKind::Tunnel | SwitchKind::Far) => {
                    let count = remote.entry(host.switch).or_default();
                    *count += 1;
                    (host.switch, Some(*count % REMOTE_AT_ONCE))
                }
                _ => {
                    self.zones.insert(host.party, host.measured_at.unwrap_or(host.switch));
                    continue;
                }
            };
            let zone = media.entry((switch, number)).or_insert_with(|| {
                let parent = number.map_or(Some(switch), |_| self.network.switch(switch).parent);
                self.network.switches.push(Switch { parent, shared: true, ..Switch::default() });
                self.network.switches.len() as Zone - 1
            });
            self.zones.insert(host.party, *zone);
        }
    }
}
