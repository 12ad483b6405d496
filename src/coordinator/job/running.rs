//! A job while its round runs: passing on what the round decides, and the coordinator's own sending.

use fdist_proto::{Holding, Order, Party, PeerId, Request, Span, Window};

use super::{Job, Phase, Queue};
use crate::{
    coordinator::{
        Action, Context,
        round::{Exit, Finding},
    },
    model::job::{Fault, FaultKind, JobState, MemberState},
    peer::{TransferId, UploadAction},
};

/// Keeps a job's record small when a whole fleet is at fault. The rest are added to the last.
const MAX_FAULTS: usize = 20_000;
/// The coordinator's uploads count as one window across a pause no longer than this.
const SEAM: Span = Span::millis(50);

impl Job {
    /// Takes a request on, if the round names it.
    pub fn admit(
        &mut self,
        cx: &mut Context,
        transfer: TransferId,
        from: PeerId,
        request: &Request,
    ) -> bool {
        let current = self.round().is_some_and(|round| round.prepared.payload.root == request.root);
        let Some(actions) = current.then(|| self.uploads.admit(transfer, from, request)).flatten()
        else {
            return false;
        };
        upload(cx, actions);
        upload(cx, self.uploads.grant(cx.now));
        true
    }

    pub fn served(&mut self, cx: &mut Context, transfer: TransferId, bytes: u64, complete: bool) {
        if let Some(record) = self.uploads.ended(cx.now, transfer, bytes, complete) {
            let account = &mut self.record().server.account;
            let mut window = record.window;
            while let Some(last) = account.windows.pop_if(|last| last.end + SEAM >= window.start) {
                window = Window { start: last.start.min(window.start), end: window.end };
            }
            account.windows.push(window);
            account.transfers.push(record);
        }
        upload(cx, self.uploads.grant(cx.now));
    }

    pub(super) fn run(&mut self, cx: &mut Context, queue: &Queue) {
        let (now, begun) = (cx.now, self.holds_queue);
        let Some(round) = self.round_mut() else { return };
        if now >= round.until {
            // The next roll call books the next night for them.
            for peer in self.close_round(cx) {
                self.stand_by(cx, peer);
            }
            return;
        }
        match queue.busy_until {
            _ if now < round.window.start => {}
            Some(busy_until) if !begun => {
                round.postpone((busy_until - round.window.start) + cx.settings.patience * 2)
            }
            _ => {
                round.watch(now);
                self.holds_queue = true;
                self.set_job_state(JobState::Running);
            }
        }
        self.follow_round(cx);
        if self.round().is_some_and(|round| round.is_finished()) {
            self.close_round(cx);
        }
    }

    /// Acts on what the round has found, and tells everyone whose instructions it has changed.
    pub(super) fn follow_round(&mut self, cx: &mut Context) {
        let mut broken = false;
        while let Some(findings) =
            self.round_mut().map(|round| round.take_findings()).filter(|found| !found.is_empty())
        {
            for finding in findings {
                broken |= finding == Finding::Broken;
                self.note(cx, finding);
            }
        }
        if broken {
            // Peers go on as far as they can until the next round's instructions reach them.
            self.broke = true;
            self.close_round(cx);
        }
        self.revision += 1;
        let revision = self.revision;
        for party in self.round_mut().map(|round| round.take_revised(revision)).unwrap_or_default()
        {
            match (party, &self.phase) {
                (Party::Peer(peer), _) => self.instruct(cx, peer),
                (Party::Coordinator, Phase::Running(round)) => {
                    let serves = round.serves(Party::Coordinator);
                    upload(
                        cx,
                        self.uploads.instruct(cx.now, round.cut(), cx.settings.patience, serves),
                    );
                    upload(cx, self.uploads.grant(cx.now));
                }
                _ => {}
            }
        }
    }

    /// Sends a seated peer its instructions, or sees to it that it comes for them in time.
    pub(super) fn instruct(&mut self, cx: &mut Context, peer: PeerId) {
        let Some(round) = self.round().filter(|round| round.is_seated(peer)) else { return };
        if cx.roster.link(peer).is_some() {
            self.brief(cx, peer);
        } else if let Some(expected) = round.expected(peer).filter(|_| !round.is_briefed(peer)) {
            let lead =
                self.ledger.members.get(&peer).map_or(Span::ZERO, |member| member.host.switch_time);
            cx.waker.summon(peer, expected - lead);
            cx.roster.dial(peer);
        }
    }

    /// Seats a peer in the running round if that round's payload is the one for it.
    pub(super) fn seat_latecomer(&mut self, cx: &mut Context, peer: PeerId, holding: Holding) {
        let mut places = std::mem::take(&mut self.places);
        let host = self.host_of(cx, &mut places, peer);
        self.places = places;
        let prospect = self.prospect(peer);
        let ready = !prospect.isolated && prospect.not_before.is_none_or(|at| at <= cx.now);
        let Some(prepared) = self.round().map(|round| round.prepared) else { return };
        let held = self.held_of(peer, prepared.payload.root);
        let own = self.base_of(peer).and_then(|base| self.payloads.get(&base));
        let fits = own
            .map_or(holding.release.is_none() && prepared.payload.base().is_none(), |own| {
                *own == prepared
            });
        let seat = host
            .filter(|_| ready && fits && self.holds_queue && self.is_eligible(cx, peer))
            .and_then(|host| {
                let round = self.round_mut()?;
                Some((host, round.admit(cx.now, peer, host, held)?, round.cut().blocks))
            });
        match seat {
            Some((host, window, blocks)) => self.book_latecomer(peer, &host, window, blocks),
            None => self.stand_by(cx, peer),
        }
        self.follow_round(cx);
    }

    pub(super) fn unseat(&mut self, cx: &mut Context, peer: PeerId) {
        if let Some(round) = self.round_mut() {
            round.unseat(cx.now, peer, Exit::Deferred);
            self.follow_round(cx);
        }
    }

    /// Ends the phase, and returns the members that its round left unfinished.
    pub(super) fn close_round(&mut self, cx: &mut Context) -> Vec<PeerId> {
        upload(cx, self.uploads.clear());
        let Phase::Running(round) = std::mem::replace(&mut self.phase, Phase::Idle) else {
            return Vec::new();
        };
        let mut unfinished = Vec::new();
        for peer in round.seated() {
            cx.waker.call_off(peer);
            if matches!(self.state_of(peer), Some(MemberState::Planned | MemberState::Receiving)) {
                self.set_state(peer, MemberState::Waiting, None);
                self.prospect(peer).alarm = round.expected(peer).filter(|_| round.is_briefed(peer));
                unfinished.push(peer);
            } else {
                self.order(cx, peer, Order::Dismiss);
            }
        }
        unfinished
    }

    pub(super) fn add_fault(&mut self, fault: Fault) {
        let faults = &mut self.record().faults;
        match faults.get_mut(MAX_FAULTS - 1) {
            Some(last) => last.cost.0 += fault.cost.0,
            None => faults.push(fault),
        }
    }

    fn note(&mut self, cx: &mut Context, finding: Finding) {
        match finding {
            Finding::Fault(fault) => self.add_fault(fault),
            Finding::Unseated(peer, exit) => self.unseated(cx, peer, exit),
            Finding::NoRelay { peer, distrusted } => {
                self.prospect(peer).no_relay = true;
                cx.roster.edit(peer, |record| record.learned.distrusted |= distrusted);
            }
            Finding::Measured(Party::Coordinator, rate) => cx.roster.server.rate = Some(rate),
            Finding::Measured(Party::Peer(peer), rate) => {
                cx.roster.edit(peer, |record| record.learned.rate = Some(rate))
            }
            Finding::Acquitted { peer, sender } => {
                cx.roster.edit(peer, |record| record.learned.rate = None);
                let charge = |fault: &&mut Fault| {
                    fault.blame == Party::Peer(peer)
                        && matches!(fault.kind, FaultKind::Slow | FaultKind::Stuck)
                };
                if let Some(fault) = self.record().faults.iter_mut().rev().find(charge) {
                    fault.blame = sender;
                    fault.kind =
                        if fault.kind == FaultKind::Stuck { FaultKind::Silent } else { fault.kind };
                }
            }
            Finding::Broken => {}
        }
    }
}

fn upload(cx: &mut Context, actions: Vec<UploadAction>) {
    cx.roster.actions.extend(actions.into_iter().map(Action::Upload));
}
