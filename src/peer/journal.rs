//! What a peer keeps across a restart. Its chunks are not in it: the spool is its own record.

use std::collections::BTreeMap;

use fdist_proto::{Account, Instructions, JobId, Moment, Payload, Release};
use serde::{Deserialize, Serialize};

/// Its moments read as Unix time, so after a reboot they fall back on the wall clock until the
/// coordinator has been asked again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    pub(super) jobs: BTreeMap<JobId, Entry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub orders: Orders,
    /// What the spool is for. It outlasts a standby.
    #[serde(rename = "cargo")]
    pub delivery: Option<(Release, Payload)>,
    pub account: Account,
    /// Grows with each change of the account.
    pub serial: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Orders {
    Standby { wake_at: Option<Moment> },
    Instructed(Box<Instructions>),
    Dismissed,
}

impl Journal {
    pub fn jobs(&self) -> impl Iterator<Item = JobId> {
        self.jobs.keys().copied()
    }
}
