//! The networks on which the tools are compared.

use std::time::Duration;

use crate::lab::Link;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Case {
    /// 16 peers, 50 Mbit/s, 64 MiB.
    Even,
    /// The same, and fdist is not told any link's rate.
    Undeclared,
    /// The same, with one peer at 10 Mbit/s.
    Slow,
    /// The same, but the slow peer claims 50 Mbit/s.
    SlowLiar,
    /// 16 peers, taking turns between two switches that one 50 Mbit/s uplink joins.
    TwoSwitches,
    /// 2 peers, 1 Gbit/s, 512 MiB.
    Gigabit,
    /// 64 peers, 10 Mbit/s, 16 MiB.
    Many,
}

impl Case {
    /// The link of each host, starting with the server's.
    pub fn links(self) -> Vec<Link> {
        let (peers, mbit) = match self {
            Self::Gigabit => (2, 1000),
            Self::Many => (64, 10),
            _ => (16, 50),
        };
        let link = |host: usize| match self {
            Self::Slow | Self::SlowLiar if host == 6 => Link { mbit: 10, switch: 0 },
            Self::TwoSwitches => Link { mbit, switch: host % 2 },
            _ => Link { mbit, switch: 0 },
        };
        (0..=peers).map(link).collect()
    }

    pub fn size(self) -> u64 {
        match self {
            Self::Gigabit => 512 << 20,
            Self::Many => 16 << 20,
            _ => 64 << 20,
        }
    }

    /// How long the bare release takes to cross `link`.
    pub fn transfer(self, link: Link) -> Duration {
        link.time_for(self.size())
    }

    /// The other tools are not told each link's rate, so some cases are the same for them. This
    /// gives the one to run.
    pub fn for_rivals(self) -> Self {
        match self {
            Self::Undeclared => Self::Even,
            Self::SlowLiar => Self::Slow,
            other => other,
        }
    }

    /// The Mbit/s that a host on `link` declares to fdist.
    pub fn declared(self, link: Link) -> Option<u64> {
        match self {
            Self::Undeclared => None,
            Self::SlowLiar => Some(50),
            _ => Some(link.mbit),
        }
    }
}

impl Link {
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_nanos(bytes * 8000 / self.mbit)
    }
}
