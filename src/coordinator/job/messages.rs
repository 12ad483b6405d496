//! Hands each message from a peer or from the runtime to the part of the job that it concerns.

use fdist_proto::{
    Account, Activity, Failure, FailureKind, Holding, Moment, Order, Outcome, Party, PeerId,
    Request, SetAside, Status, SurveyReply, TroubleKind,
};

use super::{Job, Phase, cohorts::Base};
use crate::{
    coordinator::{PreparedPayload, context::Context, rates, roster::Reconnection, round::Removal},
    model::job::{Fault, FaultKind, JobState, MemberState},
    peer::TransferId,
};

impl Job {
    /// Gives a peer that has just connected its orders, and says whether it has any.
    /// `newer_is_coming` says that a newer job is bringing it a release of the same name.
    pub fn handle_hello(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        reconnection: &Reconnection,
        newer_is_coming: bool,
    ) -> bool {
        if self.members.ledger.member(peer).is_none() || self.ledger().job.state.was_stopped() {
            return false;
        }
        self.members.ledger.update_features(cx, peer);
        self.update_round(cx, |round, now| {
            if reconnection.restarted && round.is_awake(peer) {
                round.lose(now, peer, Removal::Deferred);
            } else if reconnection.moved {
                round.handle_new_address(peer);
            }
        });
        if !newer_is_coming {
            self.members.returned(cx, peer);
        }
        self.members.retries.connected(peer);
        self.brief(cx, peer)
    }

    /// Sends a member the orders that fit the job's phase, and says whether there are any.
    pub(super) fn brief(&mut self, cx: &mut Context, peer: PeerId) -> bool {
        match (&self.phase, self.members.ledger.state_of(peer)) {
            (Phase::Running(driver), _) if driver.round.is_active(peer) => {
                driver.instruct(cx, &self.members, peer);
            }
            (phase, Some(MemberState::Waiting))
                if !matches!(phase, Phase::Idle { .. }) && self.gate.admits(peer) =>
            {
                self.members.offer(cx, peer);
            }
            (_, Some(MemberState::Waiting | MemberState::Missing)) => {
                self.members.stand_by(cx, peer, self.booking().map(|round| round.end));
            }
            _ => return false,
        }
        true
    }

    pub fn handle_holding(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        holding: Result<Holding, Failure>,
    ) {
        self.members.returned(cx, peer);
        if self.round().is_some_and(|round| round.is_active(peer)) {
            return;
        }
        if !self.members.ledger.waiting().contains(&peer) || self.ledger().job.state.has_ended() {
            // A peer that has answered stays awake for its orders, so it must get one.
            self.members.order(cx, peer, Order::Dismiss);
            return;
        }
        match holding {
            Ok(holding) => self.members.answered(cx, peer, holding),
            Err(failure) => return self.fail_member(cx, peer, failure),
        }
        match &mut self.phase {
            Phase::RollCall(roll_call) => roll_call.answered(cx.now, peer),
            Phase::Running(driver) if self.members.ledger.waiting().contains(&peer) => {
                let may_join = self.has_turn && self.gate.admits(peer);
                if !(may_join && driver.add_latecomer(cx, &mut self.members, peer)) {
                    self.members.stand_by(cx, peer, Some(driver.round.booking().end));
                }
                self.sync_round(cx);
            }
            _ => {}
        }
    }

    pub fn handle_status(&mut self, cx: &mut Context, peer: PeerId, status: Status) {
        match &mut self.phase {
            Phase::RollCall(roll_call) if status.activity == Activity::Checking => {
                roll_call.extend_for(cx.now, peer);
            }
            Phase::Running(driver) => {
                driver.round.handle_status(cx.now, peer, status);
                if let Some(progress) = driver.round.progress_of(peer) {
                    self.members.ledger.show_progress(peer, progress, driver.round.is_awake(peer));
                }
                self.sync_round(cx);
            }
            _ => {}
        }
    }

    pub fn handle_trouble(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        from: Party,
        kind: TroubleKind,
    ) {
        self.update_round(cx, |round, now| round.handle_trouble(now, peer, from, kind));
    }

    pub fn handle_status_time(&mut self, now: Moment, peer: PeerId, sent_at: Moment) {
        if let Phase::Running(driver) = &mut self.phase {
            driver.round.handle_status_time(now, peer, sent_at);
        }
    }

    pub fn handle_survey_reply(&mut self, from: Party, reply: &SurveyReply) {
        if let Phase::Running(driver) = &mut self.phase {
            driver.recovery.handle_reply(from, reply);
        }
    }

    pub fn handle_goodbye(&mut self, cx: &mut Context, peer: PeerId) {
        self.update_round(cx, |round, now| round.handle_goodbye(now, peer));
        // New instructions may have been on their way to the peer when it left.
        if let Phase::Running(driver) = &self.phase {
            driver.instruct(cx, &self.members, peer);
        }
    }

    pub fn handle_account(&mut self, cx: &mut Context, peer: PeerId, account: Account) {
        let sender = self.round().and_then(|round| round.sender_of(peer));
        let Some(member) = self.members.ledger.member_mut(peer) else { return };
        let (state, outcome) = (member.state, account.outcome.clone());
        if outcome == Some(Outcome::Published) {
            rates::learn_from_download(cx, peer, &account, sender);
        }
        member.host.account = account;
        match outcome {
            Some(Outcome::Published) if state != MemberState::Delivered => {
                self.members.deliver(cx, peer);
                match &mut self.phase {
                    // It may still have other peers to serve.
                    Phase::Running(driver) if driver.round.is_active(peer) => {
                        return driver.round.handle_published(peer);
                    }
                    Phase::RollCall(roll_call) => roll_call.excuse(peer),
                    _ => {}
                }
                self.members.order(cx, peer, Order::Dismiss);
            }
            Some(Outcome::Failed(failure)) if failure.kind == FailureKind::BaseAltered => {
                self.resend_in_full(cx, peer);
            }
            Some(Outcome::Failed(failure)) if state.is_undecided() => {
                self.fail_member(cx, peer, failure)
            }
            _ => {}
        }
    }

    pub fn handle_set_aside(&mut self, peer: PeerId, items: Vec<SetAside>) {
        if let Some(member) = self.members.ledger.member_mut(peer) {
            member.set_aside = items;
        }
    }

    pub fn handle_prepared(
        &mut self,
        cx: &mut Context,
        base: Base,
        result: Result<PreparedPayload, String>,
    ) {
        let Phase::Preparing { outstanding } = &mut self.phase else { return };
        outstanding.remove(&base);
        match result {
            Ok(prepared) => self.members.cohorts.add_payload(base, prepared),
            Err(reason) => self.end(cx, JobState::Failed, Some(reason)),
        }
    }

    /// Accepts a peer's request for chunks if the round plans for it, and says whether it does.
    pub fn handle_request(
        &mut self,
        cx: &mut Context,
        transfer: TransferId,
        from: PeerId,
        request: &Request,
    ) -> bool {
        if self.round().is_some_and(|round| round.prepared().payload.root == request.root)
            && let Some(actions) = self.uploads.admit(transfer, from, request)
        {
            cx.outbox.upload(actions);
            cx.outbox.upload(self.uploads.grant(cx.now));
            return true;
        }
        false
    }

    pub fn handle_served(
        &mut self,
        cx: &mut Context,
        transfer: TransferId,
        bytes: u64,
        complete: bool,
    ) {
        if let Some(upload) = self.uploads.ended(cx.now, transfer, bytes, complete) {
            rates::learn_from_upload(cx, &upload);
            self.members.ledger.add_upload(upload);
        }
        cx.outbox.upload(self.uploads.grant(cx.now));
    }

    fn fail_member(&mut self, cx: &mut Context, peer: PeerId, failure: Failure) {
        let error = self.members.record_failure(cx, peer, failure);
        self.fail(cx, peer, error);
    }

    /// Takes a peer whose delta did not apply out of the round, so that it gets the full release. If
    /// the round is not sending it a delta, the account that told of the failure is an old one.
    fn resend_in_full(&mut self, cx: &mut Context, peer: PeerId) {
        let round = self.round().filter(|round| round.is_active(peer));
        if round.is_some_and(|round| round.prepared().payload.base().is_some()) {
            let fault = Fault::without_cost(cx.now, FaultKind::BaseAltered, Party::Peer(peer));
            self.members.ledger.add_fault(fault);
            self.members.cohorts.require_full(peer);
            self.update_round(cx, |round, now| round.remove(now, peer));
        }
    }
}
