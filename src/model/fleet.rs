//! The hosts of one push, as the planner sees them.

use super::units::{Joules, Rate, Seconds, Watts};

/// An index into [`Fleet::hosts`].
pub type HostIndex = usize;

/// The host that holds the payload at the start.
pub const SERVER: HostIndex = 0;

/// The server, then the peers. Where nothing else orders two peers, their order here does.
#[derive(Clone, Debug, PartialEq)]
pub struct Fleet {
    pub hosts: Vec<Host>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Host {
    pub watts: Watts,
    pub sleep_watts: Watts,
    /// δ: the fixed cost of an active slot.
    pub block_joules: Joules,
    /// α: the time to wake, and again the time to go to sleep.
    pub switch_time: Seconds,
    /// Payload rates.
    pub upload: Rate,
    pub download: Rate,
    /// Hosts with equal numbers share a site; with equal site and zone numbers, a switch.
    pub site: u32,
    pub zone: u32,
    /// A host that cannot sleep stays on through its gaps.
    pub can_sleep: bool,
    /// Whether it may send to others.
    pub can_relay: bool,
}
