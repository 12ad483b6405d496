//! `fdist assign`, `fdist unassign` and `fdist withdraw`.

use std::collections::BTreeSet;

use fdist_proto::{JobId, Moment, PeerId, Release, ReleaseName};

use super::{AdminError, covered, known_name, parse_targets};
use crate::{
    coordinator::{
        Coordinator,
        catalog::{standing::Wanted, views},
        reconcile, targets,
    },
    model::{
        admin::WithdrawalView,
        catalog::Target,
        copy::CopyRecord,
        job::JobState,
        releases::{AssignmentView, ReleaseNumber},
    },
};

const TOO_OLD: &str = "its fdistd is too old to remove a release; upgrade it, and it removes the \
    release when it connects";

impl Coordinator {
    pub fn assignments(&self) -> Vec<AssignmentView> {
        self.context.names.all().flat_map(views::assignments).collect()
    }

    /// The kept release that may be assigned: the one with this number, or else the latest that was
    /// released.
    pub fn assignable(
        &self,
        name: &ReleaseName,
        number: Option<ReleaseNumber>,
    ) -> Result<Release, AdminError> {
        let record = known_name(&self.context, name)?;
        let number = number.or(record.latest_released());
        let number = number.ok_or_else(|| AdminError::NothingReleased(name.clone()))?;
        if record.is_halted(number) {
            return Err(AdminError::Halted(name.clone(), number));
        }
        record.kept(number).cloned().ok_or_else(|| AdminError::NotKept(name.clone(), number))
    }

    /// Ends the name's assignments to these targets, or all of them, and returns those. The jobs that
    /// came with them stop serving those targets.
    pub fn unassign(
        &mut self,
        now: Moment,
        name: &ReleaseName,
        texts: &[String],
    ) -> Result<Vec<AssignmentView>, AdminError> {
        self.context.now = now;
        // The text is compared, because a group can have lost its last peer since it was assigned.
        let is_meant =
            |text: Option<&str>| texts.is_empty() || texts.iter().any(|it| Some(&**it) == text);
        let mut ended = views::assignments(known_name(&self.context, name)?);
        ended.retain(|view| is_meant(view.target.as_deref()));
        let is_assigned = |text: &&String| ended.iter().any(|it| it.target.as_ref() == Some(text));
        match texts.iter().find(|text| !is_assigned(text)) {
            Some(text) => {
                return Err(AdminError::NotAssigned(name.clone(), format!("{text:?} itself")));
            }
            None if ended.is_empty() => {
                return Err(AdminError::NotAssigned(name.clone(), "anyone".into()));
            }
            None => self.end_assignments(name, |target| is_meant(target.text())),
        }
        self.jobs.apply_retention(&mut self.context, name);
        self.advance();
        Ok(ended)
    }

    /// Removes the name from these targets. Without any, it is removed from every peer and from the
    /// coordinator. Returns the peers that hold it.
    pub fn withdraw(
        &mut self,
        now: Moment,
        name: &ReleaseName,
        texts: &[String],
    ) -> Result<Vec<PeerId>, AdminError> {
        self.context.now = now;
        if self.context.copies.of_name(name).all(|(_, copy)| copy.held.is_none()) {
            known_name(&self.context, name)?;
        }
        let targets = parse_targets(&self.context, texts, &[])?;
        let peers: Vec<_> = covered(&self.context, &targets).iter().map(|peer| peer.id).collect();
        self.end_assignments(name, |target| target.is_within(&targets));
        let (cx, latest) = (&mut self.context, self.jobs.latest());
        for job in self.jobs.of_name(name) {
            let record = &job.ledger().job;
            let push = cx.names.get(name).and_then(|it| it.pushes.get(&record.id));
            let is_covered =
                push.is_some_and(|push| push.targets.iter().all(|it| it.is_within(&targets)));
            if texts.is_empty() || is_covered && !record.released {
                job.end(cx, JobState::Cancelled, Some("its release was withdrawn".to_owned()));
            } else {
                job.supersede(cx, &peers);
            }
        }
        for peer in &peers {
            cx.copies.edit(*peer, name, |copy| {
                let CopyRecord { held, install, published_by, fetching, .. } = std::mem::take(copy);
                (copy.held, copy.install, copy.published_by) = (held, install, published_by);
                (copy.fetching, copy.withdrawn_after) = (fetching, Some(latest));
            });
        }
        if texts.is_empty() {
            let record = cx.names.edit(name);
            record.pushes.clear();
            record.releases.values_mut().for_each(|release| release.kept = false);
        }
        self.jobs.apply_retention(cx, name);
        let holders = peers.into_iter().filter(|peer| cx.copies.get(*peer, name).held.is_some());
        let holders: Vec<_> = holders.collect();
        for peer in &holders {
            self.reconciler.forget_request(*peer, name);
            if cx.roster.stream(*peer).is_none() {
                cx.dial(*peer);
            }
        }
        self.advance();
        Ok(holders)
    }

    /// How far these peers are with removing the name, and whether any that has yet to is online.
    pub fn withdrawal(
        &self,
        now: Moment,
        name: &ReleaseName,
        peers: &[PeerId],
    ) -> (WithdrawalView, bool) {
        let (cx, mut is_under_way) = (&self.context, false);
        let deleted = known_name(cx, name).is_err();
        let mut view = WithdrawalView { deleted, ..WithdrawalView::default() };
        for peer in peers.iter().filter_map(|peer| cx.roster.get(*peer)) {
            let (copy, peer_name) = (cx.copies.get(peer.id, name), peer.name.clone());
            if copy.held.is_none() {
                view.removed.push(peer_name);
            } else if cx.wanted(name, peer.id) != Wanted::Nothing {
                view.failed
                    .push((peer_name, "it was pushed the name again; withdraw it again".into()));
            } else if !reconcile::can_withdraw(peer) {
                view.failed.push((peer_name, TOO_OLD.to_owned()));
            } else if let Some(error) = &copy.error {
                view.failed.push((peer_name, error.clone()));
            } else {
                is_under_way |= cx.roster.is_online(now, peer.id);
                view.pending.push(peer_name);
            }
        }
        (view, is_under_way)
    }

    fn end_assignments(&mut self, name: &ReleaseName, is_meant: impl Fn(&Target) -> bool) {
        let record = self.context.names.edit(name);
        let ended = record.assignments.extract_if(.., |assignment| is_meant(&assignment.target));
        for job in ended.map(|assignment| assignment.job).collect::<BTreeSet<_>>() {
            self.narrow_job(name, job, &is_meant);
        }
    }

    /// Takes targets out of the job that came with their assignment.
    fn narrow_job(&mut self, name: &ReleaseName, id: JobId, is_meant: impl Fn(&Target) -> bool) {
        let cx = &mut self.context;
        let Some(job) = self.jobs.get_mut(id).filter(|job| job.is_open()) else { return };
        let pushes = &mut cx.names.edit(name).pushes;
        let Some(push) = pushes.get_mut(&id).filter(|push| push.rollback.is_none()) else { return };
        push.targets.retain(|target| !is_meant(target));
        let (rest, ledger) = (push.targets.clone(), job.ledger());
        let is_left_out =
            |peer: &PeerId| !cx.roster.get(*peer).is_some_and(|it| Target::any_covers(&rest, it));
        let mut peers: Vec<_> = ledger.members.keys().copied().filter(is_left_out).collect();
        if rest.is_empty() && !ledger.job.released {
            job.end(cx, JobState::Cancelled, Some("its assignment has ended".to_owned()));
        } else if !ledger.job.begun {
            targets::resolve_job(cx, job, &peers);
        } else {
            peers.retain(|peer| ledger.members[peer].state.is_undecided());
            job.supersede(cx, &peers);
            for peer in peers {
                cx.copies.edit(peer, name, |copy| copy.pushes.retain(|push| *push != id));
            }
        }
    }
}
