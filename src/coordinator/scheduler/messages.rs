//! Hands each message from a peer or from the runtime to the round that it concerns.

use std::collections::BTreeSet;

use fdist_proto::{
    Account, JobId, Moment, Outcome, Party, PeerId, Request, Status, SurveyReply, TroubleKind,
    chunk_count,
};

use super::{Scheduler, driver::RoundDriver};
use crate::{
    coordinator::{
        Action, context::Context, jobs::Jobs, rates, roster::Reconnection, round::Removal,
    },
    model::job::RoundId,
    peer::{TransferId, UploadAction},
};

impl Scheduler {
    /// Gives a peer that has just connected the instructions of its rounds.
    pub fn handle_hello(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        peer: PeerId,
        reconnection: &Reconnection,
    ) {
        cx.bookings.forget_alarm(peer);
        self.timer.forget(peer);
        for id in rounds_of(cx, peer) {
            let Some(driver) = self.rounds.get_mut(&id) else { continue };
            if reconnection.restarted && driver.round.is_awake(peer) {
                driver.round.lose(cx.now, peer, Removal::Deferred);
                driver.removed(cx, jobs, peer, Removal::Deferred);
                continue;
            }
            if reconnection.moved {
                driver.round.handle_new_address(peer);
            }
            driver.instruct(cx, jobs, peer);
        }
    }

    pub fn handle_goodbye(&mut self, cx: &mut Context, jobs: &mut Jobs, peer: PeerId) {
        self.timer.forget(peer);
        for id in rounds_of(cx, peer) {
            if let Some(driver) = self.rounds.get_mut(&id) {
                driver.handle_goodbye(cx, peer);
                // New instructions may have been on their way to the peer when it left.
                driver.instruct(cx, jobs, peer);
            }
        }
    }

    pub fn add_latecomer(&mut self, peer: PeerId) {
        self.latecomers.insert(peer);
    }

    pub fn handle_status(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        job: JobId,
        peer: PeerId,
        status: Status,
    ) {
        let Some(driver) = self.driver(cx, peer, job) else { return };
        driver.handle_status(cx, jobs, (peer, job), status);
        if let Some(item) = driver.item(job).filter(|_| driver.has_begun)
            && status.held_chunks >= chunk_count(item.prepared.payload.size)
            && jobs.get(job).is_some_and(|job| job.members.ledger.in_round().contains(&peer))
        {
            self.timer.received(cx.now, peer, job, item.prepared);
        }
    }

    pub fn handle_status_time(&mut self, cx: &Context, job: JobId, peer: PeerId, sent_at: Moment) {
        if let Some(driver) = self.driver(cx, peer, job) {
            driver.round.handle_status_time(cx.now, peer, sent_at);
        }
    }

    pub fn handle_trouble(
        &mut self,
        cx: &Context,
        job: JobId,
        peer: PeerId,
        from: Party,
        kind: TroubleKind,
    ) {
        // Until a round begins, the coordinator itself refuses to send.
        if let Some(driver) = self.driver(cx, peer, job).filter(|driver| driver.has_begun) {
            driver.round.handle_trouble(cx.now, peer, from, kind);
        }
    }

    pub fn handle_survey_reply(&mut self, from: Party, reply: &SurveyReply) {
        for driver in self.rounds.values_mut() {
            driver.recovery.handle_reply(from, reply);
        }
    }

    pub fn handle_account(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        id: JobId,
        peer: PeerId,
        account: &Account,
    ) {
        let Some(job) = jobs.get_mut(id).filter(|it| it.members.ledger.member(peer).is_some())
        else {
            return;
        };
        self.timer.handle_account(cx, &mut job.members.ledger, peer, account);
        if account.outcome == Some(Outcome::Published) {
            let driver = self.driver(cx, peer, id);
            let sender = driver.as_ref().and_then(|driver| driver.round.sender_of(peer));
            rates::learn_from_download(cx, peer, account, sender);
            driver.into_iter().for_each(|driver| driver.handle_published(cx, peer, id));
        }
    }

    /// Accepts a peer's request for chunks if its round plans for it, and refuses it otherwise.
    pub fn handle_request(
        &mut self,
        cx: &mut Context,
        transfer: TransferId,
        from: PeerId,
        request: &Request,
    ) {
        let is_planned = |driver: &&mut RoundDriver| {
            driver.item(request.job).is_some_and(|item| item.prepared.payload.root == request.root)
        };
        let round = self.driver(cx, from, request.job).filter(is_planned).map(|driver| driver.id);
        if !round.is_some_and(|round| self.uploads.admit(cx, round, (transfer, from), request)) {
            cx.outbox.push(Action::Upload(UploadAction::Refuse(transfer)));
        }
    }

    pub fn handle_served(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        job: JobId,
        transfer: TransferId,
        bytes: u64,
        complete: bool,
    ) {
        if let Some(upload) = self.uploads.ended(cx, transfer, bytes, complete) {
            rates::learn_from_upload(cx, &upload);
            jobs.get_mut(job)
                .into_iter()
                .for_each(|it| it.members.ledger.add_upload(upload.clone()));
        }
    }

    fn driver(&mut self, cx: &Context, peer: PeerId, job: JobId) -> Option<&mut RoundDriver> {
        self.rounds.get_mut(&cx.bookings.get(peer, job)?.round)
    }
}

fn rounds_of(cx: &Context, peer: PeerId) -> BTreeSet<RoundId> {
    cx.bookings.of_peer(peer).map(|(_, booking)| booking.round).collect()
}
