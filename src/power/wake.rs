//! Why the machine is on, and whether fdist owes it a way back. This outlasts the daemon, and a boot.

use fdist_proto::{JobId, Moment, Span, Window};
use serde::{Deserialize, Serialize};

use super::{LINK_GRACE, Person};

/// News of a magic packet that does not say when it was sent counts only this long after a wake-up.
const MAGIC_PACKET_GRACE: Span = Span::seconds(180);
/// The usual most time from switching a machine on until its kernel starts, and that of a slow one.
const USUAL_FIRMWARE: Span = Span::seconds(120);
const LONGEST_FIRMWARE: Span = Span::seconds(300);
const LONGEST_REBOOT: Span = Span::seconds(15 * 60);
/// How far the clocks that time a wake-up and its cause may differ.
const CLOCK_ERROR: Span = Span::seconds(3);
/// A machine belongs to whoever is still typing this long after being first seen.
const WORKING: Span = Span::seconds(15 * 60);
/// It also belongs to whoever has seemed to use it for this long.
const LONGEST_DOUBT: Span = Span::seconds(6 * 3600);

/// A way for a machine not to be on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Down {
    #[default]
    Suspend,
    Hibernate,
    PowerOff,
}

/// How a sleep began and ended.
#[derive(Clone, Copy, Debug)]
pub struct Sleep {
    pub begun_by_us: bool,
    pub ended_by_alarm: bool,
    pub hibernated: bool,
}

/// How a boot ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Shutdown {
    /// `alarm` is when the real-time clock switches the machine on again.
    PowerOff {
        alarm: Option<Moment>,
    },
    Reboot {
        at: Moment,
        by_us: bool,
    },
}

/// The time since the machine last resumed or booted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Wake {
    /// When it began. That is the time of the alarm, if one was the cause.
    pub at: Moment,
    /// Whether it began with the firmware: after a shutdown or a hibernation.
    pub is_boot: bool,
    /// It began with a boot that a person may have caused, even if fdist seems to have.
    pub is_doubtful: bool,
    pub cause: Cause,
    /// How someone else had left the machine before fdist woke it. fdist may put it back so, even if
    /// nothing could then wake it for the next job.
    pub found: Option<Down>,
    /// Since when someone has seemed to use it without a break.
    pub in_use_since: Option<Moment>,
    /// The last job that it has worked on.
    pub job: Option<JobId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    /// The coordinator may yet say that it sent a magic packet.
    #[default]
    Unknown,
    Fdist,
    /// Someone else wants the machine on.
    Other,
}

impl Sleep {
    /// Whether an alarm can be why a machine has come out of hibernation at `now`.
    pub fn can_boot_by(alarm: Moment, now: Moment) -> bool {
        (alarm - CLOCK_ERROR..=alarm + LONGEST_FIRMWARE).contains(&now)
    }
}

impl Wake {
    /// A boot, after `before` has ended in `shutdown`, or in a crash if there is none.
    pub fn booted(booted: Moment, before: Self, shutdown: Option<Shutdown>) -> Self {
        let found = Some(Down::Suspend);
        let mut wake =
            Self { at: booted, is_boot: true, is_doubtful: true, found, ..Self::default() };
        match shutdown {
            // A magic packet may have come just as a person pressed the reset button, so such a
            // machine is at most suspended.
            None => wake,
            Some(Shutdown::PowerOff { alarm }) => {
                wake.found = Some(Down::PowerOff);
                let rang = wake.explain(alarm.map(|at| Window { start: at, end: at }).into_iter());
                // Counting from the alarm lets the firmware's time be learned with the rest.
                let is_prompt = |at: &Moment| booted - *at <= USUAL_FIRMWARE;
                Self { at: rang.filter(is_prompt).map_or(booted, |at| at.min(booted)), ..wake }
            }
            Some(Shutdown::Reboot { at, by_us })
                if before.is_ours()
                    && before.in_use_since.is_none()
                    && booted - at < LONGEST_REBOOT =>
            {
                let found = if by_us { before.found } else { found };
                Self { cause: Cause::Fdist, is_doubtful: !by_us, found, job: before.job, ..wake }
            }
            Some(Shutdown::Reboot { .. }) => Self { cause: Cause::Other, ..wake },
        }
    }

    /// The wake that follows this one after a sleep.
    pub fn resumed(self, at: Moment, sleep: Sleep) -> Self {
        let found = match sleep {
            Sleep { begun_by_us: true, .. } => self.found.filter(|_| self.is_ours()),
            Sleep { hibernated: true, .. } => Some(Down::Hibernate),
            _ => Some(Down::Suspend),
        };
        let cause = if sleep.ended_by_alarm { Cause::Fdist } else { Cause::Unknown };
        Self { at, is_boot: sleep.hibernated, cause, found, ..Self::default() }
    }

    /// Whether fdist woke the machine, and nobody has taken it over since.
    pub fn is_ours(&self) -> bool {
        self.cause == Cause::Fdist
    }

    /// Takes the times at which magic packets were sent or an alarm rang, and returns the first of
    /// those that woke the machine.
    pub fn explain(&mut self, mut packets: impl Iterator<Item = Window>) -> Option<Moment> {
        let sent = packets.find(|sent| self.cause == Cause::Unknown && self.can_follow(*sent))?;
        self.cause = Cause::Fdist;
        if self.at > sent.end + USUAL_FIRMWARE {
            self.keep_from_powering_off();
        }
        Some(sent.start)
    }

    /// A magic packet was sent a short while ago. A person may have pressed the button before that.
    pub fn explain_roughly(&mut self, now: Moment) {
        if self.cause == Cause::Unknown && now - self.at <= MAGIC_PACKET_GRACE {
            self.cause = Cause::Fdist;
            self.keep_from_powering_off();
        }
    }

    pub fn keep_from_powering_off(&mut self) {
        self.found = self.found.map(|it| if it == Down::PowerOff { Down::Suspend } else { it });
    }

    /// Takes what the latest look has shown. One sign of a person may be a cleaner or a script, so
    /// only lasting use ends fdist's duty.
    pub fn observe(&mut self, now: Moment, person: Option<&Person>) {
        let Some(person) = person.filter(|_| self.is_ours()) else {
            return self.in_use_since = None;
        };
        let seen_for = now - *self.in_use_since.get_or_insert(now);
        if seen_for >= if *person == Person::AtKeyboard { WORKING } else { LONGEST_DOUBT } {
            self.cause = Cause::Other;
        }
    }

    fn can_follow(&self, cause: Window) -> bool {
        let delay = if self.is_boot { LONGEST_FIRMWARE } else { LINK_GRACE };
        (cause.start - CLOCK_ERROR..=cause.end + delay).contains(&self.at)
    }
}
