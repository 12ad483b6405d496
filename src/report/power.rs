//! Machines that were left on, reboots and wake tests, as the administrator reads of them.

use std::io::{self, Write};

use fdist_proto::{LeftOn, LeftOnReason, Reboot, Span, WakeProof};
use serde::Serialize;

use super::{
    terminal::{Cell, Style, Table, paragraph},
    words::{self, DisplayTime, Tone, count},
};
use crate::model::{
    job::Member,
    power::{RebootRecord, WakeTestRecord, WakeTestView},
    units::{Joules, Seconds},
};

/// A machine that went back by itself sooner than this needs no attention. Its energy still counts.
const NOTABLE: Span = Span::seconds(60);

/// A machine that fdist woke, and that stayed on after its work.
#[derive(Debug, Serialize)]
pub struct StayedOn {
    pub reason: LeftOnReason,
    pub detail: String,
    pub seconds: Seconds,
    /// The energy above sleep for that time.
    pub joules: Joules,
    /// It was still on, and still fdist's to put back, when it last reported.
    pub still_on: bool,
}

#[derive(Debug, Serialize)]
pub struct RebootReport {
    /// `pending`, `done` or `put-off`.
    pub state: &'static str,
    pub reason: Option<String>,
    /// The time from the end of the install until the machine was back.
    pub seconds: Option<Seconds>,
}

/// The result of a machine's wake test.
#[derive(Serialize)]
pub struct WakeTestResult {
    pub woken_by: WakeProof,
    pub seconds: Option<Seconds>,
    pub at: DisplayTime,
}

/// The machines of one run of `fdist peers wake-test`, sorted by name.
#[derive(Serialize)]
pub struct WakeTestList(Vec<WakeTestLine>);

#[derive(Serialize)]
struct WakeTestLine {
    name: String,
    /// `packet`, `alarm`, `nothing`, or null if it was skipped.
    woken_by: Option<WakeProof>,
    seconds: Option<Seconds>,
    skipped: Option<String>,
}

impl StayedOn {
    pub fn of(member: &Member) -> Option<Self> {
        let LeftOn { reason, detail, length, is_over, .. } = member.left_on.as_ref()?;
        let seconds = Seconds::from(*length);
        let joules = (member.host.watts - member.host.sleep_watts) * seconds;
        let detail = detail.as_str().to_owned();
        Some(Self { reason: *reason, detail, seconds, joules, still_on: !is_over })
    }

    pub fn is_notable(&self) -> bool {
        self.still_on || self.seconds >= Seconds::from(NOTABLE)
    }

    /// Adds the same machine's figures for another job.
    pub fn add(self, other: Self) -> Self {
        let (seconds, joules) = (self.seconds + other.seconds, self.joules + other.joules);
        Self { seconds, joules, ..if other.still_on { other } else { self } }
    }

    pub fn describe(&self) -> String {
        let so_far = if self.still_on { " so far" } else { "" };
        format!("{} and {}{so_far}; {}", self.seconds, self.joules, self.detail)
    }

    /// The cause and the next step.
    pub fn diagnosis(&self) -> (&'static str, &'static str) {
        match self.reason {
            LeftOnReason::InUse => (
                "fdist woke it, and someone was using it or was logged in at a terminal",
                "ask people to log out of terminals and remote sessions at night",
            ),
            LeftOnReason::Desktop => (
                "fdist woke it, and nothing showed whether its desktop was in use",
                "run `fdist doctor` on it, and start fdistd-input.service there",
            ),
            LeftOnReason::Inhibitor => (
                "fdist woke it, and another program forbade sleep",
                "look at `systemd-inhibit --list` on it, or give that program other hours",
            ),
            LeftOnReason::Unable => (
                "fdist woke it, and it could not suspend",
                "run `fdist doctor` on it, and read its journal",
            ),
            LeftOnReason::NoWayBack => (
                "fdist woke it, and nothing could have woken it again",
                "run `fdist peers wake-test` on it, or give it a check-in",
            ),
        }
    }
}

impl RebootReport {
    pub fn new(RebootRecord { state, heard }: &RebootRecord) -> Self {
        let (state, reason, seconds) = match state {
            Reboot::Pending => ("pending", None, None),
            Reboot::Done => ("done", None, Some(heard.length().into())),
            Reboot::PutOff(why) => ("put-off", Some(why.as_str().to_owned()), None),
        };
        Self { state, reason, seconds }
    }

    /// The state that is shown in place of "installed".
    pub fn shown(&self) -> (Tone, &'static str) {
        match (&self.reason, self.seconds) {
            (Some(_), _) => (Tone::Warning, "needs reboot"),
            (None, Some(_)) => (Tone::Good, "rebooted"),
            (None, None) => (Tone::Neutral, "rebooting"),
        }
    }
}

impl From<WakeTestRecord> for WakeTestResult {
    fn from(WakeTestRecord { at, proof, took, .. }: WakeTestRecord) -> Self {
        Self { woken_by: proof, seconds: took.map(Seconds::from), at: DisplayTime(at) }
    }
}

impl WakeTestList {
    pub fn new(views: Vec<WakeTestView>) -> Self {
        let line = |WakeTestView { name, outcome }| {
            let test = outcome.clone().and_then(Result::ok);
            WakeTestLine {
                name: name.to_string(),
                woken_by: test.map(|test| test.proof),
                seconds: test.and_then(|test| test.took).map(Seconds::from),
                skipped: outcome.and_then(Result::err),
            }
        };
        let mut lines: Vec<_> = views.into_iter().map(line).collect();
        lines.sort_by_cached_key(|line| words::natural_order(&line.name));
        Self(lines)
    }

    /// How many machines were woken in this way, or were skipped.
    pub fn count(&self, woken_by: Option<WakeProof>) -> usize {
        self.0.iter().filter(|line| line.woken_by == woken_by).count()
    }

    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let mut table = Table::new(&["NAME", "=WOKEN BY", ">TOOK"]);
        for line in &self.0 {
            let result = match line.woken_by {
                Some(WakeProof::Packet) => (Tone::Good, "magic packet"),
                Some(WakeProof::Alarm) => (Tone::Warning, "its alarm only"),
                Some(WakeProof::Nothing) => (Tone::Bad, "nothing"),
                None => (Tone::Neutral, "skipped"),
            };
            let took = line.seconds.map(|it| it.to_string()).unwrap_or_default();
            table.row([line.name.as_str().into(), Cell::toned(result), took.into()]);
            line.skipped.iter().for_each(|reason| table.note(reason.clone()));
        }
        table.write(out, style)?;
        writeln!(out)?;
        let sentences = [
            (Some(WakeProof::Packet), "woke by magic packet."),
            (
                Some(WakeProof::Alarm),
                "ignored the magic packet, and will get no more. Turn Wake-on-LAN on in the \
                 firmware and the card, and keep a peer on in each other subnet than the \
                 coordinator's; or set check-in. Then test again.",
            ),
            (
                Some(WakeProof::Nothing),
                "did not come back, and may need the power button. fdist relies on no alarm and no \
                 packet there until another test has passed.",
            ),
            (None, "had no test."),
        ];
        for (woken_by, rest) in sentences.into_iter().filter(|(it, _)| self.count(*it) > 0) {
            paragraph(out, 0, &format!("{} {rest}", count(self.count(woken_by), "machine")))?;
        }
        Ok(())
    }
}
