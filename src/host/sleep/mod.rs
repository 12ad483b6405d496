//! Putting the machine to sleep and waking it, without stranding it or disturbing anyone.
//!
//! The runtime says what the peer [`Need`]s. `crate::power` decides what follows, and `task`
//! carries that out through logind, the alarm or the configured command.

mod command;
mod task;
#[cfg(test)]
mod tests;

use std::{io, path::PathBuf};

use fdist_proto::{Moment, SleepMode, Span};
use tokio::sync::{mpsc, oneshot};

use self::task::{Machine, Task};
use super::Clock;
use crate::power::{Abilities, Need};

#[derive(Clone, Debug)]
pub struct SleepSettings {
    pub mode: SleepMode,
    /// The program of [`SleepMode::Command`].
    pub command: Option<PathBuf>,
    /// Whether a magic packet wakes the machine. `None` asks the network cards.
    pub wake_on_lan_declared: Option<bool>,
    /// Wake and relay even on battery.
    pub use_battery: bool,
    /// The local time of day at which to wake and ask for work.
    pub check_in: Option<jiff::civil::Time>,
    pub switch_time: Span,
}

#[derive(Debug)]
pub enum PowerEvent {
    /// The machine is about to sleep, whoever asked. It waits a few seconds for the guard's drop.
    Suspending(SuspendGuard),
    /// `slept` is zero after an attempt that failed. A suspend that bypassed logind brings this
    /// event alone.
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
    Summoned,
    RecallWakeTime(Span),
    WouldSleep(Option<Moment>, oneshot::Sender<bool>),
    Abilities(oneshot::Sender<Abilities>),
}

impl Sleeper {
    /// Must be called inside the tokio runtime.
    pub fn start(
        settings: SleepSettings,
        clock: Clock,
    ) -> io::Result<(Self, mpsc::Receiver<PowerEvent>)> {
        let machine = Machine::real(settings.mode, clock.clone());
        Task::spawn(settings, clock, machine)
    }

    pub fn need(&self, need: Need) {
        self.tell(SleeperMessage::Need(need));
    }

    /// Call on each new connection to the coordinator.
    pub fn reachable(&self) {
        self.tell(SleeperMessage::Reachable);
    }

    /// Call when the coordinator says that it has just sent this machine a magic packet. Nothing
    /// else tells that from a person's pressing the power button.
    pub fn summoned(&self) {
        self.tell(SleeperMessage::Summoned);
    }

    /// Alarms are set early by the time from a resume until the peer is reachable. This stands in
    /// for that time until it has been measured.
    pub fn recall_wake_time(&self, wake_time: Span) {
        self.tell(SleeperMessage::RecallWakeTime(wake_time));
    }

    /// Whether [`Need::Rest`] would put the machine to sleep now.
    pub async fn would_sleep(&self, wake_at: Option<Moment>) -> bool {
        self.ask(|reply| SleeperMessage::WouldSleep(wake_at, reply)).await
    }

    pub async fn abilities(&self) -> Abilities {
        self.ask(SleeperMessage::Abilities).await
    }

    fn tell(&self, request: SleeperMessage) {
        // Fails only while the runtime shuts down.
        let _ = self.messages.send(request);
    }

    async fn ask<T: Default>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> SleeperMessage,
    ) -> T {
        let (reply, answer) = oneshot::channel();
        self.tell(request(reply));
        answer.await.unwrap_or_default()
    }
}
