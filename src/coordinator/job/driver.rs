//! Carrying out what a round decides: sending its instructions, and applying its findings to the
//! job's members and to the roster.

use fdist_proto::{Moment, Order, Party, PeerId, Span, Window};

use super::{beliefs, booking, members::Members, planning, recovery::Recovery, retries::Role};
use crate::{
    coordinator::{
        context::Context,
        draft::Draft,
        host_model,
        map::Map,
        round::{Finding, Round, SLOW_SHARE},
    },
    model::job::{Fault, FaultKind, MemberState},
    peer::Uploads,
};

pub struct RoundDriver {
    pub round: Round,
    pub recovery: Recovery,
    /// The map by which the round was last planned.
    map: Map,
}

/// The round cannot be repaired, and must be closed.
pub struct Broken;

impl RoundDriver {
    /// Books the draft, instructs its peers, and tells the other members to wait.
    pub fn start(
        cx: &mut Context,
        members: &mut Members,
        mut draft: Draft,
        map: Map,
        night: Window,
    ) -> Self {
        let beliefs = beliefs::about(cx, &map, &draft.peers);
        if beliefs::needs_head_start(&beliefs, &draft) {
            draft.give_head_start();
        }
        let mut round = Round::new(&draft, night, cx.next_revision(), &cx.settings);
        round.believe(beliefs);
        booking::book_round(&mut members.ledger, &draft, night, |peer| round.is_active(peer));
        booking::book_map(&mut members.ledger, &map);
        let driver = Self { round, recovery: Recovery::default(), map };
        for peer in driver.round.active_peers() {
            driver.instruct(cx, members, peer);
        }
        members.stand_by_all(cx, driver.end());
        driver
    }

    pub fn deadline(&self) -> Moment {
        self.recovery.deadline().map_or(self.round.deadline(), |at| at.min(self.round.night_end()))
    }

    /// Applies what the round has found, and instructs every host whose transfers have changed.
    pub fn sync(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        uploads: &mut Uploads,
    ) -> Result<(), Broken> {
        self.apply_findings(cx, members)?;
        let surveys = self.recovery.advance(cx, members, &mut self.round, &mut self.map);
        self.apply_findings(cx, members)?;
        // New instructions would end a peer's pause.
        if self.recovery.is_pausing() {
            return Ok(());
        }
        for party in self.round.take_revised(cx.next_revision()) {
            if let Party::Peer(peer) = party {
                self.instruct(cx, members, peer);
            } else {
                let (layout, serves) = (self.round.layout(), self.round.serves(party));
                cx.outbox.upload(uploads.instruct(cx.now, layout, cx.settings.patience, serves));
                cx.outbox.upload(uploads.grant(cx.now));
            }
        }
        surveys.into_iter().for_each(|survey| survey.dismiss(cx));
        Ok(())
    }

    /// Sends a participant its instructions. One that is not connected is dialled now and woken in
    /// time for its window, unless it will come by itself.
    pub fn instruct(&self, cx: &mut Context, members: &Members, peer: PeerId) {
        if cx.roster.stream(peer).is_some() {
            let release = members.ledger.release();
            if let Some(instructions) = self.round.instructions(peer, release, &cx.roster) {
                if members.ledger.state_of(peer) != Some(MemberState::Delivered) {
                    members.expect_publish(cx, peer);
                }
                members.order(cx, peer, Order::Instruct(Box::new(instructions)));
            }
        } else if self.round.is_active(peer)
            && !self.round.comes_by_itself(peer)
            && let Some(expected) = self.round.expected(peer)
        {
            let lead = members.ledger.member(peer).map_or(Span::ZERO, |it| it.host.switch_time);
            cx.waker.wake(peer, members.ledger.job().id, expected - lead);
            cx.dial(peer);
        }
    }

    /// Adds a member that has answered late, if this round's payload fits it and a sender has room.
    /// Says whether it was added.
    pub fn add_latecomer(&mut self, cx: &Context, members: &mut Members, peer: PeerId) -> bool {
        let prepared = self.round.prepared();
        let held = members.cohorts.chunks_held(peer, prepared.payload.root);
        if members.retries.role(peer) != Role::Isolated
            && members.retries.is_due(cx.now, peer)
            && !self.recovery.is_pausing()
            && !beliefs::is_stray(cx, &self.map, peer)
            && members.cohorts.fits(peer, prepared)
            && let Some(host) = planning::host_of(cx, members, &self.map, peer)
            && let Some(window) = self.round.add(cx.now, peer, host, held)
        {
            booking::book_latecomer(&mut members.ledger, peer, &host, window);
            return true;
        }
        false
    }

    /// Books the round anew for the peers that it still has. It must not have begun.
    pub fn rebook(&mut self, cx: &Context, members: &mut Members) {
        let peers: Vec<_> = self.round.active_peers().collect();
        let rest = planning::fleet_of(cx, members, &self.map, &peers);
        booking::rebook_round(&mut members.ledger, &rest);
    }

    /// Ends the round. Returns the members that it leaves unfinished, which are waiting again.
    pub fn close(mut self, cx: &mut Context, members: &mut Members) -> Vec<PeerId> {
        self.round.release_suspicions(cx.now);
        let _ends_anyway = self.apply_findings(cx, members);
        let mut unfinished = Vec::new();
        for peer in self.round.active_peers() {
            cx.waker.cancel(peer, members.ledger.job().id);
            if members.ledger.state_of(peer).is_some_and(MemberState::is_in_round) {
                members.ledger.set_state(peer, MemberState::Waiting, None);
                let alarm = self.round.expected(peer).filter(|_| self.round.comes_by_itself(peer));
                members.alarms.set(peer, alarm);
                unfinished.push(peer);
            } else {
                members.order(cx, peer, Order::Dismiss);
            }
        }
        self.recovery.abandon(cx);
        unfinished
    }

    fn end(&self) -> Option<Moment> {
        Some(self.round.booking().end)
    }

    fn apply_findings(&mut self, cx: &mut Context, members: &mut Members) -> Result<(), Broken> {
        let findings = self.round.take_findings();
        let broken = findings.contains(&Finding::Broken);
        for finding in findings {
            self.apply(cx, members, finding);
        }
        if broken { Err(Broken) } else { Ok(()) }
    }

    fn apply(&mut self, cx: &mut Context, members: &mut Members, finding: Finding) {
        let now = cx.now;
        match finding {
            Finding::Fault(fault) if is_unfounded(cx, &fault) => {}
            Finding::Fault(fault) => members.ledger.add_fault(fault),
            Finding::Removed(peer, removal) => {
                cx.waker.cancel(peer, members.ledger.job().id);
                if members.ledger.state_of(peer).is_some_and(MemberState::is_in_round) {
                    members.attempt_failed(cx, peer, removal, self.end());
                } else {
                    members.order(cx, peer, Order::Dismiss);
                }
            }
            Finding::Unreachable(peer) => members.retries.restrict(peer, Role::Leaf),
            Finding::Distrusted(peer) => {
                members.retries.restrict(peer, Role::Leaf);
                cx.roster.edit(peer, |record| record.learned.distrusted = true);
            }
            Finding::Measured(host, rate) => cx.roster.learn(host, |learned| {
                learned.set_rate(now, rate);
                learned.peak_rate = learned.peak_rate.and(Some(rate));
            }),
            Finding::BlameMoved { peer, sender } => {
                cx.roster.edit(peer, |record| record.learned.forget_rate());
                members.ledger.move_blame(peer, sender);
            }
            Finding::ServerPeak(rate) => {
                cx.roster.learn(Party::Coordinator, |learned| learned.peak_rate = Some(rate));
            }
            Finding::Congested => self.recovery.begin(cx, &self.round, true),
            Finding::Unplaced => self.recovery.begin(cx, &self.round, false),
            Finding::Broken => {}
        }
    }
}

/// A host whose rate was only guessed is not called slow, unless the coordinator can do much better.
fn is_unfounded(cx: &Context, fault: &Fault) -> bool {
    let server = host_model::stated_link(cx, Party::Coordinator);
    let learned = |host| cx.roster.learned(host).unwrap_or_default();
    let possible =
        learned(Party::Coordinator).peak_rate.or((!server.is_guess).then_some(server.rate));
    fault.kind == FaultKind::Slow
        && host_model::stated_link(cx, fault.blame).is_guess
        && learned(fault.blame).rate.zip(possible).is_none_or(|(rate, it)| rate > it * SLOW_SHARE)
}
