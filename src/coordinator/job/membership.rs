//! Members that join a job or leave it from outside, in whatever phase the job is.

use fdist_proto::{PeerId, PeerName};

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
        let were_booked =
            peers.iter().any(|peer| self.round().is_some_and(|it| it.is_active(*peer)));
        for peer in peers {
            self.drop_member(cx, *peer, MemberState::Superseded, None);
            self.members.ledger.remove_member(*peer);
        }
        if let (Phase::Running(driver), true) = (&mut self.phase, were_booked) {
            driver.rebook(cx, &mut self.members);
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

    /// Lets the missing members that are connected wait for a round again. Says whether there are any.
    pub fn catch_up_connected(&mut self, cx: &mut Context) -> bool {
        let connected =
            self.ledger().members.keys().filter(|peer| cx.roster.stream(**peer).is_some());
        let waiting = self.members.ledger.waiting().len();
        for peer in connected.copied().collect::<Vec<_>>() {
            self.members.returned(cx, peer);
        }
        self.members.ledger.waiting().len() > waiting
    }

    /// Gives up on a member, unless the job has served it. In either case it leaves the round.
    pub fn fail(&mut self, cx: &mut Context, peer: PeerId, error: String) {
        if self.ledger().is_undecided(peer) {
            self.drop_member(cx, peer, MemberState::Failed, Some(error));
        } else {
            self.update_round(cx, |round, now| round.remove(now, peer));
        }
    }

    /// The member's instructions, if it has any, no longer hold.
    pub(super) fn call_off(&self, cx: &mut Context, peer: PeerId) {
        let is_in_round = self.round().is_some_and(|round| round.is_active(peer));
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
        self.update_round(cx, |round, now| round.remove(now, peer));
    }
}
