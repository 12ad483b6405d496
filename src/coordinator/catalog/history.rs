//! A peer's earlier releases: which of them it may return to, and how many are remembered.

use std::collections::BTreeSet;

use fdist_proto::JobId;

use crate::model::{
    catalog::NameRecord,
    copy::{Arrival, CopyRecord},
    releases::{ReleaseNumber, ReleaseStatus},
};

/// A peer's history keeps this many of its latest releases, and as many of its latest trusted ones.
const HISTORY: usize = 3;

/// Whether the peer got its last release through one of the pushes that are being undone, and the
/// release that it returns to.
pub fn before(
    name: &NameRecord,
    copy: &CopyRecord,
    is_being_undone: impl Fn(Option<JobId>) -> bool,
) -> (bool, Option<ReleaseNumber>) {
    // A release that was taken back stays so, unless this undoes that rollback, or it was pushed again.
    let was_taken_back = |arrival: &Arrival| {
        let rollback = arrival.push.and_then(|push| copy.undone_by(name, push));
        rollback.is_some_and(|rollback| {
            let mut jobs = name.pushes.range(rollback..).map(|(job, push)| (*job, push));
            !jobs.any(|(job, push)| {
                let is_pushed_again = push.release == arrival.release
                    && name.is_released(job)
                    && copy.pushes.contains(&job);
                is_pushed_again || push.rollback == Some(rollback) && is_being_undone(Some(job))
            })
        })
    };
    let mut earlier = copy.history.iter().rev().skip_while(|it| is_being_undone(it.push));
    let found = earlier.find(|it| is_trusted(name, &copy.pushes, **it) && !was_taken_back(it));
    let was_changed = copy.history.last().is_some_and(|last| is_being_undone(last.push));
    (was_changed, found.map(|arrival| arrival.release))
}

/// Whether the entry's release and push were neither halted nor cancelled. `meant` are the pushes
/// that were meant for the peer.
fn is_trusted(name: &NameRecord, meant: &BTreeSet<JobId>, arrival: Arrival) -> bool {
    let push = arrival.push.and_then(|job| Some((job, name.pushes.get(&job)?)));
    match (name.status(arrival.release), push) {
        (ReleaseStatus::Halted | ReleaseStatus::Cancelled, _) => false,
        // Only a later push of the release to this same peer makes up for one that was stopped.
        (_, Some((job, push))) if push.status.was_stopped() && push.rollback.is_none() => name
            .pushes_of(arrival.release)
            .any(|(later, _)| later > job && name.is_released(later) && meant.contains(&later)),
        _ => true,
    }
}

/// Keeps the history bounded, but never loses what a rollback would return to.
pub fn shorten(name: Option<&NameRecord>, copy: &mut CopyRecord) {
    if copy.history.len() <= HISTORY {
        return;
    }
    let (mut entries, mut trusted) = (0, 0);
    copy.history.reverse();
    copy.history.retain(|arrival| {
        let is_trusted = name.is_some_and(|name| is_trusted(name, &copy.pushes, *arrival));
        (entries, trusted) = (entries + 1, trusted + usize::from(is_trusted));
        entries <= HISTORY || is_trusted && trusted <= HISTORY
    });
    copy.history.reverse();
}
