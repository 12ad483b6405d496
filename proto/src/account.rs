//! What a peer measured during a job, and how the job ended for it.

use serde::{Deserialize, Serialize};

use crate::{Moment, Party, Span, Window};

/// Everything that one peer measured for one job so far. A later account replaces an earlier one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Account {
    /// The times for which the job kept the peer awake. Each cost one wake-up.
    pub windows: Vec<Window>,
    /// The streams on which it sent or received chunks.
    pub transfers: Vec<TransferRecord>,
    /// How long the machine was really suspended before its first window, waiting for this job.
    pub suspended_before: Span,
    /// How long the machine was really suspended between its first window and its last.
    pub suspended: Span,
    /// How long it was up between a sleep and a window: suspending, resuming, awaiting its link.
    pub waking: Span,
    /// Whether the machine went to sleep, or is about to, after its last window.
    pub sleeps_after: bool,
    /// The peer's own estimate: its watts above sleep, times the time of its windows and wake-ups.
    #[serde(deserialize_with = "crate::codec::finite")]
    pub estimated_joules: f64,
    /// What a hardware counter measured, if the machine has one.
    pub metered: Option<Metered>,
    /// How the delivery ended, or `None` while it is unfinished.
    pub outcome: Option<Outcome>,
    /// How the on-delivery program fared, if one was started.
    pub install: Option<Install>,
}

/// One stream, as one of its two ends saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransferRecord {
    /// Whether this end sent or received.
    pub direction: Direction,
    /// The other end.
    pub partner: Party,
    /// When the stream began and ended.
    pub window: Window,
    /// The bytes of payload that the receiver verified, or that the sender sent.
    pub bytes: u64,
    /// Whether the stream ended well. If not, its two ends may have counted different bytes.
    pub complete: bool,
}

/// Which way the payload moved, as seen by the end that keeps the record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Direction {
    /// This end sent it.
    Sent,
    /// This end received it.
    Received,
}

/// A hardware counter's figure for the windows. It covers part of the machine, not the wall socket.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Metered {
    /// The energy that the counter measured.
    #[serde(deserialize_with = "crate::codec::finite")]
    pub joules: f64,
    /// The counter, and what it covers.
    pub source: String,
}

/// How a delivery ended at a peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The release is in place in the peer's destination folder.
    Published,
    /// The peer cannot publish the release.
    Failed(Failure),
}

/// Why a peer cannot deliver, in the terms that the coordinator needs to decide what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    /// The class of the cause.
    pub kind: FailureKind,
    /// The cause and the next step, in words for the administrator.
    pub detail: String,
}

/// The classes of failure that the coordinator treats differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FailureKind {
    /// The local disk is full, read-only or broken.
    Disk,
    /// The earlier release is not what the pack was made against. The full release is needed.
    BaseAltered,
    /// The payload does not build the release that it claims to.
    BadPayload,
    /// No trusted key signed the release.
    Untrusted,
}

/// How the peer's on-delivery program fared.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Install {
    /// Whether it still runs, or how it ended.
    pub status: InstallStatus,
    /// The last lines of its output.
    pub output: String,
}

/// Whether an on-delivery program still runs, or how it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InstallStatus {
    /// It has not ended yet.
    Running,
    /// It exited with this status.
    Exited(i32),
    /// It was ended by this signal.
    Signalled(i32),
    /// It was stopped because it ran past its time limit.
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
    /// A failure with this text for the administrator.
    pub fn new(kind: FailureKind, detail: impl ToString) -> Self {
        Self { kind, detail: detail.to_string() }
    }
}

impl InstallStatus {
    /// Whether the program exited with status 0.
    pub fn succeeded(self) -> bool {
        self == Self::Exited(0)
    }
}
