//! Puts the machine to sleep and wakes it. It never sleeps without a way to wake, or while someone
//! uses it.
//!
//! The runtime says what the peer [`Need`]s. `crate::power` decides what follows, and `task`
//! carries that out through logind, the alarm or the configured command.

mod check_in;
mod command;
mod controls;
mod decisions;
mod locks;
mod news;
mod task;
#[cfg(test)]
mod tests;

use std::{io, net::IpAddr, path::PathBuf};

use fdist_proto::{JobId, Moment, PowerReport, SleepMode, Span, WakeAdvice, WakeTest};
use tokio::sync::{mpsc, oneshot};

use self::{controls::PowerControls, task::SleepTask};
use super::Clock;
use crate::power::{Abilities, Memory, Need};

#[derive(Clone, Debug)]
pub struct SleepSettings {
    pub mode: SleepMode,
    /// The program of [`SleepMode::Command`].
    pub command: Option<PathBuf>,
    /// Whether a magic packet wakes the machine. If it is `None`, the network cards are asked.
    pub wake_on_lan_declared: Option<bool>,
    /// Whether the machine wakes and relays even on battery.
    pub use_battery: bool,
    /// The local time of day at which to wake and ask for work.
    pub check_in: Option<jiff::civil::Time>,
    pub switch_time: Span,
    /// Whether the machine boots with nobody at it. If it is `None`, its disks are looked at.
    pub unattended_boot: Option<bool>,
    /// Where to write when the machine must be switched on, as it shuts down or hibernates.
    pub power_on_file: PathBuf,
}

#[derive(Debug)]
pub enum PowerEvent {
    /// The machine is about to sleep, whoever asked for that. The suspend waits until the guard is
    /// dropped, but only for a few seconds.
    Suspending(SuspendGuard),
    /// The machine is awake again. `slept` is zero after an attempt that failed. If a suspend
    /// bypassed logind, no `Suspending` comes before this event.
    Resumed { slept: Span },
    /// The [`Abilities`] are no longer those last reported.
    Changed,
    /// The [`PowerReport`] is no longer the one that was last asked for.
    ReportDue,
    /// What the next daemon must be started with. Its times are on the wall clock.
    Save(Box<Memory>),
}

#[derive(Debug)]
pub struct SuspendGuard {
    _release: oneshot::Sender<()>,
}

/// The handle to the task that manages the machine's power. The task ends with its last handle.
#[derive(Clone, Debug)]
pub struct Sleeper {
    messages: mpsc::UnboundedSender<SleeperMessage>,
}

#[derive(Debug)]
enum SleeperMessage {
    Need(Need),
    Reachable(IpAddr),
    Advice(WakeAdvice),
    WokenByPacket,
    RecallWakeTime(Span),
    WouldSleep(Option<Moment>, oneshot::Sender<bool>),
    Abilities(oneshot::Sender<Abilities>),
    WorksOn(JobId),
    Test(WakeTest),
    Reboot(Option<Moment>, oneshot::Sender<Option<String>>),
    Report(Option<Need>, oneshot::Sender<PowerReport>),
    Stop(oneshot::Sender<Option<Memory>>),
}

impl Sleeper {
    /// Starts the task, and returns its handle and its events. This must be called inside the tokio
    /// runtime.
    pub fn start(
        settings: SleepSettings,
        clock: Clock,
        memory: Memory,
    ) -> io::Result<(Self, mpsc::Receiver<PowerEvent>)> {
        SleepTask::spawn(clock.clone(), memory, PowerControls::real(settings, clock))
    }

    pub fn need(&self, need: Need) {
        self.send(SleeperMessage::Need(need));
    }

    /// Call this on each new connection to the coordinator.
    pub fn reachable(&self, coordinator: IpAddr) {
        self.send(SleeperMessage::Reachable(coordinator));
    }

    pub fn advise(&self, advice: WakeAdvice) {
        self.send(SleeperMessage::Advice(advice));
    }

    /// The job is charged for it if the machine is then left on.
    pub fn works_on(&self, job: JobId) {
        self.send(SleeperMessage::WorksOn(job));
    }

    /// Suspends the machine unless it is in use. The next report says how that went.
    pub fn test(&self, test: WakeTest) {
        self.send(SleeperMessage::Test(test));
    }

    /// Reboots the machine, if it can be back `by` then. Otherwise returns why not.
    pub async fn reboot(&self, by: Option<Moment>) -> Option<String> {
        self.ask(|reply| SleeperMessage::Reboot(by, reply)).await
    }

    /// With a `rest`, the report gives the state in which that would leave the machine now.
    pub async fn report(&self, rest: Option<Need>) -> PowerReport {
        self.ask(|reply| SleeperMessage::Report(rest, reply)).await
    }

    /// Prepares for the end of the daemon, and returns what the next one must be started with.
    pub async fn stop(&self) -> Option<Memory> {
        self.ask(SleeperMessage::Stop).await
    }

    /// Call this when the coordinator says that it has just sent this machine a magic packet. An
    /// old coordinator has no other way to tell such a wake-up from a press of the power button.
    pub fn woken_by_packet(&self) {
        self.send(SleeperMessage::WokenByPacket);
    }

    /// Supplies the wake time to use until one has been measured. The wake time runs from a resume
    /// until the peer is reachable, and alarms are set early by it.
    pub fn recall_wake_time(&self, wake_time: Span) {
        self.send(SleeperMessage::RecallWakeTime(wake_time));
    }

    /// Whether [`Need::Rest`] would put the machine to sleep now.
    pub async fn would_sleep(&self, wake_at: Option<Moment>) -> bool {
        self.ask(|reply| SleeperMessage::WouldSleep(wake_at, reply)).await
    }

    pub async fn abilities(&self) -> Abilities {
        self.ask(SleeperMessage::Abilities).await
    }

    fn send(&self, message: SleeperMessage) {
        // Sending fails only while the runtime shuts down.
        let _ = self.messages.send(message);
    }

    async fn ask<T: Default>(
        &self,
        message: impl FnOnce(oneshot::Sender<T>) -> SleeperMessage,
    ) -> T {
        let (reply, answer) = oneshot::channel();
        self.send(message(reply));
        answer.await.unwrap_or_default()
    }
}
