//! The timer that wakes a suspended machine.

use std::{io, os::fd::OwnedFd};

use fdist_proto::{Moment, Span};
use rustix::time::{DynamicClockId, TimerfdClockId, clock_gettime_dynamic};

use super::clock::{Clock, timerfd};

/// An alarm that fires while the machine is still going down wakes nothing, so a second follows it.
const BACKSTOP: Span = Span::seconds(30);
/// The hardware clock counts whole seconds.
const EARLY: Span = Span::seconds(2);
/// From an alarm until this process runs again, on slow firmware.
const LATE: Span = Span::seconds(15);

/// It lasts only as long as the process.
#[derive(Debug)]
pub struct Alarm {
    clock: Clock,
    first: OwnedFd,
    backstop: OwnedFd,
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
        // The timer itself works without the hardware, and would then wake nothing.
        clock_gettime_dynamic(DynamicClockId::BoottimeAlarm).map_err(|_| NoAlarm::NoHardware)?;
        Self::on(TimerfdClockId::BoottimeAlarm, clock).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => NoAlarm::Denied,
            _ => NoAlarm::Other(error),
        })
    }

    pub(super) fn on(id: TimerfdClockId, clock: Clock) -> io::Result<Self> {
        Ok(Self { clock, first: timerfd(id)?, backstop: timerfd(id)?, at: None })
    }

    pub(super) fn set(&mut self, at: Option<Moment>) -> io::Result<()> {
        self.clock.set(&self.first, at)?;
        self.clock.set(&self.backstop, at.map(|at| at + BACKSTOP))?;
        self.at = at;
        Ok(())
    }

    /// When the alarm rang, if a resume at `now` was its doing.
    pub(super) fn rang(&self, now: Moment) -> Option<Moment> {
        let first = self.at?;
        let rings = [first + BACKSTOP, first].into_iter().find(|&at| now >= at - EARLY);
        rings.filter(|_| now < first + BACKSTOP + LATE).map(|at| at.min(now))
    }
}
