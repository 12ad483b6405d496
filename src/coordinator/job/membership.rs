//! Members that join a job or leave it from outside, in whatever phase the job is.

use fdist_proto::{Order, PeerId, PeerName};

use super::{Job, Phase};
use crate::{coordinator::context::Context, model::job::MemberState};

impl Job {
    /// Lets peers that have become targets wait for a round.
    pub fn add_members(&mut self, cx: &mut Context, peers: &[PeerId]) {
        for peer in peers {
            if let Some(record) = cx.roster.get(*peer) {
                self.members.ledger.add_member(cx, record);
                self.brief(cx, *peer);
            }
        }
    }

    /// Takes peers that are no longer targets out of a job that has not begun, as if they had never
    /// been in it.
    pub fn remove_members(&mut self, cx: &mut Context, peers: &[PeerId]) {
        for peer in peers {
            self.drop_member(cx, *peer, MemberState::Superseded, None);
            self.members.ledger.remove_member(*peer);
        }
    }

    pub fn rename_member(&mut self, peer: PeerId, name: &PeerName) {
        if let Some(member) = self.members.ledger.member_mut(peer) {
            member.name = name.clone();
        }
    }

    /// A later decision has taken the place of this job for these peers.
    pub fn supersede(&mut self, cx: &mut Context, peers: &[PeerId]) {
        if peers.is_empty() || self.ledger().job.state.was_stopped() {
            return;
        }
        for peer in peers {
            if self.ledger().is_undecided(*peer) {
                self.drop_member(cx, *peer, MemberState::Superseded, None);
            }
        }
        self.members.finish_if_all_served(cx);
    }

    /// A newer job of the name has stopped, so this one serves the members that it had left to that.
    /// Says whether there are any.
    pub fn take_over(&mut self, cx: &mut Context) -> bool {
        let mut has_waited = false;
        for peer in self.members.ledger.waiting() {
            has_waited |= self.members.retries.end_wait(*peer);
        }
        if has_waited {
            self.call_again();
        }
        let connected =
            self.ledger().members.keys().filter(|peer| cx.roster.stream(**peer).is_some());
        let waiting = self.members.ledger.waiting().len();
        for peer in connected.copied().collect::<Vec<_>>() {
            self.members.returned(cx, peer);
        }
        has_waited || self.members.ledger.waiting().len() > waiting
    }

    /// Gives up on a member, unless the job has served it. In either case it leaves the round.
    pub fn fail(&mut self, cx: &mut Context, peer: PeerId, error: String) {
        if self.ledger().is_undecided(peer) {
            self.drop_member(cx, peer, MemberState::Failed, Some(error));
        } else if cx.bookings.release(peer, self.id()) {
            self.members.order(cx, peer, Order::Dismiss);
        }
    }

    /// The member's instructions, if it has any, no longer hold.
    pub(super) fn call_off(&self, cx: &mut Context, peer: PeerId) {
        let is_in_round = cx.bookings.get(peer, self.id()).is_some();
        let is_connected = cx.roster.stream(peer).is_some();
        if is_in_round || !is_connected {
            self.members.lose_sight_of(cx, peer);
        }
        // A participant that is silent until its window must learn that it need not wake.
        if is_in_round && !is_connected {
            cx.dial(peer);
        }
    }

    /// Ends the job for one member, in whatever phase it is.
    fn drop_member(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        state: MemberState,
        error: Option<String>,
    ) {
        self.call_off(cx, peer);
        self.members.dismiss(cx, peer, state, error);
        if let Phase::RollCall(roll_call) = &mut self.phase {
            roll_call.excuse(peer);
        }
        cx.bookings.release(peer, self.id());
    }
}
