//! What a peer says about its own machine. The coordinator clamps every figure before it uses it.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{Mac, Span};

/// A machine's power figures, link and abilities.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// Its power when awake.
    #[serde(deserialize_with = "crate::codec::finite")]
    pub watts: f64,
    /// Its power when asleep.
    #[serde(deserialize_with = "crate::codec::finite")]
    pub sleep_watts: f64,
    /// The fixed energy of handling one block.
    #[serde(deserialize_with = "crate::codec::finite")]
    pub block_joules: f64,
    /// The time that it takes to wake, and again to go to sleep.
    pub switch_time: Span,
    /// Whether the configuration set `switch_time`. If not, the coordinator learns it.
    pub switch_time_declared: bool,
    /// Bit/s that the link carries, headers included, if configured or detected.
    pub link_rate: Option<u64>,
    /// Bit/s that the link receives, headers included, where that differs from `link_rate`.
    pub download_rate: Option<u64>,
    /// Bit/s of payload that the peer never exceeds, each way.
    pub max_rate: Option<u64>,
    /// The building that it is in, if configured.
    pub site: Option<String>,
    /// The switch that it is on, if configured.
    pub zone: Option<String>,
    /// What it does outside its windows.
    pub sleep: SleepMode,
    /// Whether the machine can sleep through a gap and wake itself at its end.
    pub can_sleep: bool,
    /// Whether a magic packet wakes it.
    pub wake_on_lan: bool,
    /// It runs on a battery that it is configured to spare: it is neither woken nor a relay.
    pub spare_battery: bool,
    /// The interface through which it reaches the coordinator.
    pub interface: Option<Interface>,
    /// The addresses at which it listens, best first.
    pub addresses: Vec<SocketAddr>,
}

/// What a peer does outside its windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SleepMode {
    /// Goes silent, and leaves the machine's power alone.
    Idle,
    /// As `Idle`, but puts back to sleep a machine that was woken for the job.
    Restore,
    /// Suspends, unless the machine is in use.
    Suspend,
    /// Runs a configured program, which returns when the machine is awake again.
    Command,
}

/// A network interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    /// Its Ethernet address, if it has one.
    pub mac: Option<Mac>,
    /// The subnet that it is on.
    pub subnet: Subnet,
}

/// A network address, with its host bits zero, and the length of its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subnet {
    /// The address, with its host bits zero.
    pub network: IpAddr,
    /// The length of the prefix in bits.
    pub prefix: u8,
}

impl std::fmt::Display for Subnet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.network, self.prefix)
    }
}
