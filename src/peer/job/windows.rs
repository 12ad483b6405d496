//! When a job keeps the peer awake, and when it wants it silent.

use fdist_proto::{Moment, Span, Window};

use super::{Job, Others};
use crate::peer::{Action, JUST_WOKEN, Outbox, control::Control, hand_in::HandIn, journal::Orders};

/// How long a peer stays up for a coordinator that it expects orders from.
const ORDERS_WAIT: Span = Span::seconds(60);
/// How long a peer without a coordinator goes on when no chunk comes. A link may need 35 s to return.
const GIVE_UP: Span = Span::seconds(60);
/// A peer that is told to stand by stays up this long, because the next round may start at once.
const LINGER_AFTER_STANDBY: Span = Span::millis(500);
/// A gap shorter than this is not worth a new handshake, whatever waking costs.
const SHORTEST_SILENCE: Span = Span::millis(200);
/// A gap longer than this is spent without a connection, even by a machine that cannot sleep.
const LONGEST_LINGER: Span = Span::seconds(10);
/// After its last window a peer stays disconnected at least this long, so that it has time to suspend.
const LAST_SILENCE: Span = Span::seconds(5);
/// A machine that resumes longer than this before a job needs it was woken by something else.
const EARLIEST_WAKE: Span = Span::seconds(30);
/// A machine whose daemon is back later than this has not been on all that time.
const LONGEST_RESTART: Span = Span::seconds(15 * 60);
/// A sleep command that returns sooner than this declined to sleep.
pub(super) const SHORTEST_SLEEP: Span = Span::seconds(1);

impl Job {
    /// Whether the job needs the machine awake and the coordinator within reach.
    pub fn is_engaged(&self, now: Moment) -> bool {
        self.in_window
            || self.is_talking(now)
            || self.hand_in().is_some_and(|hand_in| hand_in.keeps_awake(now))
    }

    /// Whether a reboot now would cut off anything of this job.
    pub fn has_work(&self, now: Moment) -> bool {
        let transfers = self.has_streams() || self.has_transfer_due(now);
        transfers || self.is_finishing() || self.is_talking(now)
    }

    /// When the machine must wake to hand in a result that has not been acknowledged.
    pub fn hand_in_at(&self, now: Moment, suspending: bool) -> Option<Moment> {
        self.hand_in().filter(|_| !self.in_window)?.wake_at(now, suspending)
    }

    /// When the job next needs the machine.
    pub fn next_start(&self, now: Moment) -> Option<Moment> {
        match self.entry.orders {
            Orders::Standby { wake_at } => wake_at.filter(|at| *at > now),
            _ => self.next_transfer(now),
        }
    }

    /// Until when this job needs no connection to the coordinator.
    pub fn quiet_until(&self, now: Moment) -> Option<Moment> {
        // The welcome on its next stream tells the peer that it may forget the job. So it must leave
        // once, even if another job has kept it connected until after its silence.
        let must_leave = self.stayed_connected && !self.in_window && self.is_published();
        let last_silence = self.last_silence_end().filter(|end| *end > now);
        self.next_start(now).or(last_silence).or(must_leave.then_some(now))
    }

    pub fn deadlines(&self, control: &Control) -> impl Iterator<Item = Moment> {
        let waits = self.orders_wait().into_iter().flat_map(|wait| [wait.start, wait.end]);
        let heartbeat = self.heartbeat_at().filter(|_| control.is_open());
        let single =
            [self.settle_wait(), self.stop_at(control), self.last_silence_end(), heartbeat];
        let transfers = self.downloads.deadlines().chain(self.uploads.deadlines());
        let waits = waits.chain(self.hand_in().into_iter().flat_map(HandIn::deadlines));
        transfers.chain(waits).chain(self.linger_until()).chain(single.into_iter().flatten())
    }

    /// When the peer drops its instructions by itself: at their end, or when it has had neither a
    /// coordinator nor a new chunk for too long.
    pub(super) fn stop_at(&self, control: &Control) -> Option<Moment> {
        let instructions = self.instructions()?;
        let alone = control.alone_since().filter(|_| self.in_window && !self.is_finishing());
        // A peer that only serves needs no limit of its own, because its receivers give up.
        let fetching = self.entry.account.outcome.is_none();
        let gives_up = alone
            .filter(|_| fetching)
            .map(|since| since.max(self.last_activity).max(self.machine_active_at) + GIVE_UP);
        gives_up.into_iter().chain(instructions.until).min()
    }

    pub fn next_transfer(&self, now: Moment) -> Option<Moment> {
        self.downloads.next_start(now).into_iter().chain(self.uploads.next_start(now)).min()
    }

    /// Opens, extends or closes the current window.
    pub(super) fn update_window(
        &mut self,
        now: Moment,
        suspending: bool,
        others: Others,
        out: &mut Outbox,
    ) {
        let streams = self.has_streams();
        let due = self.has_transfer_due(now) || self.awaits_reboot() && !others.transfer_is_near;
        let longest_wait = self.instructions().map_or(Span::ZERO, |orders| orders.longest_wait);
        let bridging =
            self.in_window && self.next_transfer(now).is_some_and(|at| at - now <= longest_wait);
        if !(streams || self.is_finishing() || !suspending && (due || bridging)) {
            return self.close_window(now, out);
        }
        if !self.in_window {
            self.open_window(now, out);
        }
        if let Some(window) = self.entry.account.windows.last_mut() {
            window.end = now;
        }
    }

    pub fn is_in_window(&self) -> bool {
        self.in_window
    }

    /// Whether its next transfer is so near that the machine stays on for it.
    pub fn follows_closely(&self, now: Moment) -> bool {
        let longest_wait = self.instructions().map_or(Span::ZERO, |orders| orders.longest_wait);
        self.next_transfer(now).is_some_and(|at| at - now <= longest_wait.min(LONGEST_LINGER))
    }

    /// Whether a sleep that has just ended was ended by this job's alarm.
    pub fn was_woken_for(&self, now: Moment, slept: Span) -> bool {
        let since = now - slept;
        let alarms = [self.next_start(since), self.hand_in_at(since, true)];
        slept >= SHORTEST_SLEEP && alarms.into_iter().flatten().any(|at| at - now < EARLIEST_WAKE)
    }

    /// The last open window of any job has closed.
    pub fn wake_was_booked(&mut self, now: Moment) {
        self.others_closed = Some(now);
    }

    /// Books a wake in which no transfer came about.
    pub fn book_wake(&mut self, wake: Window, out: &mut Outbox) {
        self.open_window(wake.start, out);
        self.close_window(wake.end, out);
    }

    pub fn open_window(&mut self, now: Moment, out: &mut Outbox) {
        let account = &mut self.entry.account;
        self.in_window = true;
        self.last_activity = now;
        let slept = std::mem::take(&mut self.slept);
        // If the sleep is longer than the gap, it came before the last window: a receiver's request
        // opened that window before the resume was reported. The two windows are then merged.
        let earlier = account.windows.pop_if(|last| now - last.end < slept);
        if account.windows.is_empty() {
            account.suspended_before = account.suspended_before + slept;
        } else {
            account.suspended = account.suspended + slept;
        }
        // If another job has booked the wake, this one takes the time from where that one left off.
        let is_just_woken = slept >= SHORTEST_SLEEP && now - self.woke < JUST_WOKEN;
        let start = self.others_closed.take().filter(|_| is_just_woken);
        if is_just_woken && start.is_none() {
            account.waking = account.waking + (now - self.woke);
        }
        // A failed suspend clears this later, and so does the runtime if the machine will stay on.
        account.sleeps_after = true;
        account.windows.push(earlier.unwrap_or(Window { start: start.unwrap_or(now), end: now }));
        out.push(Action::Window { job: self.id, open: true });
    }

    pub(super) fn close_window(&mut self, end: Moment, out: &mut Outbox) {
        if !std::mem::take(&mut self.in_window) {
            return;
        }
        if let Some(window) = self.entry.account.windows.last_mut() {
            window.end = end.max(window.start);
        }
        self.last_activity = end;
        self.stayed_connected = true;
        out.push(Action::Window { job: self.id, open: false });
        self.account_changed(end, out);
    }

    /// After a restart, an install or a reboot goes on in the window in which it began.
    pub(super) fn reopen_window(&mut self, now: Moment, out: &mut Outbox) {
        if self.entry.account.windows.last().is_some_and(|last| now - last.end < LONGEST_RESTART) {
            self.in_window = true;
            out.push(Action::Window { job: self.id, open: true });
        }
    }

    fn has_streams(&self) -> bool {
        self.downloads.has_streams() || self.uploads.has_streams()
    }

    fn has_transfer_due(&self, now: Moment) -> bool {
        self.downloads.is_busy(now) || self.uploads.is_busy(now) || self.pause_holds_window(now)
    }

    /// Whether it is in the middle of an exchange with the coordinator.
    fn is_talking(&self, now: Moment) -> bool {
        self.is_checking()
            || self.orders_wait().is_some_and(|wait| (wait.start..wait.end).contains(&now))
            || self.settle_wait().max(self.linger_until()).is_some_and(|until| now < until)
    }

    /// The time for which the peer waits for orders: after an offer, or when its standby ends.
    fn orders_wait(&self) -> Option<Window> {
        let start = match (self.offer.answered_at(), &self.entry.orders) {
            (Some(at), _) => at,
            (_, Orders::Standby { wake_at }) => (*wake_at)?,
            _ => return None,
        };
        Some(Window { start, end: start + ORDERS_WAIT })
    }

    /// Whether the next transfer is so near that a peer which is up and connected should stay so.
    pub fn starts_soon(&self, now: Moment) -> bool {
        let longest_wait = self.instructions().map_or(Span::ZERO, |orders| orders.longest_wait);
        let linger = longest_wait.clamp(SHORTEST_SILENCE, LONGEST_LINGER);
        self.next_transfer(now).is_some_and(|start| start - now <= linger)
    }

    fn linger_until(&self) -> Option<Moment> {
        self.standby_since
            .filter(|_| self.instructions().is_none())
            .map(|at| at + LINGER_AFTER_STANDBY)
    }

    fn last_silence_end(&self) -> Option<Moment> {
        let done = self.instructions().filter(|_| !self.in_window)?;
        Some(done.schedule_end.max(self.last_activity) + LAST_SILENCE)
    }
}
