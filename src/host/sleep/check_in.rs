//! The time of the next check-in, at which the machine wakes to ask for work.

use fdist_proto::Moment;
use jiff::{Timestamp, civil::Time, tz::TimeZone};

/// The first Unix time after `wall` at which local clocks show `time`.
pub(super) fn next(time: Time, wall: Moment, zone: &TimeZone) -> Option<Moment> {
    let now = Timestamp::from_microsecond(wall.0.try_into().ok()?).ok()?;
    let today = zone.to_datetime(now).date();
    let mut days = [today, today.tomorrow().ok()?].into_iter();
    let at =
        days.find_map(|day| zone.to_timestamp(day.to_datetime(time)).ok().filter(|&at| at > now));
    at?.as_microsecond().try_into().ok().map(Moment)
}

#[cfg(test)]
mod tests {
    use fdist_proto::Span;

    use super::*;

    #[test]
    fn a_check_in_is_the_next_such_local_time() {
        let zone = TimeZone::posix("CET-1").unwrap();
        let hour = |hours: u64| Moment(0) + Span::seconds(hours * 3600);
        let next = |now| next(jiff::civil::time(3, 0, 0, 0), hour(now), &zone);
        assert_eq!([next(1), next(2)], [Some(hour(2)), Some(hour(26))]);
    }
}
