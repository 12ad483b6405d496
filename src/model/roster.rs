//! What the coordinator remembers of each enrolled peer.

use std::{collections::BTreeMap, net::SocketAddr};

use fdist_proto::{
    Attachment, Features, Hash, Mac, Moment, PeerId, PeerName, PowerState, Profile, ReleaseName,
    Span,
};
use serde::{Deserialize, Serialize};

use super::{
    network::NodeId,
    power::{PowerRecord, WakeTestRecord},
    units::{Joules, Rate, Seconds, Watts},
};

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
    /// What it last said of its link.
    #[serde(default)]
    pub attachment: Option<Attachment>,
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
    #[serde(default, skip_serializing_if = "PowerRecord::is_blank")]
    pub power: PowerRecord,
    /// The intact releases that it last said it holds. The catalog stores them: this field is filled
    /// only in a record of version 1, and in the answer to the administrator.
    #[serde(default)]
    pub releases: BTreeMap<ReleaseName, Hash>,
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
    /// When `rate` was measured.
    pub rate_at: Option<Moment>,
    /// The highest payload rate at which the coordinator was seen to send. No peer has one.
    pub peak_rate: Option<Rate>,
    /// Where a survey found it.
    pub node: Option<NodeId>,
    /// When a survey last asked it to take part, whether or not that placed it.
    pub surveyed_at: Option<Moment>,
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
    /// The names whose on-delivery program failed or was cut off on the release that it holds.
    #[serde(default)]
    pub failed_installs: Vec<ReleaseName>,
}

/// One host as the planner sees it now. A peer that has never connected has no `figures`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FleetRow {
    /// `None` is the coordinator.
    pub name: Option<PeerName>,
    pub groups: Vec<String>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub mac: Option<Mac>,
    pub figures: Option<Figures>,
}

/// A host's figures in the energy model. The rates count payload only.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    pub watts: Watts,
    pub sleep_watts: Watts,
    pub block_joules: Joules,
    pub switch_time: Seconds,
    pub upload: Rate,
    pub download: Rate,
}

/// An invite token that can still be used.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InviteView {
    /// See [`InviteView::id_of`].
    pub id: String,
    pub uses_left: u64,
    pub expires: Moment,
    pub groups: Vec<String>,
    /// The peer whose place the machine that uses it takes.
    pub replaces: Option<PeerName>,
}

impl Learned {
    pub fn set_rate(&mut self, now: Moment, rate: Rate) {
        (self.rate, self.rate_at) = (Some(rate), Some(now));
    }

    pub fn forget_rate(&mut self) {
        (self.rate, self.rate_at) = (None, None);
    }

    /// The machine has been moved, so neither its place nor its rate holds any longer.
    pub fn forget_link(&mut self) {
        self.forget_rate();
        (self.node, self.surveyed_at) = (None, None);
    }
}

impl InviteView {
    /// What the administrator calls the invite whose secret has this hash.
    pub fn id_of(secret_hash: Hash) -> String {
        format!("{secret_hash:.12}")
    }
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
            attachment: None,
            version: None,
            features: None,
            address: None,
            last_seen: None,
            clock_offset_seconds: 0.0,
            learned: Learned::default(),
            power: PowerRecord::default(),
            releases: BTreeMap::new(),
        }
    }

    /// Its last wake test, unless it has had another card or subnet since.
    pub fn wake_test(&self) -> Option<WakeTestRecord> {
        let interface = self.profile.as_ref()?.interface;
        self.power.test.filter(|test| test.interface == interface)
    }

    /// How long it takes to boot, if it must boot in order to wake.
    pub fn boot_time(&self) -> Option<Span> {
        self.power.boot_time.filter(|_| self.power.state == PowerState::Off)
    }
}
