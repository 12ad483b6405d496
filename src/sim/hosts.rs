//! The identity, the addresses and the profile of each simulated host. All follow from its index.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use fdist_proto::{
    AnnouncedSwitch, Attachment, Hash, Interface, Mac, Medium, PeerId, Profile, SleepMode, Span,
    Subnet,
};

use super::{agenda::LATENCY, scenario::Scenario};
use crate::{
    coordinator::PAYLOAD_SHARE,
    model::{
        fleet::{HostIndex, SERVER},
        network::{DeclaredSwitch, Switch, Zone},
        units::Rate,
    },
    power::Abilities,
};

pub const PROBE_PORT: u16 = 7470;
const NETWORK: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);

pub fn peer_id(host: HostIndex) -> PeerId {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&(host as u64).to_be_bytes());
    PeerId(Hash(bytes))
}

pub fn host_of(PeerId(Hash(bytes)): PeerId) -> HostIndex {
    bytes[..8].iter().fold(0, |index, byte| index << 8 | usize::from(*byte))
}

pub fn host_with(Mac([.., a, b, c, d]): Mac) -> HostIndex {
    u32::from_be_bytes([a, b, c, d]) as HostIndex
}

/// Addresses rise with the index, so the planner keeps the fleet's order where nothing else decides.
pub fn address(host: HostIndex) -> SocketAddr {
    (Ipv4Addr::from_bits(NETWORK.to_bits() + host as u32), 7461).into()
}

/// The host that would take probes at this address.
pub fn probe_host(address: SocketAddr) -> Option<HostIndex> {
    let IpAddr::V4(ip) = address.ip() else { return None };
    let index = ip.to_bits().checked_sub(NETWORK.to_bits())?;
    (address.port() == PROBE_PORT).then_some(index as HostIndex)
}

/// The host's figures in the fleet, as far as it discloses them.
pub fn profile(
    scenario: &Scenario,
    index: HostIndex,
    sleep: SleepMode,
    abilities: Abilities,
) -> Profile {
    let (host, disclosure) = (&scenario.fleet.hosts[index], scenario.disclosure(index));
    let link =
        |Rate(payload)| disclosure.link_rate.then_some((payload / PAYLOAD_SHARE).round() as u64);
    let [a, b, c, d] = (index as u32).to_be_bytes();
    let subnet = Subnet { network: NETWORK.into(), prefix: 8 };
    Profile {
        watts: host.watts.0,
        sleep_watts: host.sleep_watts.0,
        block_joules: host.block_joules.0,
        switch_time: Span::from_secs_f64(host.switch_time.0),
        switch_time_declared: true,
        link_rate: link(host.upload),
        download_rate: link(host.download),
        max_rate: None,
        site: Some(host.site.to_string()),
        zone: disclosure.zone.then(|| scenario.zone_name(host.zone)),
        sleep,
        can_sleep: abilities.can_sleep,
        wake_on_lan: abilities.wake_on_lan,
        spare_battery: abilities.spare_battery,
        interface: Some(Interface { mac: Some(Mac([2, 0, a, b, c, d])), subnet }),
        addresses: Vec::new(),
    }
}

/// What a host that is plugged into `zone` can tell of its link.
pub fn attachment(scenario: &Scenario, host: HostIndex, zone: Zone) -> Attachment {
    let (disclosure, site) = (scenario.disclosure(host), scenario.fleet.hosts[host].site);
    let is_radio = scenario.fleet.network.switch(zone).shared;
    let [a, b, c, d] = zone.to_be_bytes();
    let wireless = Medium::Wireless { access_point: Some(Mac([6, site as u8, a, b, c, d])) };
    Attachment {
        medium: if is_radio && disclosure.wifi { wireless } else { Medium::Wired },
        switch: (disclosure.lldp && !is_radio).then(|| AnnouncedSwitch {
            chassis: format!("{site}/{zone}"),
            name: Some(scenario.zone_name(zone)),
            port: Some(host.to_string()),
        }),
        round_trip: (host != SERVER).then_some(LATENCY * 2),
    }
}

/// What the administrator has told the coordinator of the tree.
pub fn declared_switches(scenario: &Scenario) -> Vec<DeclaredSwitch> {
    let switches = (0..).zip(&scenario.fleet.network.switches);
    let declared = switches.filter(|(_, it)| scenario.declares_tree && **it != Switch::default());
    let describe = |(zone, switch): (Zone, &Switch)| DeclaredSwitch {
        name: scenario.zone_name(zone),
        behind: switch.parent.map(|parent| scenario.zone_name(parent)),
        rate: switch.rate.map(|rate| rate / PAYLOAD_SHARE),
        radio: switch.shared,
    };
    declared.map(describe).collect()
}
