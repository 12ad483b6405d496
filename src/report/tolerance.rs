//! How far a host's awake time may be from the plan and still match the model.

use std::iter::Sum;

use fdist_proto::{Direction, Span, Window};
use serde::Serialize;

use crate::model::{job::HostRecord, units::Seconds};

/// A wake that brings no transfer is in no plan. This much of it is excused, for a few such wakes.
const IDLE_WAKE: Span = Span::seconds(1);
const MOST_IDLE_WAKES: usize = 16;

/// The allowed difference between measured and planned awake time, in either direction.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Tolerance {
    /// A share of the planned awake time.
    pub relative: f64,
    /// A fixed allowance for handshakes and syncs, which do not shrink with the release.
    pub seconds_per_window: Seconds,
}

impl Tolerance {
    /// The tolerance that every report uses, and that `docs/reports.md` states.
    pub const STATED: Self = Self { relative: 0.1, seconds_per_window: Seconds(0.3) };

    /// Whether `awake` is close enough to `planned`, which is the total of `windows` windows.
    pub fn allows(self, planned: Seconds, windows: usize, awake: Seconds, work: Allowance) -> bool {
        let margin = planned.0 * self.relative + self.seconds_per_window.0 * windows.max(1) as f64;
        let (less, more) = (work.less.as_secs_f64(), work.more.as_secs_f64());
        (planned.0 - margin - less..=planned.0 + margin + more).contains(&awake.0)
    }
}

/// How much less and how much more than planned a peer's work after its last block may take.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    less: Span,
    more: Span,
}

impl Allowance {
    /// Publishing may take twice as long as the last time, and any time if it is the first. So may an
    /// install, since the next release may need something quite different.
    pub fn of(HostRecord { account, work, .. }: &HostRecord) -> Self {
        let received = account.transfers.iter().filter(|it| it.direction == Direction::Received);
        let last_block = received.map(|transfer| transfer.window.end).max();
        let more = match (account.windows.first().zip(account.windows.last()), &account.install) {
            (Some((first, last)), Some(_)) => last.end - last_block.unwrap_or(first.start),
            _ if work.is_learned => work.planned_publish,
            _ => work.publish.unwrap_or_default(),
        };
        let is_idle = |it: &&Window| {
            !account
                .transfers
                .iter()
                .any(|transfer| transfer.window.start <= it.end && it.start <= transfer.window.end)
        };
        let idle = account.windows.iter().take(MOST_IDLE_WAKES).filter(is_idle);
        let idle: Span = idle.map(|window| window.length().min(IDLE_WAKE)).sum();
        Self { less: work.planned_publish + work.planned_install, more: more + idle }
    }
}

impl Sum for Allowance {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self { less: a.less + b.less, more: a.more + b.more })
    }
}
