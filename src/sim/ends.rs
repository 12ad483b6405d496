//! The hosts as transfers and probes see them, and the links between them.

use super::{
    agenda::Agenda,
    machine::Machine,
    scenario::{Defect, Scenario},
};
use crate::model::{
    fleet::{HostIndex, SERVER},
    network::{Link, LinkKind, Port},
    units::Rate,
};

pub struct Ends<'a, 'b> {
    pub scenario: &'b Scenario,
    pub agenda: &'a mut Agenda,
    /// One for each of the fleet's hosts after the server.
    pub machines: &'a mut [Machine<'b>],
    pub server_is_up: bool,
}

/// One direction of a host's own link or of an uplink, or a shared medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hop {
    OutOf(HostIndex),
    Link(Link),
    Into(HostIndex),
}

impl<'b> Ends<'_, 'b> {
    pub fn machine(&self, host: HostIndex) -> &Machine<'b> {
        &self.machines[host - 1]
    }

    pub fn is_reachable(&self, host: HostIndex) -> bool {
        if host == SERVER { self.server_is_up } else { self.machine(host).is_reachable() }
    }

    pub fn defect(&self, host: HostIndex) -> Option<Defect> {
        (host != SERVER).then(|| self.machine(host).defect).flatten()
    }

    /// The hops between two hosts that have a limit, in order, each with its true payload rate.
    pub fn path(&self, from: HostIndex, to: HostIndex) -> impl Iterator<Item = (Hop, Rate)> {
        let Scenario { fleet, uplink, .. } = self.scenario;
        let links = fleet.network.path(self.port(from), self.port(to)).filter_map(|link| {
            let default = uplink.filter(|_| link.kind != LinkKind::Medium);
            Some((Hop::Link(link), fleet.network.rate_of(link).or(default)?))
        });
        let first = (Hop::OutOf(from), fleet.hosts[from].upload * self.health(from));
        let last = (Hop::Into(to), fleet.hosts[to].download * self.health(to));
        [first].into_iter().chain(links).chain([last])
    }

    fn port(&self, host: HostIndex) -> Port {
        let port = Port::from(&self.scenario.fleet.hosts[host]);
        if host == SERVER { port } else { Port { zone: self.machine(host).zone, ..port } }
    }

    /// The share of its rate that the host's link has.
    fn health(&self, host: HostIndex) -> f64 {
        if let Some(Defect::Slow(share)) = self.defect(host) { share } else { 1.0 }
    }
}
