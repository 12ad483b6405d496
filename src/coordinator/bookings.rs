//! Which peers the rounds have booked for which jobs.
//!
//! The scheduler owns the rounds, and keeps this record of them for the jobs. A job never changes a
//! round itself. It releases a booking here, and the scheduler follows.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, PeerId, Span, Window};

use crate::model::job::RoundId;

/// Two jobs that start no further apart than this are due together, even if their nights have no end.
const SAME_START: Span = Span::seconds(5);

#[derive(Default)]
pub(super) struct Bookings {
    by_peer: BTreeMap<(PeerId, JobId), Booking>,
    by_job: BTreeMap<JobId, JobRounds>,
    /// The alarms that sleeping peers have set for rounds that no longer exist, each with its night.
    alarms: BTreeMap<PeerId, (Moment, Window)>,
    released: Vec<(RoundId, JobId, PeerId)>,
}

/// One peer's place in a round, for one job.
#[derive(Clone, Copy)]
pub(super) struct Booking {
    pub round: RoundId,
    /// When the peer was planned to begin.
    pub start: Moment,
    /// The hours to which the round keeps.
    pub night: Window,
    pub is_delta: bool,
}

/// How far the rounds of one job are.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct JobRounds {
    pub has_begun: bool,
    /// When the first of those that still have bytes to move should end.
    pub transfers_end: Option<Moment>,
}

/// The hours in which jobs of these two nights can share a wake, if there are any.
///
/// A job whose night has begun never waits for one whose night has not. Of two that lie ahead, the
/// earlier waits only if that leaves it half of a night that has an end.
pub(super) fn shared_hours(now: Moment, a: Window, b: Window) -> Option<Window> {
    let (first, second) = if a.start <= b.start { (a, b) } else { (b, a) };
    let has_end = first.end != Moment(u64::MAX);
    let may_wait = if has_end { first.length() / 2 } else { SAME_START };
    let shared = Window { start: second.start.max(now), end: a.end.min(b.end) };
    let fits = second.start <= now || first.start > now && second.start - first.start <= may_wait;
    (fits && shared.start < shared.end).then_some(shared)
}

impl Bookings {
    pub fn get(&self, peer: PeerId, job: JobId) -> Option<Booking> {
        self.by_peer.get(&(peer, job)).copied()
    }

    /// The peer's bookings, oldest job first.
    pub fn of_peer(&self, peer: PeerId) -> impl Iterator<Item = (JobId, Booking)> {
        let own = self.by_peer.range((peer, JobId(0))..=(peer, JobId(u64::MAX)));
        own.map(|((_, job), booking)| (*job, *booking))
    }

    /// Returns `None` once the job has no round, and the coordinator has stopped sending for it.
    pub fn rounds_of(&self, job: JobId) -> Option<JobRounds> {
        self.by_job.get(&job).copied()
    }

    /// When the peer will next be up for a round that can share its hours with `night`.
    pub fn next_wake(&self, now: Moment, peer: PeerId, night: Window) -> Option<Moment> {
        let shared =
            self.of_peer(peer).filter(|(_, it)| shared_hours(now, it.night, night).is_some());
        shared.map(|(_, booking)| booking.start).chain(self.alarm(now, peer, night)).min()
    }

    /// When the peer wakes in these hours for a round that no longer exists.
    pub fn alarm(&self, now: Moment, peer: PeerId, night: Window) -> Option<Moment> {
        let (at, own_night) = *self.alarms.get(&peer)?;
        (at > now && shared_hours(now, own_night, night).is_some()).then_some(at)
    }

    /// Takes the peer out of its round for this job, and says whether it was in one.
    pub fn release(&mut self, peer: PeerId, job: JobId) -> bool {
        let booking = self.by_peer.remove(&(peer, job));
        self.released.extend(booking.map(|booking| (booking.round, job, peer)));
        booking.is_some()
    }

    /// The bookings that jobs have released since the last call.
    pub fn take_released(&mut self) -> Vec<(RoundId, JobId, PeerId)> {
        std::mem::take(&mut self.released)
    }

    pub fn insert(&mut self, peer: PeerId, job: JobId, booking: Booking) {
        self.by_peer.insert((peer, job), booking);
    }

    /// Forgets a booking that the round itself has ended, and says whether there was one.
    pub fn remove(&mut self, peer: PeerId, job: JobId, round: RoundId) -> bool {
        self.get(peer, job).is_some_and(|booking| booking.round == round)
            && self.by_peer.remove(&(peer, job)).is_some()
    }

    /// Replaces what is known of each job's rounds, and says whether that is news.
    pub fn set_rounds(&mut self, by_job: BTreeMap<JobId, JobRounds>) -> bool {
        std::mem::replace(&mut self.by_job, by_job) != self.by_job
    }

    pub fn set_alarm(&mut self, peer: PeerId, at: Moment, night: Window) {
        self.alarms.insert(peer, (at, night));
    }

    /// The peer has connected, and is given new orders.
    pub fn forget_alarm(&mut self, peer: PeerId) {
        self.alarms.remove(&peer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hours(start: u64, end: Option<u64>) -> Window {
        let at = |hour: u64| Moment(0) + Span::seconds(3600 * hour);
        Window { start: at(start), end: end.map_or(Moment(u64::MAX), at) }
    }

    #[test]
    fn a_job_waits_for_a_later_one_only_within_the_first_half_of_its_own_hours() {
        let now = hours(1, None).start;
        let shared = |a, b| shared_hours(now, a, b);
        assert_eq!(shared(hours(2, Some(8)), hours(4, Some(9))), Some(hours(4, Some(8))));
        assert_eq!(shared(hours(6, None), hours(2, Some(8))), None);
        assert_eq!(shared(hours(2, None), hours(3, None)), None);
        assert_eq!(shared(hours(2, None), hours(2, Some(3))), Some(hours(2, Some(3))));
    }

    #[test]
    fn an_urgent_job_shares_its_hours_only_with_those_that_have_begun() {
        let urgent = hours(1, None);
        let shared = |other| shared_hours(urgent.start, urgent, other);
        assert_eq!(shared(hours(0, Some(8))), Some(hours(1, Some(8))));
        assert_eq!(shared(hours(2, Some(8))), None);
    }
}
