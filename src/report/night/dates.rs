//! Which night a moment or a date belongs to, in the machine's time zone.

use fdist_proto::{Moment, Span, Window};
use jiff::{
    Timestamp,
    civil::{Date, DateTime},
    tz::TimeZone,
};

const NOON: i8 = 12;

/// A night runs from noon to noon, and bears the date of its morning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Night {
    pub date: Date,
    pub period: Window,
}

impl Night {
    /// Reads a date such as 2027-01-09.
    pub fn parse(text: &str) -> Option<Self> {
        let date = Date::strptime("%Y-%m-%d", text).ok().filter(|date| date.year() >= 1971)?;
        Self::to(&TimeZone::system(), date)
    }

    /// The night in which this moment lies.
    pub fn at(moment: Moment) -> Option<Self> {
        Self::at_in(&TimeZone::system(), moment)
    }

    /// The night that people mean by "tonight". Until six in the morning, it is the one that has begun.
    pub fn coming(now: Moment) -> Option<Self> {
        Self::at(now + Span::seconds(6 * 3600))
    }

    pub fn previous(self) -> Option<Self> {
        Self::at(Moment(self.period.start.0.checked_sub(1)?))
    }

    pub fn next(self) -> Option<Self> {
        Self::at(self.period.end)
    }

    pub fn contains(self, moment: Moment) -> bool {
        (self.period.start..self.period.end).contains(&moment)
    }

    /// How many days its date lies before that of `now`.
    pub fn days_ago(self, now: Moment) -> i32 {
        local(&TimeZone::system(), now).map_or(0, |now| (now.date() - self.date).get_days())
    }

    fn at_in(zone: &TimeZone, moment: Moment) -> Option<Self> {
        let local = local(zone, moment)?;
        let date = if local.hour() < NOON { local.date() } else { local.date().tomorrow().ok()? };
        Self::to(zone, date)
    }

    fn to(zone: &TimeZone, date: Date) -> Option<Self> {
        let noon = |day: Date| {
            let at = zone.to_timestamp(day.at(NOON, 0, 0, 0)).ok()?;
            at.as_microsecond().try_into().ok().map(Moment)
        };
        Some(Self {
            date,
            period: Window { start: noon(date.yesterday().ok()?)?, end: noon(date)? },
        })
    }
}

fn local(zone: &TimeZone, moment: Moment) -> Option<DateTime> {
    Some(zone.to_datetime(Timestamp::from_microsecond(moment.0.try_into().ok()?).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_night_runs_from_noon_to_noon_also_when_the_clocks_change() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let spring = Date::constant(2027, 3, 28);
        let night = Night::to(&zone, spring).unwrap().period;
        let date_at = |moment| Night::at_in(&zone, moment).map(|night| night.date);
        assert_eq!(night.length().as_secs_f64(), 23.0 * 3600.0);
        assert_eq!(date_at(night.start), Some(spring));
        assert_eq!(date_at(Moment(night.end.0 - 1)), Some(spring));
        assert_eq!(date_at(night.end), spring.tomorrow().ok());
    }

    #[test]
    fn only_a_whole_date_is_taken() {
        assert!(Night::parse("2027-01-09").is_some());
        for text in ["12", "02:00", "2027-02-30", "2027-01-09 02:00", "0000-01-01", ""] {
            assert_eq!(Night::parse(text), None, "{text}");
        }
    }
}
