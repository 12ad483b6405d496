//! What the administrator is shown of releases: which are kept, who holds them, and who is
//! assigned them.

use std::fmt;

use fdist_proto::{JobId, Moment, PeerName, Release, ReleaseName};
use serde::{Deserialize, Serialize};

/// The releases of one name are numbered from 1, in the order in which they were first pushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ReleaseNumber(pub u32);

/// The hours in which an assignment delivers, on every day and in the coordinator's time zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Hours {
    #[default]
    Any,
    /// Both times are in seconds after midnight. Without `until`, a delivery runs to its end.
    Nightly { at: u32, until: Option<u32> },
}

/// Releases, and how the peers stand with them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReleasesView {
    /// The peers that are not revoked. A [`PeerGroup`] refers to them by their index here.
    pub peers: Vec<PeerName>,
    pub names: Vec<NameView>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NameView {
    pub name: ReleaseName,
    /// The releases that the coordinator keeps or that a peer holds, oldest first. There is none
    /// if the name was withdrawn and is listed only for the peers that have yet to remove it.
    pub releases: Vec<ReleaseView>,
    pub assignments: Vec<AssignmentView>,
    /// The peers that hold the name or should hold it. Each is in one group.
    pub groups: Vec<PeerGroup>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReleaseView {
    pub number: ReleaseNumber,
    pub release: Release,
    /// Who first pushed it, and when. An older command or coordinator did not record the user.
    pub pushed_by: Option<String>,
    pub pushed_at: Option<Moment>,
    pub status: ReleaseStatus,
    /// Whether the coordinator still has its files.
    pub kept: bool,
}

/// What became of a release's pushes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReleaseStatus {
    /// Its job has not started, or has not got past its pilots.
    Pending,
    Released,
    /// Its latest pilot failed.
    Halted,
    /// Every push of it was cancelled or failed.
    Cancelled,
    /// It was released and then rolled back, and no peer should hold it any more. No push has this
    /// status.
    RolledBack,
}

/// A standing order that a release belongs on a group, on a peer, or everywhere.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AssignmentView {
    pub name: ReleaseName,
    /// `None` stands for every peer.
    pub target: Option<String>,
    pub release: ReleaseNumber,
    pub hours: Hours,
    /// The job that came with the assignment.
    pub job: JobId,
    /// `Released` if it is in force, `Pending` until its job has got past its pilots, and `Halted`
    /// while its release is.
    pub status: ReleaseStatus,
}

/// Peers that stand alike with one name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerGroup {
    #[serde(flatten)]
    pub standing: Standing,
    pub peers: Vec<u32>,
}

/// How one peer stands with one name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Standing {
    pub state: CopyState,
    /// What it last said that it holds. `None` is nothing intact, or no release that is known here.
    pub release: Option<ReleaseNumber>,
    /// What it should hold.
    pub wanted: Option<ReleaseNumber>,
    /// Why it is not current, or what is unusual, as a clause such as "its copy was altered".
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CopyState {
    Current,
    /// It does not hold what it should.
    Behind,
    /// It probably holds what it should, but has not said so since that was last in question.
    Unconfirmed,
    /// Its on-delivery program failed or was cut off on the release that it holds.
    InstallFailed,
}

impl ReleaseStatus {
    pub fn was_stopped(self) -> bool {
        matches!(self, Self::Halted | Self::Cancelled)
    }
}

impl fmt::Display for ReleaseNumber {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}
