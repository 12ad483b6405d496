//! When to sleep, when to wake and when to hold the machine on. The daemon and the simulator
//! both follow this policy.
//!
//! What always holds: a machine is never switched on or rebooted into a prompt for a passphrase, and
//! never switched off unless fdist switched it on and nobody has been at it.

mod facts;
mod history;
mod lead;
mod memory;
mod overstay;
mod presence;
mod wake;
mod wake_test;

use fdist_proto::{LeftOnReason, Moment, SleepMode, Span, WakeProof, WakeTest};

pub use self::{
    facts::{Abilities, Facts, Need, Stay},
    history::History,
    memory::{Boot, Memory},
    presence::{Input, Person, Presence, Session, SessionKind},
    wake::{Down, Sleep},
};
use self::{wake::Shutdown, wake_test::LONGEST_TEST};

/// No shorter sleep is attempted. Other programs may delay a suspend by 5 s, and an alarm that fires
/// before the suspend wakes nothing.
const SHORTEST_SLEEP: Span = Span::seconds(15);
/// The same for a machine that shuts down or hibernates.
const SHORTEST_OFF: Span = Span::seconds(45);
/// A machine that was found off is only suspended for a gap that is shorter than this.
const WORTH_A_BOOT: Span = Span::seconds(3600);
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
/// The time allowed for the coordinator to find work for a machine that was woken.
const LINGER: Span = Span::seconds(10);
const RETRY: Span = Span::seconds(30);
/// After so many failures in a row the machine counts as unable to sleep.
const MAX_FAILURES: u32 = 3;

#[derive(Debug)]
pub struct Policy {
    pub history: History,
    mode: SleepMode,
    switch_time: Span,
    need: Need,
    need_since: Moment,
    /// When to check again whether something still prevents sleep.
    retry_at: Moment,
    /// The pause after a failure, which a new need does not cut short.
    not_before: Moment,
    failures: u32,
    /// The end of the last gap for which the command ran.
    command_ran_for: Option<Moment>,
    /// When to go on with work that a desktop's own suspend has interrupted.
    resume_work_at: Option<Moment>,
}

impl Policy {
    /// `memory` is what the last daemon has left, if there was one.
    pub fn new(
        now: Moment,
        mode: SleepMode,
        switch_time: Span,
        boot: Boot,
        memory: Memory,
    ) -> Self {
        let is_command = mode == SleepMode::Command;
        // A sleep command sets its own alarm early enough, so fdist adds no time.
        let wake_time = if is_command { Span::ZERO } else { switch_time };
        Self {
            history: History::new(now, (boot, memory), wake_time, is_command),
            mode,
            switch_time,
            need: Need::Free { wake_at: None },
            need_since: now,
            retry_at: now,
            not_before: now,
            failures: 0,
            command_ran_for: None,
            resume_work_at: None,
        }
    }

    pub fn need(&self) -> Need {
        self.need
    }

    pub fn wake_time(&self) -> Span {
        self.history.resume.time
    }

    pub fn set_need(&mut self, now: Moment, need: Need) {
        (self.need, self.need_since, self.retry_at) = (need, now, now);
        if let Need::Awake { .. } = need {
            self.history.overstay.end(now);
        }
    }

    pub fn resumed(&mut self, now: Moment, sleep: Sleep) {
        self.history.resumed(now, sleep);
        (self.failures, self.resume_work_at) = (0, None);
        self.end_rest();
    }

    /// A suspend that fdist asked for has not happened.
    pub fn failed(&mut self, now: Moment, why: &str) {
        let why = format!("the machine did not suspend: {why}");
        if let Some(id) = self.history.tests.id() {
            return self.history.tests.decline(id, why);
        }
        self.failures += 1;
        self.not_before = now + RETRY;
        self.history.stayed_on(now, LeftOnReason::Unable, why);
    }

    /// Something prevents sleep for now, so the policy looks again later.
    pub fn postpone(&mut self, now: Moment) {
        self.retry_at = now + RETRY;
    }

    /// Returns whoever is using the machine. Unless fdist woke it, it then tries to suspend it again
    /// only if a window is still to come.
    pub fn observe(&mut self, now: Moment, presence: &Presence) -> Option<Person> {
        let person = self.history.observe(now, presence);
        if person.is_some() && self.need.wake_at().is_none_or(|at| at <= now) {
            self.end_rest();
        }
        person
    }

    /// A desktop has suspended the machine while fdist needs it, so it must wake again at once.
    pub fn interrupted(&mut self, now: Moment) {
        self.resume_work_at = Some(now + SHORTEST_SLEEP + Span::seconds(5));
    }

    pub fn command_ran(&mut self) {
        self.command_ran_for = self.need.wake_at();
        self.end_rest();
    }

    /// The earliest moment at which `need` puts the machine to sleep, if it ever does.
    pub fn sleep_due(&self, need: Need) -> Option<Moment> {
        let wake = &self.history.wake;
        let mut ready = self.history.link_deadline().unwrap_or_default();
        let is_last_gap = need.wake_at().is_none_or(|at| at - wake.at >= WORTH_A_BOOT);
        if wake.is_doubtful && is_last_gap {
            // A person may have pressed the button just as fdist switched the machine on.
            ready = ready.max(wake.at + PERSON_GRACE);
        }
        let due = match (need, self.mode) {
            (Need::Awake { .. }, _) | (_, SleepMode::Idle) => None,
            (Need::Free { .. }, SleepMode::Command) => None,
            (Need::Rest { wake_at }, SleepMode::Command) => {
                return (!self.has_command_run_for(wake_at)).then_some(self.retry_at);
            }
            (Need::Rest { .. }, _) if wake.is_ours() => Some(ready),
            (Need::Rest { .. }, SleepMode::Suspend) => Some(wake.at + PERSON_GRACE),
            (Need::Rest { .. }, SleepMode::Restore) => None,
            (Need::Free { .. }, _) => {
                let contact = self.history.last_contact.unwrap_or_default();
                wake.is_ours()
                    .then(|| ready.max(self.need_since.max(wake.at).max(contact) + LINGER))
            }
        };
        due.map(|due| due.max(self.retry_at).max(self.not_before))
    }

    /// Whether a gap until `wake_at` would put the machine to sleep now, or after the wait for a person
    /// that follows a boot.
    pub fn rests_soon(&self, now: Moment, wake_at: Option<Moment>) -> bool {
        let due = self.sleep_due(Need::Rest { wake_at });
        let wake = &self.history.wake;
        due.is_some_and(|due| due <= now || wake.is_doubtful && wake.is_ours())
    }

    /// How the machine was before fdist woke it. One that fdist did not wake can only be suspended.
    pub fn found(&self) -> Down {
        let wake = &self.history.wake;
        wake.found.filter(|_| wake.is_ours() && self.mode != SleepMode::Command).unwrap_or_default()
    }

    /// How to sleep until `wake_at`, if that is safe and cheaper than staying on.
    pub fn check(&self, now: Moment, wake_at: Option<Moment>, facts: Facts) -> Result<Down, Stay> {
        let worth_it = wake_at.is_none_or(|at| at - now > self.switch_time * 2);
        let length = self.alarm(now, wake_at, facts).map(|at| at - now);
        if self.mode == SleepMode::Command {
            let room = wake_at.is_none_or(|at| at - self.wake_time() > now);
            return if worth_it && room { Ok(Down::Suspend) } else { Err(Stay::ShortGap) };
        }
        let can_return = |at| at - now >= WORTH_A_BOOT && length.is_some() && facts.unattended_boot;
        let is_shut_down = self.found() != Down::Suspend && facts.may_go_back;
        let putting_back = self.history.wake.is_ours() && self.history.wake.found.is_some();
        let relies_on_alarm = length.is_some() && self.history.proof != Some(WakeProof::Nothing);
        if is_shut_down && self.failures == 0 && wake_at.is_none_or(can_return) {
            Ok(self.found())
        } else if !facts.may_suspend || self.failures >= MAX_FAILURES {
            Err(Stay::Unable)
        } else if !worth_it || length.is_some_and(|length| length < SHORTEST_SLEEP) {
            Err(Stay::ShortGap)
        } else if relies_on_alarm || (putting_back && facts.spare_battery) {
            Ok(Down::Suspend)
        } else if wake_at.is_some() {
            Err(Stay::NoAlarm)
        } else if putting_back || self.abilities(facts).wake_on_lan {
            Ok(Down::Suspend)
        } else {
            Err(Stay::Stranded)
        }
    }

    /// When the machine must wake, whoever suspends it, to be reachable at `wake_at`.
    pub fn alarm(&self, now: Moment, wake_at: Option<Moment>, facts: Facts) -> Option<Moment> {
        let planned = self.alarm_with(self.wake_time(), now, wake_at, facts);
        let interrupted = self.resume_work_at.filter(|at| *at > now && !facts.spare_battery);
        [planned, interrupted, self.history.tests.alarm()].into_iter().flatten().min()
    }

    /// When the machine must be switched on, if it shuts down or hibernates now.
    pub fn power_on_at(&self, now: Moment, facts: Facts) -> Option<Moment> {
        let wake_at = self.wake_at(now).filter(|at| *at > now + SHORTEST_OFF);
        let at = self.alarm_with(self.history.boot.time, now, wake_at, facts)?;
        (facts.unattended_boot && self.mode != SleepMode::Command)
            .then(|| at.max(now + SHORTEST_OFF))
    }

    /// The machine is being switched off. Returns when it must be switched on again.
    pub fn powers_off(&mut self, now: Moment, facts: Facts) -> Option<Moment> {
        let alarm = self.power_on_at(now, facts);
        self.history.goes_down(now);
        self.history.shutdown = Some(Shutdown::PowerOff { alarm });
        alarm
    }

    pub fn reboots(&mut self, now: Moment, by_us: bool) {
        self.history.shutdown = Some(Shutdown::Reboot { at: now, by_us });
    }

    /// Whether the machine may reboot, if it must be back `by` then. The error says why not.
    pub fn check_reboot(
        &mut self,
        now: Moment,
        by: Option<Moment>,
        (facts, presence): (Facts, &Presence),
    ) -> Result<(), String> {
        let person = self.history.observe(now, presence);
        Err(match (presence.logged_in(), person) {
            _ if !facts.unattended_boot => "its boot would stop to ask for a passphrase".into(),
            (Some(user), _) => format!("{user:?} is logged in"),
            (None, Some(person)) => person.to_string(),
            _ if facts.spare_battery => "it runs on its battery".into(),
            _ if by.is_some_and(|by| now + self.history.boot.time > by) => {
                "it would not be back within the job's hours".into()
            }
            _ => return Ok(()),
        })
    }

    /// Begins a wake test, and says whether the machine must now be suspended for it. `obstacle` is
    /// anything else that keeps it on.
    pub fn test(
        &mut self,
        now: Moment,
        test: WakeTest,
        facts: Facts,
        obstacle: Option<String>,
    ) -> bool {
        let is_busy = self.wake_at(now).is_some_and(|at| at < now + LONGEST_TEST + LINK_GRACE);
        let reason = match (self.mode, self.need) {
            (SleepMode::Idle, _) => "it is set to idle, or has no logind",
            (SleepMode::Command, _) => "it sleeps by a command of its own",
            (_, Need::Awake { .. }) => "it is working on a job",
            _ if is_busy => "its window is about to begin",
            _ if facts.spare_battery => "it runs on its battery",
            _ if !facts.has_alarm => "it has no alarm that would wake it if the packet did not",
            _ if !facts.may_suspend => "it cannot suspend; `fdist doctor` says why",
            _ => obstacle.as_deref().unwrap_or_default(),
        };
        match reason {
            "" => self.history.tests.begin(now, test),
            reason => self.history.tests.decline(test.id, reason.to_owned()),
        }
        reason.is_empty()
    }

    /// When the peer must next be reachable, unless that time is long past.
    pub fn wake_at(&self, now: Moment) -> Option<Moment> {
        self.need.wake_at().filter(|&at| now < at + LINK_GRACE)
    }

    /// Whether to keep others from suspending the machine.
    pub fn inhibits(&self, now: Moment) -> bool {
        matches!(self.need, Need::Awake { .. })
            || self.history.link_deadline().is_some_and(|deadline| now < deadline)
            || self.time_before_window().is_some_and(|(start, end)| (start..end).contains(&now))
    }

    /// The next moment at which an answer of this policy changes without any event.
    pub fn deadline(&self, now: Moment) -> Option<Moment> {
        let (start, end) = self.time_before_window().unzip();
        let moments = [self.sleep_due(self.need), self.history.link_deadline(), start, end];
        moments.into_iter().flatten().filter(|&at| at > now).min()
    }

    pub fn abilities(&self, facts: Facts) -> Abilities {
        let proof = self.history.proof;
        let can_sleep = match self.mode {
            SleepMode::Idle => false,
            SleepMode::Command => true,
            SleepMode::Restore | SleepMode::Suspend => {
                let wakes = facts.has_alarm && proof != Some(WakeProof::Nothing);
                facts.may_suspend && wakes && !facts.spare_battery
            }
        };
        let wake_on_lan = match (facts.wake_on_lan_declared, proof) {
            (Some(false), _) | (_, Some(WakeProof::Alarm | WakeProof::Nothing)) => false,
            (Some(true), _) => true,
            (None, Some(WakeProof::Packet)) => facts.card_may_wake.is_some(),
            (None, None) => facts.card_may_wake == Some(true),
        };
        let would_prompt = self.history.shutdown.is_some() && !facts.unattended_boot;
        let may_be_woken = !facts.spare_battery && !would_prompt && self.mode != SleepMode::Idle;
        Abilities {
            can_sleep: can_sleep && self.failures < MAX_FAILURES,
            wake_on_lan: wake_on_lan && may_be_woken,
            spare_battery: facts.spare_battery,
        }
    }

    /// The alarm for a machine that takes `lead` to wake.
    fn alarm_with(
        &self,
        lead: Span,
        now: Moment,
        wake_at: Option<Moment>,
        facts: Facts,
    ) -> Option<Moment> {
        if self.mode == SleepMode::Idle || !facts.has_alarm || facts.spare_battery {
            return None;
        }
        let for_window = wake_at.map(|at| at - lead);
        let check_in = facts.next_check_in.map(|at| {
            let is_near = |wake: Moment| (wake - at).max(at - wake) <= SAME_NIGHT;
            let mut wakes = for_window.into_iter().chain(self.history.last_contact);
            if wakes.any(is_near) { at + DAY } else { at }
        });
        let first = for_window.into_iter().chain(check_in).min()?;
        Some(first.min(now + LONGEST_SLEEP))
    }

    fn end_rest(&mut self) {
        if let Need::Rest { wake_at } = self.need {
            self.need = Need::Free { wake_at };
        }
    }

    /// The time before a window in which the alarm could fire before a suspend takes effect. A sleep
    /// command sets its own alarm, so it has no such time.
    fn time_before_window(&self) -> Option<(Moment, Moment)> {
        let at = self.need.wake_at().filter(|_| self.mode != SleepMode::Command)?;
        Some((at - self.wake_time() - SHORTEST_SLEEP, at))
    }

    /// Times are compared loosely, because they move by a network delay whenever orders are repeated.
    fn has_command_run_for(&self, wake_at: Option<Moment>) -> bool {
        let pair = self.command_ran_for.zip(wake_at);
        pair.is_some_and(|(served, at)| served.0.abs_diff(at.0) < Span::millis(250).0)
    }
}

#[cfg(test)]
mod tests;
