//! Hands each message from a peer or from the runtime to the part of the job that it concerns.

use fdist_proto::{Account, Failure, FailureKind, Holding, Order, Outcome, Party, PeerId};

use super::{Job, Phase};
use crate::{
    coordinator::{Base, PreparedPayload, context::Context, round::Removal},
    model::job::{Fault, FaultKind, JobState, MemberState},
};

impl Job {
    /// Gives a peer that has just connected its orders, and says whether it has any.
    /// `newer_is_coming` says that a newer job is bringing it a release of the same name.
    pub fn handle_hello(&mut self, cx: &mut Context, peer: PeerId, newer_is_coming: bool) -> bool {
        if self.members.ledger.member(peer).is_none() || self.ledger().job.state.was_stopped() {
            return false;
        }
        self.members.ledger.update_features(cx, peer);
        if !newer_is_coming {
            self.members.returned(cx, peer);
        }
        self.members.retries.end_wait(peer);
        self.brief(cx, peer)
    }

    /// Sends a member the orders that fit the job's phase, and says whether there are any. A member
    /// that is booked has its instructions from the scheduler.
    pub(super) fn brief(&mut self, cx: &mut Context, peer: PeerId) -> bool {
        let takes_answers = self.is_planning() || matches!(self.phase, Phase::Booked);
        match self.members.ledger.state_of(peer) {
            _ if cx.bookings.get(peer, self.id()).is_some() => {}
            Some(MemberState::Waiting) if takes_answers && self.gate.admits(peer) => {
                self.members.offer(cx, peer);
            }
            Some(MemberState::Waiting | MemberState::Missing) => self.stand_by(cx, peer),
            _ => return false,
        }
        true
    }

    /// Tells a waiting member when the job will next have time for it.
    pub fn stand_by(&mut self, cx: &mut Context, peer: PeerId) {
        let free_at = match self.phase {
            Phase::CrowdedOut { until } => Some(until),
            _ => self.members.transfers_end(cx),
        };
        self.members.stand_by(cx, peer, free_at);
    }

    /// Says whether the peer is a latecomer: it needs the release, and the job has its rounds already.
    pub fn handle_holding(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        holding: Result<Holding, Failure>,
    ) -> bool {
        self.members.asked.remove(&peer);
        self.members.returned(cx, peer);
        if cx.bookings.get(peer, self.id()).is_some() {
            return false;
        }
        if !self.members.ledger.waiting().contains(&peer) || self.ledger().job.state.has_ended() {
            // A peer that has answered stays awake for its orders, so it must get one.
            self.members.order(cx, peer, Order::Dismiss);
            return false;
        }
        match holding {
            Ok(holding) => self.members.answered(cx, peer, holding),
            Err(failure) => self.fail_member(cx, peer, failure),
        }
        match &mut self.phase {
            Phase::RollCall(roll_call) => roll_call.answered(cx.now, peer),
            Phase::Ready if self.members.cohorts.payload_of(peer).is_none() => self.prepare(cx),
            _ => {}
        }
        self.is_latecomer(peer)
    }

    /// Whether the member has answered too late for the job's rounds, and has had no order since.
    pub fn is_latecomer(&self, peer: PeerId) -> bool {
        matches!(self.phase, Phase::Booked | Phase::CrowdedOut { .. })
            && self.members.ledger.waiting().contains(&peer)
            && self.members.cohorts.has_answered(peer)
    }

    /// The peer is still checking its disk.
    pub fn handle_checking(&mut self, cx: &Context, peer: PeerId) {
        if let Phase::RollCall(roll_call) = &mut self.phase {
            roll_call.extend_for(cx.now, peer);
        }
    }

    pub fn handle_account(&mut self, cx: &mut Context, peer: PeerId, account: Account) {
        let booking = cx.bookings.get(peer, self.id());
        let Some(member) = self.members.ledger.member_mut(peer) else { return };
        let (state, outcome) = (member.state, account.outcome.clone());
        member.host.account = account;
        match outcome {
            Some(Outcome::Published) if state != MemberState::Delivered => {
                self.members.deliver(cx, peer);
                if let Phase::RollCall(roll_call) = &mut self.phase {
                    roll_call.excuse(peer);
                }
                // A peer that is booked may still have other peers to serve.
                if booking.is_none() {
                    self.members.order(cx, peer, Order::Dismiss);
                }
            }
            Some(Outcome::Failed(failure)) if failure.kind == FailureKind::BaseAltered => {
                self.resend(cx, peer);
            }
            Some(Outcome::Failed(failure)) if state.is_undecided() => {
                self.fail_member(cx, peer, failure)
            }
            _ => {}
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

    fn fail_member(&mut self, cx: &mut Context, peer: PeerId, failure: Failure) {
        let error = self.members.record_failure(cx, peer, failure);
        self.fail(cx, peer, error);
    }

    /// Takes a peer whose delta did not apply out of its round, so that it gets another payload. If
    /// no round is sending it a delta, the account that told of the failure is an old one.
    fn resend(&mut self, cx: &mut Context, peer: PeerId) {
        if !cx.bookings.get(peer, self.id()).is_some_and(|booking| booking.is_delta) {
            return;
        }
        let fault = Fault::without_cost(cx.now, FaultKind::BaseAltered, Party::Peer(peer));
        self.members.ledger.add_fault(fault);
        let copy = cx.copies.get(peer, &self.members.ledger.release().name);
        self.members.cohorts.delta_failed(peer, copy);
        cx.bookings.release(peer, self.id());
        self.members.left_round(cx, peer, Removal::Deferred);
    }
}
