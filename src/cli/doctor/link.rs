//! What the machine can tell about the link that leads to its coordinator.

use std::{net::IpAddr, path::Path};

use fdist_proto::{AnnouncedSwitch, Medium};

use super::CheckResult;
use crate::{
    host::{
        network::{self, Route},
        switches::{LLDP_STATE_DIR, read_switches, switch_of},
    },
    model::units::Rate,
};

/// The route to the coordinator if that has answered, and else that of this machine's best address.
pub fn route(coordinator: Option<IpAddr>) -> Option<Route> {
    network::route(coordinator.or_else(|| network::addresses().first().copied())?)
}

pub fn link(route: Option<&Route>) -> CheckResult {
    let Some(Route { name, link, .. }) = route else {
        return CheckResult::warning("no interface is up with an address", "connect this machine");
    };
    let medium = match link.medium() {
        Medium::Wired => "wired",
        Medium::Wireless { .. } => "wireless",
        Medium::Tunnel => "a tunnel",
    };
    let lower = link.interfaces.first().filter(|lower| *lower != name);
    let through = lower.map_or(String::new(), |lower| format!(" through {lower}"));
    CheckResult::ok(match link.rate {
        Some(bits) => format!("{name} is {medium}{through}, at {}", Rate(bits as f64)),
        None => format!("{name} is {medium}{through}, and no card reports its rate"),
    })
}

/// `state_dirs` are those of the daemons, which may listen for switches themselves.
pub fn switch(route: Option<&Route>, state_dirs: [&Path; 2]) -> CheckResult {
    let mut folders = state_dirs.into_iter().chain([Path::new(LLDP_STATE_DIR)]);
    let is_cable = |it: &&Route| it.link.medium() == Medium::Wired && !it.address.is_loopback();
    let Some(route) = route.filter(is_cable) else {
        return CheckResult::ok("this link has none");
    };
    let Some(heard) = folders.find_map(read_switches) else {
        return CheckResult::warning(
            "nothing listens for its announcements, so it can be found only by measuring",
            "systemctl unmask fdistd-lldp, and restart the daemon",
        );
    };
    let Some(AnnouncedSwitch { chassis, name, port }) = switch_of(&route.link, &heard) else {
        return CheckResult::ok("none has announced itself in LLDP or CDP");
    };
    let name = name.map_or(format!("{chassis:?}"), |name| format!("{name:?} ({chassis})"));
    CheckResult::ok(port.map_or(name.clone(), |port| format!("{name}, port {port:?}")))
}
