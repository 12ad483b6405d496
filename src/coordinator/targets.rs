//! Keeps jobs and copies in step with the groups: a job's targets are resolved when it begins, and
//! a peer that changes its groups comes under their assignments.

use fdist_proto::{JobId, PeerId, ReleaseName};

use super::{context::Context, job::Job, jobs::Jobs};
use crate::model::{
    catalog::Target,
    copy::Repairs,
    job::{Ledger, Origin},
    roster::PeerRecord,
};

/// Records that the push is meant for the peer.
pub(super) fn intend(cx: &mut Context, name: &ReleaseName, push: JobId, peer: PeerId) {
    cx.copies.edit(peer, name, |copy| {
        copy.pushes.insert(push);
        (copy.repairs, copy.error) = (Repairs::default(), None);
    });
}

/// Adds these peers to the jobs that have not begun and now mean them, and removes them from those
/// that no longer do.
pub(super) fn resolve_again(cx: &mut Context, jobs: &mut Jobs, peers: &[PeerId]) {
    for job in jobs.all_mut().filter(|job| job.is_open() && !job.ledger().job.begun) {
        resolve_job(cx, job, peers);
    }
}

pub(super) fn resolve_job(cx: &mut Context, job: &mut Job, peers: &[PeerId]) {
    let Ledger { job: record, members } = job.ledger();
    let (id, name) = (record.id, record.spec.release.name.clone());
    let Some((catalog, push)) = cx.names.get(&name).and_then(|it| Some((it, it.pushes.get(&id)?)))
    else {
        return;
    };
    let (mut joining, mut leaving) = (Vec::new(), Vec::new());
    for peer in peers.iter().filter_map(|peer| cx.roster.get(*peer)) {
        let copy = cx.copies.get(peer.id, &name);
        let has_later_decision = copy.withdrawn_after >= Some(id)
            || copy.pushes.iter().any(|later| *later > id && !catalog.was_stopped(*later))
            || catalog.assignments_for(peer).any(|assignment| assignment.job > id);
        // A rollback or a mirror has chosen its peers by what they held, so nobody joins it.
        let may_join =
            record.spec.origin == Origin::Push && !name.is_os_mirror() && !has_later_decision;
        let is_target = !peer.revoked && Target::any_covers(&push.targets, peer);
        match (members.contains_key(&peer.id), is_target) {
            (false, true) if may_join => joining.push(peer.id),
            (true, false) => leaving.push(peer.id),
            _ => {}
        }
    }
    job.remove_members(cx, &leaving);
    for peer in leaving {
        cx.copies.edit(peer, &name, |copy| copy.pushes.retain(|push| *push != id));
    }
    job.add_members(cx, &joining);
    for peer in joining {
        intend(cx, &name, id, peer);
    }
}

/// The peer's groups were those of `before`. Wherever an assignment covers it now, the pushes to the
/// groups that it has left no longer count for it, and a new assignment ends a withdrawal.
pub(super) fn regroup(cx: &mut Context, jobs: &mut Jobs, before: &PeerRecord) {
    let Some(peer) = cx.roster.get(before.id).cloned() else { return };
    let mut lapsed = Vec::new();
    for record in cx.names.all().filter(|record| record.assignments_for(&peer).next().is_some()) {
        let has_left = |job: &JobId| {
            let targets = record.pushes.get(job).map_or(&[][..], |push| &push.targets);
            Target::any_covers(targets, before) && !Target::any_covers(targets, &peer)
        };
        let has_joined = record.assignments_for(&peer).any(|it| !it.target.covers(before));
        cx.copies.edit(peer.id, &record.name, |copy| {
            lapsed.extend(copy.pushes.extract_if(.., has_left));
            copy.withdrawn_after = copy.withdrawn_after.filter(|_| !has_joined);
        });
    }
    for id in lapsed {
        if let Some(job) = jobs.get_mut(id) {
            job.supersede(cx, &[peer.id]);
        }
    }
    cx.copies.review(peer.id);
}
