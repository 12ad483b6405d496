//! The hosts of one push, as the planner sees them.

use std::ops::Range;

use super::{
    network::{Network, Port, Zone},
    units::{Joules, Rate, Seconds, Watts},
};

/// An index into [`Fleet::hosts`].
pub type HostIndex = usize;

/// The host that holds the payload at the start.
pub const SERVER: HostIndex = 0;

/// The server, then the peers. Where nothing else orders two peers, their order here does.
#[derive(Clone, Debug, PartialEq)]
pub struct Fleet {
    pub hosts: Vec<Host>,
    pub network: Network,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Host {
    pub watts: Watts,
    pub sleep_watts: Watts,
    /// δ: the fixed cost of an active slot.
    pub block_joules: Joules,
    /// α: the time to wake, and again the time to go to sleep.
    pub switch_time: Seconds,
    /// Both rates count payload only, without headers.
    pub upload: Rate,
    pub download: Rate,
    /// Hosts with equal numbers share a site; if their zones are equal too, they share a switch.
    pub site: u32,
    pub zone: Zone,
    /// A host that cannot sleep stays on through its gaps.
    pub can_sleep: bool,
    /// Whether it may send to others.
    pub can_relay: bool,
}

/// How the power of a host that is awake depends on what it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PowerModel {
    /// It draws its full power whatever it does.
    #[default]
    TwoState,
    /// It draws 80% when idle, 90% when it sends or receives, and 100% when it does both.
    FourState,
}

impl Fleet {
    /// These hosts, with every switch at its site's core and no limit on any uplink.
    pub fn flat(hosts: Vec<Host>) -> Self {
        Self { hosts, network: Network::default() }
    }

    pub fn peers(&self) -> Range<HostIndex> {
        SERVER + 1..self.hosts.len()
    }

    pub fn may_send(&self, host: HostIndex) -> bool {
        host == SERVER || (self.hosts[host].can_relay && !self.is_on_medium(host))
    }

    /// Whether the host is on a shared medium, such as a radio.
    pub fn is_on_medium(&self, host: HostIndex) -> bool {
        self.network.switch(self.hosts[host].zone).shared
    }
}

impl Host {
    /// P: what being awake draws above being asleep.
    pub fn power(&self) -> Watts {
        self.watts - self.sleep_watts
    }

    /// The cost of one wake and one sleep.
    pub fn switch_energy(&self) -> Joules {
        self.power() * self.switch_time * 2.0
    }

    /// The rate that it sustains both ways at once.
    pub fn relay_rate(&self) -> Rate {
        self.upload.min(self.download)
    }

    pub fn shares_zone(&self, other: &Self) -> bool {
        (self.site, self.zone) == (other.site, other.zone)
    }
}

impl From<&Host> for Port {
    fn from(host: &Host) -> Self {
        Self { site: host.site, zone: host.zone }
    }
}

impl PowerModel {
    /// The share of P that a host draws for being awake.
    pub fn idle_share(self) -> f64 {
        match self {
            Self::TwoState => 1.0,
            Self::FourState => 0.8,
        }
    }

    /// The further share for sending, and again for receiving.
    pub fn traffic_share(self) -> f64 {
        (1.0 - self.idle_share()) / 2.0
    }
}
