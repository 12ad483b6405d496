//! A job's use of its release's name: answering the offer, publishing and installing.
//!
//! A machine publishes and installs one release at a time, in the order of the jobs. A name that is
//! being withdrawn is not published meanwhile.

use fdist_proto::{
    FromPeer, Holding, Install, InstallStatus, MAX_SET_ASIDE_ITEMS, Moment, Outcome, ReleaseName,
    SetAside, chunk_count,
};

use super::{Job, SpoolStatus, offer::Found};
use crate::peer::{Action, Outbox, journal::Orders};

/// How far a job has come from its last chunk to the end of its install.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Idle,
    /// It would publish, but another job or a withdrawal comes first.
    Waiting,
    Publishing,
    Installing,
}

/// What the other jobs and the withdrawals mean for one job.
#[derive(Clone, Copy, Default)]
pub struct Others {
    /// A later job has claimed the name, so this one must not publish.
    pub newer_claims: bool,
    /// Any release is being published or installed, an earlier job is about to publish, or the name
    /// is being withdrawn.
    pub come_first: bool,
    /// What lies under the name is being replaced or removed, or is about to be.
    pub changing: bool,
    /// Any job has a transfer soon, for which a reboot waits.
    pub transfer_is_near: bool,
}

impl Job {
    /// The name that this job is about, once it has been offered or instructed.
    pub fn name(&self) -> Option<&ReleaseName> {
        self.entry.delivery.as_ref().map(|(release, _)| &release.name).or(self.offer.name())
    }

    /// Whether it is publishing or has published, and has not been dismissed.
    pub fn claims_name(&self) -> bool {
        (self.is_finishing() || self.is_published()) && self.entry.orders != Orders::Dismissed
    }

    /// Whether it is publishing or installing, or waits for its turn to.
    pub fn is_finishing(&self) -> bool {
        self.stage != Stage::Idle
    }

    /// Whether the runtime is publishing or installing for it, which no order can stop.
    pub fn is_at_work(&self) -> bool {
        matches!(self.stage, Stage::Publishing | Stage::Installing)
    }

    /// Whether it is receiving its payload, or waits for its turn to publish it.
    pub fn is_about_to_publish(&self, now: Moment) -> bool {
        self.downloads.is_busy(now) || self.stage == Stage::Waiting
    }

    /// Whether it is replacing what lies under its name, or waits for its turn to.
    pub fn is_replacing(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Publishing)
    }

    /// Starts to publish, if the payload is whole and the name is free.
    pub fn publish_if_due(&mut self, suspending: bool, others: Others, out: &mut Outbox) {
        if self.is_at_work() {
            return;
        }
        self.stage = Stage::Idle;
        if let (Some((release, payload)), SpoolStatus::Open(held)) =
            (&self.entry.delivery, &self.spool)
            && self.instructions().is_some()
            && held.covers(&(0..chunk_count(payload.size)))
            && self.entry.account.outcome.is_none()
            && !suspending
            && !others.newer_claims
        {
            if others.come_first {
                self.stage = Stage::Waiting;
                return;
            }
            self.stage = Stage::Publishing;
            out.push(Action::Publish { job: self.id, release: release.clone(), payload: *payload });
        }
    }

    pub(super) fn inspect_if_due(&mut self, others: Others, out: &mut Outbox) {
        if others.changing {
            self.offer.outdate();
        } else if let Some(release) = self.offer.start_inspection() {
            out.push(Action::Inspect { job: self.id, release });
        }
    }

    pub(super) fn inspected(&mut self, now: Moment, found: &Found, out: &mut Outbox) {
        if self.offer.inspected(found) && self.was_published_unrecorded(now, found) {
            self.stop_transfers(out);
            self.published(now, out);
        }
    }

    pub(super) fn answer_offer(&mut self, now: Moment, out: &mut Outbox) {
        // The answer says how many chunks the spool holds, so it waits until the spool is open.
        if !matches!(self.spool, SpoolStatus::Opening)
            && let Some(found) = self.offer.take_answer(now)
        {
            let partial = self.root().map(|root| (root, self.held_chunks()));
            let holding = found.map(|release| Holding { release, partial });
            out.send(FromPeer::Holding { job: self.id, holding });
        }
    }

    /// The items go to the coordinator with the account of the publish that they came from.
    pub(super) fn set_aside(&mut self, items: Vec<SetAside>, out: &mut Outbox) {
        let all = &mut self.entry.set_aside;
        all.extend(items);
        all.drain(..all.len().saturating_sub(MAX_SET_ASIDE_ITEMS));
        out.journal_changed = true;
    }

    pub(super) fn published(&mut self, now: Moment, out: &mut Outbox) {
        self.stage = Stage::Installing;
        let running = Install { status: InstallStatus::Running, output: String::new() };
        self.entry.account.outcome = Some(Outcome::Published);
        self.entry.account.install = Some(running);
        // The instructions let a transfer run for `patience` past the end of the job's hours.
        self.entry.until = self.instructions().and_then(|it| Some(it.until? - it.patience));
        self.result_changed(now, out);
        if let Some(name) = self.name() {
            out.push(Action::Install { job: self.id, name: name.clone() });
        }
    }

    /// Waits for the install that was running when the daemon stopped, and says whether there was one.
    pub(super) fn resume_install(&mut self, out: &mut Outbox) -> bool {
        let status = self.entry.account.install.as_ref().map(|install| install.status);
        let name = self.name().filter(|_| status == Some(InstallStatus::Running));
        let Some(name) = name.cloned() else { return false };
        self.stage = Stage::Installing;
        out.push(Action::ResumeInstall { job: self.id, name });
        true
    }

    pub(super) fn installed(&mut self, now: Moment, install: Option<Install>, out: &mut Outbox) {
        self.stage = Stage::Idle;
        self.entry.account.install = install;
        self.result_changed(now, out);
    }

    pub(super) fn is_published(&self) -> bool {
        self.entry.account.outcome == Some(Outcome::Published)
    }

    /// Whether the release is in place although this job has not recorded publishing it, as after
    /// a crash between the two. If so, this job has yet to install it.
    ///
    /// A job that repeats a failed install finds its release in place from the start, and must still
    /// wait for its window.
    fn was_published_unrecorded(&self, now: Moment, found: &Found) -> bool {
        let fetches = self.instructions().into_iter().flat_map(|orders| &orders.fetches);
        let has_begun = !self.entry.account.windows.is_empty()
            || fetches.map(|fetch| fetch.window.start).min().is_some_and(|start| start <= now);
        let wanted = self.entry.delivery.as_ref().map(|(release, _)| release.hash);
        has_begun
            && wanted.is_some()
            && *found == Ok(wanted)
            && self.entry.account.outcome.is_none()
            && !self.is_finishing()
    }
}
