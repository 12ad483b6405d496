//! A peer's earlier releases: which of them it may return to, and how many are remembered.

use crate::model::{
    catalog::NameRecord,
    copy::{Arrival, CopyRecord},
    releases::ReleaseStatus,
};

/// A peer's history keeps this many of its latest releases, and as many of its latest trusted ones.
const HISTORY: usize = 3;

/// Whether a rollback may return a peer to this entry of its history.
pub fn is_trusted(name: &NameRecord, arrival: Arrival) -> bool {
    let push = arrival.push.and_then(|job| Some((job, name.pushes.get(&job)?)));
    match (name.status(arrival.release), push) {
        (ReleaseStatus::Halted | ReleaseStatus::Cancelled, _) => false,
        // An earlier push of the release, say to a test group, does not make up for a cancelled one.
        (_, Some((job, push))) if push.status.was_stopped() && push.rollback.is_none() => {
            name.pushes_of(arrival.release).any(|(later, _)| later > job && name.is_released(later))
        }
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
        let is_trusted = name.is_some_and(|name| is_trusted(name, *arrival));
        (entries, trusted) = (entries + 1, trusted + usize::from(is_trusted));
        entries <= HISTORY || is_trusted && trusted <= HISTORY
    });
    copy.history.reverse();
}
