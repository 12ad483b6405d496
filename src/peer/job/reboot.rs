//! The reboot that a job's install needs, from the end of the install until the machine is back.
//!
//! The job's window stays open meanwhile, so the reboot is charged to it.

use fdist_proto::{Moment, Reboot, Span};

use super::Job;
use crate::peer::{Outbox, journal::StoredReboot};

/// A reboot waits for any transfer that is due sooner than this, which it would otherwise miss.
const NEAR: Span = Span::seconds(300);

impl Job {
    pub fn awaits_reboot(&self) -> bool {
        self.entry.reboot.as_ref().is_some_and(|reboot| reboot.state == Reboot::Pending)
    }

    /// When the machine must be back, if the job's hours have an end.
    pub fn reboot_by(&self) -> Option<Moment> {
        self.entry.until.filter(|_| self.awaits_reboot())
    }

    pub fn has_near_transfer(&self, now: Moment) -> bool {
        self.next_transfer(now).is_some_and(|start| start - now < NEAR)
    }

    pub fn end_reboot(&mut self, now: Moment, state: Reboot, out: &mut Outbox) {
        if let Some(reboot) = self.entry.reboot.as_mut().filter(|it| it.state == Reboot::Pending) {
            reboot.state = state;
            self.result_changed(now, out);
        }
    }

    pub(super) fn need_reboot(&mut self, boot: u64) {
        self.entry.reboot = Some(StoredReboot { state: Reboot::Pending, boot });
    }
}
