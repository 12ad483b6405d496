//! How a host is attached to the network, as far as it can tell by itself.

use serde::{Deserialize, Serialize};

use crate::{Mac, Span};

/// What a host knows of the link through which it reaches the coordinator.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    /// The kind of link, as its interface shows it.
    pub medium: Medium,
    /// The switch that has announced itself on that link, if any has.
    pub switch: Option<AnnouncedSwitch>,
    /// The least round trip to the coordinator on the current connection.
    pub round_trip: Option<Span>,
}

/// The kind of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Medium {
    /// A cable, or a link that looks like one.
    #[default]
    Wired,
    /// Wi-Fi, or a mobile network.
    Wireless {
        /// The access point's radio, if the host can tell which it is.
        access_point: Option<Mac>,
    },
    /// A VPN or another tunnel.
    Tunnel,
}

/// What a switch says of itself in LLDP or CDP. The texts come from the network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnnouncedSwitch {
    /// What identifies the switch. All hosts on one switch report the same text.
    pub chassis: String,
    /// The name that its administrator gave it.
    pub name: Option<String>,
    /// The port that the host is plugged into.
    pub port: Option<String>,
}
