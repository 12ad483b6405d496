//! The map of the network: what surveys have measured, and what the administrator is shown.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, Party, PeerName, Window};
use serde::{Deserialize, Serialize};

use super::{
    network::NodeId,
    roster::Learned,
    units::{Bytes, Joules, Rate},
};

/// What the coordinator stores of the network. Each peer's place in it is in that peer's record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NetworkRecord {
    /// What was learned of the coordinator's own link, and its place.
    pub server: Learned,
    /// The switches and radios that surveys have found. A number is never used twice.
    pub nodes: BTreeMap<NodeId, MeasuredNode>,
    pub last_node: NodeId,
    /// The latest survey of each site that has had one.
    pub surveys: Vec<SurveyRecord>,
}

/// A set of hosts that lie behind one link which can fill.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MeasuredNode {
    pub site: Option<String>,
    /// `None` for the one node from which its site was surveyed.
    pub parent: Option<NodeId>,
    /// The payload rate that its uplink or its radio was seen to carry.
    pub rate: Option<Rate>,
    pub radio: bool,
}

/// One survey of one site.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SurveyRecord {
    pub site: Option<String>,
    pub window: Window,
    /// The job that needed it. It is `None` if the administrator asked for it.
    pub job: Option<JobId>,
    /// The peers that it measured, and those that were asked but whose probes did not get through.
    pub peers: u64,
    pub unreached: u64,
    /// The load that all hosts together sent.
    pub bytes: Bytes,
    /// The switches and radios behind a link that filled.
    pub bottlenecks: u64,
    /// The peers that it placed for the first time, or elsewhere than before.
    pub placed: u64,
}

/// A time at which a job found many peers slow at once.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Congestion {
    pub at: Moment,
    pub slow_peers: u64,
    /// The energy that the awake peers lost until they had a new plan, any survey included.
    pub cost: Joules,
    pub remedy: Remedy,
}

/// What a job did about congestion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Remedy {
    /// A survey found the links that fill, and the peers were chained in that order.
    #[default]
    Mapped,
    /// No survey could explain or cure it, so fewer peers received at a time.
    FewerAtOnce,
    /// A survey found that no link fills, so the machines themselves were slow.
    NoBottleneck,
}

/// The answer to `fdist network`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NetworkView {
    pub switches: Vec<MappedSwitch>,
    /// The coordinator first, and then every peer that has connected and is not revoked.
    pub hosts: Vec<MappedHost>,
    /// The latest survey of each site that has had one.
    pub surveys: Vec<SurveyRecord>,
    /// Whether a survey that the administrator asked for is still running.
    pub surveying: bool,
}

/// One part of the tree. A parent always comes before its children in a list of these.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MappedSwitch {
    /// The declared zone, the announced name, the subnet, or a name such as `switch 3`.
    pub name: String,
    pub site: Option<String>,
    pub kind: SwitchKind,
    /// How it is known that it exists.
    pub source: Source,
    /// The index of the switch that it lies behind, and how that is known. `None` stands for the
    /// top of its site.
    pub parent: Option<(u32, Source)>,
    /// The payload rate of its uplink or its radio, and how that is known. A measured rate is what
    /// it was seen to carry at least.
    pub rate: Option<(Rate, Source)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SwitchKind {
    Switch,
    /// Wi-Fi, or another medium on which sending and receiving draw on one budget.
    Radio,
    /// The peers that come through a VPN.
    Tunnel,
    /// The peers whose round trip to the coordinator is much longer than their neighbours'.
    Far,
}

/// How something about the network is known, from the most trusted to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    /// The administrator said so.
    Declared,
    /// The host's own network interface shows it.
    Interface,
    /// The switch announced itself, by LLDP or CDP.
    Announced,
    Measured,
    /// Nothing is known but the subnet.
    Assumed,
}

/// Where one host is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MappedHost {
    pub party: Party,
    /// `None` is the coordinator.
    pub name: Option<PeerName>,
    /// The index of its switch.
    pub switch: u32,
    pub source: Source,
    /// The port that its switch announced.
    pub port: Option<String>,
    /// A survey found it behind this other switch. It is then served last, and relays nothing.
    pub measured_at: Option<u32>,
}
