//! States, times, counts and lists as people read them.

use std::fmt;

use fdist_proto::{InstallStatus, JobId, Moment, PeerName, ReleaseName};
use jiff::{Timestamp, tz::TimeZone};
use serde::{Serialize, Serializer};

use crate::model::{
    job::{FaultKind, JobState, MemberState, Origin},
    releases::{CopyState, ReleaseNumber, ReleaseStatus},
};

pub const COORDINATOR: &str = "coordinator";
/// The next step after a failed install.
pub const RETRY_INSTALL: &str = "fix the cause and push again, which runs the program again there";

/// How good or bad a message is, which decides its colour. The worst sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Tone {
    #[serde(rename = "error")]
    Bad,
    Warning,
    Neutral,
    Good,
}

/// A moment that is shown in local time to the nearest second, and written to JSON in the format of RFC 3339.
#[derive(Clone, Copy, Debug)]
pub struct DisplayTime(pub Moment);

/// Writes the name of the tone's class in the style sheet.
impl fmt::Display for Tone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bad => "error",
            Self::Warning => "warning",
            Self::Neutral => "neutral",
            Self::Good => "good",
        })
    }
}

impl DisplayTime {
    fn timestamp(self) -> Timestamp {
        let micros = i64::try_from(self.0.0).ok();
        micros.and_then(|micros| Timestamp::from_microsecond(micros).ok()).unwrap_or(Timestamp::MAX)
    }
}

impl fmt::Display for DisplayTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A time that the administrator typed crosses two clocks, and comes back a little early or
        // late. Cutting off the fraction would show 02:03:00 as 02:02:59.
        let rounded = Self(Moment(self.0.0.saturating_add(500_000)));
        let local = TimeZone::system().to_datetime(rounded.timestamp());
        f.pad(&local.strftime("%Y-%m-%d %H:%M:%S").to_string())
    }
}

impl Serialize for DisplayTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.timestamp())
    }
}

/// The zone in which a [`DisplayTime`] is shown.
pub fn time_zone() -> String {
    TimeZone::system().iana_name().unwrap_or("local").to_owned()
}

pub fn job_state(state: JobState) -> (Tone, &'static str) {
    match state {
        JobState::Queued => (Tone::Neutral, "queued"),
        JobState::Scheduled => (Tone::Neutral, "scheduled"),
        JobState::Running => (Tone::Neutral, "running"),
        JobState::Done => (Tone::Good, "done"),
        JobState::Partial => (Tone::Warning, "partial"),
        JobState::Halted => (Tone::Bad, "halted"),
        JobState::Failed => (Tone::Bad, "failed"),
        JobState::Cancelled => (Tone::Warning, "cancelled"),
    }
}

pub fn member_state(state: MemberState) -> (Tone, &'static str) {
    match state {
        MemberState::Waiting => (Tone::Neutral, "waiting"),
        MemberState::Planned => (Tone::Neutral, "planned"),
        MemberState::Receiving => (Tone::Neutral, "receiving"),
        MemberState::Delivered => (Tone::Good, "delivered"),
        MemberState::Missing => (Tone::Warning, "missing"),
        MemberState::Failed => (Tone::Bad, "failed"),
        MemberState::Superseded => (Tone::Neutral, "superseded"),
    }
}

pub fn copy_state(state: CopyState) -> (Tone, &'static str) {
    match state {
        CopyState::Current => (Tone::Good, "current"),
        CopyState::Behind => (Tone::Warning, "behind"),
        CopyState::Unconfirmed => (Tone::Warning, "unconfirmed"),
        CopyState::InstallFailed => (Tone::Bad, "install-failed"),
    }
}

pub fn release_status(status: ReleaseStatus) -> (Tone, &'static str) {
    match status {
        ReleaseStatus::Pending => (Tone::Neutral, "pending"),
        ReleaseStatus::Released => (Tone::Good, "released"),
        ReleaseStatus::Halted => (Tone::Bad, "halted"),
        ReleaseStatus::Cancelled => (Tone::Warning, "cancelled"),
        ReleaseStatus::RolledBack => (Tone::Warning, "rolled-back"),
    }
}

/// A release's name with its number if that is known, as in "office, release 3".
pub fn release(name: &ReleaseName, number: Option<ReleaseNumber>) -> String {
    number.map_or_else(|| name.to_string(), |number| format!("{name}, release {number}"))
}

/// What started a job, unless it was an ordinary push.
pub fn origin(origin: Origin) -> Option<&'static str> {
    match origin {
        Origin::Push => None,
        Origin::Rollback => Some("a rollback"),
        Origin::Assignment => Some("an assignment"),
    }
}

/// A clause that says when a job goes on, if its soak ends outside its hours. Otherwise it is empty.
pub fn after_soak(end: DisplayTime, starts: Option<DisplayTime>) -> String {
    let later = starts.filter(|starts| starts.0 > end.0);
    later.map(|starts| format!("; the others follow at {starts}")).unwrap_or_default()
}

/// Describes a fault, in words that follow the name of the host that is to blame.
pub fn fault(kind: FaultKind) -> &'static str {
    match kind {
        FaultKind::Absent => "did not wake for its turn",
        FaultKind::Lost => "vanished during its turn",
        FaultKind::Unreachable => "could not be reached by its receiver",
        FaultKind::Corrupt => "sent wrong bytes",
        FaultKind::Silent => "stayed connected and sent nothing",
        FaultKind::Stuck => "stayed connected and took nothing in",
        FaultKind::Slow => "was much slower than planned",
        FaultKind::Disk => "could not use its disk",
        FaultKind::BaseAltered => "held an altered earlier release",
        FaultKind::Restart => "restarted",
    }
}

pub fn install_status(status: InstallStatus) -> String {
    match status {
        InstallStatus::Running => "is running".to_owned(),
        InstallStatus::Exited(0) => "succeeded".to_owned(),
        InstallStatus::Exited(code) => format!("exited with status {code}"),
        InstallStatus::Signalled(signal) => format!("was killed by signal {signal}"),
        InstallStatus::TimedOut => "ran past its time limit".to_owned(),
        InstallStatus::Lost => "did not start, or was interrupted".to_owned(),
    }
}

/// A number with its noun, as in "1 peer" or "10,000 peers".
pub fn count(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", thousands(number), if number == 1 { "" } else { "s" })
}

pub fn thousands(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

/// Lists the first `most` names and counts the rest, as in "a, b and 7 more".
pub fn some_of(names: &[impl AsRef<str>], most: usize) -> String {
    let shown: Vec<_> = names.iter().take(most).map(AsRef::as_ref).collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        rest => format!("{} and {} more", shown.join(", "), thousands(rest)),
    }
}

/// Lists jobs, as in "job 3" or "jobs 3, 4".
pub fn jobs(jobs: &[JobId]) -> String {
    let numbers: Vec<_> = jobs.iter().map(JobId::to_string).collect();
    format!("job{} {}", if jobs.len() == 1 { "" } else { "s" }, some_of(&numbers, 12))
}

/// Formats a number with at least three significant digits and no exponent.
pub fn significant(value: f64) -> String {
    let decimals = if value > 0.0 { (2.0 - value.log10().floor()).clamp(0.0, 9.0) } else { 0.0 };
    format!("{value:.*}", decimals as usize)
}

/// Encodes text as one segment of a URL's path, or as one value of its query.
pub fn url_encoded(text: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}

/// The names in the order in which they are listed.
pub fn sorted(names: &[PeerName]) -> Vec<String> {
    let mut names: Vec<_> = names.iter().map(PeerName::to_string).collect();
    names.sort_by_cached_key(|name| natural_order(name));
    names
}

/// A key that sorts `pc9` before `pc10`.
pub fn natural_order(name: &str) -> (String, usize, String) {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    (stem.to_lowercase(), name.len(), name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_shown_to_the_nearest_second() {
        const MINUTE: u64 = 1_800_000_000_000_000;
        let shown = |micros| DisplayTime(Moment(micros)).to_string();
        assert!(shown(MINUTE).ends_with(":00") && shown(MINUTE - 600_000).ends_with(":59"));
        assert_eq!([shown(MINUTE - 1), shown(MINUTE + 499_999)], [shown(MINUTE), shown(MINUTE)]);
        assert!(shown(u64::MAX).starts_with("9999"));
    }
}
