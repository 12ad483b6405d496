//! The releases that the coordinator has told this peer to remove.
//!
//! They are not in the journal, because the coordinator repeats each until it is confirmed.

use std::collections::BTreeSet;

use fdist_proto::{MAX_LISTED_RELEASES, Moment, ReleaseName, Span};

/// How long the peer stays up after a withdrawal, so that its answer and its list can leave.
const LINGER: Span = Span::millis(500);

#[derive(Default)]
pub(super) struct Withdrawals {
    waiting: BTreeSet<ReleaseName>,
    running: Option<ReleaseName>,
    linger_until: Option<Moment>,
}

impl Withdrawals {
    /// A name beyond the limit is left for the next connection.
    pub fn request(&mut self, name: ReleaseName) {
        if self.waiting.len() < MAX_LISTED_RELEASES {
            self.waiting.insert(name);
        }
    }

    /// Drops the withdrawal of this name, unless it has begun.
    pub fn cancel(&mut self, name: &ReleaseName) {
        self.waiting.remove(name);
    }

    pub fn cancel_all(&mut self) {
        self.waiting.clear();
    }

    /// The name to remove now. One is removed at a time, and none that `is_in_use`.
    pub fn start(&mut self, is_in_use: impl Fn(&ReleaseName) -> bool) -> Option<ReleaseName> {
        if self.running.is_some() {
            return None;
        }
        let name = self.waiting.iter().find(|name| !is_in_use(name))?.clone();
        self.running = self.waiting.take(&name);
        Some(name)
    }

    pub fn ended(&mut self, now: Moment) {
        self.running = None;
        self.linger_until = Some(now + LINGER);
    }

    pub fn running(&self) -> Option<&ReleaseName> {
        self.running.as_ref()
    }

    /// Whether they need the machine awake.
    pub fn is_engaged(&self, now: Moment) -> bool {
        self.running.is_some()
            || !self.waiting.is_empty()
            || self.linger_until.is_some_and(|until| now < until)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.linger_until
    }
}
