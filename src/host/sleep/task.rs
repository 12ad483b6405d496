//! The task that carries out the sleep policy. After every event it sets the alarm and the
//! inhibitor locks as the policy says, so that no order of events can leave one of them out of
//! date.

use std::{future, io, pin::pin, time::Duration};

use fdist_proto::{Moment, SleepMode, Span};
use futures_util::{StreamExt, stream};
use jiff::tz::TimeZone;
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, info, warn};

use super::{
    PowerEvent, SleepSettings, Sleeper, SleeperMessage, SuspendGuard, check_in,
    command::SleepCommand, controls::PowerControls,
};
use crate::host::{
    Clock, Obstacle, Permission, Timer,
    clock::{ClockJumps, time_suspended},
    logind::InhibitorLock,
};
use crate::power::{Abilities, Facts, Need, Policy, Sleep};

/// How long the peer may take to say goodbye. It is less than the 5 s after which logind suspends
/// anyway.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(3);
/// If a suspend has neither happened nor failed after this long awake, it counts as failed.
const SUSPEND_TIMEOUT: Span = Span::seconds(60);
/// If the kernel's count of time asleep grows by less than this, that is noise and not a suspend.
const SHORTEST_SUSPEND: Span = Span::millis(500);
const BATTERY_POLL: Span = Span::seconds(60);
/// Check-ins are spread over this long, so that a fleet does not wake in one second.
const CHECK_IN_SPREAD: Span = Span::seconds(300);

pub struct SleepTask {
    settings: SleepSettings,
    clock: Clock,
    controls: PowerControls,
    policy: Policy,
    inbox: mpsc::UnboundedReceiver<SleeperMessage>,
    events: mpsc::Sender<PowerEvent>,
    block: Option<InhibitorLock>,
    delay: Option<InhibitorLock>,
    attempt: Option<SuspendAttempt>,
    sleep_command: Option<SleepCommand>,
    may_suspend: bool,
    reported: Option<Abilities>,
    time_suspended: Span,
    check_in_offset: Span,
    /// The last reason for staying on that was logged. It is kept so that the log does not repeat
    /// it.
    stay_on_reason: String,
}

/// A suspend that has been asked for or announced, and is not over yet.
#[derive(Clone, Copy)]
struct SuspendAttempt {
    ours: bool,
    give_up_at: Moment,
}

impl SleepTask {
    pub fn spawn(
        settings: SleepSettings,
        clock: Clock,
        controls: impl Future<Output = PowerControls> + Send + 'static,
    ) -> io::Result<(Sleeper, mpsc::Receiver<PowerEvent>)> {
        let (timer, jumps) = (Timer::new(clock.clone())?, ClockJumps::new()?);
        let (messages, inbox) = mpsc::unbounded_channel();
        let (events, outbox) = mpsc::channel(64);
        tokio::spawn(async move {
            let controls = controls.await;
            let mode = match (settings.mode, &controls.logind) {
                (SleepMode::Restore | SleepMode::Suspend, None) => SleepMode::Idle,
                (mode, _) => mode,
            };
            let task = Self {
                policy: Policy::new(mode, settings.switch_time, controls.booted),
                settings,
                clock,
                controls,
                inbox,
                events,
                block: None,
                delay: None,
                attempt: None,
                sleep_command: None,
                may_suspend: false,
                reported: None,
                time_suspended: time_suspended(),
                check_in_offset: Span(fastrand::u64(..CHECK_IN_SPREAD.0)),
                stay_on_reason: String::new(),
            };
            task.run(timer, jumps).await;
        });
        Ok((Sleeper { messages }, outbox))
    }

    async fn run(mut self, mut timer: Timer, mut jumps: ClockJumps) {
        let mut signals = stream::empty().boxed().fuse();
        if let Some(logind) = &self.controls.logind {
            match logind.sleep_signals().await {
                Ok(found) => signals = found.fuse(),
                Err(error) => warn!("cannot follow logind's sleep signals: {error}"),
            }
        }
        self.ask_permission().await;
        loop {
            let now = self.clock.now();
            self.reconcile().await;
            let deadline = self.deadline(now);
            tokio::select! {
                message = self.inbox.recv() => match message {
                    Some(message) => self.handle(message).await,
                    None => return,
                },
                Some(start) = signals.next() => self.prepare_for_sleep(start).await,
                result = returned(&mut self.sleep_command) => self.finish_sleep_command(result),
                () = jumps.next() => {}
                () = timer.until(deadline) => {}
            }
        }
    }

    async fn handle(&mut self, message: SleeperMessage) {
        self.notice_resume();
        let now = self.clock.now();
        match message {
            SleeperMessage::Need(need) => self.policy.set_need(now, need),
            SleeperMessage::Reachable => self.policy.reachable(now),
            SleeperMessage::WokenByPacket => self.policy.woken_by_packet(now),
            SleeperMessage::RecallWakeTime(wake_time) => self.policy.recall_wake_time(wake_time),
            SleeperMessage::WouldSleep(wake_at, reply) => {
                let due = self.policy.sleep_due(Need::Rest { wake_at });
                let would = due.is_some_and(|due| due <= now) && self.may_sleep(wake_at).await;
                let _ = reply.send(would);
            }
            SleeperMessage::Abilities(reply) => {
                self.ask_permission().await;
                let _ = reply.send(*self.reported.insert(self.policy.abilities(self.facts())));
            }
        }
    }

    async fn reconcile(&mut self) {
        self.notice_resume();
        let now = self.clock.now();
        if self.attempt.is_some_and(|attempt| attempt.give_up_at <= now) {
            self.fail("logind never reported back");
        }
        let abilities = self.policy.abilities(self.facts());
        if self.reported.replace(abilities).is_some_and(|before| before != abilities) {
            self.emit(PowerEvent::Changed);
        }
        self.set_alarm();
        if self.attempt.is_none() {
            self.set_locks().await;
            let is_due = self.policy.sleep_due(self.policy.need()).is_some_and(|due| due <= now);
            if is_due && self.sleep_command.is_none() {
                self.try_to_sleep().await;
            }
        }
    }

    fn deadline(&self, now: Moment) -> Option<Moment> {
        let battery = self.controls.sysfs.has_battery().then(|| now + BATTERY_POLL);
        let give_up = self.attempt.map(|attempt| attempt.give_up_at);
        [self.policy.deadline(now), battery, give_up].into_iter().flatten().min()
    }

    fn facts(&self) -> Facts {
        let PowerControls { sysfs, alarm, .. } = &self.controls;
        let declared = self.settings.wake_on_lan_declared;
        let (now, wall) = (self.clock.now(), self.clock.wall() - self.check_in_offset);
        let check_in =
            self.settings.check_in.and_then(|at| check_in::next(at, wall, &TimeZone::system()));
        Facts {
            may_suspend: self.may_suspend,
            has_alarm: alarm.is_some(),
            wake_on_lan: declared.unwrap_or_else(|| sysfs.waking_card().is_some()),
            spare_battery: !self.settings.use_battery && sysfs.on_battery(),
            next_check_in: check_in.map(|at| at.rebased(wall, now)),
        }
    }

    async fn ask_permission(&mut self) {
        if let Some(logind) = &self.controls.logind {
            self.may_suspend = matches!(logind.permission().await, Ok(Permission::Granted));
        }
    }

    fn set_alarm(&mut self) {
        let now = self.clock.now();
        let at = self.policy.alarm(now, self.policy.wake_at(now), self.facts());
        if let Some(Err(error)) = self.controls.alarm.as_mut().map(|alarm| alarm.set(at)) {
            warn!("cannot set the alarm ({error}), so this machine will stay on between windows");
            self.controls.alarm = None;
        }
    }

    /// Takes or releases the inhibitor locks. logind refuses locks until a suspend is completely
    /// over, and the signal that it then sends causes another attempt.
    async fn set_locks(&mut self) {
        let Some(logind) = &self.controls.logind else { return };
        let refused = |error: &zbus::Error| debug!("logind gave no inhibitor lock: {error}");
        if !self.policy.inhibits(self.clock.now()) {
            self.block = None;
        } else if self.block.is_none() {
            self.block = logind.block().await.inspect_err(refused).ok();
        }
        if self.delay.is_none() && self.sleep_command.is_none() {
            self.delay = logind.delay().await.inspect_err(refused).ok();
        }
    }

    /// Whether the machine may sleep now. If not, this logs the reason. It also tells the policy if
    /// a person is using the machine.
    async fn may_sleep(&mut self, wake_at: Option<Moment>) -> bool {
        self.ask_permission().await;
        let obstacle = match &self.controls.logind {
            Some(logind) => logind.obstacle().await,
            None => Ok(None),
        };
        let now = self.clock.now();
        let stay_on_reason = match (obstacle, self.policy.check(now, wake_at, self.facts())) {
            (Ok(None), Ok(())) => {
                self.stay_on_reason.clear();
                return true;
            }
            (Ok(Some(obstacle)), _) => {
                if matches!(obstacle, Obstacle::Person { .. }) {
                    self.policy.met_person(now);
                }
                obstacle.to_string()
            }
            (Err(error), _) => format!("logind cannot tell whether it is in use: {error}"),
            (_, Err(stay)) => stay.to_string(),
        };
        if self.stay_on_reason != stay_on_reason {
            info!("the machine stays on: {stay_on_reason}");
            self.stay_on_reason = stay_on_reason;
        }
        false
    }

    async fn try_to_sleep(&mut self) {
        let wake_at = self.policy.wake_at(self.clock.now());
        if !self.may_sleep(wake_at).await {
            return self.policy.postpone(self.clock.now());
        }
        if !self.inbox.is_empty() {
            // A waiting message may cancel the sleep, so handle it first. If it does not, the loop
            // tries again.
            return;
        }
        let now = self.clock.now();
        match wake_at {
            Some(at) => info!("going to sleep for {:.0} s", (at - now).as_secs_f64()),
            None => info!("going to sleep, with nothing planned"),
        }
        if self.settings.mode == SleepMode::Command {
            self.start_sleep_command(wake_at).await;
        } else if let Some(logind) = &self.controls.logind {
            self.attempt = Some(SuspendAttempt { ours: true, give_up_at: now + SUSPEND_TIMEOUT });
            if let Err(error) = logind.suspend().await {
                self.fail(&error.to_string());
            }
        }
    }

    async fn prepare_for_sleep(&mut self, start: bool) {
        self.notice_resume();
        if !start {
            self.fail("the kernel's log says why");
        } else if self.sleep_command.is_none() {
            let give_up_at = self.clock.now() + SUSPEND_TIMEOUT;
            self.attempt.get_or_insert(SuspendAttempt { ours: false, give_up_at });
            self.set_alarm();
            self.announce().await;
            self.set_alarm();
            self.delay = None;
        }
    }

    /// Checks whether the machine was suspended, and reports it. Only the kernel's clocks show
    /// reliably whether a suspend took place.
    fn notice_resume(&mut self) {
        let total = time_suspended();
        let slept = total - self.time_suspended;
        if slept < SHORTEST_SUSPEND {
            return;
        }
        self.time_suspended = total;
        if self.sleep_command.is_none() {
            let now = self.clock.now();
            let begun_by_us = self.attempt.take().is_some_and(|attempt| attempt.ours);
            let fired_at = self.controls.alarm.as_ref().and_then(|alarm| alarm.fired_at(now));
            let ended_by_alarm = fired_at.is_some();
            // Count from the alarm, so that the wake time includes the time that the firmware
            // takes.
            self.policy.resumed(fired_at.unwrap_or(now), Sleep { begun_by_us, ended_by_alarm });
            let cause = if ended_by_alarm { ", by the alarm" } else { "" };
            info!("awake after {:.0} s{cause}", slept.as_secs_f64());
            self.emit(PowerEvent::Resumed { slept });
        }
    }

    /// Ends the current attempt to suspend, if there is one, and reports that the machine never
    /// slept.
    fn fail(&mut self, why: &str) {
        let Some(attempt) = self.attempt.take() else { return };
        if attempt.ours {
            warn!("the machine did not suspend: {why}");
            self.policy.failed(self.clock.now());
        }
        self.emit(PowerEvent::Resumed { slept: Span::ZERO });
    }

    async fn start_sleep_command(&mut self, wake_at: Option<Moment>) {
        let gap = self.policy.need();
        self.announce().await;
        if self.policy.need() != gap {
            return self.emit(PowerEvent::Resumed { slept: Span::ZERO });
        }
        self.delay = None;
        self.policy.command_ran();
        let program = self.settings.command.clone().unwrap_or_default();
        let wake_at = wake_at.map(|at| at - self.policy.wake_time());
        match SleepCommand::begin(&program, self.clock.now(), wake_at) {
            Ok(sleep_command) => self.sleep_command = Some(sleep_command),
            Err(error) => self.finish_sleep_command(Err(error)),
        }
    }

    fn finish_sleep_command(&mut self, result: io::Result<()>) {
        let now = self.clock.now();
        let mut slept =
            self.sleep_command.take().map_or(Span::ZERO, |sleep_command| sleep_command.length(now));
        self.time_suspended = time_suspended();
        if let Err(error) = result {
            let program = self.settings.command.clone().unwrap_or_default();
            warn!("the sleep command {} failed: {error}", program.display());
            self.policy.failed(now);
            slept = Span::ZERO;
        } else {
            self.policy.resumed(now, Sleep { begun_by_us: true, ended_by_alarm: false });
        }
        self.emit(PowerEvent::Resumed { slept });
    }

    /// Announces the suspend, and gives the peer a moment to say goodbye. Messages are still
    /// handled meanwhile, because the peer may need answers from this task.
    async fn announce(&mut self) {
        let (release, released) = oneshot::channel();
        self.emit(PowerEvent::Suspending(SuspendGuard { _release: release }));
        let mut said = pin!(tokio::time::timeout(GOODBYE_TIMEOUT, released));
        loop {
            tokio::select! {
                biased;
                Some(message) = self.inbox.recv() => self.handle(message).await,
                _ = &mut said => return,
            }
        }
    }

    fn emit(&self, event: PowerEvent) {
        // Waiting for room could deadlock with a runtime that waits for an answer from this task.
        let _ = self.events.try_send(event);
    }
}

async fn returned(sleep_command: &mut Option<SleepCommand>) -> io::Result<()> {
    match sleep_command {
        Some(sleep_command) => sleep_command.returned().await,
        None => future::pending().await,
    }
}
