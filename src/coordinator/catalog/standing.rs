//! What a peer should hold under a name, and how its copy stands against that.
//!
//! One rule decides: of the pushes, assignments and withdrawals that cover a peer, the latest that
//! still stands wins.

use fdist_proto::{InstallStatus, JobId};

use crate::model::{
    catalog::NameRecord,
    copy::{CopyRecord, altered_paths},
    releases::{CopyState, ReleaseNumber, ReleaseStatus, Standing},
    roster::PeerRecord,
};

const ALTERED: &str = "its copy was altered or deleted";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// Nothing has been decided for the peer.
    Anything,
    /// The name was withdrawn from it.
    Nothing,
    Release {
        push: JobId,
        release: ReleaseNumber,
    },
}

pub fn wanted(name: &NameRecord, peer: &PeerRecord, copy: &CopyRecord) -> Wanted {
    let assigned = name.assignments_for(peer).map(|assignment| assignment.push);
    let decisions = copy.pushes.iter().copied().chain(assigned);
    let latest = decisions.filter(|job| stands(name, copy, *job)).max();
    match latest {
        Some(push) => Wanted::Release { push, release: name.pushes[&push].release },
        None if copy.withdrawn_after.is_some() => Wanted::Nothing,
        None => Wanted::Anything,
    }
}

/// Returns `None` if the peer neither holds the name nor should.
pub fn standing(name: &NameRecord, peer: &PeerRecord, copy: &CopyRecord) -> Option<Standing> {
    let wanted = wanted(name, peer, copy);
    if copy.held.is_none() && wanted.release().is_none() {
        return None;
    }
    let (state, reason) = match shortfall(name, copy, wanted) {
        _ if copy.install_failed() && wanted != Wanted::Nothing => {
            (CopyState::InstallFailed, copy.install.map(install_failure))
        }
        Some(reason) => (CopyState::Behind, Some(copy.error.as_deref().unwrap_or(reason))),
        None if copy.is_in_question() => {
            (CopyState::Unconfirmed, Some("it is asked when it next connects"))
        }
        None if copy.install == Some(InstallStatus::Running) => {
            (CopyState::Unconfirmed, Some("its on-delivery program has not ended yet"))
        }
        None => {
            let is_cancelled =
                matches!(wanted, Wanted::Release { push, .. } if name.was_stopped(push));
            (
                CopyState::Current,
                is_cancelled.then_some("it got this release before its push was cancelled"),
            )
        }
    };
    let (release, wanted) = (copy.intact_release(), wanted.release());
    let reason = reason.map(|reason| match copy.alteration().filter(|_| reason == ALTERED) {
        Some(alteration) => format!("its copy was altered: {}", altered_paths(alteration)),
        None => reason.to_owned(),
    });
    Some(Standing { state, release, wanted, reason })
}

impl Wanted {
    pub fn release(self) -> Option<ReleaseNumber> {
        match self {
            Self::Release { release, .. } => Some(release),
            Self::Anything | Self::Nothing => None,
        }
    }
}

/// A peer keeps a release that it got in good faith: one whose push was cancelled after its pilots,
/// or that was halted only in a later push. It is just not sent such a release.
fn stands(name: &NameRecord, copy: &CopyRecord, job: JobId) -> bool {
    let Some(push) = name.pushes.get(&job) else { return false };
    let holds = copy.last_release() == Some(push.release);
    let stands = match push.status {
        ReleaseStatus::Pending => true,
        ReleaseStatus::Released => holds || !name.is_halted(push.release),
        ReleaseStatus::Cancelled => holds && push.was_released,
        ReleaseStatus::Halted | ReleaseStatus::RolledBack => false,
    };
    stands && Some(job) > copy.withdrawn_after && copy.undone_by(name, job).is_none()
}

/// Why the peer does not hold what it should, if that is so.
fn shortfall(name: &NameRecord, copy: &CopyRecord, wanted: Wanted) -> Option<&'static str> {
    let is_taken_back = |job: JobId| name.was_stopped(job) || copy.undone_by(name, job).is_some();
    let last_push = copy.last_push();
    Some(match (wanted, copy.held) {
        (Wanted::Nothing, _) => "the name was withdrawn, and it has yet to remove its copy",
        (_, Some(held)) if held.altered => ALTERED,
        (_, Some(held)) if held.release.is_some() && held.release == wanted.release() => {
            return None;
        }
        _ if copy.may_be_ahead() => {
            "it holds a release that the coordinator does not know, which only a push replaces"
        }
        (_, Some(_)) if last_push.is_some_and(is_taken_back) => {
            "it holds a release whose push was halted, cancelled or rolled back"
        }
        (Wanted::Anything, _) => return None,
        _ if !copy.unheard.is_empty() => "it was last heard of while it fetched a release",
        (_, None) if !copy.history.is_empty() => "its copy was deleted",
        _ => "it has yet to get the release",
    })
}

fn install_failure(status: InstallStatus) -> &'static str {
    match status {
        InstallStatus::TimedOut => "its on-delivery program ran past its time limit",
        InstallStatus::Lost => "its on-delivery program was cut off, or could not be started",
        _ => "its on-delivery program failed",
    }
}
