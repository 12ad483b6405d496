//! What a person can do to a machine, and what tests ask of it.

use fdist_proto::{Moment, PowerState, Span, Window};

use super::{Machine, announce_suspend};
use crate::{
    model::network::Zone,
    power::Input,
    sim::agenda::{Agenda, Event, FlowEvent, MachineEvent},
};

impl Machine<'_> {
    /// Repairs every defect, and switches the machine on or wakes it.
    pub fn repair(&mut self, agenda: &mut Agenda) {
        self.defect = None;
        agenda.push(Event::Flow(FlowEvent::Reshare));
        self.boot(agenda);
        self.resume(agenda, None);
    }

    /// Wakes the machine, and leaves its defects as they are.
    pub fn wake(&mut self, agenda: &mut Agenda) {
        self.resume(agenda, None);
    }

    /// Plugs the machine into another switch, which breaks its connections.
    pub fn move_to(&mut self, agenda: &mut Agenda, zone: Zone) {
        self.zone = zone;
        if let Some(stream) = self.daemon.as_ref().and_then(|daemon| daemon.stream) {
            agenda.push(Event::Machine(self.host, MachineEvent::Closed(stream)));
        }
        agenda.push(Event::Flow(FlowEvent::Break { host: self.host, crashed: false }));
    }

    /// Closes the lid, which suspends the machine even while fdist objects.
    pub fn force_suspend(&mut self, agenda: &mut Agenda) {
        self.run(agenda, |daemon, around| {
            if daemon.power.is_awake() {
                announce_suspend(daemon, around, false);
            }
        });
    }

    /// Shuts the machine down, if it is awake.
    pub fn shut_down(&mut self, agenda: &mut Agenda) {
        if self.power_state() == PowerState::On {
            self.power_off(agenda);
        }
    }

    pub fn press_power_button(&mut self, agenda: &mut Agenda) {
        self.boots.switch_on(agenda, self.host, self.boots.latest.id);
    }

    pub fn restart_daemon(&mut self, agenda: &mut Agenda) {
        if self.daemon.as_ref().is_some_and(|daemon| daemon.power.is_awake()) {
            self.stop_daemon(agenda, PowerState::On);
            self.start_daemon(agenda);
        }
    }

    pub fn touch(&mut self, now: Moment) {
        self.presence.input = Some(Input { watched_since: Moment(0), last: Some(now + self.skew) });
    }

    pub fn power_state(&self) -> PowerState {
        match &self.daemon {
            None => PowerState::Off,
            Some(daemon) if daemon.power.is_awake() => PowerState::On,
            Some(_) => PowerState::Suspended,
        }
    }

    pub fn boots(&self) -> u64 {
        self.boots.latest.id
    }

    pub fn wake_time(&self) -> Option<Span> {
        self.daemon.as_ref().map(|daemon| daemon.power.policy.wake_time())
    }

    /// The longest stretch for which fdist has kept the machine awake; `None` if a job still does.
    pub fn longest_awake(&self) -> Option<Window> {
        (!self.is_needed()).then_some(self.meter.longest)
    }
}
