//! The identity, the addresses and the profile of each simulated host. All follow from its index.

use std::net::{Ipv4Addr, SocketAddr};

use fdist_proto::{Hash, Interface, Mac, PeerId, Profile, SleepMode, Span, Subnet};

use crate::{
    coordinator::PAYLOAD_SHARE,
    model::{
        fleet::{Fleet, HostIndex},
        units::Rate,
    },
    power::Abilities,
};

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

/// What a host must declare to be planned with the figures that it has in the fleet.
pub fn profile(fleet: &Fleet, index: HostIndex, sleep: SleepMode, abilities: Abilities) -> Profile {
    let host = &fleet.hosts[index];
    let link = |Rate(payload)| Some((payload / PAYLOAD_SHARE).round() as u64);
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
        zone: Some(host.zone.to_string()),
        sleep,
        can_sleep: abilities.can_sleep,
        wake_on_lan: abilities.wake_on_lan,
        spare_battery: abilities.spare_battery,
        interface: Some(Interface { mac: Some(Mac([2, 0, a, b, c, d])), subnet }),
        addresses: Vec::new(),
    }
}
