//! What the coordinator remembers of each enrolled peer.

use std::{collections::BTreeMap, net::SocketAddr};

use fdist_proto::{Features, Hash, Mac, Moment, PeerId, PeerName, Profile, ReleaseName, Span};
use serde::{Deserialize, Serialize};

use super::units::{Rate, Watts};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerRecord {
    pub id: PeerId,
    /// Unique among the peers that are not revoked.
    pub name: PeerName,
    /// Assigned by the administrator, never claimed by the peer.
    pub groups: Vec<String>,
    pub revoked: bool,
    /// Two machines were seen with this identity.
    pub cloned: bool,
    pub overrides: Overrides,
    /// From its latest hello; `None` until it has connected.
    pub profile: Option<Profile>,
    pub version: Option<String>,
    /// The protocol features that it last announced; `None` until this coordinator has asked.
    pub features: Option<Features>,
    /// Where its latest connection came from.
    pub address: Option<SocketAddr>,
    pub last_seen: Option<Moment>,
    /// Its wall clock minus the coordinator's.
    pub clock_offset_seconds: f64,
    pub learned: Learned,
    /// The releases that it last said it holds.
    pub releases: BTreeMap<ReleaseName, Hash>,
}

/// The administrator's figures, which win over the peer's own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Overrides {
    pub watts: Option<Watts>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub mac: Option<Mac>,
}

/// What earlier jobs showed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Learned {
    /// Payload rate, where it differed from the declared one.
    pub rate: Option<Rate>,
    /// From the moment it should wake until it is reachable.
    pub wake_time: Option<Span>,
    /// It sent wrong bytes or none, and relays no more until the administrator clears this.
    pub distrusted: bool,
}

/// A peer as it is now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerView {
    pub record: PeerRecord,
    /// Connected, or silent between its windows but reachable.
    pub online: bool,
}

impl PeerRecord {
    pub fn new(id: PeerId, name: PeerName, groups: Vec<String>) -> Self {
        Self {
            id,
            name,
            groups,
            revoked: false,
            cloned: false,
            overrides: Overrides::default(),
            profile: None,
            version: None,
            features: None,
            address: None,
            last_seen: None,
            clock_offset_seconds: 0.0,
            learned: Learned::default(),
            releases: BTreeMap::new(),
        }
    }
}
