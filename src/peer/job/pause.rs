//! Holding a job's transfers still while the network is surveyed.
//!
//! A paused job keeps its instructions and its chunks, and goes on publishing and installing.

use fdist_proto::Moment;

use super::Job;
use crate::peer::Outbox;

impl Job {
    pub fn is_paused(&self) -> bool {
        self.paused
    }

    pub fn pause(&mut self, out: &mut Outbox) {
        self.paused = true;
        self.interrupt(out);
    }

    /// Goes back to the instructions. Each receiver gets the whole patience again to come back.
    pub fn unpause(&mut self, now: Moment, out: &mut Outbox) {
        if std::mem::take(&mut self.paused) {
            self.apply_instructions(now, out);
        }
    }

    /// Whether the pause needs an open window, so that the survey is booked and the transfers that
    /// follow it cost no second wake-up.
    pub(super) fn pause_holds_window(&self, now: Moment) -> bool {
        self.paused && (self.in_window || self.next_transfer(now).is_some())
    }
}
