//! Tells the runtime what has happened to the machine's power, and what has changed.

use fdist_proto::{PowerReport, Span};
use tokio::sync::mpsc;
use tracing::info;

use super::PowerEvent;
use crate::{
    host::Clock,
    power::{Abilities, Down, Memory},
};

pub struct News {
    events: mpsc::Sender<PowerEvent>,
    /// What the runtime was last given, once it has asked.
    pub abilities: Option<Abilities>,
    pub report: Option<PowerReport>,
    memory: Option<Memory>,
    /// The last reason for staying on, which is logged only once.
    stay_on_reason: Option<String>,
}

impl News {
    pub fn new(events: mpsc::Sender<PowerEvent>) -> Self {
        Self { events, abilities: None, report: None, memory: None, stay_on_reason: None }
    }

    /// Says whether there was room for the event. Waiting for room could deadlock with a runtime that
    /// waits for an answer from the sleep task.
    pub fn emit(&self, event: PowerEvent) -> bool {
        self.events.try_send(event).is_ok()
    }

    pub fn compare(&mut self, abilities: Abilities, report: PowerReport) {
        if self.abilities.replace(abilities).is_some_and(|before| before != abilities) {
            self.emit(PowerEvent::Changed);
        }
        if self.report.take_if(|before| *before != report).is_some() {
            self.emit(PowerEvent::ReportDue);
        }
    }

    pub fn save(&mut self, memory: Memory, clock: &Clock) {
        if self.memory.as_ref() != Some(&memory)
            && self
                .emit(PowerEvent::Save(Box::new(memory.clone().rebased(clock.now(), clock.wall()))))
        {
            self.memory = Some(memory);
        }
    }

    pub fn stays_on(&mut self, reason: Option<&str>) {
        if self.stay_on_reason.as_deref() != reason {
            reason.inspect(|reason| info!("the machine stays on: {reason}"));
            self.stay_on_reason = reason.map(str::to_owned);
        }
    }
}

/// `gap` is the time until the next window, if there is one.
pub fn log_going(down: Down, gap: Option<Span>) {
    let going = match down {
        Down::Suspend => "going to sleep",
        Down::Hibernate => "hibernating again",
        Down::PowerOff => "switching off again",
    };
    match gap {
        Some(gap) => info!("{going} for {:.0} s", gap.as_secs_f64()),
        None => info!("{going}, with nothing planned"),
    }
}
