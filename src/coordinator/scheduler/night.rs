//! Booking rounds for the jobs that are ready, together with what their peers are booked for already.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fdist_proto::{JobId, Moment, PeerId, Span, Window};

use super::{
    batches::{self, Batch},
    booking,
    driver::RoundDriver,
    needs::{self, Item, Needs},
    parts,
    placing::{self, Booked, Rounds},
    planning,
};
use crate::{
    coordinator::{bookings::shared_hours, context::Context, job::Job, jobs::Jobs, map::Map, wake},
    model::job::{JobState, RoundId},
};

/// The other jobs of a night wait no longer than this for one job's pilots and soak.
const LONGEST_GATE: Span = Span::seconds(3600);

/// One pass of booking.
pub struct NightPlanner<'a> {
    rounds: &'a mut Rounds,
    map: Arc<Map>,
    one_at_a_time: bool,
    /// The jobs whose bookings have changed, each with the end of a night that had no room for it.
    changed: BTreeMap<JobId, Option<Moment>>,
    booked: Vec<RoundId>,
}

/// The jobs that are ready, except those that wait for another which is asking the same peers.
pub fn ready_jobs(cx: &Context, jobs: &Jobs) -> Vec<JobId> {
    let night = |job: &Job| job.ledger().job.spec.night_from(cx.now);
    let waits_for = |job: &Job, other: &Job| {
        let nights = night(job).zip(night(other));
        other.is_planning()
            && !other.is_ready()
            && other.called_at() <= job.called_at()
            && nights.is_some_and(|(a, b)| shared_hours(cx.now, a, b).is_some())
            && !other.members.ledger.waiting().is_disjoint(job.members.ledger.waiting())
    };
    let ready = jobs.all().filter(|job| job.is_ready());
    ready.filter(|job| !jobs.all().any(|other| waits_for(job, other))).map(Job::id).collect()
}

impl<'a> NightPlanner<'a> {
    /// Books the members of the `ready` jobs, and returns the jobs that must be told so.
    pub fn run(
        cx: &mut Context,
        jobs: &mut Jobs,
        rounds: &'a mut Rounds,
        (ready, one_at_a_time): (&[JobId], bool),
    ) -> BTreeMap<JobId, Option<Moment>> {
        let changed = ready.iter().map(|id| (*id, None)).collect();
        let ready = || ready.iter().filter_map(|id| jobs.get(*id));
        // Making the map is slow in a large fleet.
        let has_answers = |job: &Job| {
            job.members.ledger.waiting().iter().any(|peer| job.members.cohorts.has_answered(*peer))
        };
        if !ready().any(has_answers) {
            return changed;
        }
        let (map, mut needs) = (Arc::new(Map::new(cx)), Needs::default());
        for job in ready() {
            needs.add_job(cx, &map, &job.members);
        }
        let gates: Vec<_> =
            ready().filter(|job| gate_hours(cx, job).is_some()).map(Job::id).collect();
        let mut planner = Self { rounds, map, one_at_a_time, changed, booked: Vec::new() };
        planner.reclaim(cx, jobs, &mut needs, &gates);
        needs.drop_replaced(cx, jobs);

        // The pilots are booked first, since that shows when the others can have everything.
        let gates = || jobs.all().filter(|job| gate_hours(cx, job).is_some());
        let is_pilot = |peer| gates().any(|job| is_member(job, peer) && job.gate.admits(peer));
        let is_held = |peer| gates().any(|job| holds(job, peer)) && !is_pilot(peer);
        let (held, free) = needs.0.into_iter().partition(|(peer, _)| is_held(*peer));
        planner.book_all(cx, jobs, Needs(free));
        planner.book_all(cx, jobs, Needs(held));

        for id in planner.changed.keys() {
            if let Some(job) = jobs.get_mut(*id) {
                booking::book_map(&mut job.members.ledger, &planner.map);
            }
        }
        for driver in planner.booked.iter().filter_map(|id| planner.rounds.get(id)) {
            driver.round.active_peers().for_each(|peer| driver.instruct(cx, jobs, peer));
        }
        planner.changed
    }

    /// Takes peers out of the rounds that have not begun, where they are better booked anew together
    /// with their new needs, or after the pilots of one of the `gates`.
    fn reclaim(&mut self, cx: &mut Context, jobs: &mut Jobs, needs: &mut Needs, gates: &[JobId]) {
        let waiting = self.rounds.values().filter(|driver| !driver.has_begun);
        for id in waiting.map(|driver| driver.id).collect::<Vec<_>>() {
            let Some(mut driver) = self.rounds.remove(&id) else { continue };
            let peers = peers_to_reclaim(cx, jobs, &driver, needs, gates);
            for &peer in &peers {
                for need in driver.withdraw(cx, jobs, peer) {
                    self.changed.entry(need.item.job).or_default();
                    needs.add(peer, need);
                }
            }
            if driver.parts.live().next().is_none() {
                driver.close(cx, jobs, false);
                continue;
            }
            for &peer in &peers {
                driver.round.remove(cx.now, peer);
            }
            if !peers.is_empty() {
                driver.rebook(cx, jobs, true);
            }
            self.rounds.insert(id, driver);
        }
    }

    fn book_all(&mut self, cx: &mut Context, jobs: &mut Jobs, mut needs: Needs) {
        let openings: Vec<_> = jobs.all().filter_map(|job| opening(cx, job)).collect();
        loop {
            let booked = self.booked();
            let earliest = |peer, item: &Item| {
                let is_ahead = item.night.start > cx.now;
                // A magic packet can bring a peer sooner than its alarm, for a job that is due now.
                let keeps_alarm = is_ahead || cx.roster.get(peer).and_then(wake::target).is_none();
                let alarm = cx.bookings.alarm(cx.now, peer, item.night).filter(|_| keeps_alarm);
                let gates = openings.iter().filter(|(id, night, _)| {
                    shared_hours(cx.now, *night, item.night).is_some()
                        && jobs.get(*id).is_some_and(|job| holds(job, peer))
                });
                let gate = gates.map(|(.., opening)| *opening).max();
                booked.busy_until(cx, peer, item.job, item.night).max(alarm).max(gate)
            };
            let batches = batches::take_next(cx, &mut needs, earliest);
            if batches.is_empty() {
                return;
            }
            for batch in batches {
                self.book(cx, jobs, &batch);
            }
        }
    }

    fn book(&mut self, cx: &mut Context, jobs: &mut Jobs, batch: &Batch) {
        if batch.items.iter().any(|item| jobs.get(item.job).is_none_or(Job::has_ended)) {
            return;
        }
        let mut draft = match planning::draft(cx, &self.map, batch) {
            Ok(draft) => draft,
            Err(error) => {
                let job = jobs.get_mut(batch.items[0].job);
                return job
                    .into_iter()
                    .for_each(|it| it.end(cx, JobState::Failed, Some(error.to_string())));
            }
        };
        let start = self.booked().place(cx, batch, &mut draft);
        if start >= batch.night.end {
            self.changed.extend(batch.items.iter().map(|item| (item.job, Some(batch.night.end))));
            return;
        }
        let driver = RoundDriver::new(cx, jobs, (batch, &draft), self.map.clone(), start);
        self.booked.push(driver.id);
        self.rounds.insert(driver.id, driver);
    }

    fn booked(&self) -> Booked<'_> {
        Booked { rounds: self.rounds, map: &self.map, one_at_a_time: self.one_at_a_time }
    }
}

/// If all peers of a round have something to add, all are booked anew. Otherwise only those are that
/// can still be told, and only if that is worth another copy. The others get a round that follows.
fn peers_to_reclaim(
    cx: &Context,
    jobs: &Jobs,
    driver: &RoundDriver,
    needs: &Needs,
    gates: &[JobId],
) -> BTreeSet<PeerId> {
    let (items, night) = (driver.parts.all(), driver.night);
    let shares = |other: Window| shared_hours(cx.now, night, other).is_some();
    let gates = gates.iter().filter_map(|id| jobs.get(*id));
    let gates: Vec<_> = gates.filter(|job| gate_hours(cx, job).is_some_and(shares)).collect();
    let may_combine = items.iter().all(Item::may_combine);
    let has_more = |peer: &PeerId| {
        let mut own = needs.of(*peer).iter().map(|need| need.item);
        own.any(|item| may_combine && item.may_combine() && shares(item.night))
            || gates.iter().any(|job| holds(job, *peer))
    };
    let is_replaced = |peer: &PeerId| {
        let replaces = |new: &Item| {
            items.iter().any(|it| needs::replaces(cx, jobs, (new.job, new.night), (it.job, night)))
        };
        needs.of(*peer).iter().any(|need| replaces(&need.item))
    };
    let mut peers: Vec<_> = driver.round.active_peers().filter(has_more).collect();
    if peers.len() < driver.round.active_peers().count() {
        peers.retain(|it| driver.alarm_of(cx, *it).is_none() && !batches::is_capped(cx, *it));
        if !batches::is_worth_a_copy(cx, &peers, parts::totals(items).0) {
            peers.clear();
        }
    }
    peers.into_iter().chain(driver.round.active_peers().filter(is_replaced)).collect()
}

/// The night of a job that lies ahead, has pilots, and should let its other peers follow soon after.
fn gate_hours(cx: &Context, job: &Job) -> Option<Window> {
    let spec = &job.ledger().job.spec;
    let night = spec.night_from(cx.now).filter(|night| night.start > cx.now)?;
    let is_closed = !job.has_ended() && !job.gate.has_passed();
    (is_closed && spec.soak <= LONGEST_GATE.min(night.length() / 2)).then_some(night)
}

/// When such a job should have passed its pilots and its soak, with a margin.
fn opening(cx: &Context, job: &Job) -> Option<(JobId, Window, Moment)> {
    let night = gate_hours(cx, job)?;
    let passed = job.gate.planned_end(job.ledger())? + job.ledger().job.spec.soak;
    let opening = passed + placing::pause(cx.now, night) + cx.settings.patience * 2;
    (opening - night.start <= LONGEST_GATE.min(night.length() / 2)).then_some((
        job.id(),
        night,
        opening,
    ))
}

fn is_member(job: &Job, peer: PeerId) -> bool {
    job.ledger().is_undecided(peer)
}

/// Whether the peer waits for the job's pilots.
fn holds(job: &Job, peer: PeerId) -> bool {
    is_member(job, peer) && !job.gate.admits(peer)
}
