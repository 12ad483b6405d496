//! Turns `--at` and `--until` into the times at which a job may run.

use anyhow::Result;
use fdist_proto::{Moment, Span, Window};
use jiff::{
    Timestamp, ToSpan,
    civil::{Date, DateTime, Time},
    tz::TimeZone,
};

use super::exit::usage;
use crate::host::calendar::NIGHTS;
use crate::model::releases::Hours;

/// A time as the administrator typed it.
#[derive(Clone, Copy)]
struct TimeArgument {
    date: Option<Date>,
    time: Time,
}

/// Returns the windows in which the job may run, in Unix time and in order. An empty list means any
/// time. `now` is Unix time too.
///
/// Each night has the same local times. A time that a change of clocks skips is moved an hour
/// later, and a time that occurs twice means its first occurrence. If `now` lies between the two
/// times, the job starts now.
pub fn nights(at: Option<&str>, until: Option<&str>, now: Moment) -> Result<Vec<Window>> {
    nights_in(&TimeZone::system(), at, until, now).map_err(usage)
}

/// Returns the hours of an assignment. They hold on every day, so a date is left out. `--until`
/// alone starts at the time of day of `now`.
pub fn hours(at: Option<&str>, until: Option<&str>, now: Moment) -> Result<Hours> {
    hours_in(&TimeZone::system(), at, until, now).map_err(usage)
}

fn hours_in(zone: &TimeZone, at: Option<&str>, until: Option<&str>, now: Moment) -> Result<Hours> {
    let seconds = |time: Time| time.duration_since(Time::midnight()).as_secs() as u32;
    let read = |flag, text| TimeArgument::parse(flag, text).map(|typed| seconds(typed.time));
    let until = until.map(|text| read("--until", text)).transpose()?;
    let at = match (at, until) {
        (None, None) => return Ok(Hours::Any),
        (Some(text), _) => read("--at", text)?,
        (None, Some(_)) => {
            seconds(zone.to_datetime(Timestamp::from_microsecond(now.0.try_into()?)?).time())
        }
    };
    // The same time on two dates covers the whole day, so nothing has to stop.
    Ok(Hours::Nightly { at, until: until.filter(|until| *until != at) })
}

fn nights_in(
    zone: &TimeZone,
    at: Option<&str>,
    until: Option<&str>,
    now: Moment,
) -> Result<Vec<Window>> {
    let at = at.map(|text| TimeArgument::parse("--at", text)).transpose()?;
    let until = until.map(|text| TimeArgument::parse("--until", text)).transpose()?;
    let local = zone.to_datetime(Timestamp::from_microsecond(now.0.try_into()?)?);
    let unix = |local: DateTime| -> Result<Moment> {
        Ok(Moment(zone.to_timestamp(local)?.as_microsecond().try_into().unwrap_or(0)))
    };
    let past = |flag: &str, time: DateTime| {
        let [time, local] = [time, local].map(|time| time.strftime("%F %T"));
        anyhow::anyhow!("{flag} {time} is in the past; this machine's clock reads {local}")
    };

    let Some(until) = until else {
        let Some(at) = at else { return Ok(Vec::new()) };
        let start = at.first_after(local)?;
        if unix(start)? < now {
            return Err(past("--at", start));
        }
        return Ok(vec![Window { start: unix(start)?, end: Moment(u64::MAX) }]);
    };

    let (start, end) = match at {
        None => (local, until.first_after(local)?),
        Some(TimeArgument { date: Some(date), time }) => {
            (date.to_datetime(time), until.first_after(date.to_datetime(time))?)
        }
        Some(TimeArgument { date: None, time }) => {
            anyhow::ensure!(
                until.date.is_some() || time != until.time,
                "--at and --until are both {time}, which leaves no time; leave --until out to run \
                 to the end"
            );
            let end = until.first_after(local)?;
            let mut start = end.date().to_datetime(time);
            if start >= end {
                start = start.yesterday()?;
            }
            // If `--until` is days away, start at the next `--at` time, and not at the last one
            // before the deadline.
            (start.min(TimeArgument { date: None, time }.first_after(local)?), end)
        }
    };
    if unix(end)? <= now {
        return Err(past("--until", end));
    }
    anyhow::ensure!(start < end, "--until {end} is not after --at {start}; swap or change them");

    let mut windows: Vec<Window> = Vec::new();
    for night in (0..NIGHTS as i64).map(ToSpan::days) {
        let window = Window {
            start: unix(start.checked_add(night)?)?.max(now),
            end: unix(end.checked_add(night)?)?,
        };
        // Leave out a window that overlaps the one before it, as happens if it is longer than a
        // day. Also leave out a short one that falls into the hour that a change of clocks skips.
        if window.length() > Span::ZERO && windows.last().is_none_or(|last| last.end < window.start)
        {
            windows.push(window);
        }
    }
    Ok(windows)
}

impl TimeArgument {
    fn parse(flag: &str, text: &str) -> Result<Self> {
        let (date, time) = match text.trim().split_once([' ', 'T']) {
            Some((date, time)) => (Some(date), time.trim()),
            None => (None, text.trim()),
        };
        let date = date.map(|date| Date::strptime("%Y-%m-%d", date)).transpose();
        let time = Time::strptime("%H:%M:%S", time).or_else(|_| Time::strptime("%H:%M", time));
        let (Ok(date), Ok(time)) = (date, time) else {
            anyhow::bail!(
                "{flag} {text:?} is not a local time; write 02:00, 02:00:30 or \"2027-01-09 02:00\""
            );
        };
        Ok(Self { date, time })
    }

    /// The first such time after `earlier`. If a date was given, it is used even if it lies before
    /// `earlier`.
    fn first_after(self, earlier: DateTime) -> Result<DateTime> {
        let same_day = self.date.unwrap_or(earlier.date()).to_datetime(self.time);
        Ok(if self.date.is_some() || same_day > earlier {
            same_day
        } else {
            same_day.tomorrow()?
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Central Europe: clocks go forward on 2027-03-28 at 02:00, and back on 2027-10-31 at 03:00.
    fn zone() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    fn windows(now: &str, at: Option<&str>, until: Option<&str>) -> Result<Vec<Window>> {
        let now = zone().to_timestamp(now.parse().unwrap()).unwrap();
        nights_in(&zone(), at, until, Moment(now.as_microsecond() as u64))
    }

    /// The first two windows, each as its local start and its length in minutes.
    fn first_two(now: &str, at: Option<&str>, until: &str) -> [String; 2] {
        let windows = windows(now, at, Some(until)).unwrap();
        assert!(windows.is_sorted_by(|a, b| a.end < b.start));
        [0, 1].map(|night| {
            let start = Timestamp::from_microsecond(windows[night].start.0 as i64).unwrap();
            let minutes = windows[night].length().0 / 60_000_000;
            format!("{} {minutes}", zone().to_datetime(start).strftime("%m-%d %R"))
        })
    }

    #[test]
    fn a_window_is_the_next_such_and_then_every_night() {
        let now = "2027-01-08 17:00";
        assert_eq!(first_two(now, Some("02:00"), "05:00"), ["01-09 02:00 180", "01-10 02:00 180"]);
        assert_eq!(first_two(now, Some("23:30"), "0:30"), ["01-08 23:30 60", "01-09 23:30 60"]);
        assert_eq!(first_two(now, None, "18:00"), ["01-08 17:00 60", "01-09 17:00 60"]);
        let dated = first_two(now, Some("2027-02-01 22:00"), "01:00");
        assert_eq!(dated, ["02-01 22:00 180", "02-02 22:00 180"]);
        assert_eq!(windows(now, Some("02:00"), Some("05:00")).unwrap().len(), NIGHTS);
    }

    #[test]
    fn a_window_that_is_open_starts_now() {
        let open = first_two("2027-01-09 00:30", Some("23:00"), "05:00");
        assert_eq!(open, ["01-09 00:30 270", "01-09 23:00 360"]);
    }

    #[test]
    fn local_times_hold_across_a_change_of_clocks() {
        let spring = "2027-03-27 17:00";
        let shorter = first_two(spring, Some("01:00"), "05:00");
        assert_eq!(shorter, ["03-28 01:00 180", "03-29 01:00 240"]);
        let skipped = first_two(spring, Some("02:30"), "05:00");
        assert_eq!(skipped, ["03-28 03:30 90", "03-29 02:30 150"]);
        let swallowed = first_two(spring, Some("02:30"), "03:00");
        assert_eq!(swallowed, ["03-29 02:30 30", "03-30 02:30 30"]);
        let longer = first_two("2027-10-30 17:00", Some("02:00"), "05:00");
        assert_eq!(longer, ["10-31 02:00 240", "11-01 02:00 180"]);
    }

    #[test]
    fn without_until_there_is_no_end() {
        assert_eq!(windows("2027-01-08 17:00", None, None).unwrap(), []);
        let open = windows("2027-01-08 17:00", Some("17:00:30"), None).unwrap();
        let start = Moment(1_799_424_030_000_000);
        assert_eq!(open, [Window { start, end: Moment(u64::MAX) }]);
    }

    #[test]
    fn the_hours_of_an_assignment_are_times_of_day() {
        let five_pm = Moment(1_799_424_000_000_000);
        let hours = |at, until| hours_in(&zone(), at, until, five_pm).unwrap();
        let nightly = |at, until| Hours::Nightly { at, until };
        assert_eq!(hours(None, None), Hours::Any);
        assert_eq!(hours(Some("2027-02-01 02:00:30"), None), nightly(7230, None));
        assert_eq!(hours(Some("23:00"), Some("01:00")), nightly(82_800, Some(3600)));
        assert_eq!(hours(None, Some("18:00")), nightly(61_200, Some(64_800)));
        assert_eq!(hours(Some("02:00"), Some("2027-02-01 02:00")), nightly(7200, None));
    }

    #[test]
    fn times_that_cannot_be_meant_are_refused() {
        for (at, until, complaint) in [
            (Some("2am"), None, "not a local time"),
            (Some("25:00"), None, "not a local time"),
            (Some("2027-02-30 02:00"), None, "not a local time"),
            (Some("2027-01-09"), None, "not a local time"),
            (Some("2026-01-09 02:00"), None, "clock reads 2027-01-08 17:00:00"),
            (None, Some("1960-01-01 02:00"), "in the past"),
            (Some("02:00"), Some("02:00"), "leaves no time"),
            (Some("2027-01-10 02:00"), Some("2027-01-09 02:00"), "not after"),
        ] {
            let error = windows("2027-01-08 17:00", at, until).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
