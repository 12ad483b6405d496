//! Moves windows from Unix time to the coordinator's clock, which ignores changes to the wall clock.

use fdist_proto::{Moment, Window};

use crate::{
    coordinator::Calendar,
    host::{Clock, calendar},
    model::releases::Hours,
};

#[derive(Debug)]
pub struct LocalCalendar(pub Clock);

impl Calendar for LocalCalendar {
    fn nights(&self, hours: Hours, now: Moment) -> Vec<Window> {
        let wall = self.0.wall();
        rebased(calendar::nights(hours, wall), wall, now)
    }
}

/// `wall` and `now` are the same moment on the two clocks. A night without an end keeps none.
pub fn rebased(nights: Vec<Window>, wall: Moment, now: Moment) -> Vec<Window> {
    let on_our_clock = |night: Window| match night.rebased(wall, now) {
        moved if night.end == Moment(u64::MAX) => Window { end: night.end, ..moved },
        moved => moved,
    };
    nights.into_iter().map(on_our_clock).collect()
}
