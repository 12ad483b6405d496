//! One host's time and energy: the model on its planned windows, and on those that it measured.
//!
//! An account is a peer's own word. One that cannot be true is set aside, and the host is booked
//! at its predicted figures, so that no peer can move the totals by more than the job allows.

use fdist_proto::{Account, Direction, Metered, Moment, Span, Window};
use serde::Serialize;

use super::verify::Tolerance;
use crate::model::{
    job::{HostRecord, Ledger},
    units::{Bytes, Joules, Seconds, Watts},
};

/// How far outside the job a window may reach: a peer closes its last one after the job's end.
const SLACK: Span = Span::seconds(60);
/// The same where a job or an install goes on, and its end is not known.
const OPEN_SLACK: Span = Span::seconds(6 * 3600);
/// A stream carries a payload at most, and a pack's manifest can outweigh its files.
const PAYLOAD_SLACK_BYTES: u64 = 1 << 30;
/// No counter in one machine measures more.
const MAX_METERED: Watts = Watts(10_000.0);
/// No peer books more for one wake-up.
const MAX_WAKING: Span = Span::seconds(90);

#[derive(Debug, Serialize)]
pub struct Usage {
    /// In its windows, and waking for them.
    pub awake_seconds: Seconds,
    /// Suspending, resuming and awaiting the link. The model has α in its place.
    pub waking_seconds: Seconds,
    pub predicted_awake_seconds: Seconds,
    pub wakeups: usize,
    pub predicted_wakeups: usize,
    /// Above sleep, on the windows that `energy_source` names.
    pub joules: Joules,
    pub predicted_joules: Joules,
    pub energy_source: Source,
    /// The whole machine, from the job's first window to its last; zero if it took no part.
    pub actual_joules: Joules,
    /// The same, had it stayed awake.
    pub left_on_joules: Joules,
    pub asleep_seconds: Seconds,
    pub slept: bool,
    pub metered: Option<Metered>,
    pub bytes_sent: Bytes,
    pub bytes_received: Bytes,
    pub within_tolerance: bool,
    pub windows: Vec<Interval>,
    pub planned_windows: Vec<Interval>,
    pub sending: Vec<Interval>,
    pub receiving: Vec<Interval>,
    pub watts: Watts,
    pub switch_seconds: Seconds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The windows that the host measured.
    Reported,
    /// The planned windows, because its account was set aside.
    Predicted,
    /// It measured nothing.
    None,
}

/// In seconds from the start of the job.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Interval {
    pub start: f64,
    pub end: f64,
}

/// The extent of a job, within which its accounts are read.
pub struct Frame {
    possible: Window,
    most_bytes: u64,
    planned: Option<Window>,
    measured: Option<Window>,
    has_ended: bool,
}

impl Usage {
    pub fn new(part: &HostRecord, frame: &Frame) -> Self {
        let (planned, nothing) = (merged(part.planned.iter().copied()), Account::default());
        let (account, windows, energy_source) = if !frame.admits(&part.account) {
            (&nothing, planned.clone(), Source::Predicted)
        } else if part.account.windows.is_empty() {
            (&part.account, Vec::new(), Source::None)
        } else {
            (&part.account, merged(part.account.windows.iter().copied()), Source::Reported)
        };
        let transfers = |way| account.transfers.iter().filter(move |it| it.direction == way);
        let bytes = |way| transfers(way).map(|it| Bytes(it.bytes)).sum();
        let times = |way| frame.intervals(&merged(transfers(way).map(|it| it.window)));

        let moved = !account.transfers.is_empty() || energy_source == Source::Predicted;
        let slots = if moved { part.active_slots } else { 0.0 };
        // More wake-ups than fit into the job cannot have been paid for.
        let switch = Seconds::from(part.switch_time * 2);
        let most_wakeups = planned.len().max(1) as f64 + frame.makespan().0 / switch.0;
        let span = if windows.is_empty() { Seconds(0.0) } else { frame.makespan() };
        let asleep = frame.asleep(account, part.switch_time);
        let awake = length(&windows);
        let waking = Seconds::from(account.waking.min(MAX_WAKING * windows.len() as u64));

        Self {
            awake_seconds: awake + waking,
            waking_seconds: waking,
            predicted_awake_seconds: length(&planned),
            wakeups: windows.len(),
            predicted_wakeups: planned.len(),
            joules: model(part, awake, (windows.len() as f64).min(most_wakeups), slots),
            predicted_joules: model(
                part,
                length(&planned),
                planned.len() as f64,
                part.active_slots,
            ),
            energy_source,
            actual_joules: part.watts * (span - asleep) + part.sleep_watts * asleep,
            left_on_joules: part.watts * span,
            asleep_seconds: asleep,
            slept: !windows.is_empty() && (account.sleeps_after || asleep.0 > 0.0),
            metered: account.metered.clone().filter(|metered| {
                (0.0..=(MAX_METERED * (awake + Seconds(1.0))).0).contains(&metered.joules)
            }),
            bytes_sent: bytes(Direction::Sent),
            bytes_received: bytes(Direction::Received),
            within_tolerance: energy_source != Source::Predicted
                && (!frame.has_ended
                    || Tolerance::STATED.allows(&planned, awake, installing(account))),
            windows: frame.intervals(&windows),
            planned_windows: frame.intervals(&planned),
            sending: times(Direction::Sent),
            receiving: times(Direction::Received),
            watts: part.watts,
            switch_seconds: part.switch_time.into(),
        }
    }

    /// Its windows with α on each side, if it really slept.
    pub fn switching(&self) -> Vec<Interval> {
        let alpha = self.switch_seconds.0;
        let windows = self.windows.iter().filter(|_| self.slept && alpha > 0.0);
        windows.map(|it| Interval { start: it.start - alpha, end: it.end + alpha }).collect()
    }

    /// The seconds between its awake time and the plan's, either way.
    pub fn off_plan(&self) -> f64 {
        (self.awake_seconds.0 - self.waking_seconds.0 - self.predicted_awake_seconds.0).abs()
    }
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Reported => "reported",
            Self::Predicted => "predicted",
            Self::None => "none",
        }
    }
}

impl Frame {
    pub fn new(ledger: &Ledger) -> Self {
        let job = &ledger.job;
        let parts = || ledger.members.values().map(|member| &member.host).chain([&job.server]);
        let planned = hull(parts().flat_map(|part| &part.planned));
        let has_ended = job.state.has_ended();
        let last = planned.map_or(job.submitted, |it| it.end).max(job.ended.unwrap_or_default());
        let end = last + if has_ended { SLACK } else { OPEN_SLACK };
        let mut frame = Self {
            possible: Window { start: job.submitted - SLACK, end },
            most_bytes: job.spec.release.size.saturating_mul(2).saturating_add(PAYLOAD_SLACK_BYTES),
            planned,
            measured: None,
            has_ended,
        };
        let accounts = parts().map(|part| &part.account).filter(|account| frame.admits(account));
        frame.measured = hull(accounts.flat_map(|account| &account.windows));
        frame
    }

    /// Whether the account could be true.
    pub fn admits(&self, account: &Account) -> bool {
        let end = self.possible.end + account.install.as_ref().map_or(Span::ZERO, |_| OPEN_SLACK);
        let fits =
            |it: &Window| self.possible.start <= it.start && it.start <= it.end && it.end <= end;
        account.windows.iter().all(fits)
            && account.transfers.iter().all(|it| fits(&it.window) && it.bytes <= self.most_bytes)
    }

    pub fn origin(&self) -> Option<Moment> {
        self.planned.iter().chain(&self.measured).map(|window| window.start).min()
    }

    pub fn makespan(&self) -> Seconds {
        self.measured.unwrap_or_default().length().into()
    }

    pub fn planned_makespan(&self) -> Seconds {
        self.planned.unwrap_or_default().length().into()
    }

    fn intervals(&self, windows: &[Window]) -> Vec<Interval> {
        let since = |moment: Moment| (moment - self.origin().unwrap_or_default()).as_secs_f64();
        windows.iter().map(|it| Interval { start: since(it.start), end: since(it.end) }).collect()
    }

    /// How long the machine was suspended between the job's first window and its last.
    fn asleep(&self, account: &Account, switch_time: Span) -> Seconds {
        let (Some(job), Some(own)) = (self.measured, hull(&account.windows)) else {
            return Seconds(0.0);
        };
        let awake: Span =
            merged(account.windows.iter().copied()).iter().map(|it| it.length()).sum();
        let before = account.suspended_before.min(own.start - job.start - switch_time);
        let between = account.suspended.min(own.length() - awake);
        let after = if account.sleeps_after { job.end - own.end - switch_time } else { Span::ZERO };
        (before + between + after).into()
    }
}

pub fn length(windows: &[Window]) -> Seconds {
    windows.iter().map(|window| window.length()).sum::<Span>().into()
}

/// P on the time awake and on α twice per wake-up, and δ per active slot.
fn model(part: &HostRecord, awake: Seconds, wakeups: f64, slots: f64) -> Joules {
    let switching = Seconds::from(part.switch_time) * (2.0 * wakeups);
    (part.watts - part.sleep_watts) * (awake + switching) + part.block_joules * slots
}

/// The time after its last block for a peer that ran an install, which no plan can foresee.
fn installing(account: &Account) -> Seconds {
    let received = account.transfers.iter().filter(|it| it.direction == Direction::Received);
    let (Some(_), Some(own)) = (&account.install, hull(&account.windows)) else {
        return Seconds(0.0);
    };
    (own.end - received.map(|it| it.window.end).max().unwrap_or(own.start)).into()
}

fn hull<'a>(windows: impl IntoIterator<Item = &'a Window>) -> Option<Window> {
    let windows = windows.into_iter().copied();
    windows.reduce(|a, b| Window { start: a.start.min(b.start), end: a.end.max(b.end) })
}

/// In order, and with no moment counted twice.
fn merged(windows: impl Iterator<Item = Window>) -> Vec<Window> {
    let mut windows: Vec<_> = windows.collect();
    windows.sort_unstable();
    windows.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
    windows
}
