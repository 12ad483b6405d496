//! When a job's hosts were awake. This finds the jobs of one night, and those that ran side by side.

use fdist_proto::{Account, Moment, Span, Window};

use super::{
    admin::JobSummary,
    job::{HostRecord, JobState, Ledger},
};

/// Windows that are closer together than this count as one period of activity.
const SAME_PERIOD: Span = Span::seconds(600);
/// A job catches up on at most 60 nights. Any further periods are joined to the last.
const MOST_PERIODS: usize = 128;

impl Ledger {
    /// Roughly when any host was awake for the job. While it is open, planned windows count too.
    pub fn active(&self) -> Vec<Window> {
        let hosts = self.members.values().map(|member| &member.host).chain([&self.job.server]);
        let is_open = !self.job.state.has_ended();
        let windows = hosts.flat_map(|host| {
            host.account.windows.iter().chain(host.planned.iter().filter(move |_| is_open))
        });
        let mut periods: Vec<_> = windows.copied().collect();
        periods.sort_unstable();
        let mut count = 1;
        periods.dedup_by(|next, kept| {
            let joins = next.start - kept.end <= SAME_PERIOD || count == MOST_PERIODS;
            kept.end = if joins { kept.end.max(next.end) } else { kept.end };
            count += usize::from(!joins);
            joins
        });
        periods
    }

    /// The ledger with only those windows, rounds and faults that began in `period`.
    pub fn during(&self, period: Window) -> Self {
        let is_in = |at: Moment| (period.start..period.end).contains(&at);
        let mut ledger = self.clone();
        let Self { job, members } = &mut ledger;
        job.rounds.retain(|round| is_in(round.planned.start));
        job.faults.retain(|fault| is_in(fault.at));
        job.congestion.retain(|congestion| is_in(congestion.at));
        job.surveys.retain(|survey| is_in(survey.window.start));
        for member in members.values_mut() {
            member.left_on.take_if(|left_on| !is_in(left_on.since));
        }
        for host in members.values_mut().map(|member| &mut member.host).chain([&mut job.server]) {
            host.keep_only(is_in);
        }
        ledger
    }
}

impl HostRecord {
    fn keep_only(&mut self, is_in: impl Fn(Moment) -> bool) {
        for windows in [&mut self.planned, &mut self.planned_transfers, &mut self.account.windows] {
            windows.retain(|window| is_in(window.start));
        }
        self.account.transfers.retain(|transfer| is_in(transfer.window.start));
        if self.planned.is_empty() {
            self.forget_plan();
        }
        if self.account.windows.is_empty() {
            let Account { outcome, install, .. } = std::mem::take(&mut self.account);
            self.account = Account { outcome, install, ..Account::default() };
        }
    }
}

impl JobSummary {
    /// Whether the job may have shared a wake with `other`.
    pub fn ran_beside(&self, other: &Self) -> bool {
        let outlasts = |a: &Self, b: &Self| a.ended.is_none_or(|ended| ended > b.submitted);
        let is_near =
            |a: &Window, b: &Window| (a.start - b.end).max(b.start - a.end) <= SAME_PERIOD;
        self.job != other.job
            && outlasts(self, other)
            && outlasts(other, self)
            && self.active.iter().any(|own| other.active.iter().any(|it| is_near(own, it)))
    }

    /// Whether the job woke a host in `period`, is planned to, or ended in it without being cancelled.
    pub fn belongs_to(&self, period: Window) -> bool {
        let has_ended = self.ended.is_some_and(|at| (period.start..period.end).contains(&at));
        has_ended && self.state != JobState::Cancelled
            || self.active.iter().any(|it| it.start < period.end && it.end >= period.start)
    }

    /// The last moment up to `now` at which it belonged to any period.
    pub fn last_active(&self, now: Moment) -> Option<Moment> {
        let begun = self.active.iter().filter(|it| it.start <= now).map(|it| it.end.min(now));
        let ended = self.ended.filter(|_| self.state != JobState::Cancelled);
        begun.chain(ended).max()
    }
}
