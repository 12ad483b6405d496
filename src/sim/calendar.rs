//! The simulated time zone, whose days are all 24 hours long.

use fdist_proto::{Moment, Span, Window};

use crate::{coordinator::Calendar, model::releases::Hours};

const DAY: Span = Span::seconds(24 * 3600);
const NIGHTS: usize = 3;

#[derive(Debug)]
pub struct Utc;

impl Calendar for Utc {
    fn nights(&self, hours: Hours, now: Moment) -> Vec<Window> {
        let Hours::Nightly { at, until } = hours else { return Vec::new() };
        let yesterday = Moment(now.0 - now.0 % DAY.0) - DAY;
        let time = |day: u64, seconds: u32| yesterday + DAY * day + Span::seconds(seconds.into());
        let night = |day| match until {
            Some(until) => {
                let end = time(day + u64::from(until <= at), until);
                (end > now).then(|| Window { start: time(day, at).max(now), end })
            }
            None => (time(day, at) >= now)
                .then(|| Window { start: time(day, at), end: Moment(u64::MAX) }),
        };
        (0..).filter_map(night).take(if until.is_some() { NIGHTS } else { 1 }).collect()
    }
}
