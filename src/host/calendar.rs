//! Turns the daily hours of an assignment into moments, in the machine's time zone.

use fdist_proto::{Moment, Window};
use jiff::{SignedDuration, Timestamp, ToSpan, civil::Time, tz::TimeZone};

use crate::model::releases::Hours;

/// For how many nights a job goes on looking for its missing peers.
pub const NIGHTS: usize = 60;

/// The windows in which a job with these hours may run, in Unix time and in order. An empty list
/// means any time. If `now` lies within the hours, the first window starts now.
pub fn nights(hours: Hours, now: Moment) -> Vec<Window> {
    nights_in(&TimeZone::system(), hours, now)
}

fn nights_in(zone: &TimeZone, hours: Hours, now: Moment) -> Vec<Window> {
    let Hours::Nightly { at, until } = hours else { return Vec::new() };
    let unix = Timestamp::from_microsecond(now.0.try_into().unwrap_or(0)).unwrap_or_default();
    let today = zone.to_datetime(unix).date();
    let moment = |day: i64, seconds: u32| {
        let time = Time::midnight().wrapping_add(SignedDuration::from_secs(seconds.into()));
        let local = today.checked_add(day.days()).ok()?.to_datetime(time);
        Some(Moment(zone.to_timestamp(local).ok()?.as_microsecond().try_into().ok()?))
    };
    let Some(until) = until else {
        let start = (0..=1).filter_map(|day| moment(day, at)).find(|start| *start >= now);
        return vec![Window { start: start.unwrap_or(now), end: Moment(u64::MAX) }];
    };
    // Last night's hours may not be over yet. A change of clocks can skip a short night altogether.
    let windows = (-1..=NIGHTS as i64).filter_map(|day| {
        let end = moment(day + i64::from(until <= at), until)?;
        Some(Window { start: moment(day, at)?.max(now), end })
    });
    windows.filter(|window| window.start < window.end).take(NIGHTS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first two nights, each as its local start and its length in minutes. In this zone, clocks go
    /// forward on 2027-03-28 at 02:00.
    fn first_two(now: &str, at: u32, until: Option<u32>) -> Vec<String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = Moment(zone.to_timestamp(now.parse().unwrap()).unwrap().as_microsecond() as u64);
        let hours = Hours::Nightly { at: at * 3600, until: until.map(|hour| hour * 3600) };
        let describe = |night: &Window| {
            let start =
                zone.to_datetime(Timestamp::from_microsecond(night.start.0 as i64).unwrap());
            let minutes = (night.end != Moment(u64::MAX)).then(|| night.length().0 / 60_000_000);
            format!("{} {minutes:?}", start.strftime("%m-%d %R"))
        };
        nights_in(&zone, hours, now).iter().take(2).map(describe).collect()
    }

    #[test]
    fn the_nights_start_with_the_present_or_the_next_one() {
        let (evening, night) = ("2027-01-08 17:00", "2027-01-09 00:30");
        assert_eq!(
            first_two(evening, 2, Some(5)),
            ["01-09 02:00 Some(180)", "01-10 02:00 Some(180)"]
        );
        assert_eq!(
            first_two(night, 23, Some(5)),
            ["01-09 00:30 Some(270)", "01-09 23:00 Some(360)"]
        );
        assert_eq!(first_two(evening, 2, None), ["01-09 02:00 None"]);
        assert_eq!(first_two(night, 2, None), ["01-09 02:00 None"]);
        assert_eq!(nights(Hours::Any, Moment(0)), []);
    }

    #[test]
    fn the_hours_stay_local_across_a_change_of_clocks() {
        let spring = "2027-03-27 17:00";
        assert_eq!(
            first_two(spring, 1, Some(5)),
            ["03-28 01:00 Some(180)", "03-29 01:00 Some(240)"]
        );
        assert_eq!(first_two(spring, 2, Some(3)), ["03-29 02:00 Some(60)", "03-30 02:00 Some(60)"]);
    }
}
