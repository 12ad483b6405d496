//! What a daemon says about its machine: its configuration, and what can be detected.

use std::net::{IpAddr, SocketAddr};

use fdist_proto::{Profile, SleepMode, Span};

use crate::{
    config::HostConfig,
    host::network,
    model::units::{self, Rate},
    power::Abilities,
};

/// The time to wake that is assumed until one has been measured.
pub const DEFAULT_SWITCH_TIME: Span = Span((units::DEFAULT_SWITCH_TIME.0 * 1e6) as u64);

/// The profile of a daemon that listens at `listen`. It describes the link that leads to `towards`.
pub fn describe(
    host: &HostConfig,
    sleep: SleepMode,
    abilities: Abilities,
    listen: SocketAddr,
    towards: Option<IpAddr>,
) -> Profile {
    let route = towards.and_then(network::route);
    let bits = |rate: Option<Rate>| rate.map(|Rate(bits)| bits as u64);
    Profile {
        watts: host.watts.0,
        sleep_watts: host.sleep_watts.0,
        block_joules: host.block_joules.0,
        switch_time: host.switch_time.unwrap_or(DEFAULT_SWITCH_TIME),
        switch_time_declared: host.switch_time.is_some(),
        link_rate: bits(host.link_rate).or(route.as_ref().and_then(|route| route.link.rate)),
        download_rate: bits(host.download_rate),
        max_rate: bits(host.max_rate),
        site: host.site.clone(),
        zone: host.zone.clone(),
        sleep,
        can_sleep: abilities.can_sleep,
        wake_on_lan: abilities.wake_on_lan,
        spare_battery: abilities.spare_battery,
        interface: route.map(|route| route.interface),
        addresses: addresses(listen),
    }
}

/// The addresses at which others can reach a socket that is bound to `listen`.
pub fn addresses(listen: SocketAddr) -> Vec<SocketAddr> {
    if !listen.ip().is_unspecified() {
        return vec![listen];
    }
    let served = network::addresses().into_iter().filter(|ip| ip.is_ipv4() || listen.is_ipv6());
    served.map(|ip| SocketAddr::new(ip, listen.port())).collect()
}
