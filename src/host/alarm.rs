//! The timer that wakes a suspended machine.

use std::{io, os::fd::OwnedFd};

use fdist_proto::{Moment, Span};
use rustix::time::{DynamicClockId, TimerfdClockId, clock_gettime_dynamic};

use super::clock::{Clock, timerfd};

/// An alarm that fires while the machine is still suspending does not wake it, so a second alarm
/// follows this much later.
const BACKUP_DELAY: Span = Span::seconds(30);
/// The hardware clock counts whole seconds, so an alarm may fire this much early.
const CLOCK_RESOLUTION: Span = Span::seconds(2);
/// The longest time from an alarm until this process runs again, on slow firmware.
const MAX_RESUME_TIME: Span = Span::seconds(15);

/// A wake-up alarm. The kernel cancels it when this process ends.
#[derive(Debug)]
pub struct Alarm {
    clock: Clock,
    first: OwnedFd,
    backup: OwnedFd,
    at: Option<Moment>,
}

#[derive(Debug, thiserror::Error)]
pub enum NoAlarm {
    #[error("this machine has no real-time clock that can wake it")]
    NoHardware,
    #[error("setting an alarm needs CAP_WAKE_ALARM, which fdistd.service grants")]
    Denied,
    #[error("cannot make an alarm: {0}")]
    Other(io::Error),
}

impl Alarm {
    pub fn new(clock: Clock) -> Result<Self, NoAlarm> {
        // Check for the hardware first, because the timer can be set without it and would then wake
        // nothing.
        clock_gettime_dynamic(DynamicClockId::BoottimeAlarm).map_err(|_| NoAlarm::NoHardware)?;
        Self::on(TimerfdClockId::BoottimeAlarm, clock).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => NoAlarm::Denied,
            _ => NoAlarm::Other(error),
        })
    }

    pub(super) fn on(id: TimerfdClockId, clock: Clock) -> io::Result<Self> {
        Ok(Self { clock, first: timerfd(id)?, backup: timerfd(id)?, at: None })
    }

    pub(super) fn set(&mut self, at: Option<Moment>) -> io::Result<()> {
        self.clock.set(&self.first, at)?;
        self.clock.set(&self.backup, at.map(|at| at + BACKUP_DELAY))?;
        self.at = at;
        Ok(())
    }

    /// Another handle on the first timer, by which a test reads it.
    #[cfg(test)]
    pub(super) fn timer(&self) -> OwnedFd {
        self.first.try_clone().unwrap()
    }

    /// When the alarm fired, if the alarm can have caused a resume at `now`.
    pub(super) fn fired_at(&self, now: Moment) -> Option<Moment> {
        let first = self.at?;
        let firings =
            [first + BACKUP_DELAY, first].into_iter().find(|&at| now >= at - CLOCK_RESOLUTION);
        firings.filter(|_| now < first + BACKUP_DELAY + MAX_RESUME_TIME).map(|at| at.min(now))
    }
}
