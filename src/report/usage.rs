//! One host's time and energy. The energy model is applied both to its planned windows and to the
//! windows that it measured.
//!
//! A peer writes its own account, so the account may be wrong. One that cannot be true is ignored,
//! and the host's predicted figures are used instead. That way no peer can move the totals by more
//! than the job allows.

use fdist_proto::{Account, Direction, Metered, Moment, Span, Window};
use serde::Serialize;

use super::tolerance::{Allowance, Tolerance};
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
const DAY: Span = Span::seconds(24 * 3600);
/// A peer wakes for a job that is over only until it has heard so.
const MOST_LATE_WAKES: usize = 4;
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
    /// What one wake and one sleep cost in the model.
    #[serde(skip)]
    pub wake_joules: Joules,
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
#[derive(Clone)]
pub struct JobBounds {
    possible: Window,
    /// Until when a peer may wake for the job and find nothing to do, as after a cancel.
    last_alarm: Moment,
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
            joules: model_energy(host, awake, bounds.possible_wakeups(host, windows.len()), slots),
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
                        Allowance::of(host),
                    )),
            windows: bounds.intervals(&windows),
            planned_windows: bounds.intervals(&planned),
            sending: times(Direction::Sent),
            receiving: times(Direction::Received),
            watts: host.watts,
            switch_seconds: host.switch_time.into(),
            wake_joules: model_energy(host, Seconds(0.0), 1.0, 0.0),
        }
    }

    /// Whether the host was awake for the job, even if another job has paid for the wake.
    pub fn took_part(&self) -> bool {
        !self.windows.is_empty()
    }

    pub fn was_planned(&self) -> bool {
        !self.planned_windows.is_empty()
    }

    /// Moves its times, so that they count from a moment that is this many seconds earlier.
    pub fn shift(&mut self, seconds: f64) {
        for interval in self.intervals().into_iter().flatten() {
            *interval = Interval { start: interval.start + seconds, end: interval.end + seconds };
        }
    }

    /// Adds the same host's share of another job.
    pub fn add(&mut self, mut other: Self) {
        for (own, more) in self.intervals().into_iter().zip(other.intervals()) {
            own.append(more);
            own.sort_by(|a, b| a.start.total_cmp(&b.start));
            Interval::join(own, 0.0);
        }
        self.awake_seconds += other.awake_seconds;
        self.waking_seconds += other.waking_seconds;
        self.predicted_awake_seconds += other.predicted_awake_seconds;
        self.asleep_seconds += other.asleep_seconds;
        self.wakeups += other.wakeups;
        self.predicted_wakeups += other.predicted_wakeups;
        self.joules += other.joules;
        self.predicted_joules += other.predicted_joules;
        self.actual_joules += other.actual_joules;
        self.left_on_joules += other.left_on_joules;
        self.bytes_sent = [self.bytes_sent, other.bytes_sent].into_iter().sum();
        self.bytes_received = [self.bytes_received, other.bytes_received].into_iter().sum();
        self.slept |= other.slept;
        self.within_tolerance &= other.within_tolerance;
        if self.energy_source == EnergySource::None
            || other.energy_source == EnergySource::Predicted
        {
            self.energy_source = other.energy_source;
        }
        match (&mut self.metered, other.metered) {
            (Some(own), Some(more)) => own.joules += more.joules,
            (own, more) => *own = own.take().or(more),
        }
    }

    /// The time from the first of these intervals to the last.
    pub fn span<'a>(intervals: impl Iterator<Item = &'a Interval>) -> Seconds {
        let all =
            intervals.map(|it| (it.start, it.end)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        Seconds(all.map_or(0.0, |(start, end)| end - start))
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

    fn intervals(&mut self) -> [&mut Vec<Interval>; 4] {
        [&mut self.windows, &mut self.planned_windows, &mut self.sending, &mut self.receiving]
    }
}

impl Interval {
    /// Joins the intervals that are at most `longest_gap` seconds apart.
    pub fn join(sorted: &mut Vec<Self>, longest_gap: f64) {
        sorted.dedup_by(|next, kept| {
            let joins = next.start - kept.end <= longest_gap;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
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
        let nights = job.spec.nights.iter();
        let mut bounds = Self {
            possible: Window { start: job.submitted - CLOSING_MARGIN, end },
            last_alarm: nights.map(|it| it.end.min(it.start + DAY)).fold(last + DAY, Moment::max),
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
        let windows = accounts.flat_map(|account| {
            // A wake that came long after the job says nothing of how long the job took.
            account.windows.iter().filter(|it| it.start <= end || account.install.is_some())
        });
        bounds.measured = enclosing(windows);
        bounds
    }

    /// The bounds of this job and another, taken as one.
    pub fn joined(self, other: &Self) -> Self {
        let both = |a: Option<Window>, b: Option<Window>| enclosing(a.iter().chain(&b));
        Self {
            possible: both(Some(self.possible), Some(other.possible)).unwrap_or(self.possible),
            planned: both(self.planned, other.planned),
            measured: both(self.measured, other.measured),
            has_ended: self.has_ended && other.has_ended,
            ..self
        }
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// A host cannot have woken more often than fits into the job, so no more are counted.
    pub fn possible_wakeups(&self, host: &HostRecord, wakeups: usize) -> f64 {
        let switch = Seconds::from(host.switch_time * 2);
        (wakeups as f64).min(host.planned.len().max(1) as f64 + self.makespan().0 / switch.0)
    }

    /// Whether the account could be true.
    pub fn is_plausible(&self, account: &Account) -> bool {
        let end =
            self.possible.end + account.install.as_ref().map_or(Span::ZERO, |_| OPEN_ENDED_MARGIN);
        let fits =
            |it: &Window| self.possible.start <= it.start && it.start <= it.end && it.end <= end;
        let is_late_wake = |it: &Window| {
            (self.possible.start..=self.last_alarm).contains(&it.start)
                && it.start <= it.end
                && it.length() <= MAX_WAKING * 2
        };
        account.windows.iter().all(|it| fits(it) || is_late_wake(it))
            && account.windows.iter().filter(|it| !fits(it)).count() <= MOST_LATE_WAKES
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
pub fn model_energy(host: &HostRecord, awake: Seconds, wakeups: f64, slots: f64) -> Joules {
    let switching = Seconds::from(host.switch_time) * (2.0 * wakeups);
    (host.watts - host.sleep_watts) * (awake + switching) + host.block_joules * slots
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
