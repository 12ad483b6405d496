//! What a peer says about its own machine. The coordinator clamps every figure before it uses it.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{Mac, Span};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    #[serde(deserialize_with = "crate::codec::finite")]
    pub watts: f64,
    #[serde(deserialize_with = "crate::codec::finite")]
    pub sleep_watts: f64,
    #[serde(deserialize_with = "crate::codec::finite")]
    pub block_joules: f64,
    /// One way: to wake, or to go to sleep.
    pub switch_time: Span,
    /// Whether the configuration set `switch_time`. If not, the coordinator learns it.
    pub switch_time_declared: bool,
    /// Bit/s that the link carries, headers included, if configured or detected.
    pub link_rate: Option<u64>,
    /// Bit/s that the link receives, headers included, where that differs from `link_rate`.
    pub download_rate: Option<u64>,
    /// Bit/s of payload that the peer never exceeds, each way.
    pub max_rate: Option<u64>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub sleep: SleepMode,
    /// Whether the machine can sleep through a gap and wake itself at its end.
    pub can_sleep: bool,
    /// Whether a magic packet wakes it.
    pub wake_on_lan: bool,
    /// It runs on a battery that it is configured to spare: it is neither woken nor a relay.
    pub spare_battery: bool,
    /// The interface through which it reaches the coordinator.
    pub interface: Option<Interface>,
    /// Where it listens, best first.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub mac: Option<Mac>,
    pub subnet: Subnet,
}

/// A network address, with its host bits zero, and the length of its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subnet {
    pub network: IpAddr,
    pub prefix: u8,
}

impl std::fmt::Display for Subnet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.network, self.prefix)
    }
}
