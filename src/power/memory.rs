//! What the sleep policy keeps across a restart of the daemon, and across a boot.

use fdist_proto::{LeftOn, Moment, Span, WakeProof};
use serde::{Deserialize, Serialize};

use super::wake::{Shutdown, Wake};

/// Where a machine stands when its daemon starts or saves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Boot {
    /// A number that differs for each boot.
    pub id: u64,
    pub at: Moment,
    /// How long the machine has been suspended since.
    pub suspended: Span,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub(super) boot: Boot,
    pub(super) wake: Wake,
    pub(super) shutdown: Option<Shutdown>,
    /// When the machine last reached its coordinator after fdist had woken it.
    pub(super) last_contact: Option<Moment>,
    pub(super) boot_time: Option<Span>,
    pub(super) proof: Option<WakeProof>,
    pub(super) left_on: Option<LeftOn>,
}

impl Memory {
    /// What the last wake test showed.
    pub fn proof(&self) -> Option<WakeProof> {
        self.proof
    }

    /// Moves every time to another clock, which reads `ours` when the present one reads `theirs`.
    pub fn rebased(mut self, theirs: Moment, ours: Moment) -> Self {
        let of_shutdown = match &mut self.shutdown {
            Some(Shutdown::PowerOff { alarm }) => alarm.as_mut(),
            Some(Shutdown::Reboot { at, .. }) => Some(at),
            None => None,
        };
        let moments = [
            Some(&mut self.boot.at),
            Some(&mut self.wake.at),
            self.wake.in_use_since.as_mut(),
            self.last_contact.as_mut(),
            self.left_on.as_mut().map(|it| &mut it.since),
            of_shutdown,
        ];
        for moment in moments.into_iter().flatten() {
            *moment = moment.rebased(theirs, ours);
        }
        self
    }

    /// What still holds for a daemon that starts at `now`.
    pub(super) fn at_start(mut self, now: Moment, boot: Boot) -> Self {
        if self.boot.id == boot.id {
            let saved = self.boot;
            self = self.rebased(saved.at, boot.at);
            if boot.suspended - saved.suspended > Span::seconds(1) {
                // It has slept while no daemon ran, so someone else has woken it.
                self.wake = Wake { at: now, ..Wake::default() };
            }
        } else {
            self.wake = Wake::booted(boot.at, self.wake, self.shutdown);
        }
        if let Some(left_on) = self.left_on.as_mut().filter(|_| !self.wake.is_ours()) {
            left_on.is_over = true;
        }
        Self { boot, shutdown: None, ..self }
    }
}
