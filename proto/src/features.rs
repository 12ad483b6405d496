//! What a daemon understands beyond version 1 of the protocol.

use std::{collections::BTreeSet, fmt};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{SeqAccess, Visitor},
};

/// A part of the protocol that not every daemon has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Feature {
    /// The peer sends a [`ReleaseList`](crate::ReleaseList) on each control stream.
    ReleaseList,
    /// The peer removes a release when it is told to, and answers [`Withdrawn`](crate::Withdrawn).
    Withdraw,
    /// The peer sends a [`SetAsideList`](crate::SetAsideList) of what it moved out of a job's way.
    SetAside,
    /// The coordinator tells the peer which name it has for it.
    PeerName,
    /// The peer sends its [`Attachment`](crate::Attachment).
    Attachment,
    /// The peer takes part in surveys. See [`SurveyOrder`](crate::SurveyOrder).
    Survey,
    /// The peer reads packs of version 2, which carry [`Attributes`](crate::Attributes).
    Attributes,
    /// The peer sends a [`CopyReport`](crate::CopyReport) for each of its copies.
    CopyReport,
    /// The peer reports its operating system, and installs from a mirror. See
    /// [`OsState`](crate::OsState).
    OsUpdates,
    /// The peer sends a [`PowerReport`](crate::PowerReport), takes wake tests and tells of reboots.
    Power,
}

/// A set of features. From version 2 on, it is each side's first frame on a control stream.
///
/// It is encoded as a list of names. Names that this crate does not know are dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Features(BTreeSet<Feature>);

impl Feature {
    /// Every feature that this crate knows.
    pub const ALL: &[Self] = &[
        Self::ReleaseList,
        Self::Withdraw,
        Self::SetAside,
        Self::PeerName,
        Self::Attachment,
        Self::Survey,
        Self::Attributes,
        Self::CopyReport,
        Self::OsUpdates,
        Self::Power,
    ];

    /// The feature's name on the wire, in stored records and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::ReleaseList => "release-list",
            Self::Withdraw => "withdraw",
            Self::SetAside => "set-aside",
            Self::PeerName => "peer-name",
            Self::Attachment => "attachment",
            Self::Survey => "survey",
            Self::Attributes => "attributes",
            Self::CopyReport => "copy-report",
            Self::OsUpdates => "os-updates",
            Self::Power => "power",
        }
    }
}

impl Features {
    /// Every feature that this crate knows.
    pub fn all() -> Self {
        Feature::ALL.iter().copied().collect()
    }

    /// Whether the set holds the feature.
    pub fn contains(&self, feature: Feature) -> bool {
        self.0.contains(&feature)
    }

    /// The features that this crate knows and the set does not hold.
    pub fn missing(&self) -> Self {
        Feature::ALL.iter().copied().filter(|feature| !self.contains(*feature)).collect()
    }

    /// The features in the set.
    pub fn iter(&self) -> impl Iterator<Item = Feature> {
        self.0.iter().copied()
    }

    /// Whether the set holds no feature.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<Feature> for Features {
    fn from_iter<I: IntoIterator<Item = Feature>>(features: I) -> Self {
        Self(features.into_iter().collect())
    }
}

impl Serialize for Features {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(|feature| feature.name()))
    }
}

impl<'de> Deserialize<'de> for Features {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(KnownNames)
    }
}

/// Reads one name at a time, so that a long list of unknown names takes no memory.
struct KnownNames;

impl<'de> Visitor<'de> for KnownNames {
    type Value = Features;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of feature names")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut names: A) -> Result<Features, A::Error> {
        let mut known = BTreeSet::new();
        while let Some(name) = names.next_element::<String>()? {
            known.extend(Feature::ALL.iter().find(|feature| feature.name() == name));
        }
        Ok(Features(known))
    }
}
