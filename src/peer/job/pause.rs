//! Holding a job's transfers still while the network is surveyed.
//!
//! A paused job keeps its instructions and its chunks, and goes on publishing and installing.

use fdist_proto::Moment;

use super::Job;
use crate::peer::Outbox;

#[derive(Clone, Copy)]
pub(super) struct Pause {
    /// Whether it is this job that the survey is for.
    is_own: bool,
}

impl Job {
    pub fn is_paused(&self) -> bool {
        self.paused.is_some()
    }

    pub fn pause(&mut self, is_own: bool, out: &mut Outbox) {
        self.paused = Some(Pause { is_own });
        self.interrupt(out);
    }

    /// Goes back to the instructions. Each receiver gets the whole patience again to come back.
    pub fn unpause(&mut self, now: Moment, out: &mut Outbox) {
        if self.paused.take().is_some() {
            self.apply_instructions(now, out);
        }
    }

    /// Whether the pause needs an open window, so that the survey is booked and the transfers that
    /// follow it cost no second wake-up.
    pub(super) fn pause_holds_window(&self, now: Moment) -> bool {
        self.paused
            .is_some_and(|it| self.in_window || it.is_own && self.next_transfer(now).is_some())
    }
}
