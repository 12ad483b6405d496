//! When to sleep, when to wake and when to hold the machine on. The daemon and the simulator
//! both follow this policy.

use fdist_proto::{Moment, SleepMode, Span};

/// No shorter sleep is attempted. Other programs may delay a suspend by 5 s, and an alarm that fires
/// before the suspend wakes nothing.
const SHORTEST_SLEEP: Span = Span::seconds(15);
/// Some hardware clocks reach only a day ahead. The limit is so close to that day that a machine which
/// wakes every night needs no further wake for it.
const LONGEST_SLEEP: Span = Span::seconds(24 * 3600 - 30);
const DAY: Span = Span::seconds(24 * 3600);
/// A check-in is left out if the machine is woken anyway within this time before it or after it.
const SAME_NIGHT: Span = Span::seconds(6 * 3600);
/// The time allowed for the network to return: spanning tree takes 35 s, and DHCP up to 45 s more.
const LINK_GRACE: Span = Span::seconds(90);
/// The time allowed for a person who woke the machine to log in.
const PERSON_GRACE: Span = Span::seconds(120);
/// News of a magic packet counts only if the machine woke no longer ago than this.
const MAGIC_PACKET_GRACE: Span = Span::seconds(180);
/// The time allowed for the coordinator to find work for a machine that was woken.
const LINGER: Span = Span::seconds(10);
const RETRY: Span = Span::seconds(30);
/// After so many failures in a row the machine counts as unable to sleep.
const MAX_FAILURES: u32 = 3;

/// What the peer needs of the machine. Each moment is one at which the peer must be reachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The peer is transferring, or is talking to the coordinator, so the machine must stay on.
    Awake { next: Option<Moment> },
    /// A gap in a job: sleep if the mode and safety allow. After a resume it counts as `Free`.
    Rest { wake_at: Option<Moment> },
    /// Nothing to do. Only a machine that fdist woke, and then left unused, is put back to sleep.
    Free { wake_at: Option<Moment> },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    /// It can sleep through a gap and wake itself. Never in `idle` mode.
    pub can_sleep: bool,
    pub wake_on_lan: bool,
    /// It runs on a battery that it must spare.
    pub spare_battery: bool,
}

#[derive(Debug)]
pub struct Policy {
    mode: SleepMode,
    switch_time: Span,
    need: Need,
    need_since: Moment,
    /// The last resume, or the boot.
    woke_at: Moment,
    /// fdist woke the machine, and nobody has used it since.
    woken_by_us: bool,
    /// Someone else had suspended the machine before fdist woke it. fdist may then suspend it again,
    /// even if nothing could wake it for the next job.
    found_asleep: bool,
    awaiting_link: bool,
    /// When the machine last reached its coordinator after fdist had woken it.
    last_contact: Option<Moment>,
    wake_time: Span,
    wake_time_measured: bool,
    /// When to check again whether something still prevents sleep.
    retry_at: Moment,
    /// The pause after a failure, which a new need does not cut short.
    not_before: Moment,
    failures: u32,
    /// The end of the last gap for which the command ran.
    command_ran_for: Option<Moment>,
}

/// The machine's present state and hardware.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// logind would grant a suspend.
    pub may_suspend: bool,
    pub has_alarm: bool,
    pub wake_on_lan: bool,
    pub spare_battery: bool,
    pub next_check_in: Option<Moment>,
}

/// Why a machine stays on through a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stay {
    #[error("it cannot suspend; `fdist doctor` says why")]
    Unable,
    #[error("the gap is too short")]
    ShortGap,
    #[error("no alarm would wake it for its window")]
    NoAlarm,
    #[error("nothing could wake it for the next job; set wake-on-lan or check-in")]
    Stranded,
}

/// How a sleep began and ended.
#[derive(Clone, Copy, Debug)]
pub struct Sleep {
    pub begun_by_us: bool,
    pub ended_by_alarm: bool,
}

impl Policy {
    pub fn new(mode: SleepMode, switch_time: Span, booted: Moment) -> Self {
        Self {
            mode,
            switch_time,
            need: Need::Free { wake_at: None },
            need_since: booted,
            woke_at: booted,
            woken_by_us: false,
            found_asleep: true,
            awaiting_link: false,
            last_contact: None,
            // A sleep command sets its own alarm early enough, so fdist adds no time.
            wake_time: if mode == SleepMode::Command { Span::ZERO } else { switch_time },
            wake_time_measured: false,
            retry_at: booted,
            not_before: booted,
            failures: 0,
            command_ran_for: None,
        }
    }

    pub fn need(&self) -> Need {
        self.need
    }

    pub fn wake_time(&self) -> Span {
        self.wake_time
    }

    pub fn set_need(&mut self, now: Moment, need: Need) {
        (self.need, self.need_since, self.retry_at) = (need, now, now);
    }

    pub fn reachable(&mut self, now: Moment) {
        let took = now - self.woke_at;
        if self.woken_by_us && self.awaiting_link {
            self.last_contact = Some(now);
        }
        if std::mem::take(&mut self.awaiting_link) && took <= LINK_GRACE {
            // Waking late keeps other machines waiting, while waking early costs only this one. So the
            // estimate rises at once and falls slowly. It falls only if fdist knows when waking began;
            // any other wake-up may have taken longer than was measured.
            let is_whole = self.woken_by_us || self.mode == SleepMode::Command;
            let floor = if is_whole { (self.wake_time + took) / 2 } else { self.wake_time };
            self.wake_time = took.max(floor);
            self.wake_time_measured |= is_whole;
        }
    }

    pub fn recall_wake_time(&mut self, wake_time: Span) {
        if !self.wake_time_measured {
            self.wake_time = self.wake_time.max(wake_time.min(LINK_GRACE));
        }
    }

    pub fn woken_by_packet(&mut self, now: Moment) {
        if now - self.woke_at <= MAGIC_PACKET_GRACE {
            (self.woken_by_us, self.last_contact) = (true, Some(now));
        }
    }

    pub fn resumed(&mut self, now: Moment, sleep: Sleep) {
        self.found_asleep = !sleep.begun_by_us || (self.found_asleep && self.woken_by_us);
        self.woken_by_us = sleep.ended_by_alarm;
        (self.woke_at, self.awaiting_link, self.failures) = (now, true, 0);
        self.end_rest();
    }

    pub fn failed(&mut self, now: Moment) {
        self.failures += 1;
        self.not_before = now + RETRY;
    }

    /// Something prevents sleep for now, so the policy looks again later.
    pub fn postpone(&mut self, now: Moment) {
        self.retry_at = now + RETRY;
    }

    /// A person is using the machine. fdist tries to suspend it again only if a window is still to come.
    pub fn met_person(&mut self, now: Moment) {
        self.woken_by_us = false;
        if self.need.wake_at().is_none_or(|at| at <= now) {
            self.end_rest();
        }
    }

    pub fn command_ran(&mut self) {
        self.command_ran_for = self.need.wake_at();
        self.end_rest();
    }

    /// The earliest moment at which `need` puts the machine to sleep, if it ever does.
    pub fn sleep_due(&self, need: Need) -> Option<Moment> {
        let link = self.link_deadline().unwrap_or_default();
        let due = match (need, self.mode) {
            (Need::Awake { .. }, _) | (_, SleepMode::Idle) => None,
            (Need::Free { .. }, SleepMode::Command) => None,
            (Need::Rest { wake_at }, SleepMode::Command) => {
                return (!self.has_command_run_for(wake_at)).then_some(self.retry_at);
            }
            (Need::Rest { .. }, _) if self.woken_by_us => Some(link),
            (Need::Rest { .. }, SleepMode::Suspend) => Some(self.woke_at + PERSON_GRACE),
            (Need::Rest { .. }, SleepMode::Restore) => None,
            (Need::Free { .. }, _) => {
                self.woken_by_us.then(|| link.max(self.need_since.max(self.woke_at) + LINGER))
            }
        };
        due.map(|due| due.max(self.retry_at).max(self.not_before))
    }

    /// Whether it is safe, and cheaper than staying on, to sleep until `wake_at`.
    pub fn check(&self, now: Moment, wake_at: Option<Moment>, facts: Facts) -> Result<(), Stay> {
        let worth_it = wake_at.is_none_or(|at| at - now > self.switch_time * 2);
        let length = self.alarm(now, wake_at, facts).map(|at| at - now);
        if self.mode == SleepMode::Command {
            let room = wake_at.is_none_or(|at| at - self.wake_time > now);
            return if worth_it && room { Ok(()) } else { Err(Stay::ShortGap) };
        }
        let putting_back = self.woken_by_us && self.found_asleep;
        if !facts.may_suspend || self.failures >= MAX_FAILURES {
            Err(Stay::Unable)
        } else if !worth_it || length.is_some_and(|length| length < SHORTEST_SLEEP) {
            Err(Stay::ShortGap)
        } else if length.is_some() || (putting_back && facts.spare_battery) {
            Ok(())
        } else if wake_at.is_some() {
            Err(Stay::NoAlarm)
        } else if putting_back || self.abilities(facts).wake_on_lan {
            Ok(())
        } else {
            Err(Stay::Stranded)
        }
    }

    /// When the machine must wake, whoever suspends it, to be reachable at `wake_at`.
    pub fn alarm(&self, now: Moment, wake_at: Option<Moment>, facts: Facts) -> Option<Moment> {
        if self.mode == SleepMode::Idle || !facts.has_alarm || facts.spare_battery {
            return None;
        }
        let for_window = wake_at.map(|at| at - self.wake_time);
        let check_in = facts.next_check_in.map(|at| {
            let is_near = |wake: Moment| (wake - at).max(at - wake) <= SAME_NIGHT;
            if for_window.into_iter().chain(self.last_contact).any(is_near) { at + DAY } else { at }
        });
        let first = for_window.into_iter().chain(check_in).min()?;
        Some(first.min(now + LONGEST_SLEEP))
    }

    /// When the peer must next be reachable, unless that time is long past.
    pub fn wake_at(&self, now: Moment) -> Option<Moment> {
        self.need.wake_at().filter(|&at| now < at + LINK_GRACE)
    }

    /// Whether to keep others from suspending the machine.
    pub fn inhibits(&self, now: Moment) -> bool {
        matches!(self.need, Need::Awake { .. })
            || self.link_deadline().is_some_and(|deadline| now < deadline)
            || self.time_before_window().is_some_and(|(start, end)| (start..end).contains(&now))
    }

    /// The next moment at which an answer of this policy changes without any event.
    pub fn deadline(&self, now: Moment) -> Option<Moment> {
        let (start, end) = self.time_before_window().unzip();
        let moments = [self.sleep_due(self.need), self.link_deadline(), start, end];
        moments.into_iter().flatten().filter(|&at| at > now).min()
    }

    pub fn abilities(&self, facts: Facts) -> Abilities {
        let can_sleep = match self.mode {
            SleepMode::Idle => false,
            SleepMode::Command => true,
            SleepMode::Restore | SleepMode::Suspend => {
                facts.may_suspend && facts.has_alarm && !facts.spare_battery
            }
        };
        Abilities {
            can_sleep: can_sleep && self.failures < MAX_FAILURES,
            wake_on_lan: facts.wake_on_lan && !facts.spare_battery && self.mode != SleepMode::Idle,
            spare_battery: facts.spare_battery,
        }
    }

    fn end_rest(&mut self) {
        if let Need::Rest { wake_at } = self.need {
            self.need = Need::Free { wake_at };
        }
    }

    fn link_deadline(&self) -> Option<Moment> {
        (self.woken_by_us && self.awaiting_link).then(|| self.woke_at + LINK_GRACE)
    }

    /// The time before a window in which the alarm could fire before a suspend takes effect. A sleep
    /// command sets its own alarm, so it has no such time.
    fn time_before_window(&self) -> Option<(Moment, Moment)> {
        let at = self.need.wake_at().filter(|_| self.mode != SleepMode::Command)?;
        Some((at - self.wake_time - SHORTEST_SLEEP, at))
    }

    /// Times are compared loosely, because they move by a network delay whenever orders are repeated.
    fn has_command_run_for(&self, wake_at: Option<Moment>) -> bool {
        let pair = self.command_ran_for.zip(wake_at);
        pair.is_some_and(|(served, at)| served.0.abs_diff(at.0) < Span::millis(250).0)
    }
}

impl Need {
    pub fn wake_at(self) -> Option<Moment> {
        let (Self::Awake { next: at } | Self::Rest { wake_at: at } | Self::Free { wake_at: at }) =
            self;
        at
    }
}

#[cfg(test)]
mod tests;
