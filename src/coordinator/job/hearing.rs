//! What peers say while they work, and what is learned from it.

use fdist_proto::{
    Account, Activity, Direction, FailureKind, Outcome, Party, PeerId, Span, Status, TroubleKind,
};

use super::Job;
use crate::{
    coordinator::{Context, host_model::Places},
    model::{
        job::{Fault, FaultKind, MemberState},
        units::Rate,
    },
};

/// A transfer shorter than this says little about a link.
const TELLING_TRANSFER: Span = Span::seconds(1);
/// A belief about a rate is raised when a transfer beats it by this factor.
const CLEARLY_FASTER: f64 = 1.15;

impl Job {
    pub fn hear_status(&mut self, cx: &mut Context, peer: PeerId, status: Status) {
        if status.activity == Activity::Checking {
            self.prolong_call(cx, peer);
        }
        let Some(round) = self.round_mut() else { return };
        round.hear(cx.now, peer, status);
        let (progress, awake) = (round.progress_of(peer), round.is_awake(peer));
        // Progress alone is not worth a write: after a restart the peers are asked.
        if let (Some(member), Some(progress)) = (self.ledger.members.get_mut(&peer), progress)
            && matches!(member.state, MemberState::Planned | MemberState::Receiving)
        {
            member.progress = progress;
            member.state = if awake { MemberState::Receiving } else { MemberState::Planned };
        }
        self.follow_round(cx);
    }

    pub fn hear_trouble(&mut self, cx: &mut Context, peer: PeerId, from: Party, kind: TroubleKind) {
        if let Some(round) = self.round_mut() {
            round.hear_trouble(cx.now, peer, from, kind);
        }
    }

    pub fn hear_goodbye(&mut self, cx: &mut Context, peer: PeerId) {
        let Some(round) = self.round_mut() else { return };
        round.hear_goodbye(cx.now, peer);
        self.follow_round(cx);
        // Its goodbye may have crossed new instructions.
        self.instruct(cx, peer);
    }

    pub fn hear_account(&mut self, cx: &mut Context, peer: PeerId, account: Account) {
        let Some(state) = self.state_of(peer) else { return };
        let outcome = account.outcome.clone();
        if outcome == Some(Outcome::Published) {
            learn_rate(cx, peer, &account);
        }
        self.member(peer).into_iter().for_each(|member| member.host.account = account.clone());
        let undecided = !matches!(
            state,
            MemberState::Delivered | MemberState::Failed | MemberState::Superseded
        );
        match outcome {
            Some(Outcome::Published) if state != MemberState::Delivered => self.deliver(cx, peer),
            Some(Outcome::Failed(failure)) if failure.kind == FailureKind::BaseAltered => {
                self.resend_in_full(cx, peer);
            }
            Some(Outcome::Failed(failure)) if undecided => self.fail(cx, peer, failure),
            _ => {}
        }
    }

    /// Unless the account is an old one, and the peer is being sent the full release by now.
    fn resend_in_full(&mut self, cx: &mut Context, peer: PeerId) {
        if self
            .round()
            .is_some_and(|round| round.is_seated(peer) && round.prepared.payload.base().is_some())
        {
            self.add_fault(Fault {
                at: cx.now,
                kind: FaultKind::BaseAltered,
                blame: Party::Peer(peer),
                cost: Default::default(),
            });
            self.prospect(peer).needs_full = true;
            self.unseat(cx, peer);
        }
    }
}

/// A transfer proves that both its ends are at least that fast. It never proves either slow: the
/// round finds that out.
fn learn_rate(cx: &mut Context, peer: PeerId, account: &Account) {
    let received =
        account.transfers.iter().filter(|transfer| transfer.direction == Direction::Received);
    let telling = received.filter(|transfer| transfer.window.length() >= TELLING_TRANSFER);
    let Some(transfer) = telling.max_by_key(|transfer| transfer.bytes) else { return };
    let rate = Rate(8.0 * transfer.bytes as f64 / transfer.window.length().as_secs_f64());
    let mut places = Places::default();
    let believed = cx.roster.get(peer).and_then(|record| places.peer(record));
    if believed.is_some_and(|host| rate.0 > CLEARLY_FASTER * host.download.0) {
        cx.roster.edit(peer, |record| record.learned.rate = Some(rate));
    }
    let server = places.server(&cx.settings, cx.roster.server);
    if transfer.partner == Party::Coordinator && rate.0 > CLEARLY_FASTER * server.upload.0 {
        cx.roster.server.rate = Some(rate);
    }
}
