//! The messages of the feature `os-updates`.

use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::{Hash, JobId};

/// The name under which a partial mirror of the distribution is delivered.
pub const OS_MIRROR_NAME: &str = "fdist-os-updates";

/// The most bytes of an [`OsInventory`].
pub const MAX_INVENTORY_BYTES: usize = 2 << 20;

/// The most changes in an [`OsInstall`].
pub const MAX_PACKAGE_CHANGES: usize = 8192;

/// The most notes in an [`OsInstall`].
pub const MAX_OS_NOTES: usize = 32;

/// The longest cause, reason or note, in bytes.
pub const MAX_OS_TEXT_BYTES: usize = 1024;

/// The longest name or version of a package, in bytes.
pub const MAX_PACKAGE_TEXT_BYTES: usize = 200;

/// The most that a peer lets its coordinator do with its operating system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OsPolicy {
    /// The peer says nothing of its packages.
    #[default]
    Off,
    /// It reports its packages, and installs nothing.
    Report,
    /// It installs the upgrades of its security suites.
    Security,
    /// It installs all upgrades.
    All,
}

/// How a peer's operating system stands. It names the larger messages that go with it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OsState {
    /// The peer's setting.
    pub policy: OsPolicy,
    /// The hash of the bytes of its [`OsInventory`], if it has one.
    pub inventory: Option<Hash>,
    /// Why it has none: the cause and the next step.
    #[serde(deserialize_with = "optional_text")]
    pub problem: Option<String>,
    /// Why it needs a reboot, if it does.
    #[serde(deserialize_with = "optional_text")]
    pub reboot: Option<String>,
    /// The job of its latest [`OsInstall`].
    pub last_install: Option<JobId>,
}

/// A peer's packages, pins and suites, as JSON in one zstd frame of at most
/// [`MAX_INVENTORY_BYTES`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OsInventory(#[serde(deserialize_with = "inventory_bytes")] pub Vec<u8>);

/// What apt did with the mirror that a job delivered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OsInstall {
    /// The job that delivered the mirror.
    pub job: JobId,
    /// The class of its failure, if it failed.
    pub fault: Option<OsFault>,
    /// The cause of that failure and the next step.
    #[serde(deserialize_with = "optional_text")]
    pub error: Option<String>,
    /// The packages that have changed, also if it failed.
    #[serde(deserialize_with = "changes")]
    pub changes: Vec<PackageChange>,
    /// What else the administrator should know, such as an edited file that was kept.
    #[serde(deserialize_with = "notes")]
    pub notes: Vec<String>,
}

/// One package that was upgraded or newly installed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PackageChange {
    /// Its name, with `:ARCHITECTURE` if that is a foreign one.
    pub name: String,
    /// Its earlier version, or `None` if it is new.
    pub from: Option<String>,
    /// Its version now.
    pub to: String,
}

/// Why an install did not upgrade all that it should.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OsFault {
    /// A signature or a hash is wrong.
    Untrusted,
    /// A signature has expired or is not valid yet, by the peer's clock.
    Expired,
    /// The mirror lacks a package, because the machine has changed since its inventory.
    Missing,
    /// Another program holds dpkg's lock.
    Locked,
    /// A maintainer script has failed.
    Script,
    /// The disk is too full.
    DiskFull,
    /// The install was cut off, as by a power failure.
    Interrupted,
    /// The install was not started, because it would outlast the window.
    NoTime,
    /// Any other cause.
    Other,
}

/// Asks a peer to look at its system again, and to send its [`OsState`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OsQuery {
    /// Whether its [`OsInventory`] and its latest [`OsInstall`] must come first.
    pub in_full: bool,
}

impl OsPolicy {
    /// Whether the peer takes a mirror, and installs from it.
    pub fn installs(self) -> bool {
        self >= Self::Security
    }

    /// The setting's value in a configuration file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Report => "report",
            Self::Security => "security",
            Self::All => "all",
        }
    }
}

impl OsInstall {
    /// Cuts whatever is beyond the limits, so that a coordinator accepts it.
    pub fn shorten(&mut self) {
        self.changes.retain(PackageChange::is_short);
        self.changes.truncate(MAX_PACKAGE_CHANGES);
        self.notes.truncate(MAX_OS_NOTES);
        self.notes.iter_mut().chain(&mut self.error).for_each(shorten);
    }
}

impl OsState {
    /// Cuts whatever is beyond the limits, so that a coordinator accepts it.
    pub fn shorten(&mut self) {
        self.problem.iter_mut().chain(&mut self.reboot).for_each(shorten);
    }
}

impl PackageChange {
    fn is_short(&self) -> bool {
        let mut texts = [&self.name, &self.to].into_iter().chain(&self.from);
        texts.all(|text| text.len() <= MAX_PACKAGE_TEXT_BYTES)
    }
}

fn shorten(text: &mut String) {
    text.truncate(text.floor_char_boundary(MAX_OS_TEXT_BYTES));
}

fn bounded<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
    fits: impl FnOnce(&T) -> bool,
) -> Result<T, D::Error> {
    let value = Some(T::deserialize(deserializer)?).filter(fits);
    value.ok_or_else(|| D::Error::custom("a report on the operating system is too long"))
}

fn optional_text<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    bounded(from, |text: &Option<String>| text.iter().all(|it| it.len() <= MAX_OS_TEXT_BYTES))
}

fn inventory_bytes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    bounded(from, |bytes: &Vec<u8>| bytes.len() <= MAX_INVENTORY_BYTES)
}

fn changes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<PackageChange>, D::Error> {
    bounded(from, |all: &Vec<PackageChange>| {
        all.len() <= MAX_PACKAGE_CHANGES && all.iter().all(PackageChange::is_short)
    })
}

fn notes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    bounded(from, |all: &Vec<String>| {
        all.len() <= MAX_OS_NOTES && all.iter().all(|note| note.len() <= MAX_OS_TEXT_BYTES)
    })
}
