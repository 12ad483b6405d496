//! A simulated machine's power: the real sleep policy, with an alarm and a meter in place of hardware.
//!
//! Every moment here is on the machine's own clock.

use fdist_proto::{Moment, PowerReport, PowerState, Span, WakeTest, Window};

use super::scenario::PeerSetup;
use crate::{
    model::{fleet::Host, units::Joules},
    power::{Abilities, Boot, Down, Facts, Memory, Policy, Presence, Sleep, Stay},
};

pub struct Power {
    pub policy: Policy,
    pub facts: Facts,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Awake,
    /// A wake test has begun, and its suspend has yet to be announced.
    Testing,
    /// A suspend has been announced, so that the peer can say goodbye.
    Suspending {
        by_fdist: bool,
    },
    Asleep {
        since: Moment,
        by_fdist: bool,
    },
}

/// Adds up the time for which fdist keeps a machine awake.
#[derive(Default)]
pub struct Meter {
    running_since: Option<Moment>,
    total: Span,
    stretches: u64,
    pub longest: Window,
}

impl Power {
    pub fn new(now: Moment, host: &Host, setup: &PeerSetup, boot: Boot, memory: Memory) -> Self {
        let facts = Facts {
            may_suspend: host.can_sleep,
            may_go_back: true,
            has_alarm: true,
            wake_on_lan_declared: None,
            card_may_wake: Some(setup.wake_on_lan),
            spare_battery: !host.can_relay,
            unattended_boot: !setup.needs_passphrase,
            next_check_in: None,
        };
        let switch_time = Span::from_secs_f64(host.switch_time.0);
        let policy = Policy::new(now, setup.sleep, switch_time, boot, memory);
        Self { policy, facts, state: State::Awake }
    }

    pub fn abilities(&self) -> Abilities {
        self.policy.abilities(self.facts)
    }

    pub fn report(&self, now: Moment, state: PowerState) -> PowerReport {
        PowerReport { sent_at: now, ..self.policy.history.report(state, self.facts) }
    }

    pub fn is_awake(&self) -> bool {
        matches!(self.state, State::Awake)
    }

    pub fn is_asleep(&self) -> bool {
        matches!(self.state, State::Asleep { .. })
    }

    /// The state into which a gap until `wake_at` would put the machine now.
    pub fn state_in_gap(
        &self,
        now: Moment,
        wake_at: Option<Moment>,
        presence: &Presence,
    ) -> PowerState {
        let is_free = presence.person(now, self.policy.history.woken_at()).is_none();
        match self.policy.check(now, wake_at, self.facts) {
            Ok(_) if !is_free || !self.policy.rests_soon(now, wake_at) => PowerState::On,
            Ok(Down::Suspend) => PowerState::Suspended,
            Ok(_) => PowerState::Off,
            Err(_) => PowerState::On,
        }
    }

    /// How the policy wants the machine to go down now, if it does.
    pub fn way_down(&mut self, now: Moment, presence: &Presence) -> Option<Down> {
        let is_due = self.policy.sleep_due(self.policy.need()).is_some_and(|due| due <= now);
        match self.state {
            State::Testing => return Some(Down::Suspend),
            State::Awake if is_due => {}
            _ => return None,
        }
        let result = match self.policy.observe(now, presence) {
            Some(person) => Err((Some(person.reason()), person.to_string())),
            None => (self.policy.check(now, self.policy.wake_at(now), self.facts))
                .map_err(|stay| (stay.reason(), stay.to_string())),
        };
        if let Err((reason, detail)) = &result {
            reason.inspect(|it| self.policy.history.stayed_on(now, *it, detail.clone()));
            self.policy.postpone(now);
        }
        result.ok()
    }

    pub fn test(&mut self, now: Moment, test: WakeTest, presence: &Presence) {
        let person = presence.person(now, self.policy.history.woken_at());
        if self.is_awake()
            && self.policy.test(now, test, self.facts, person.map(|it| it.to_string()))
        {
            self.state = State::Testing;
        }
    }

    /// Whether the policy keeps the machine on for good, because nothing could wake it for a later job.
    pub fn is_stranded(&self, now: Moment) -> bool {
        self.policy.check(now, self.policy.wake_at(now), self.facts) == Err(Stay::Stranded)
    }

    pub fn announce_suspend(&mut self, now: Moment, by_fdist: bool) {
        self.policy.history.goes_down(now);
        self.state = State::Suspending { by_fdist };
    }

    /// Carries out the announced suspend, and says whether there was one.
    pub fn suspend(&mut self, now: Moment) -> bool {
        let State::Suspending { by_fdist } = self.state else { return false };
        self.state = State::Asleep { since: now, by_fdist };
        true
    }

    /// When the alarm rings. One that is due before the machine sleeps wakes nothing.
    pub fn alarm(&self, now: Moment) -> Option<Moment> {
        self.policy.alarm(now, self.policy.wake_at(now), self.facts).filter(|at| *at > now)
    }

    /// Ends a sleep, and returns its length.
    pub fn resume(&mut self, now: Moment, rang: Option<Moment>) -> Option<Span> {
        let State::Asleep { since, by_fdist } = self.state else { return None };
        self.state = State::Awake;
        let sleep =
            Sleep { begun_by_us: by_fdist, ended_by_alarm: rang.is_some(), hibernated: false };
        self.policy.resumed(rang.unwrap_or(now), sleep);
        Some(now - since)
    }
}

impl Meter {
    pub fn set_running(&mut self, now: Moment, running: bool) {
        match (self.running_since, running) {
            (None, true) => (self.running_since, self.stretches) = (Some(now), self.stretches + 1),
            (Some(since), false) => {
                self.running_since = None;
                self.total = self.total + (now - since);
                if now - since > self.longest.length() {
                    self.longest = Window { start: since, end: now };
                }
            }
            _ => {}
        }
    }

    /// The energy above sleep so far. Each stretch also costs one wake and one sleep.
    pub fn joules(&self, now: Moment, host: &Host) -> Joules {
        let awake = self.total + self.running_since.map_or(Span::ZERO, |since| now - since);
        Joules(host.power().0 * awake.as_secs_f64()) + host.switch_energy() * self.stretches as f64
    }
}
