//! The task that does what the policy says. After every event it brings the alarm and the locks
//! into line with the policy, so no order of events can leave one of them behind.

use std::{future, io, pin::pin, time::Duration};

use fdist_proto::{Moment, SleepMode, Span};
use futures_util::{StreamExt, stream};
use jiff::{Timestamp, civil::Time, tz::TimeZone};
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, info, warn};

use super::{PowerEvent, SleepSettings, Sleeper, SleeperMessage, SuspendGuard, command::Nap};
use crate::host::{
    Alarm, Clock, Logind, Obstacle, Permission, Sysfs, Timer,
    clock::{Jumps, time_suspended},
    logind::Lock,
};
use crate::power::{Abilities, Facts, Need, Policy, Sleep};

/// Less than logind's 5 s, after which it suspends anyway.
const GOODBYE: Duration = Duration::from_secs(3);
/// A suspend that has neither happened nor failed after this long awake has failed.
const SUSPEND_TIMEOUT: Span = Span::seconds(60);
/// Less growth of the kernel's time asleep is noise.
const SHORTEST_SUSPEND: Span = Span::millis(500);
const BATTERY_POLL: Span = Span::seconds(60);
/// Check-ins are spread over this long, so that a fleet does not wake in one second.
const CHECK_IN_SPREAD: Span = Span::seconds(300);

/// The parts of the machine that tests replace.
pub struct Machine {
    pub logind: Option<Logind>,
    pub alarm: Option<Alarm>,
    pub sysfs: Sysfs,
    pub booted: Moment,
}

pub struct Task {
    settings: SleepSettings,
    clock: Clock,
    machine: Machine,
    policy: Policy,
    inbox: mpsc::UnboundedReceiver<SleeperMessage>,
    events: mpsc::Sender<PowerEvent>,
    block: Option<Lock>,
    delay: Option<Lock>,
    attempt: Option<Attempt>,
    nap: Option<Nap>,
    may_suspend: bool,
    reported: Option<Abilities>,
    time_suspended: Span,
    check_in_offset: Span,
    /// The last reason for staying on that was logged.
    excuse: String,
}

/// A suspend that has been asked for or announced, and is not over yet.
#[derive(Clone, Copy)]
struct Attempt {
    ours: bool,
    give_up_at: Moment,
}

impl Machine {
    pub async fn real(mode: SleepMode, clock: Clock) -> Self {
        let booted = clock.booted();
        let mut machine = Self { logind: None, alarm: None, sysfs: Sysfs::system(), booted };
        if mode == SleepMode::Idle {
            return machine;
        }
        match (Logind::system().await, Alarm::new(clock)) {
            (Ok(logind), Ok(alarm)) => {
                (machine.logind, machine.alarm) = (Some(logind), Some(alarm))
            }
            (logind, _) if mode == SleepMode::Command => machine.logind = logind.ok(),
            (Ok(logind), Err(error)) => {
                warn!("{error}, so it will stay on between its windows");
                machine.logind = Some(logind);
            }
            (Err(error), _) => warn!("cannot reach logind ({error}), so this peer idles awake"),
        }
        machine
    }
}

impl Task {
    pub fn spawn(
        settings: SleepSettings,
        clock: Clock,
        machine: impl Future<Output = Machine> + Send + 'static,
    ) -> io::Result<(Sleeper, mpsc::Receiver<PowerEvent>)> {
        let (timer, jumps) = (Timer::new(clock.clone())?, Jumps::new()?);
        let (messages, inbox) = mpsc::unbounded_channel();
        let (events, outbox) = mpsc::channel(64);
        tokio::spawn(async move {
            let machine = machine.await;
            let mode = match (settings.mode, &machine.logind) {
                (SleepMode::Restore | SleepMode::Suspend, None) => SleepMode::Idle,
                (mode, _) => mode,
            };
            let task = Self {
                policy: Policy::new(mode, settings.switch_time, machine.booted),
                settings,
                clock,
                machine,
                inbox,
                events,
                block: None,
                delay: None,
                attempt: None,
                nap: None,
                may_suspend: false,
                reported: None,
                time_suspended: time_suspended(),
                check_in_offset: Span(fastrand::u64(..CHECK_IN_SPREAD.0)),
                excuse: String::new(),
            };
            task.run(timer, jumps).await;
        });
        Ok((Sleeper { messages }, outbox))
    }

    async fn run(mut self, mut timer: Timer, mut jumps: Jumps) {
        let mut signals = stream::empty().boxed().fuse();
        if let Some(logind) = &self.machine.logind {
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
                request = self.inbox.recv() => match request {
                    Some(request) => self.handle(request).await,
                    None => return,
                },
                Some(start) = signals.next() => self.prepare_for_sleep(start).await,
                result = returned(&mut self.nap) => self.end_nap(result),
                () = jumps.next() => {}
                () = timer.until(deadline) => {}
            }
        }
    }

    async fn handle(&mut self, request: SleeperMessage) {
        self.notice_resume();
        let now = self.clock.now();
        match request {
            SleeperMessage::Need(need) => self.policy.set_need(now, need),
            SleeperMessage::Reachable => self.policy.reachable(now),
            SleeperMessage::Summoned => self.policy.summoned(now),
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
            if is_due && self.nap.is_none() {
                self.try_to_sleep().await;
            }
        }
    }

    fn deadline(&self, now: Moment) -> Option<Moment> {
        let battery = self.machine.sysfs.has_battery().then(|| now + BATTERY_POLL);
        let give_up = self.attempt.map(|attempt| attempt.give_up_at);
        [self.policy.deadline(now), battery, give_up].into_iter().flatten().min()
    }

    fn facts(&self) -> Facts {
        let Machine { sysfs, alarm, .. } = &self.machine;
        let declared = self.settings.wake_on_lan_declared;
        let (now, wall) = (self.clock.now(), self.clock.wall() - self.check_in_offset);
        let check_in = self.settings.check_in.and_then(|at| next(at, wall, &TimeZone::system()));
        Facts {
            may_suspend: self.may_suspend,
            has_alarm: alarm.is_some(),
            wake_on_lan: declared.unwrap_or_else(|| sysfs.waking_card().is_some()),
            spare_battery: !self.settings.use_battery && sysfs.on_battery(),
            next_check_in: check_in.map(|at| at.rebased(wall, now)),
        }
    }

    async fn ask_permission(&mut self) {
        if let Some(logind) = &self.machine.logind {
            self.may_suspend = matches!(logind.permission().await, Ok(Permission::Granted));
        }
    }

    fn set_alarm(&mut self) {
        let now = self.clock.now();
        let at = self.policy.alarm(now, self.policy.wake_at(now), self.facts());
        if let Some(Err(error)) = self.machine.alarm.as_mut().map(|alarm| alarm.set(at)) {
            warn!("cannot set the alarm ({error}), so this machine will stay on between windows");
            self.machine.alarm = None;
        }
    }

    /// logind refuses locks until a suspend is quite over; its signal then brings us here again.
    async fn set_locks(&mut self) {
        let Some(logind) = &self.machine.logind else { return };
        let refused = |error: &zbus::Error| debug!("logind gave no inhibitor lock: {error}");
        if !self.policy.inhibits(self.clock.now()) {
            self.block = None;
        } else if self.block.is_none() {
            self.block = logind.block().await.inspect_err(refused).ok();
        }
        if self.delay.is_none() && self.nap.is_none() {
            self.delay = logind.delay().await.inspect_err(refused).ok();
        }
    }

    /// Logs the reason for a no, and tells the policy when to ask again.
    async fn may_sleep(&mut self, wake_at: Option<Moment>) -> bool {
        self.ask_permission().await;
        let obstacle = match &self.machine.logind {
            Some(logind) => logind.obstacle().await,
            None => Ok(None),
        };
        let now = self.clock.now();
        let excuse = match (obstacle, self.policy.check(now, wake_at, self.facts())) {
            (Ok(None), Ok(())) => {
                self.excuse.clear();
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
        if self.excuse != excuse {
            info!("the machine stays on: {excuse}");
            self.excuse = excuse;
        }
        false
    }

    async fn try_to_sleep(&mut self) {
        let wake_at = self.policy.wake_at(self.clock.now());
        if !self.may_sleep(wake_at).await {
            return self.policy.postpone(self.clock.now());
        }
        if !self.inbox.is_empty() {
            // What waits there may call the sleep off. If not, we come here again.
            return;
        }
        let now = self.clock.now();
        match wake_at {
            Some(at) => info!("going to sleep for {:.0} s", (at - now).as_secs_f64()),
            None => info!("going to sleep, with nothing planned"),
        }
        if self.settings.mode == SleepMode::Command {
            self.begin_nap(wake_at).await;
        } else if let Some(logind) = &self.machine.logind {
            self.attempt = Some(Attempt { ours: true, give_up_at: now + SUSPEND_TIMEOUT });
            if let Err(error) = logind.suspend().await {
                self.fail(&error.to_string());
            }
        }
    }

    async fn prepare_for_sleep(&mut self, start: bool) {
        self.notice_resume();
        if !start {
            self.fail("the kernel's log says why");
        } else if self.nap.is_none() {
            let give_up_at = self.clock.now() + SUSPEND_TIMEOUT;
            self.attempt.get_or_insert(Attempt { ours: false, give_up_at });
            self.set_alarm();
            self.announce().await;
            self.set_alarm();
            self.delay = None;
        }
    }

    /// Books a suspend by the kernel's clocks, which alone know whether one took place.
    fn notice_resume(&mut self) {
        let total = time_suspended();
        let slept = total - self.time_suspended;
        if slept < SHORTEST_SUSPEND {
            return;
        }
        self.time_suspended = total;
        if self.nap.is_none() {
            let now = self.clock.now();
            let begun_by_us = self.attempt.take().is_some_and(|attempt| attempt.ours);
            let rang = self.machine.alarm.as_ref().and_then(|alarm| alarm.rang(now));
            let ended_by_alarm = rang.is_some();
            // From the alarm, so that the time to wake includes the firmware's share.
            self.policy.resumed(rang.unwrap_or(now), Sleep { begun_by_us, ended_by_alarm });
            let cause = if ended_by_alarm { ", by the alarm" } else { "" };
            info!("awake after {:.0} s{cause}", slept.as_secs_f64());
            self.emit(PowerEvent::Resumed { slept });
        }
    }

    /// Ends the attempt, if there still is one, as one in which the machine never slept.
    fn fail(&mut self, why: &str) {
        let Some(attempt) = self.attempt.take() else { return };
        if attempt.ours {
            warn!("the machine did not suspend: {why}");
            self.policy.failed(self.clock.now());
        }
        self.emit(PowerEvent::Resumed { slept: Span::ZERO });
    }

    async fn begin_nap(&mut self, wake_at: Option<Moment>) {
        let gap = self.policy.need();
        self.announce().await;
        if self.policy.need() != gap {
            return self.emit(PowerEvent::Resumed { slept: Span::ZERO });
        }
        self.delay = None;
        self.policy.command_ran();
        let program = self.settings.command.clone().unwrap_or_default();
        let wake_at = wake_at.map(|at| at - self.policy.wake_time());
        match Nap::begin(&program, self.clock.now(), wake_at) {
            Ok(nap) => self.nap = Some(nap),
            Err(error) => self.end_nap(Err(error)),
        }
    }

    fn end_nap(&mut self, result: io::Result<()>) {
        let now = self.clock.now();
        let mut slept = self.nap.take().map_or(Span::ZERO, |nap| nap.length(now));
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

    /// Gives the peer a moment to say goodbye, for which it may need answers from this task.
    async fn announce(&mut self) {
        let (release, released) = oneshot::channel();
        self.emit(PowerEvent::Suspending(SuspendGuard { _release: release }));
        let mut said = pin!(tokio::time::timeout(GOODBYE, released));
        loop {
            tokio::select! {
                biased;
                Some(request) = self.inbox.recv() => self.handle(request).await,
                _ = &mut said => return,
            }
        }
    }

    fn emit(&self, event: PowerEvent) {
        // Waiting for room could deadlock with a runtime that waits for an answer from this task.
        let _ = self.events.try_send(event);
    }
}

async fn returned(nap: &mut Option<Nap>) -> io::Result<()> {
    match nap {
        Some(nap) => nap.returned().await,
        None => future::pending().await,
    }
}

/// The first Unix time after `wall` at which local clocks show `time`.
pub(super) fn next(time: Time, wall: Moment, zone: &TimeZone) -> Option<Moment> {
    let now = Timestamp::from_microsecond(wall.0.try_into().ok()?).ok()?;
    let today = zone.to_datetime(now).date();
    let mut days = [today, today.tomorrow().ok()?].into_iter();
    let at =
        days.find_map(|day| zone.to_timestamp(day.to_datetime(time)).ok().filter(|&at| at > now));
    at?.as_microsecond().try_into().ok().map(Moment)
}
