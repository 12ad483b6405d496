//! Puts the machine to sleep and wakes it. It never sleeps without a way to wake, or while someone
//! uses it.
//!
//! The runtime says what the peer [`Need`]s. `crate::power` decides what follows, and `task`
//! carries that out through logind, the alarm or the configured command.

mod check_in;
mod command;
mod controls;
mod task;
#[cfg(test)]
mod tests;

use std::{io, path::PathBuf};

use fdist_proto::{Moment, SleepMode, Span};
use tokio::sync::{mpsc, oneshot};

use self::{controls::PowerControls, task::SleepTask};
use super::Clock;
use crate::power::{Abilities, Need};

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
    Reachable,
    WokenByPacket,
    RecallWakeTime(Span),
    WouldSleep(Option<Moment>, oneshot::Sender<bool>),
    Abilities(oneshot::Sender<Abilities>),
}

impl Sleeper {
    /// Starts the task, and returns its handle and its events. This must be called inside the tokio
    /// runtime.
    pub fn start(
        settings: SleepSettings,
        clock: Clock,
    ) -> io::Result<(Self, mpsc::Receiver<PowerEvent>)> {
        let controls = PowerControls::real(settings.mode, clock.clone());
        SleepTask::spawn(settings, clock, controls)
    }

    pub fn need(&self, need: Need) {
        self.send(SleeperMessage::Need(need));
    }

    /// Call this on each new connection to the coordinator.
    pub fn reachable(&self) {
        self.send(SleeperMessage::Reachable);
    }

    /// Call this when the coordinator says that it has just sent this machine a magic packet. There
    /// is no other way to tell such a wake-up from a person pressing the power button.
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
