//! What a peer measured during a job, and how the job ended for it.

use serde::{Deserialize, Serialize};

use crate::{Moment, Party, Span, Window};

/// Everything that one peer measured for one job so far. A later account replaces an earlier one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Account {
    /// The times for which the job kept the peer awake. Each cost one wake-up.
    pub windows: Vec<Window>,
    pub transfers: Vec<TransferRecord>,
    /// How long the machine was really suspended before its first window, waiting for this job.
    pub suspended_before: Span,
    /// How long the machine was really suspended between its first window and its last.
    pub suspended: Span,
    /// How long it was up between a sleep and a window: suspending, resuming, awaiting its link.
    pub waking: Span,
    /// Whether the machine went to sleep, or is about to, after its last window.
    pub sleeps_after: bool,
    /// The peer's own estimate: its configured watts above sleep on its windows and wake-ups.
    #[serde(deserialize_with = "crate::codec::finite")]
    pub estimated_joules: f64,
    pub metered: Option<Metered>,
    pub outcome: Option<Outcome>,
    pub install: Option<Install>,
}

/// One stream, as one of its two ends saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransferRecord {
    pub direction: Direction,
    pub partner: Party,
    pub window: Window,
    /// Payload bytes: verified ones at the receiver, sent ones at the sender.
    pub bytes: u64,
    /// A stream that broke off may have lost bytes on the way, so its two records can differ.
    pub complete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Direction {
    Sent,
    Received,
}

/// A hardware counter's figure for the windows. Never wall energy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Metered {
    #[serde(deserialize_with = "crate::codec::finite")]
    pub joules: f64,
    /// The counter, and what it covers.
    pub source: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Published,
    Failed(Failure),
}

/// Why a peer cannot deliver, in the terms that the coordinator needs to decide what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub kind: FailureKind,
    /// For the administrator: the cause and the next step.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FailureKind {
    /// The local disk is full, read-only or broken.
    Disk,
    /// The earlier release is not what the pack was made against. The full release will do.
    BaseAltered,
    /// The payload does not build the release that it claims to.
    BadPayload,
    /// No trusted key signed the release.
    Untrusted,
}

/// How the peer's on-delivery program fared.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Install {
    pub status: InstallStatus,
    /// The last lines of its output.
    pub output: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InstallStatus {
    Running,
    Exited(i32),
    Signalled(i32),
    TimedOut,
    /// It could not be started, or the daemon stopped while it ran.
    Lost,
}

impl Account {
    /// Moves every time in the account to the receiver's clock.
    pub fn rebase(&mut self, theirs: Moment, ours: Moment) {
        let transfers = self.transfers.iter_mut().map(|transfer| &mut transfer.window);
        for window in self.windows.iter_mut().chain(transfers) {
            *window = window.rebased(theirs, ours);
        }
    }
}

impl Failure {
    pub fn new(kind: FailureKind, detail: impl ToString) -> Self {
        Self { kind, detail: detail.to_string() }
    }
}

impl InstallStatus {
    pub fn succeeded(self) -> bool {
        self == Self::Exited(0)
    }
}
