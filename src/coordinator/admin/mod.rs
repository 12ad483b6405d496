//! What the administrator can ask of the coordinator, with a file for each family of commands.

mod assignments;
mod network;
mod patches;
mod peers;
mod pushes;
mod rollback;
mod rollback_assignments;

use fdist_proto::{JobId, ReleaseName};

pub use self::{
    pushes::{NewPush, PlannedJob},
    rollback::NewRollback,
};
use super::context::Context;
use crate::{
    model::{
        catalog::{NameRecord, Target},
        releases::ReleaseNumber,
        roster::PeerRecord,
    },
    plan::PlanError,
};

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error(
        "no peer is enrolled yet; get a token with `fdist invite`, then run `sudo fdist join TOKEN` on each machine"
    )]
    NoPeers,
    #[error("no peer or group is called {0:?}; `fdist peers` lists them")]
    UnknownTarget(String),
    #[error(
        "these targets have no peer yet that could be a pilot; leave --pilot out, or enrol one"
    )]
    NoPilots,
    #[error("no peer is called {0:?}; `fdist peers` lists them")]
    UnknownPeer(String),
    #[error("a peer or a group is already called {0:?}; choose another name")]
    NameTaken(String),
    #[error("job {0} has ended, or there is none; `fdist jobs` lists them")]
    NotOpen(JobId),
    #[error("no release is called {name:?}; `fdist releases` lists the names", name = .0.as_str())]
    UnknownName(ReleaseName),
    #[error(
        "release {1} of {name:?} is not kept; `fdist releases` lists those that are, or push its files again",
        name = .0.as_str()
    )]
    NotKept(ReleaseName, ReleaseNumber),
    #[error(
        "release {1} of {name:?} was halted by its pilots; to try it again, push it or roll back to it with --pilot",
        name = .0.as_str()
    )]
    Halted(ReleaseName, ReleaseNumber),
    #[error(
        "no kept release of {name:?} has got past its pilots; push one with --assign, or name one with --release",
        name = .0.as_str()
    )]
    NothingReleased(ReleaseName),
    #[error("{name:?} is not assigned to {1}; `fdist assign` lists the assignments", name = .0.as_str())]
    NotAssigned(ReleaseName, String),
    #[error(
        "no earlier release called {name:?} can be chosen, because {1}; name one with --release, push \
         the one that you want, or remove it with `fdist withdraw`",
        name = .0.as_str()
    )]
    NoRollback(ReleaseName, String),
    #[error(
        "none of these peers holds {name:?} or should hold it; `fdist assign` sends a kept release to others",
        name = .0.as_str()
    )]
    NotHeld(ReleaseName),
    #[error(
        "job {0} is running, and a survey needs the network to itself; try again when it has ended"
    )]
    JobIsRunning(JobId),
    #[error(
        "a survey needs three machines of one site online, counting the coordinator, each with this version of fdistd, and it wakes none; `fdist peers` shows which are online"
    )]
    NobodyToSurvey,
    #[error("wake tests are running already; try again in a few minutes")]
    WakeTestsAreRunning,
    #[error(transparent)]
    Plan(#[from] PlanError),
}

/// What `--to` means. `empty_groups` count as groups although no peer is in them yet.
fn parse_targets(
    cx: &Context,
    texts: &[String],
    empty_groups: &[String],
) -> Result<Vec<Target>, AdminError> {
    let (targets, unknown) = Target::parse(texts, cx.roster.records(), empty_groups);
    unknown.into_iter().next().map_or(Ok(targets), |text| Err(AdminError::UnknownTarget(text)))
}

fn covered<'a>(cx: &'a Context, targets: &[Target]) -> Vec<&'a PeerRecord> {
    cx.roster.records().filter(|peer| Target::any_covers(targets, peer)).collect()
}

/// The record of a name that has not been withdrawn.
fn known_name<'a>(cx: &'a Context, name: &ReleaseName) -> Result<&'a NameRecord, AdminError> {
    let is_in_use =
        |it: &&NameRecord| !it.pushes.is_empty() || it.releases.values().any(|it| it.kept);
    cx.names.get(name).filter(is_in_use).ok_or_else(|| AdminError::UnknownName(name.clone()))
}
