//! One host's time and energy. The energy model is applied both to its planned windows and to the
//! windows that it measured.
//!
//! A peer writes its own account, so the account may be wrong. One that cannot be true is ignored,
//! and the host's predicted figures are used instead. That way no peer can move the totals by more
//! than the job allows.

use fdist_proto::{Account, Direction, Metered, Moment, Span, Window};
use serde::Serialize;

use super::tolerance::Tolerance;
use crate::model::{
    job::{HostRecord, Ledger},
    units::{Bytes, Joules, Seconds, Watts},
};

/// How far outside the job a window may reach. A peer closes its last window after the job has
/// ended.
const CLOSING_MARGIN: Span = Span::seconds(60);
/// How far a window may reach past the known end while the job or an install is still running.
const OPEN_ENDED_MARGIN: Span = Span::seconds(6 * 3600);
/// A stream carries one payload at most, but a pack's manifest can be larger than its files.
const PAYLOAD_MARGIN_BYTES: u64 = 1 << 30;
/// No hardware counter in one machine measures more power than this.
const MAX_METERED: Watts = Watts(10_000.0);
/// No peer reports more time than this for one wake-up.
const MAX_WAKING: Span = Span::seconds(90);

#[derive(Debug, Serialize)]
pub struct HostUsage {
    /// The time that the host spent in its windows and in waking for them.
    pub awake_seconds: Seconds,
    /// The time spent suspending, resuming and waiting for the link. The model uses α instead.
    pub waking_seconds: Seconds,
    pub predicted_awake_seconds: Seconds,
    pub wakeups: usize,
    pub predicted_wakeups: usize,
    /// The energy above sleep, for the windows that `energy_source` names.
    pub joules: Joules,
    pub predicted_joules: Joules,
    pub energy_source: EnergySource,
    /// The energy of the whole machine from the job's first window to its last. It is zero if the
    /// host took no part.
    pub actual_joules: Joules,
    /// What `actual_joules` would be if the machine had stayed awake.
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

/// Which windows a host's energy is worked out from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EnergySource {
    /// The windows that the host measured.
    Reported,
    /// The planned windows, because the host's account cannot be true.
    Predicted,
    /// No windows, because the host measured none.
    None,
}

/// A period of time, in seconds from the start of the job.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Interval {
    pub start: f64,
    pub end: f64,
}

/// The times and sizes that a job's accounts must stay within.
pub struct JobBounds {
    possible: Window,
    most_bytes: u64,
    planned: Option<Window>,
    measured: Option<Window>,
    has_ended: bool,
}

impl HostUsage {
    pub fn new(host: &HostRecord, bounds: &JobBounds) -> Self {
        let (planned, nothing) = (merged(host.planned.iter().copied()), Account::default());
        let (account, windows, energy_source) = if !bounds.is_plausible(&host.account) {
            (&nothing, planned.clone(), EnergySource::Predicted)
        } else if host.account.windows.is_empty() {
            (&host.account, Vec::new(), EnergySource::None)
        } else {
            (&host.account, merged(host.account.windows.iter().copied()), EnergySource::Reported)
        };
        let transfers = |way| account.transfers.iter().filter(move |it| it.direction == way);
        let bytes = |way| transfers(way).map(|it| Bytes(it.bytes)).sum();
        let times = |way| bounds.intervals(&merged(transfers(way).map(|it| it.window)));

        let moved = !account.transfers.is_empty() || energy_source == EnergySource::Predicted;
        let slots = if moved { host.active_slots } else { 0.0 };
        // A host cannot have woken more often than fits into the job, so no more are counted.
        let switch = Seconds::from(host.switch_time * 2);
        let most_wakeups = planned.len().max(1) as f64 + bounds.makespan().0 / switch.0;
        let span = if windows.is_empty() { Seconds(0.0) } else { bounds.makespan() };
        let asleep = bounds.asleep(account, host.switch_time);
        let awake = length(&windows);
        let waking = Seconds::from(account.waking.min(MAX_WAKING * windows.len() as u64));

        Self {
            awake_seconds: awake + waking,
            waking_seconds: waking,
            predicted_awake_seconds: length(&planned),
            wakeups: windows.len(),
            predicted_wakeups: planned.len(),
            joules: model_energy(host, awake, (windows.len() as f64).min(most_wakeups), slots),
            predicted_joules: model_energy(
                host,
                length(&planned),
                planned.len() as f64,
                host.active_slots,
            ),
            energy_source,
            actual_joules: host.watts * (span - asleep) + host.sleep_watts * asleep,
            left_on_joules: host.watts * span,
            asleep_seconds: asleep,
            slept: !windows.is_empty() && (account.sleeps_after || asleep.0 > 0.0),
            metered: account.metered.clone().filter(|metered| {
                (0.0..=(MAX_METERED * (awake + Seconds(1.0))).0).contains(&metered.joules)
            }),
            bytes_sent: bytes(Direction::Sent),
            bytes_received: bytes(Direction::Received),
            within_tolerance: energy_source != EnergySource::Predicted
                && (!bounds.has_ended
                    || Tolerance::STATED.allows(
                        length(&planned),
                        planned.len(),
                        awake,
                        installing(account),
                    )),
            windows: bounds.intervals(&windows),
            planned_windows: bounds.intervals(&planned),
            sending: times(Direction::Sent),
            receiving: times(Direction::Received),
            watts: host.watts,
            switch_seconds: host.switch_time.into(),
        }
    }

    /// The host's windows, widened by α on each side. It is empty unless the host really slept.
    pub fn switching(&self) -> Vec<Interval> {
        let alpha = self.switch_seconds.0;
        let windows = self.windows.iter().filter(|_| self.slept && alpha > 0.0);
        windows.map(|it| Interval { start: it.start - alpha, end: it.end + alpha }).collect()
    }

    /// How many seconds the host's awake time is from the plan, in either direction.
    pub fn off_plan(&self) -> f64 {
        (self.awake_seconds.0 - self.waking_seconds.0 - self.predicted_awake_seconds.0).abs()
    }
}

impl EnergySource {
    pub fn name(self) -> &'static str {
        match self {
            Self::Reported => "reported",
            Self::Predicted => "predicted",
            Self::None => "none",
        }
    }
}

impl JobBounds {
    pub fn new(ledger: &Ledger) -> Self {
        let job = &ledger.job;
        let hosts = || ledger.members.values().map(|member| &member.host).chain([&job.server]);
        let planned = enclosing(hosts().flat_map(|host| &host.planned));
        let has_ended = job.state.has_ended();
        let last = planned.map_or(job.submitted, |it| it.end).max(job.ended.unwrap_or_default());
        let end = last + if has_ended { CLOSING_MARGIN } else { OPEN_ENDED_MARGIN };
        let mut bounds = Self {
            possible: Window { start: job.submitted - CLOSING_MARGIN, end },
            most_bytes: job
                .spec
                .release
                .size
                .saturating_mul(2)
                .saturating_add(PAYLOAD_MARGIN_BYTES),
            planned,
            measured: None,
            has_ended,
        };
        let accounts =
            hosts().map(|host| &host.account).filter(|account| bounds.is_plausible(account));
        bounds.measured = enclosing(accounts.flat_map(|account| &account.windows));
        bounds
    }

    /// Whether the account could be true.
    pub fn is_plausible(&self, account: &Account) -> bool {
        let end =
            self.possible.end + account.install.as_ref().map_or(Span::ZERO, |_| OPEN_ENDED_MARGIN);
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
        let (Some(job), Some(own)) = (self.measured, enclosing(&account.windows)) else {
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

fn length(windows: &[Window]) -> Seconds {
    windows.iter().map(|window| window.length()).sum::<Span>().into()
}

/// The energy model: the power P for the time awake and for 2α per wake-up, plus δ per active slot.
fn model_energy(host: &HostRecord, awake: Seconds, wakeups: f64, slots: f64) -> Joules {
    let switching = Seconds::from(host.switch_time) * (2.0 * wakeups);
    (host.watts - host.sleep_watts) * (awake + switching) + host.block_joules * slots
}

/// How long a peer that ran an install stayed awake after its last block. No plan can foresee this.
fn installing(account: &Account) -> Seconds {
    let received = account.transfers.iter().filter(|it| it.direction == Direction::Received);
    let (Some(_), Some(own)) = (&account.install, enclosing(&account.windows)) else {
        return Seconds(0.0);
    };
    (own.end - received.map(|it| it.window.end).max().unwrap_or(own.start)).into()
}

/// The shortest window that contains all of the windows.
fn enclosing<'a>(windows: impl IntoIterator<Item = &'a Window>) -> Option<Window> {
    let windows = windows.into_iter().copied();
    windows.reduce(|a, b| Window { start: a.start.min(b.start), end: a.end.max(b.end) })
}

/// Sorts the windows and joins those that overlap, so that no moment counts twice.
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
