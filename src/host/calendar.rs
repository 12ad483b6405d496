//! Turns the daily hours of an assignment into moments, in the machine's time zone.

use fdist_proto::{Moment, Window};
use jiff::{
    SignedDuration, Timestamp, ToSpan,
    civil::{Date, Time},
    tz::TimeZone,
};

use crate::model::{patch::Weekly, releases::Hours};

/// For how many nights a job goes on looking for its missing peers.
pub const NIGHTS: usize = 60;

/// The windows in which a job with these hours may run, in Unix time and in order. An empty list
/// means any time. If `now` lies within the hours, the first window starts now.
pub fn nights(hours: Hours, now: Moment) -> Vec<Window> {
    nights_in(&TimeZone::system(), hours, now)
}

/// The nights of a standing order that start after `after` and are not over, in Unix time and in
/// order. Hours without an end give just one night, which counts as over when the next day's begins.
pub fn weekly(weekly: Weekly, after: Moment, now: Moment) -> Vec<Window> {
    weekly_in(&TimeZone::system(), weekly, after, now)
}

fn weekly_in(
    zone: &TimeZone,
    Weekly { days, at, until }: Weekly,
    after: Moment,
    now: Moment,
) -> Vec<Window> {
    let today = local_date(zone, now);
    let night = |day: i64| {
        let weekday = today.checked_add(day.days()).ok()?.weekday().to_monday_zero_offset();
        let last = until.unwrap_or(at);
        let (start, end) = (
            moment(zone, today, day, at)?,
            moment(zone, today, day + i64::from(last <= at), last)?,
        );
        let counts = days[weekday as usize] && start > after && end > start.max(now);
        counts.then_some(Window { start, end: until.map_or(Moment(u64::MAX), |_| end) })
    };
    (-1..=NIGHTS as i64).filter_map(night).take(if until.is_some() { NIGHTS } else { 1 }).collect()
}

fn local_date(zone: &TimeZone, now: Moment) -> Date {
    let unix = Timestamp::from_microsecond(now.0.try_into().unwrap_or(0)).unwrap_or_default();
    zone.to_datetime(unix).date()
}

/// So many seconds after the midnight that is `day` days from `today`.
fn moment(zone: &TimeZone, today: Date, day: i64, seconds: u32) -> Option<Moment> {
    let time = Time::midnight().wrapping_add(SignedDuration::from_secs(seconds.into()));
    let local = today.checked_add(day.days()).ok()?.to_datetime(time);
    Some(Moment(zone.to_timestamp(local).ok()?.as_microsecond().try_into().ok()?))
}

fn nights_in(zone: &TimeZone, hours: Hours, now: Moment) -> Vec<Window> {
    let Hours::Nightly { at, until } = hours else { return Vec::new() };
    let today = local_date(zone, now);
    let moment = |day, seconds| moment(zone, today, day, seconds);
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
    fn a_standing_order_has_the_nights_that_start_on_its_days() {
        let zone = TimeZone::UTC;
        let at = |text: &str| {
            Moment(zone.to_timestamp(text.parse().unwrap()).unwrap().as_microsecond() as u64)
        };
        let days = [true, false, false, true, false, false, false];
        let starts = |until, after, now| {
            let nights = weekly_in(&zone, Weekly { days, at: 23 * 3600, until }, after, at(now));
            Vec::from_iter(nights.iter().take(2).map(|night| night.start))
        };
        let [monday, thursday, next] =
            ["04", "07", "11"].map(|day| at(&format!("2027-01-{day} 23:00")));
        assert_eq!(starts(Some(5 * 3600), Moment(0), "2027-01-05 04:00"), [monday, thursday]);
        assert_eq!(starts(Some(5 * 3600), Moment(0), "2027-01-05 06:00"), [thursday, next]);
        assert_eq!(starts(Some(5 * 3600), monday, "2027-01-05 04:00"), [thursday, next]);
        assert_eq!(starts(None, monday, "2027-01-04 12:00"), [thursday]);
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
