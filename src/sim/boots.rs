//! Whether a simulated machine is switched on, and how its boots begin.

use fdist_proto::{Moment, Span};

use super::agenda::{Agenda, Event, MachineEvent};
use crate::{model::fleet::HostIndex, power::Boot};

/// From the switch until the kernel starts, and from then until the daemon does.
const FIRMWARE: Span = Span::seconds(10);
const KERNEL: Span = Span::seconds(30);

#[derive(Default)]
pub struct Boots {
    /// The present boot, or the last. Their numbers count from 1.
    pub latest: Boot,
    /// It is off but has power, so that an alarm or a magic packet can switch it on.
    pub is_shut_down: bool,
    /// When the daemon of a boot that is under way starts.
    pub ready_at: Option<Moment>,
}

impl Boots {
    /// Books the moment at which something switches the machine on, if it is still off then.
    pub fn switch_on_at(&self, agenda: &mut Agenda, host: HostIndex, at: Moment) {
        agenda.at(at, Event::Machine(host, MachineEvent::SwitchOn { after: self.latest.id }));
    }

    /// Switches the machine on, unless it has booted since the boot with the number `after`.
    pub fn switch_on(&mut self, agenda: &mut Agenda, host: HostIndex, after: u64) {
        if after == self.latest.id && std::mem::take(&mut self.is_shut_down) {
            let ready_at = *self.ready_at.insert(agenda.now + FIRMWARE + KERNEL);
            agenda.at(ready_at, Event::Machine(host, MachineEvent::Booted));
        }
    }

    /// A daemon starts in a new boot, at `now` on the machine's own clock.
    pub fn begin(&mut self, now: Moment) {
        let age = if self.ready_at.take().is_some() { KERNEL } else { Span::ZERO };
        self.latest = Boot { id: self.latest.id + 1, at: now - age, suspended: Span::ZERO };
        self.is_shut_down = false;
    }

    pub fn cut_power(&mut self) {
        (self.is_shut_down, self.ready_at) = (false, None);
    }
}
