//! How a host is attached to the network, as far as it can tell by itself.

use serde::{Deserialize, Deserializer, Serialize};

use crate::{Mac, Span};

/// A reader keeps at most this many bytes of each text of an [`AnnouncedSwitch`].
pub const MAX_SWITCH_TEXT_BYTES: usize = 255;

/// What a host knows of the link through which it reaches the coordinator.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    /// The kind of link, as its interface shows it.
    pub medium: Medium,
    /// The switch that has announced itself on that link, if any has.
    pub switch: Option<AnnouncedSwitch>,
    /// The least round trip to the coordinator on the current connection. A long one is left out
    /// until it has proved steady.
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
    #[serde(deserialize_with = "short_text")]
    pub chassis: String,
    /// The name that its administrator gave it.
    #[serde(default, deserialize_with = "optional_short_text")]
    pub name: Option<String>,
    /// The port that the host is plugged into.
    #[serde(default, deserialize_with = "optional_short_text")]
    pub port: Option<String>,
}

fn short_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    String::deserialize(deserializer).map(shorten)
}

fn optional_short_text<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    Ok(Option::deserialize(deserializer)?.map(shorten))
}

fn shorten(text: String) -> String {
    text[..text.floor_char_boundary(MAX_SWITCH_TEXT_BYTES)].to_owned()
}
