//! Carrying out what a round decides: sending its instructions, and applying its findings to the
//! members of its jobs and to the roster.

use std::sync::Arc;

use fdist_proto::{
    Activity, Cut, Features, JobId, Moment, Order, Party, PeerId, Serve, Span, Status, Window,
    chunk_count,
};

use super::{
    batches::Batch,
    beliefs,
    booking::{self, RoundEntry},
    needs::{Item, Need, Route},
    parts::{self, News, Parts},
    planning,
    recovery::Recovery,
    round_jobs::RoundJobs,
};
use crate::{
    coordinator::{
        bookings::Booking,
        context::Context,
        draft::Draft,
        jobs::Jobs,
        map::Map,
        round::{Removal, Round},
    },
    model::{
        job::{MemberState, RoundId},
        units::{Bytes, Rate},
    },
};

pub struct RoundDriver {
    pub id: RoundId,
    pub round: Round,
    pub parts: Parts,
    pub recovery: Recovery,
    /// The map by which the round was last planned.
    pub map: Arc<Map>,
    /// The hours to which it keeps.
    pub night: Window,
    pub has_begun: bool,
    /// Peers have left it before its start, and its totals in the ledgers still count them.
    has_shrunk: bool,
    /// Before its start, a peer has stopped needing one of its payloads, and needs the others still.
    has_gaps: bool,
}

impl RoundDriver {
    /// Books the draft from `start` on. Its peers have yet to be instructed.
    pub fn new(
        cx: &mut Context,
        jobs: &mut Jobs,
        (batch, draft): (&Batch, &Draft),
        map: Arc<Map>,
        start: Moment,
    ) -> Self {
        let (revision, hours) = (cx.next_revision(), Window { start, ..batch.night });
        let mut driver = Self {
            id: RoundId(revision),
            round: Round::new(draft, hours, revision, &cx.settings),
            parts: Parts::new(batch),
            recovery: Recovery::default(),
            map,
            night: batch.night,
            has_begun: false,
            has_shrunk: false,
            has_gaps: false,
        };
        driver.round.believe(beliefs::about(cx, &driver.map, &draft.peers));
        for peer in driver.round.active_peers().collect::<Vec<_>>() {
            driver.admit(cx, peer);
        }
        let mut entry = RoundEntry::new(driver.id, draft, hours);
        for item in &batch.items {
            if let Some(job) = jobs.get_mut(item.job) {
                let (part, round) = ((item, driver.parts.share(item)), &driver.round);
                entry.add(cx, &mut job.members.ledger, part, |peer| round.is_active(peer));
            }
        }
        driver
    }

    pub fn deadline(&self) -> Moment {
        self.recovery.deadline().map_or(self.round.deadline(), |at| at.min(self.round.night_end()))
    }

    /// The coordinator's uploads of one payload, and how that is cut.
    pub fn server_uploads(&self, item: &Item) -> (Cut, Vec<Serve>) {
        let layout = self.parts.layout(item, self.round.layout());
        let mut serves = self.round.serves(Party::Coordinator);
        for serve in serves.iter_mut().filter(|_| self.parts.is_combined()) {
            serve.runs = vec![layout.whole()];
        }
        serves.retain(|it| self.parts.of_peer(it.to).iter().any(|own| own.job == item.job));
        (layout, serves)
    }

    /// Sends a participant its instructions. One that is not connected is dialled now and woken in
    /// time for its window, unless it will come by itself.
    pub fn instruct(&self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId) {
        let items = self.booked_items(cx, peer);
        if cx.roster.stream(peer).is_some() {
            items.iter().for_each(|item| self.send_instructions(cx, jobs, peer, item));
        } else if self.round.is_active(peer)
            && !self.round.comes_by_itself(peer)
            && let Some(expected) = self.round.expected(peer)
        {
            let host = self.map.host(cx, Party::Peer(peer));
            let lead = host.map_or(Span::ZERO, |host| host.switch_time.into());
            items.iter().for_each(|item| cx.waker.wake(peer, item.job, expected - lead));
            cx.dial(peer);
        }
    }

    /// When the peer will wake for this round, if it may be asleep and cannot be told otherwise.
    pub fn alarm_of(&self, cx: &Context, peer: PeerId) -> Option<Moment> {
        let is_set = self.round.comes_by_itself(peer) && cx.roster.stream(peer).is_none();
        self.round.expected(peer).filter(|_| is_set && planning::may_sleep(cx, peer))
    }

    /// Takes in one job's status.
    pub fn handle_status(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        (peer, job): (PeerId, JobId),
        status: Status,
    ) {
        let Some(revision) = self.round.revision_of(peer) else { return };
        match self.parts.record(cx.now, (peer, job), status, revision) {
            News::None => {}
            News::Status(status) => self.round.handle_status(cx.now, peer, status),
            News::GaveUp => {
                cx.bookings.release(peer, job);
                if let Some(job) = jobs.get_mut(job) {
                    job.members.left_round(cx, peer, Removal::Deferred);
                }
                return;
            }
        }
        if let Some((item, job)) = self.item(job).zip(jobs.get_mut(job))
            && status.revision == revision
        {
            let progress =
                status.held_chunks as f64 / chunk_count(item.prepared.payload.size) as f64;
            job.members.ledger.show_progress(peer, progress.min(1.0), self.round.is_awake(peer));
        }
        self.forget_if_finished(cx, peer);
    }

    /// The peer has published one of the releases, or has installed it.
    pub fn handle_published(&mut self, cx: &Context, peer: PeerId, job: JobId) {
        self.round.handle_work_done(cx.now, peer);
        // A peer of version 1 reports the next payload's chunks one status late, which would look like
        // a stall.
        let features = cx.roster.get(peer).and_then(|record| record.features.as_ref());
        if self.parts.is_combined() && features.is_some_and(Features::is_empty) {
            self.round.forget_progress(cx.now, peer);
        }
        self.parts.set_published(peer, job);
        if self.parts.has_published_all(peer) {
            self.round.handle_published(peer);
        }
    }

    pub fn handle_goodbye(&mut self, cx: &mut Context, peer: PeerId) {
        self.round.handle_goodbye(cx.now, peer);
        self.forget_if_finished(cx, peer);
    }

    /// The job no longer wants the round to serve this peer.
    pub fn release(&mut self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId, job: JobId) {
        self.parts.drop_item(peer, job);
        cx.waker.cancel(peer, job);
        let job = jobs.get_mut(job);
        let is_over = job.as_ref().is_none_or(|job| job.has_ended());
        if let Some(job) = job.filter(|_| !self.has_begun) {
            job.members.ledger.unbook_member(peer, self.id);
            self.has_shrunk = true;
            self.has_gaps |= self.parts.is_combined();
        }
        if self.parts.of_peer(peer).is_empty() {
            // A round without any job is closed, so repairing it would be wasted.
            if !is_over || self.parts.is_combined() {
                self.round.remove(cx.now, peer);
            }
        } else if self.has_begun {
            self.round.forget_progress(cx.now, peer);
            if !is_over {
                self.round.make_leaf(cx.now, peer);
            }
            if self.parts.has_published_all(peer) {
                self.round.handle_published(peer);
            }
            if self.parts.has_finished_all(peer) {
                let activity = Activity::Resting { next_in: None };
                let status = Status { activity, ..self.parts.combined(cx.now, peer) };
                self.round.handle_status(cx.now, peer, status);
                self.forget_if_finished(cx, peer);
            }
        }
    }

    /// Whether it has not begun, and some of its peers no longer need some of its payloads.
    pub fn is_outdated(&self) -> bool {
        !self.has_begun && self.has_gaps
    }

    /// Takes a peer out of a round that has not begun, and returns what it still needs.
    pub fn withdraw(&mut self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId) -> Vec<Need> {
        let mut needs = Vec::new();
        self.remember_alarm(cx, peer);
        for item in self.booked_items(cx, peer) {
            cx.bookings.remove(peer, item.job, self.id);
            cx.waker.cancel(peer, item.job);
            let Some(job) = jobs.get_mut(item.job) else { continue };
            job.members.ledger.unbook_member(peer, self.id);
            if job.members.ledger.in_round().contains(&peer) {
                job.members.ledger.set_state(peer, MemberState::Waiting, None);
                needs.extend(Need::new(cx, &self.map, &job.members, peer, item.prepared));
            }
        }
        self.parts.remove_peer(peer);
        needs
    }

    /// Corrects the round's totals in the ledgers, if peers have left it.
    pub fn rebook(&mut self, cx: &Context, jobs: &mut Jobs, always: bool) {
        let peers: Vec<_> = self.round.active_peers().collect();
        if (std::mem::take(&mut self.has_shrunk) || always) && !peers.is_empty() {
            let rest = planning::fleet_of(cx, &self.map, &peers, |_| true);
            let (id, size) = (self.id, Bytes(parts::totals(self.parts.all()).0));
            (RoundJobs { jobs, parts: &self.parts }).for_each(|members, share| {
                booking::rebook_round(&mut members.ledger, id, &rest, (size, share));
            });
        }
    }

    /// Adds a peer that has answered late, if it needs all that the round still carries and a sender
    /// has room. Says whether it was added.
    pub fn add_latecomer(&mut self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId) -> bool {
        let need_of = |item: Item| {
            let job = jobs.get(item.job).filter(|job| job.is_latecomer(peer))?;
            let members = &job.members;
            let may_join = job.gate.admits(peer)
                && members.retries.is_due(cx.now, peer)
                && members.cohorts.fits(peer, item.prepared);
            let need = Need::new(cx, &self.map, members, peer, item.prepared)?;
            (may_join && need.item.route == Route::Mapped).then_some(need)
        };
        let needs: Option<Vec<_>> = self.parts.live().map(need_of).collect();
        let is_free = !self.round.is_active(peer) && !self.recovery.is_pausing();
        let Some(needs) = needs.filter(|needs| is_free && !needs.is_empty()) else { return false };
        let held = |item: &Item| {
            needs.iter().find(|need| need.item.job == item.job).map_or(u64::MAX, |need| need.held)
        };
        let held = parts::stream_chunks(self.parts.all(), self.parts.all().iter().map(held));
        let may_relay = needs.iter().all(|need| need.may_relay);
        let Some(host) = planning::host_of(cx, &self.map, peer, may_relay) else { return false };
        let Some(window) = self.round.add(cx.now, peer, host, held) else { return false };
        self.admit(cx, peer);
        let mut share = 0.0;
        for Need { item, .. } in &needs {
            share += self.parts.share(item);
            let end = window.start + Span::from_secs_f64(window.length().as_secs_f64() * share);
            if let Some(job) = jobs.get_mut(item.job) {
                let (ledger, window) = (&mut job.members.ledger, Window { end, ..window });
                booking::book_latecomer(cx, ledger, (self.id, item), (peer, &host), window);
            }
        }
        true
    }

    /// The rate at which the peer should be receiving from the coordinator.
    pub fn rate_to(&self, now: Moment, peer: PeerId) -> Rate {
        self.round.transfers_to(now, peer).next().map_or(Rate(0.0), |transfer| transfer.rate)
    }

    /// The round has gone on without the peer.
    pub fn removed(&mut self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId, removal: Removal) {
        for item in self.booked_items(cx, peer) {
            cx.bookings.remove(peer, item.job, self.id);
            let Some(job) = jobs.get_mut(item.job) else { continue };
            if !self.has_begun && removal == Removal::Postponed {
                job.members.ledger.unbook_member(peer, self.id);
                self.has_shrunk = true;
            }
            job.members.left_round(cx, peer, removal);
        }
        self.parts.remove_peer(peer);
    }

    /// Ends the round. The members that it leaves unfinished are waiting again, and with `stand_by`
    /// they are told so. Otherwise they go on as far as they can until new instructions reach them.
    pub fn close(self, cx: &mut Context, jobs: &mut Jobs, stand_by: bool) {
        for peer in self.round.active_peers() {
            self.remember_alarm(cx, peer);
            let alarm = self.round.expected(peer).filter(|_| self.round.comes_by_itself(peer));
            for item in self.booked_items(cx, peer) {
                cx.bookings.remove(peer, item.job, self.id);
                cx.waker.cancel(peer, item.job);
                let Some(members) = jobs.get_mut(item.job).map(|job| &mut job.members) else {
                    continue;
                };
                if members.ledger.in_round().contains(&peer) {
                    members.ledger.set_state(peer, MemberState::Waiting, None);
                    members.alarms.set(peer, alarm);
                    if stand_by {
                        members.stand_by(cx, peer, None);
                    }
                } else {
                    members.order(cx, peer, Order::Dismiss);
                }
            }
        }
        for item in self.parts.all() {
            let Some(job) = jobs.get_mut(item.job) else { continue };
            if !self.has_begun {
                job.members.ledger.unbook_round(self.id);
            }
            job.call_again();
        }
        self.recovery.abandon(cx);
    }

    /// Ends the bookings for a payload with which every peer has finished.
    pub fn forget_item(&mut self, cx: &mut Context, job: JobId) {
        for peer in self.round.active_peers() {
            self.parts.drop_item(peer, job);
            cx.bookings.remove(peer, job, self.id);
        }
    }

    pub fn item(&self, job: JobId) -> Option<Item> {
        self.parts.all().iter().find(|item| item.job == job).copied()
    }

    fn admit(&mut self, cx: &mut Context, peer: PeerId) {
        self.parts.add_peer(peer);
        let (round, night) = (self.id, self.night);
        let start = self.round.expected(peer).unwrap_or(night.start);
        for item in self.parts.of_peer(peer) {
            let is_delta = item.prepared.payload.base().is_some();
            cx.bookings.insert(peer, item.job, Booking { round, start, night, is_delta });
        }
    }

    fn booked_items(&self, cx: &Context, peer: PeerId) -> Vec<Item> {
        let is_booked =
            |item: &&Item| cx.bookings.get(peer, item.job).is_some_and(|it| it.round == self.id);
        self.parts.all().iter().filter(is_booked).copied().collect()
    }

    fn send_instructions(&self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId, item: &Item) {
        let Some(members) = jobs.get_mut(item.job).map(|job| &mut job.members) else { return };
        let delivery = (members.ledger.release(), item.prepared.payload);
        let Some(mut orders) = self.round.instructions(peer, delivery, &cx.roster) else { return };
        if self.parts.is_combined() {
            let layout = self.parts.layout(item, self.round.layout());
            orders.blocks = layout.blocks;
            orders
                .serves
                .retain(|it| self.parts.of_peer(it.to).iter().any(|own| own.job == item.job));
            let serves = orders.serves.iter_mut().map(|serve| &mut serve.runs);
            for runs in orders.fetches.iter_mut().map(|fetch| &mut fetch.runs).chain(serves) {
                *runs = vec![layout.whole()];
            }
        }
        if members.ledger.state_of(peer) != Some(MemberState::Delivered) {
            members.expect_publish(cx, peer);
        }
        members.order(cx, peer, Order::Instruct(Box::new(orders)));
    }

    fn remember_alarm(&self, cx: &mut Context, peer: PeerId) {
        if let Some(at) = self.alarm_of(cx, peer) {
            cx.bookings.set_alarm(peer, at, self.night);
        }
    }

    /// A peer that has done its work needs no further order.
    fn forget_if_finished(&mut self, cx: &mut Context, peer: PeerId) {
        if self.round.revision_of(peer).is_some() && !self.round.is_active(peer) {
            for item in self.parts.all() {
                cx.bookings.remove(peer, item.job, self.id);
            }
            self.parts.remove_peer(peer);
        }
    }
}
