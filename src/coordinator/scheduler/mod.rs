//! The scheduler books the peers of all jobs into rounds, and runs those.
//!
//! What always holds: a peer takes its payloads in the order of their jobs, and two rounds run at the
//! same time only if they share no peer and every link has room for both. A peer that is publishing or
//! installing takes up no link, and so holds up no other round.
//!
//! | module | decides |
//! |---|---|
//! | `night` | which bookings are made anew when a job is ready |
//! | `batches` | which peers get which payloads in one round |
//! | `planning` | the round's schedule |
//! | `placing` | when it starts |
//! | `driver` | what its peers are told, and what their statuses mean |
//! | `recovery` | when a wave stops for a survey, and how it goes on |

mod batches;
mod beliefs;
mod booking;
mod driver;
mod findings;
mod messages;
mod needs;
mod night;
mod parts;
mod placing;
mod planning;
mod preview;
mod recovery;
mod round_jobs;
mod timetable;
mod uploads;
mod work;

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, Moment, Party, PeerId, Span};

pub use self::preview::Preview;
use self::{
    driver::RoundDriver,
    findings::Breakdown,
    night::NightPlanner,
    placing::{Booked, Rounds},
    round_jobs::RoundJobs,
    timetable::FULL,
    uploads::ServerUploads,
    work::WorkTimer,
};
use super::{bookings::JobRounds, context::Context, host_model, jobs::Jobs, round::Removal};
use crate::model::job::RoundId;

/// After two rounds have slowed each other, they run one at a time until the next night.
const ONE_AT_A_TIME: Span = Span::seconds(20 * 3600);
/// No round is moved for less than this. Its peers wait for their first chunk instead.
const SHORT_WAIT: Span = Span::seconds(1);

#[derive(Default)]
pub(super) struct Scheduler {
    rounds: Rounds,
    uploads: ServerUploads,
    timer: WorkTimer,
    /// The rounds whose peers have all their chunks.
    transferred: BTreeSet<RoundId>,
    /// The payloads that the rounds carried when they were last looked at.
    live: BTreeSet<(RoundId, JobId)>,
    /// The peers that have answered a job after its rounds were booked.
    latecomers: BTreeSet<PeerId>,
    /// When the coordinator was last sending for each round and for another too.
    had_company: BTreeMap<RoundId, Moment>,
    one_at_a_time_until: Moment,
    /// Rounds have made room, or the map has changed, so those that wait should be booked anew.
    must_rebook: Option<Rebook>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rebook {
    /// The rounds that wait only for others.
    Queued,
    All,
}

impl Scheduler {
    pub fn deadline(&self) -> Option<Moment> {
        self.rounds.values().map(RoundDriver::deadline).min()
    }

    /// Does what is due, and says whether that may have given the jobs more to do. While
    /// `is_surveying`, the network is the survey's, and no round begins.
    pub fn advance(&mut self, cx: &mut Context, jobs: &mut Jobs, is_surveying: bool) -> bool {
        let mut has_news = self.follow_releases(cx, jobs);
        self.add_latecomers(cx, jobs);
        let mut ids: Vec<_> =
            self.rounds.values().map(|it| (it.round.window().start, it.id)).collect();
        ids.sort();
        for (_, id) in ids {
            has_news |= self.run(cx, jobs, id, is_surveying);
        }
        has_news |= self.rebook_waiting(cx, jobs);
        has_news |= self.publish(cx);

        let ready = night::ready_jobs(cx, jobs);
        if !ready.is_empty() {
            let request = (&*ready, cx.now < self.one_at_a_time_until);
            let changed = NightPlanner::run(cx, jobs, &mut self.rounds, request);
            self.publish(cx);
            for (id, no_room_until) in changed {
                if let Some(job) = jobs.get_mut(id).filter(|job| !job.has_ended()) {
                    job.booked(cx, ready.contains(&id), no_room_until);
                }
            }
            has_news = true;
        }
        self.send(cx);
        has_news
    }

    /// Starts the coordinator's uploads whose turn it is. Those of different rounds wait for each other
    /// only if they do not fit side by side.
    fn send(&mut self, cx: &mut Context) {
        self.uploads.keep_only(cx, &self.live);
        let receivers = self.uploads.receivers();
        let has_several = receivers.first().map(|it| it.0) != receivers.last().map(|it| it.0);
        let must_take_turns = has_several && {
            let rate = |(id, peer): &(RoundId, PeerId)| {
                Some(self.rounds.get(id)?.rate_to(cx.now, *peer).0)
            };
            let peers: BTreeSet<_> = receivers.iter().map(|(_, peer)| peer).collect();
            cx.now < self.one_at_a_time_until
                || peers.len() < receivers.len()
                || receivers.iter().filter_map(rate).sum::<f64>()
                    > host_model::server(cx).upload.0 * FULL
        };
        self.uploads.grant(cx, must_take_turns);
        let sending = self.uploads.sending();
        if sending.len() > 1 {
            self.had_company.extend(sending.into_iter().map(|round| (round, cx.now)));
        }
    }

    /// Takes the peers that jobs have released out of their rounds.
    fn follow_releases(&mut self, cx: &mut Context, jobs: &mut Jobs) -> bool {
        let (released, mut shrunk) = (cx.bookings.take_released(), BTreeSet::new());
        for &(round, job, peer) in &released {
            let Some(driver) = self.rounds.get_mut(&round) else { continue };
            driver.release(cx, jobs, peer, job);
            if jobs.get(job).is_some_and(|job| job.members.ledger.member(peer).is_none()) {
                shrunk.insert(round);
            }
        }
        // Working the totals out is slow, so for a peer that stays a member it waits for the start.
        for driver in
            self.rounds.values_mut().filter(|it| shrunk.contains(&it.id) && !it.is_outdated())
        {
            driver.rebook(cx, jobs, false);
        }
        !released.is_empty()
    }

    /// Lets each latecomer join a running round once it has answered all its jobs. For the other jobs
    /// it stands by.
    fn add_latecomers(&mut self, cx: &mut Context, jobs: &mut Jobs) {
        let has_answered = |peer: &PeerId| !jobs.all().any(|job| job.members.asked.contains(peer));
        for peer in self.latecomers.extract_if(.., has_answered).collect::<Vec<_>>() {
            let is_receiving =
                |it: &RoundDriver| it.round.transfers_to(cx.now, peer).next().is_some();
            if !self
                .rounds
                .values()
                .any(|driver| driver.night.start <= cx.now && is_receiving(driver))
            {
                let running = self.rounds.values_mut().filter(|it| it.has_begun);
                let mut moving = running.filter(|driver| !self.transferred.contains(&driver.id));
                moving.any(|driver| driver.add_latecomer(cx, jobs, peer));
            }
            for job in jobs.all_mut().filter(|job| job.is_latecomer(peer)) {
                job.stand_by(cx, peer);
            }
        }
    }

    /// Begins, checks and closes one round as is due. Says whether it has closed or moved its bytes.
    fn run(&mut self, cx: &mut Context, jobs: &mut Jobs, id: RoundId, is_surveying: bool) -> bool {
        let driver = &self.rounds[&id];
        let is_due = cx.now >= driver.round.window().start;
        if cx.now >= driver.round.night_end() {
            // The next roll call books the next night for those that are unfinished.
            return self.close(cx, jobs, id, true);
        }
        // Peers may go on leaving an outdated round for as long as another job runs.
        if driver.is_outdated() && (is_due || jobs.busy(cx, None).is_none()) {
            return self.close(cx, jobs, id, false);
        }
        if is_due && !driver.has_begun && driver.parts.live().next().is_some() {
            self.try_to_begin(cx, jobs, id, is_surveying);
        }
        let sending = self.uploads.sending();
        let is_held = self.uploads.is_asked(id) && !sending.is_empty() && !sending.contains(&id);
        let Some(driver) = self.rounds.get_mut(&id) else { return false };
        match driver.has_begun && !driver.recovery.is_pausing() {
            true if is_held => driver.round.skip_check(cx.now),
            true => driver.round.check(cx.now),
            false => {}
        }
        match self.sync(cx, jobs, id) {
            Ok(()) => {}
            Err(breakdown) => {
                if breakdown == Breakdown::Crowded {
                    self.one_at_a_time_until = cx.now + ONE_AT_A_TIME;
                }
                return self.close(cx, jobs, id, false);
            }
        }
        let driver = &self.rounds[&id];
        if driver.round.is_finished() || driver.parts.live().next().is_none() {
            return self.close(cx, jobs, id, false);
        }
        let is_moving = driver.has_begun && !self.transferred.contains(&id);
        let is_news = is_moving && driver.round.has_transferred();
        if is_news {
            self.transferred.insert(id);
            self.made_room(cx, id);
            for item in self.rounds[&id].parts.all() {
                jobs.get_mut(item.job).into_iter().for_each(|job| job.call_again());
            }
        }
        is_news
    }

    /// Begins a round that is due, or puts it off until those before it should have made room.
    fn try_to_begin(&mut self, cx: &mut Context, jobs: &mut Jobs, id: RoundId, is_surveying: bool) {
        let one_at_a_time = cx.now < self.one_at_a_time_until;
        let is_surveying = is_surveying || self.rounds.values().any(|it| it.recovery.is_pausing());
        let map = self.rounds[&id].map.clone();
        // A few peers that an older job still keeps busy are served later, and hold up nobody.
        let booked = Booked { rounds: &self.rounds, map: &map, one_at_a_time };
        let mut late = booked.waits(cx, &self.rounds[&id]);
        late.retain(|(_, wait)| *wait > SHORT_WAIT);
        if let Some(driver) = self.rounds.get_mut(&id)
            && 2 * late.len() <= driver.round.active_peers().count()
        {
            for (peer, _) in late {
                driver.round.remove(cx.now, peer);
                driver.removed(cx, jobs, peer, Removal::Postponed);
            }
        }
        let booked = Booked { rounds: &self.rounds, map: &map, one_at_a_time };
        let delay =
            if is_surveying { SHORT_WAIT * 4 } else { booked.delay_of(cx, &self.rounds[&id]) };
        let Some(driver) = self.rounds.get_mut(&id) else { return };
        // A short wait needs no new instructions. The coordinator sends when it is the round's turn.
        if delay > SHORT_WAIT {
            return driver.round.postpone((cx.now - driver.round.window().start) + delay);
        }
        driver.rebook(cx, jobs, false);
        driver.has_begun = true;
        for item in driver.parts.live() {
            let (layout, serves) = driver.server_uploads(&item);
            self.uploads.instruct(cx, (id, item.job), layout, serves);
            jobs.get_mut(item.job).into_iter().for_each(|job| job.begin());
        }
    }

    /// Applies what the round has found, and instructs every host whose transfers have changed.
    fn sync(&mut self, cx: &mut Context, jobs: &mut Jobs, id: RoundId) -> Result<(), Breakdown> {
        let has_company = self.has_company(cx, id);
        let Some(driver) = self.rounds.get_mut(&id) else { return Ok(()) };
        findings::apply(cx, jobs, driver, has_company)?;
        let mut own = RoundJobs { jobs, parts: &driver.parts };
        let surveys = driver.recovery.advance(cx, &mut own, &mut driver.round, &mut driver.map);
        findings::apply(cx, jobs, driver, false)?;
        // New instructions would end a peer's pause.
        if driver.recovery.is_pausing() {
            return Ok(());
        }
        for party in driver.round.take_revised(cx.next_revision()) {
            match party {
                Party::Peer(peer) => driver.instruct(cx, jobs, peer),
                Party::Coordinator => {
                    for item in driver.parts.live().filter(|_| driver.has_begun) {
                        let (layout, serves) = driver.server_uploads(&item);
                        self.uploads.instruct(cx, (id, item.job), layout, serves);
                    }
                }
            }
        }
        self.must_rebook = self.must_rebook.max((!surveys.is_empty()).then_some(Rebook::All));
        surveys.into_iter().for_each(|survey| survey.dismiss(cx));
        Ok(())
    }

    fn close(&mut self, cx: &mut Context, jobs: &mut Jobs, id: RoundId, stand_by: bool) -> bool {
        if !self.transferred.remove(&id) {
            self.made_room(cx, id);
        }
        let has_company = self.has_company(cx, id);
        self.had_company.remove(&id);
        if let Some(mut driver) = self.rounds.remove(&id) {
            driver.round.release_suspicions(cx.now);
            let _ends_anyway = findings::apply(cx, jobs, &mut driver, has_company);
            driver.close(cx, jobs, stand_by);
        }
        true
    }

    /// The round needs no more of its time. If much of that was left, others may start sooner.
    fn made_room(&mut self, cx: &Context, id: RoundId) {
        let RoundDriver { round, night, .. } = &self.rounds[&id];
        let end = round.booking().end - round.rebuild();
        if night.start <= cx.now && end > cx.now + SHORT_WAIT {
            self.must_rebook = self.must_rebook.max(Some(Rebook::Queued));
        }
    }

    /// Gives up the rounds that had better be booked anew. Their jobs call the roll again.
    fn rebook_waiting(&mut self, cx: &mut Context, jobs: &mut Jobs) -> bool {
        let Some(rebook) = self.must_rebook.take() else { return false };
        let is_queued = |driver: &RoundDriver| {
            let start = driver.round.window().start;
            driver.night.start <= cx.now && start > cx.now + SHORT_WAIT
        };
        let gives_way =
            |it: &mut RoundDriver| !it.has_begun && (rebook == Rebook::All || is_queued(it));
        for (_, driver) in self.rounds.extract_if(.., |_, it| gives_way(it)).collect::<Vec<_>>() {
            driver.close(cx, jobs, false);
        }
        jobs.all_mut().filter(|job| job.is_crowded_out()).for_each(|job| job.call_again());
        true
    }

    /// Records for the jobs how far their rounds are, and says whether that has changed.
    fn publish(&mut self, cx: &mut Context) -> bool {
        let (mut by_job, mut live) = (BTreeMap::<JobId, JobRounds>::new(), BTreeSet::new());
        for driver in self.rounds.values() {
            let end = (!self.transferred.contains(&driver.id)).then(|| driver.round.booking().end);
            for item in driver.parts.live() {
                live.insert((driver.id, item.job));
                let rounds = by_job.entry(item.job).or_default();
                rounds.has_begun |= driver.has_begun;
                rounds.transfers_end = rounds.transfers_end.into_iter().chain(end).min();
            }
        }
        for (round, job) in std::mem::replace(&mut self.live, live).difference(&self.live) {
            self.rounds.get_mut(round).into_iter().for_each(|driver| driver.forget_item(cx, *job));
        }
        for job in self.uploads.jobs() {
            by_job.entry(job).or_default();
        }
        cx.bookings.set_rounds(by_job)
    }

    /// Whether another round has run beside this one recently enough to be in its measured rates.
    fn has_company(&self, cx: &Context, id: RoundId) -> bool {
        self.had_company.get(&id).is_some_and(|at| cx.now - *at < cx.settings.patience * 2)
    }
}
