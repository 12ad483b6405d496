//! How hard a peer tries to have a result acknowledged: an outcome, or the end of an install.
//!
//! A peer that sleeps on an unacknowledged result looks unreachable although it has the release. So
//! it waits longer than for other news, and then wakes once more. After that, the result waits
//! for whenever the peer next connects.

use fdist_proto::{Moment, Span, Window};
use serde::{Deserialize, Serialize};

/// How long the peer stays up for the acknowledgement.
const FIRST_WAIT: Span = Span::seconds(15);
/// How long it then rests.
const PAUSE: Span = Span::seconds(120);
/// How long it stays up after that. A link may need 35 s to return.
const SECOND_WAIT: Span = Span::seconds(60);

/// A result that the coordinator has not acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandIn {
    /// The serial of the first account that held it.
    pub serial: u64,
    /// When the first wait began.
    since: Moment,
    has_woken: bool,
}

impl HandIn {
    pub fn new(now: Moment, serial: u64) -> Self {
        Self { serial, since: now, has_woken: false }
    }

    /// The job has kept the peer up until now anyway, so the waits start afresh. That never earns a
    /// second wake-up.
    pub fn postpone(&mut self, now: Moment) {
        if !self.has_woken {
            self.since = now;
        }
    }

    /// The peer is outside the job's windows. Says whether that has changed anything.
    pub fn rests(&mut self, now: Moment) -> bool {
        now >= self.second_wait().start && !std::mem::replace(&mut self.has_woken, true)
    }

    pub fn keeps_awake(&self, now: Moment) -> bool {
        let Window { start, end } = self.second_wait();
        now < self.since + FIRST_WAIT || (start..end).contains(&now)
    }

    /// When to wake. No alarm is set during the first wait, unless a suspend cuts that short.
    pub fn wake_at(&self, now: Moment, suspending: bool) -> Option<Moment> {
        let start = self.second_wait().start;
        (now < start && (suspending || now >= self.since + FIRST_WAIT)).then_some(start)
    }

    pub fn deadlines(self) -> [Moment; 3] {
        let Window { start, end } = self.second_wait();
        [self.since + FIRST_WAIT, start, end]
    }

    fn second_wait(&self) -> Window {
        let start = self.since + FIRST_WAIT + PAUSE;
        Window { start, end: start + SECOND_WAIT }
    }
}
