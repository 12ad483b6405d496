//! What the coordinator remembers of each enrolled peer.

use std::{collections::BTreeMap, net::SocketAddr};

use fdist_proto::{
    Features, Hash, JobId, Mac, Moment, PeerId, PeerName, Profile, ReleaseName, Span,
};
use serde::{Deserialize, Serialize};

use super::units::{Rate, Watts};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerRecord {
    pub id: PeerId,
    /// The name is unique among the peers that are not revoked.
    pub name: PeerName,
    /// The administrator assigns groups. A peer cannot claim one.
    #[serde(default)]
    pub groups: Vec<String>,
    pub revoked: bool,
    /// Two machines were seen with this identity.
    #[serde(default)]
    pub cloned: bool,
    #[serde(default)]
    pub overrides: Overrides,
    /// What it said of itself in its latest hello; `None` until it has connected.
    pub profile: Option<Profile>,
    pub version: Option<String>,
    /// The protocol features that it last announced; `None` until it has connected to a coordinator
    /// that knows of features.
    pub features: Option<Features>,
    /// Where its latest connection came from.
    pub address: Option<SocketAddr>,
    pub last_seen: Option<Moment>,
    /// Its wall clock minus the coordinator's.
    #[serde(default)]
    pub clock_offset_seconds: f64,
    #[serde(default)]
    pub learned: Learned,
    /// The releases that it last said it holds.
    #[serde(default)]
    pub releases: BTreeMap<ReleaseName, Hash>,
    /// By job, the releases that it was told to fetch and may yet report as published. Such a report
    /// can come when the job is long over, and must still change `releases`.
    #[serde(default)]
    pub fetching: BTreeMap<JobId, (ReleaseName, Hash)>,
}

/// The administrator's figures, which win over the peer's own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overrides {
    pub watts: Option<Watts>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub mac: Option<Mac>,
}

/// What earlier jobs showed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Learned {
    /// The measured payload rate, if that differed from the declared one.
    pub rate: Option<Rate>,
    /// The time from the moment at which it should wake until it is reachable.
    pub wake_time: Option<Span>,
    /// It sent wrong bytes or none, and relays no more until the administrator clears this.
    pub distrusted: bool,
}

/// A peer as it is now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerView {
    pub record: PeerRecord,
    /// It is connected, or it is silent between its windows but reachable.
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
            fetching: BTreeMap::new(),
        }
    }
}
