//! A simulated machine's power: the real sleep policy, with an alarm and a meter in place of hardware.
//!
//! Every moment here is on the machine's own clock.

use fdist_proto::{Moment, Span, Window};

use super::scenario::PeerSetup;
use crate::{
    model::{fleet::Host, units::Joules},
    power::{Abilities, Facts, Need, Policy, Sleep, Stay},
};

pub struct Power {
    pub policy: Policy,
    facts: Facts,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Awake,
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
    pub fn new(now: Moment, host: &Host, setup: &PeerSetup) -> Self {
        let facts = Facts {
            may_suspend: host.can_sleep,
            has_alarm: true,
            wake_on_lan: setup.wake_on_lan,
            spare_battery: !host.can_relay,
            next_check_in: None,
        };
        let policy = Policy::new(setup.sleep, Span::from_secs_f64(host.switch_time.0), now);
        Self { policy, facts, state: State::Awake }
    }

    pub fn abilities(&self) -> Abilities {
        self.policy.abilities(self.facts)
    }

    pub fn is_awake(&self) -> bool {
        matches!(self.state, State::Awake)
    }

    pub fn is_asleep(&self) -> bool {
        matches!(self.state, State::Asleep { .. })
    }

    /// Whether a gap until `wake_at` would put the machine to sleep now.
    pub fn would_sleep(&self, now: Moment, wake_at: Option<Moment>) -> bool {
        self.policy.sleep_due(Need::Rest { wake_at }).is_some_and(|due| due <= now)
            && self.policy.check(now, wake_at, self.facts).is_ok()
    }

    /// Says whether the policy wants the machine suspended now.
    pub fn wants_sleep(&mut self, now: Moment) -> bool {
        if !self.is_awake() || self.policy.sleep_due(self.policy.need()).is_none_or(|due| due > now)
        {
            return false;
        }
        let allowed = self.policy.check(now, self.policy.wake_at(now), self.facts).is_ok();
        if !allowed {
            self.policy.postpone(now);
        }
        allowed
    }

    /// Whether the policy keeps the machine on for good, because nothing could wake it for a later job.
    pub fn is_stranded(&self, now: Moment) -> bool {
        self.policy.check(now, self.policy.wake_at(now), self.facts) == Err(Stay::Stranded)
    }

    pub fn announce_suspend(&mut self, by_fdist: bool) {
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
        let sleep = Sleep { begun_by_us: by_fdist, ended_by_alarm: rang.is_some() };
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
