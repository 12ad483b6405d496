//! An operating system's packages: what a machine has, what a mirror offers, and what is pending.

mod inventory;
mod mirror;
pub mod version;

use std::collections::BTreeMap;

use fdist_proto::{Hash, JobId, Moment, OsPolicy, Span};
use serde::{Deserialize, Serialize};

pub use self::{
    inventory::{FIELDS, Inventory, OwnSource, Package, Pin, PinRule, is_word},
    mirror::{CONTENTS_FILE, Contents, IndexName, Pairing, ReleaseNames, Suite, pair},
};

/// What apt would do on the machines that have one inventory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Assessment {
    /// Stands for the indexes that it was made from.
    pub indexes: Option<Hash>,
    pub upgrades: Vec<Upgrade>,
    /// The coordinator's suites that such a machine uses, each as its folder and its name.
    pub suites: Vec<(String, String)>,
    pub summary: Summary,
}

/// The part of an [`Assessment`] that is shown, and that decides whether a machine is woken.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub platform: Platform,
    /// When the upstream was last asked for the indexes that it rests on.
    pub checked: Moment,
    pub upgrades: usize,
    /// By package, the security updates that are not installed.
    pub security: BTreeMap<String, SecurityUpdate>,
    /// Whether dpkg has left packages half installed.
    pub unfinished: bool,
    /// What is installed, and is not looked after here.
    pub not_covered: Vec<String>,
    /// The machine's sources that could not be fetched, each with the cause and the next step.
    pub upstream_errors: Vec<String>,
    /// Why nothing is known: the cause and the next step.
    pub error: Option<String>,
}

/// Machines with the same platform share a mirror.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Platform {
    pub distribution: String,
    pub release: String,
    pub architecture: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SecurityUpdate {
    pub installed: String,
    pub version: String,
    /// The earliest time at which an update of the installed version is known to have been out.
    pub since: Moment,
    /// A hold, a pin or a dependency keeps it from being installed.
    pub held: bool,
}

/// One package that apt would fetch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upgrade {
    pub name: String,
    pub architecture: String,
    /// The installed version, or `None` for a new dependency.
    pub from: Option<String>,
    pub version: String,
    pub security: bool,
    pub size: u64,
    pub sha256: String,
    /// Its path in a mirror, which starts with its repository's folder.
    pub path: String,
}

/// What a peer asks of the program that installs as root. That program trusts none of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InstallRequest {
    /// Tells this delivery from all others.
    pub id: Hash,
    pub job: JobId,
    /// The system that the peer reads, and its setting. They can only narrow what root allows.
    pub root: String,
    pub policy: OsPolicy,
    /// How much of the window is left, if that has an end.
    pub time_left: Option<Span>,
    /// How long to wait for dpkg's lock.
    pub patience: Span,
    /// Asks only for the result of an install that was started earlier.
    pub resume: bool,
}

impl Summary {
    /// Whether an install would change anything.
    pub fn has_work(&self) -> bool {
        self.upgrades > 0 || self.unfinished
    }

    /// Whether it is certain that no install is needed.
    pub fn is_current(&self) -> bool {
        !self.has_work() && self.error.is_none() && self.upstream_errors.is_empty()
    }
}

impl std::fmt::Display for Platform {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let parts = [&self.distribution, &self.release, &self.architecture].map(String::as_str);
        out.pad(&Vec::from_iter(parts.into_iter().filter(|it| !it.is_empty())).join(" "))
    }
}
