//! What went wrong during a job.

use fdist_proto::{Moment, Party};
use serde::{Deserialize, Serialize};

use crate::model::units::Joules;

/// Something that went wrong, and who is to blame.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub at: Moment,
    pub kind: FaultKind,
    pub blame: Party,
    /// The energy that the peers held up by this fault spent on waiting.
    #[serde(default)]
    pub cost: Joules,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    /// It did not appear for its window.
    Absent,
    /// It vanished during its window.
    Lost,
    /// It is alive, but its receiver cannot reach it.
    Unreachable,
    /// It sent wrong bytes.
    Corrupt,
    /// It stayed connected and sent nothing.
    Silent,
    /// It stayed connected and took nothing in.
    Stuck,
    /// It is much slower than planned.
    Slow,
    /// Its disk is full, read-only or broken.
    Disk,
    /// Its earlier release was altered, so it needs the full one.
    BaseAltered,
    /// The coordinator restarted.
    Restart,
}

impl Fault {
    /// A fault for which no other host had to wait.
    pub fn without_cost(at: Moment, kind: FaultKind, blame: Party) -> Self {
        Self { at, kind, blame, cost: Joules(0.0) }
    }
}
