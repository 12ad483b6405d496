//! What a peer keeps across a restart. Which chunks it holds is not part of this, because that
//! is read from the spool itself.

use std::collections::BTreeMap;

use fdist_proto::{Account, Instructions, JobId, Moment, Payload, Reboot, Release, SetAside};
use serde::{Deserialize, Serialize};

use super::hand_in::HandIn;

/// The times in a journal are close to Unix time. After a reboot the peer reads them on its wall
/// clock, until the coordinator has sent its orders again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Journal {
    pub(super) jobs: BTreeMap<JobId, Entry>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    pub orders: Orders,
    /// The release and the payload in the spool. They are kept while the peer stands by.
    #[serde(rename = "cargo")]
    pub delivery: Option<(Release, Payload)>,
    pub account: Account,
    /// This number grows with each change of the account.
    pub serial: u64,
    /// What was moved out of this job's way.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub set_aside: Vec<SetAside>,
    /// The latest result, until the coordinator has acknowledged it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hand_in: Option<HandIn>,
    /// The end of the job's hours, as it was when the release was published.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Moment>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reboot: Option<StoredReboot>,
}

/// The reboot that the job's install needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct StoredReboot {
    pub state: Reboot,
    /// The number of the boot in which the install ended.
    pub boot: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Orders {
    Standby { wake_at: Option<Moment> },
    Instructed(Box<Instructions>),
    Dismissed,
}

impl Default for Orders {
    fn default() -> Self {
        Self::Standby { wake_at: None }
    }
}

impl Journal {
    pub fn jobs(&self) -> impl Iterator<Item = JobId> {
        self.jobs.keys().copied()
    }
}
