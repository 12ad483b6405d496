//! Carrying out what a round decides: sending its instructions, and applying its findings to the
//! job's members and to the roster.

use fdist_proto::{Moment, Order, Party, PeerId, Span, Window};

use super::{booking, members::Members, planning, retries::Role};
use crate::{
    coordinator::{
        context::Context,
        draft::Draft,
        host_model::Places,
        round::{Finding, Round},
    },
    model::{fleet::Fleet, job::MemberState},
    peer::Uploads,
};

pub struct RoundDriver {
    pub round: Round,
    /// How the round numbers sites and zones, for a latecomer.
    places: Places,
}

/// The round cannot be repaired, and must be closed.
pub struct Broken;

impl RoundDriver {
    /// Books the draft, instructs its peers, and tells the other members to wait.
    pub fn start(cx: &mut Context, members: &mut Members, draft: Draft, night: Window) -> Self {
        let round = Round::new(&draft, night, cx.next_revision(), &cx.settings);
        booking::book_round(&mut members.ledger, &draft, night, |peer| round.is_active(peer));
        let driver = Self { round, places: draft.places };
        for peer in driver.round.active_peers() {
            driver.instruct(cx, members, peer);
        }
        members.stand_by_all(cx, driver.end());
        driver
    }

    /// Applies what the round has found, and instructs every host whose transfers have changed.
    pub fn sync(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        uploads: &mut Uploads,
    ) -> Result<(), Broken> {
        let findings = self.round.take_findings();
        let broken = findings.contains(&Finding::Broken);
        for finding in findings {
            self.apply(cx, members, finding);
        }
        if broken {
            return Err(Broken);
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
            && members.cohorts.fits(peer, prepared)
            && let Some(host) = planning::host_of(cx, members, &mut self.places, peer)
            && let Some(window) = self.round.add(cx.now, peer, host, held)
        {
            booking::book_latecomer(&mut members.ledger, peer, &host, window);
            return true;
        }
        false
    }

    /// Books the round anew for the peers that it still has. It must not have begun.
    pub fn rebook(&mut self, cx: &Context, members: &mut Members) {
        let server = self.places.server(&cx.settings, cx.roster.server);
        let peers = self.round.active_peers();
        let hosts = peers.filter_map(|peer| planning::host_of(cx, members, &mut self.places, peer));
        let rest = Fleet::flat([server].into_iter().chain(hosts).collect());
        booking::rebook_round(&mut members.ledger, &rest);
    }

    /// Ends the round. Returns the members that it leaves unfinished, which are waiting again.
    pub fn close(self, cx: &mut Context, members: &mut Members) -> Vec<PeerId> {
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
        unfinished
    }

    fn end(&self) -> Option<Moment> {
        Some(self.round.booking().end)
    }

    fn apply(&self, cx: &mut Context, members: &mut Members, finding: Finding) {
        match finding {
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
            Finding::Measured(Party::Coordinator, rate) => cx.roster.server.rate = Some(rate),
            Finding::Measured(Party::Peer(peer), rate) => {
                cx.roster.edit(peer, |record| record.learned.rate = Some(rate));
            }
            Finding::BlameMoved { peer, sender } => {
                cx.roster.edit(peer, |record| record.learned.rate = None);
                members.ledger.move_blame(peer, sender);
            }
            Finding::Broken => {}
        }
    }
}
