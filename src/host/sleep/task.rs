//! The task that carries out the sleep policy. After every event it sets the alarm and the
//! inhibitor locks as the policy says, so that no order of events can leave one of them out of
//! date.

use std::{future, io, pin::pin, time::Duration};

use fdist_proto::{Moment, PowerReport, PowerState, SleepMode, Span};
use futures_util::{StreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tracing::{info, warn};

use super::{
    PowerEvent, Sleeper, SleeperMessage, SuspendGuard,
    command::SleepCommand,
    controls::PowerControls,
    decisions,
    locks::Locks,
    news::{self, News},
};
use crate::{
    host::{
        Clock, Timer,
        clock::{ClockJumps, time_suspended},
        logind::SystemJob,
    },
    power::{Down, Memory, Need, Policy, Sleep},
};

/// How long the peer may take to say goodbye. It is less than the 5 s after which logind suspends
/// anyway.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(3);
/// If a suspend has neither happened nor failed after this long awake, it counts as failed.
const SUSPEND_TIMEOUT: Span = Span::seconds(60);
/// The same for a hibernation or a shutdown.
const SHUTDOWN_TIMEOUT: Span = Span::seconds(300);
/// If the kernel's count of time asleep grows by less than this, that is noise and not a suspend.
const SHORTEST_SUSPEND: Span = Span::millis(500);
const BATTERY_POLL: Span = Span::seconds(60);

pub struct SleepTask {
    clock: Clock,
    controls: PowerControls,
    policy: Policy,
    inbox: mpsc::UnboundedReceiver<SleeperMessage>,
    news: News,
    locks: Locks,
    attempt: Option<Attempt>,
    sleep_command: Option<SleepCommand>,
    time_suspended: Span,
    /// The state that the machine is about to enter.
    next_state: PowerState,
    has_asked_for_reboot: bool,
}

/// A sleep or a shutdown that has been asked for or announced, and is not over yet.
#[derive(Clone, Copy)]
struct Attempt {
    ours: bool,
    give_up_at: Moment,
}

impl SleepTask {
    pub fn spawn(
        clock: Clock,
        memory: Memory,
        controls: impl Future<Output = PowerControls> + Send + 'static,
    ) -> io::Result<(Sleeper, mpsc::Receiver<PowerEvent>)> {
        let (timer, jumps) = (Timer::new(clock.clone())?, ClockJumps::new()?);
        let (messages, inbox) = mpsc::unbounded_channel();
        let (events, outbox) = mpsc::channel(64);
        tokio::spawn(async move {
            let mut controls = controls.await;
            let (switch_time, boot) = (controls.settings.switch_time, controls.boot);
            controls.ask_for_power_on(None);
            let task = Self {
                policy: Policy::new(clock.now(), controls.mode(), switch_time, boot, memory),
                clock,
                controls,
                inbox,
                news: News::new(events),
                locks: Locks::default(),
                attempt: None,
                sleep_command: None,
                time_suspended: boot.suspended,
                next_state: PowerState::On,
                has_asked_for_reboot: false,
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
        self.controls.refresh(self.policy.found()).await;
        loop {
            let now = self.clock.now();
            self.reconcile().await;
            self.share();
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

    /// A reply fails to be sent only while the runtime shuts down.
    async fn handle(&mut self, message: SleeperMessage) {
        self.notice_resume();
        let (now, controls, policy) = (self.clock.now(), &mut self.controls, &mut self.policy);
        match message {
            SleeperMessage::Need(need) => policy.set_need(now, need),
            SleeperMessage::Reachable(coordinator) => {
                policy.history.reachable(now);
                controls.reached(coordinator);
            }
            SleeperMessage::Advice(advice) => policy.history.advise(now, &advice),
            SleeperMessage::WokenByPacket => policy.history.woken_by_packet(now),
            SleeperMessage::RecallWakeTime(time) => policy.history.recall_wake_time(time),
            SleeperMessage::WorksOn(job) => policy.history.works_on(job),
            SleeperMessage::Test(test) => {
                if self.attempt.is_none() && decisions::begin_test(controls, policy, test).await {
                    info!("going to sleep for a wake test");
                    self.go_down(Down::Suspend).await;
                }
            }
            SleeperMessage::Reboot(by, reply) => {
                let result = decisions::reboot(controls, policy, by).await;
                self.has_asked_for_reboot = result.is_ok();
                let _ = reply.send(result.err());
            }
            SleeperMessage::WouldSleep(wake_at, reply) => {
                let would = policy.rests_soon(now, wake_at);
                let down = if would { self.way_down(wake_at, false).await } else { None };
                let _ = reply.send(down.is_some());
            }
            SleeperMessage::Report(rest, reply) => {
                let mut state = self.next_state;
                if let Some(Need::Rest { wake_at }) = rest
                    && self.policy.rests_soon(now, wake_at)
                    && let Some(down) = self.way_down(wake_at, true).await
                {
                    state = decisions::state_after(&self.controls, down);
                }
                self.news.report = Some(self.report());
                let _ = reply.send(PowerReport { sent_at: now, state, ..self.report() });
            }
            SleeperMessage::Abilities(reply) => {
                controls.refresh(policy.found()).await;
                let abilities = policy.abilities(controls.facts());
                let _ = reply.send(*self.news.abilities.insert(abilities));
            }
            SleeperMessage::Stop(reply) => {
                self.stop().await;
                let memory = self.policy.history.memory(self.time_suspended);
                let memory = memory.rebased(self.clock.now(), self.clock.wall());
                let _ = reply.send((self.controls.mode() != SleepMode::Idle).then_some(memory));
            }
        }
    }

    async fn reconcile(&mut self) {
        self.notice_resume();
        let now = self.clock.now();
        if self.attempt.is_some_and(|attempt| attempt.give_up_at <= now) {
            self.fail("logind never reported back");
        }
        self.set_alarm();
        if self.attempt.is_none() {
            self.locks.update(&self.controls, &self.policy, self.sleep_command.is_none()).await;
            let is_due = self.policy.sleep_due(self.policy.need()).is_some_and(|due| due <= now);
            if is_due && self.sleep_command.is_none() {
                self.try_to_sleep().await;
            }
        }
    }

    /// Tells the runtime of whatever has changed.
    fn share(&mut self) {
        self.news.compare(self.policy.abilities(self.controls.facts()), self.report());
        if self.controls.mode() != SleepMode::Idle {
            self.news.save(self.policy.history.memory(self.time_suspended), &self.clock);
        }
    }

    fn report(&self) -> PowerReport {
        self.policy.history.report(PowerState::On, self.controls.facts())
    }

    fn deadline(&self, now: Moment) -> Option<Moment> {
        let battery = self.controls.system.sysfs().has_battery().then(|| now + BATTERY_POLL);
        let give_up = self.attempt.map(|attempt| attempt.give_up_at);
        [self.policy.deadline(now), self.locks.deadline(now), battery, give_up]
            .into_iter()
            .flatten()
            .min()
    }

    fn set_alarm(&mut self) {
        let now = self.clock.now();
        let at = self.policy.alarm(now, self.policy.wake_at(now), self.controls.facts());
        self.controls.set_alarm(at);
    }

    /// How the machine may sleep now. If it may not, this logs the reason, and if its work `is_done`,
    /// counts it as left on.
    async fn way_down(&mut self, wake_at: Option<Moment>, is_done: bool) -> Option<Down> {
        let result = decisions::way_down(&mut self.controls, &mut self.policy, wake_at).await;
        self.news.stays_on(result.as_ref().err().map(|obstacle| obstacle.detail.as_str()));
        match result {
            Ok(_) if is_done => self.policy.history.goes_down(self.clock.now()),
            Err(decisions::Obstacle { reason: Some(reason), ref detail }) if is_done => {
                self.policy.history.stayed_on(self.clock.now(), reason, detail.clone());
            }
            _ => {}
        }
        result.ok()
    }

    async fn try_to_sleep(&mut self) {
        let wake_at = self.policy.wake_at(self.clock.now());
        let Some(down) = self.way_down(wake_at, true).await else {
            return self.policy.postpone(self.clock.now());
        };
        if !self.inbox.is_empty() {
            // A waiting message may cancel the sleep, so handle it first. If it does not, the loop
            // tries again.
            return;
        }
        news::log_going(down, wake_at.map(|at| at - self.clock.now()));
        if self.controls.settings.mode == SleepMode::Command {
            self.start_sleep_command(wake_at).await;
        } else {
            self.go_down(down).await;
        }
    }

    async fn go_down(&mut self, down: Down) {
        let Some(logind) = self.controls.logind.clone() else { return };
        let timeout = if down == Down::Suspend { SUSPEND_TIMEOUT } else { SHUTDOWN_TIMEOUT };
        let give_up_at = self.clock.now() + timeout;
        self.attempt = Some(Attempt { ours: true, give_up_at });
        self.next_state = decisions::state_after(&self.controls, down);
        self.set_alarm();
        if let Err(error) = logind.go_down(down).await {
            self.fail(&error.to_string());
        }
    }

    async fn prepare_for_sleep(&mut self, start: bool) {
        self.notice_resume();
        if !start {
            // A resume is too early for this, because a suspend may be followed by a hibernation.
            self.controls.ask_for_power_on(None);
            return self.fail("the kernel's log says why");
        } else if self.sleep_command.is_some() {
            return;
        }
        let now = self.clock.now();
        if self.attempt.is_none() {
            let give_up_at = now + SHUTDOWN_TIMEOUT;
            self.attempt = Some(Attempt { ours: false, give_up_at });
            self.next_state = self.controls.state_of_their_sleep().await;
            if self.locks.gives_way() {
                self.policy.interrupted(now);
            }
        }
        self.policy.history.goes_down(now);
        self.set_alarm();
        self.announce().await;
        self.set_alarm();
        let power_on_at = self.policy.power_on_at(self.clock.now(), self.controls.facts());
        self.controls.ask_for_power_on(power_on_at);
        self.locks.release_delay();
    }

    /// The daemon is stopping, and perhaps the whole machine.
    async fn stop(&mut self) {
        let Some(logind) = self.controls.logind.clone() else { return };
        self.controls.refresh(Down::Suspend).await;
        // Nothing more is started.
        let give_up_at = self.clock.now() + SHUTDOWN_TIMEOUT;
        self.attempt = Some(Attempt { ours: false, give_up_at });
        let now = self.clock.now();
        match logind.system_job().await {
            Ok(Some(SystemJob::PowerOff)) => {
                self.next_state = PowerState::Off;
                self.controls.ask_for_power_on(self.policy.powers_off(now, self.controls.facts()));
            }
            Ok(Some(SystemJob::Reboot)) => self.policy.reboots(now, self.has_asked_for_reboot),
            Ok(None) => {}
            Err(error) => warn!("cannot tell whether the machine is shutting down: {error}"),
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
            let (now, attempt) = (self.clock.now(), self.end_attempt());
            let (fired_at, hibernated) = self.controls.last_sleep();
            let (begun_by_us, ended_by_alarm) =
                (attempt.is_some_and(|it| it.ours), fired_at.is_some());
            // Count from the alarm, so that the wake time includes the time that the firmware
            // takes.
            let sleep = Sleep { begun_by_us, ended_by_alarm, hibernated };
            self.policy.resumed(fired_at.unwrap_or(now).min(now), sleep);
            let cause = if ended_by_alarm { ", by the alarm" } else { "" };
            info!("awake after {:.0} s{cause}", slept.as_secs_f64());
            self.news.emit(PowerEvent::Resumed { slept });
        }
    }

    /// Ends the current attempt to suspend, if there is one, and reports that the machine never
    /// slept.
    fn fail(&mut self, why: &str) {
        let Some(attempt) = self.end_attempt() else { return };
        if attempt.ours {
            warn!("the machine did not suspend: {why}");
            self.policy.failed(self.clock.now(), why);
        }
        self.news.emit(PowerEvent::Resumed { slept: Span::ZERO });
    }

    fn end_attempt(&mut self) -> Option<Attempt> {
        self.next_state = PowerState::On;
        self.attempt.take()
    }

    async fn start_sleep_command(&mut self, wake_at: Option<Moment>) {
        let gap = self.policy.need();
        self.next_state = decisions::state_after(&self.controls, Down::Suspend);
        self.announce().await;
        self.next_state = PowerState::On;
        if self.policy.need() != gap {
            self.news.emit(PowerEvent::Resumed { slept: Span::ZERO });
            return;
        }
        self.locks.release_delay();
        self.policy.command_ran();
        let program = self.controls.settings.command.clone().unwrap_or_default();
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
            let program = self.controls.settings.command.clone().unwrap_or_default();
            let why = format!("the sleep command {} failed: {error}", program.display());
            warn!("{why}");
            self.policy.failed(now, &why);
            slept = Span::ZERO;
        } else {
            let sleep = Sleep { begun_by_us: true, ended_by_alarm: false, hibernated: false };
            self.policy.resumed(now, sleep);
        }
        self.news.emit(PowerEvent::Resumed { slept });
    }

    /// Announces the suspend, and gives the peer a moment to say goodbye. Messages are still
    /// handled meanwhile, because the peer may need answers from this task.
    async fn announce(&mut self) {
        let (release, released) = oneshot::channel();
        self.news.emit(PowerEvent::Suspending(SuspendGuard { _release: release }));
        let mut said = pin!(tokio::time::timeout(GOODBYE_TIMEOUT, released));
        loop {
            tokio::select! {
                biased;
                Some(message) = self.inbox.recv() => self.handle(message).await,
                _ = &mut said => return,
            }
        }
    }
}

async fn returned(sleep_command: &mut Option<SleepCommand>) -> io::Result<()> {
    match sleep_command {
        Some(sleep_command) => sleep_command.returned().await,
        None => future::pending().await,
    }
}
