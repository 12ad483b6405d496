//! A clock and a timer that count the time for which the machine is suspended.
//!
//! `Instant`, and with it every tokio timer, stands still during suspend, so a wait that spans one
//! would end late by the time asleep.

use std::{
    future, io,
    os::fd::{AsFd, OwnedFd},
    time::SystemTime,
};

use fdist_proto::{Moment, Span};
use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, clock_gettime,
    timerfd_create, timerfd_settime,
};
use tokio::{io::AsyncReadExt, net::unix::pipe::Receiver};

/// A clock that starts at the current Unix time, and from then on ignores changes to the wall
/// clock.
#[derive(Clone, Debug)]
pub struct Clock {
    start: Moment,
    uptime_at_start: Span,
}

/// Waits for moments of a [`Clock`]. It never wakes the machine.
#[derive(Debug)]
pub struct Timer {
    clock: Clock,
    fd: Receiver,
}

/// Reports each time that the machine has resumed or the wall clock was set, whoever caused it.
#[derive(Debug)]
pub(super) struct ClockJumps(Receiver);

impl Clock {
    pub fn new() -> Self {
        Self { start: unix_time(), uptime_at_start: read(ClockId::Boottime) }
    }

    pub fn now(&self) -> Moment {
        self.start + (read(ClockId::Boottime) - self.uptime_at_start)
    }

    /// The Unix time on the machine's wall clock, or zero if that is before 1970.
    pub fn wall(&self) -> Moment {
        unix_time()
    }

    pub(super) fn booted(&self) -> Moment {
        self.start - self.uptime_at_start
    }

    /// Sets a timerfd on one of the boot-time clocks, or clears it.
    pub(super) fn set(&self, timer: impl AsFd, at: Option<Moment>) -> io::Result<()> {
        // A moment in the past must fire the timer, but a value of zero would clear it.
        let uptime = at.map(|at| (self.uptime_at_start + (at - self.start)).max(Span(1)));
        timerfd_settime(timer, TimerfdTimerFlags::ABSTIME, &once(uptime.unwrap_or(Span::ZERO)))?;
        Ok(())
    }
}

impl Timer {
    /// Makes a timer. This must be called inside the tokio runtime.
    pub fn new(clock: Clock) -> io::Result<Self> {
        let fd = readable(timerfd(TimerfdClockId::Boottime)?)?;
        Ok(Self { clock, fd })
    }

    /// Waits until the clock has reached `deadline`, or for ever if it is `None`. It is safe to
    /// cancel.
    pub async fn until(&mut self, deadline: Option<Moment>) {
        let Some(deadline) = deadline else { return future::pending().await };
        while self.clock.now() < deadline {
            let set = self.clock.set(&self.fd, Some(deadline));
            if set.is_err() || self.fd.read(&mut [0; 8]).await.is_err() {
                // Fall back on tokio's timer. It fires late after a suspend, but it does fire.
                tokio::time::sleep((deadline - self.clock.now()).into()).await;
            }
        }
    }
}

impl ClockJumps {
    pub fn new() -> io::Result<Self> {
        let fd = timerfd(TimerfdClockId::Realtime)?;
        let flags = TimerfdTimerFlags::ABSTIME | TimerfdTimerFlags::CANCEL_ON_SET;
        timerfd_settime(&fd, flags, &once(Span(u64::MAX)))?;
        readable(fd).map(Self)
    }

    /// Waits for the next jump. It is safe to cancel.
    pub async fn next(&mut self) {
        // The kernel reports a jump by failing the read with ECANCELED.
        let _ = self.0.read(&mut [0; 8]).await;
    }
}

/// How long the machine has been suspended since it booted, give or take the time between two reads.
pub(super) fn time_suspended() -> Span {
    read(ClockId::Boottime) - read(ClockId::Monotonic)
}

pub(super) fn timerfd(clock: TimerfdClockId) -> io::Result<OwnedFd> {
    Ok(timerfd_create(clock, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?)
}

/// Wraps the timerfd as a pipe. It can be read like one, and tokio's wrapper for other descriptors
/// needs `unsafe`.
fn readable(timer: OwnedFd) -> io::Result<Receiver> {
    Receiver::from_owned_fd_unchecked(timer)
}

fn once(at: Span) -> Itimerspec {
    let (seconds, micros) = (at.0 / 1_000_000, at.0 % 1_000_000);
    Itimerspec {
        it_interval: Timespec::default(),
        it_value: Timespec { tv_sec: seconds as _, tv_nsec: (micros * 1000) as _ },
    }
}

fn read(clock: ClockId) -> Span {
    let time = clock_gettime(clock);
    Span::seconds(time.tv_sec as u64) + Span(time.tv_nsec as u64 / 1000)
}

fn unix_time() -> Moment {
    Moment(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_timer_is_never_early_even_after_an_abandoned_wait() {
        let clock = Clock::new();
        let mut timer = Timer::new(clock.clone()).unwrap();
        let _ = timer.until(Some(clock.now() + Span::millis(1))).now_or_never();
        tokio::time::sleep(Span::millis(5).into()).await;
        let deadline = clock.now() + Span::millis(20);
        timer.until(Some(deadline)).await;
        assert!(clock.now() >= deadline);
    }

    #[tokio::test]
    async fn the_past_is_due_at_once_and_the_end_of_time_never() {
        let clock = Clock::new();
        let mut timer = Timer::new(clock.clone()).unwrap();
        assert!(timer.until(Some(Moment(0))).now_or_never().is_some());
        assert!(timer.until(None).now_or_never().is_none());
        assert!(timer.until(Some(Moment(u64::MAX))).now_or_never().is_none());
        assert!(clock.set(&timer.fd, Some(Moment(u64::MAX))).is_ok());
    }
}
