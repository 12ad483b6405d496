//! A job in a few numbers, for `fdist jobs` and `fdist status`.

use crate::model::{
    admin::JobSummary,
    job::{JobRecord, MemberState},
    units::Bytes,
};

/// Each item of `members` is a state, how many members are in it, and the sum of their progress.
pub fn summary(
    job: &JobRecord,
    members: impl IntoIterator<Item = (MemberState, u64, f64)>,
) -> JobSummary {
    let mut summary = JobSummary {
        job: job.id,
        name: job.spec.release.name.clone(),
        size: Bytes(job.spec.release.size),
        state: job.state,
        note: job.note.clone(),
        submitted: job.submitted,
        starts: job.rounds.last().map(|round| round.planned.start),
        ended: job.ended,
        peers: 0,
        delivered: 0,
        receiving: 0,
        missing: 0,
        failed: 0,
        progress: 0.0,
        release: job.spec.number,
        unconfirmed: 0,
        install_failed: 0,
        origin: job.spec.origin,
    };
    for (state, count, progress) in members {
        summary.peers += count;
        summary.progress += progress;
        match state {
            MemberState::Delivered => summary.delivered += count,
            MemberState::Receiving => summary.receiving += count,
            MemberState::Missing => summary.missing += count,
            MemberState::Failed => summary.failed += count,
            MemberState::Waiting | MemberState::Planned | MemberState::Superseded => {}
        }
    }
    summary.progress /= summary.peers.max(1) as f64;
    summary
}
