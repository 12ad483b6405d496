//! Deciding who is at fault for a symptom, what the fault has cost, and which repair it needs.
//!
//! One slow or stuck transfer does not show whether its sender or its receiver is the cause. The
//! receiver is blamed first. If a second receiver of that sender has the same problem, the blame
//! moves to the sender.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, Span, TroubleKind};

use super::{
    finding::{Finding, Removal},
    participant::Stage,
    repair::Repair,
    symptoms::{SLOW_SHARE, Symptom, Symptoms},
};
use crate::model::{
    job::{Fault, FaultKind},
    units::{Joules, Rate},
};

pub struct FaultDetector {
    patience: Span,
    next_check: Moment,
    /// For each sender, the last of its receivers that was slow or stuck, and that receiver's rate.
    last_blamed: BTreeMap<Party, (PeerId, Rate)>,
    /// The peers that have been found slow. Each is moved out of the others' way only once.
    slow: BTreeSet<PeerId>,
    /// For each peer, the time up to which its waiting has been charged to a fault.
    charged_until: BTreeMap<PeerId, Moment>,
}

impl FaultDetector {
    pub fn new(first_check: Moment, patience: Span) -> Self {
        Self {
            patience,
            next_check: first_check,
            last_blamed: BTreeMap::new(),
            slow: BTreeSet::new(),
            charged_until: BTreeMap::new(),
        }
    }

    pub fn next_check(&self) -> Moment {
        self.next_check
    }

    pub fn check_by(&mut self, moment: Moment) {
        self.next_check = self.next_check.min(moment);
    }

    /// Lets a peer that joins the round again start with a clean record.
    pub fn forget(&mut self, peer: PeerId) {
        self.last_blamed.remove(&Party::Peer(peer));
        self.slow.remove(&peer);
        self.charged_until.remove(&peer);
    }

    /// Says whether the check that is `due` should run now, and schedules the next one.
    pub fn begin_check(&mut self, now: Moment, due: Moment) -> bool {
        if now < due {
            return false;
        }
        // If the coordinator itself was held up, statuses may be waiting to be read. A check now
        // would take their senders for unresponsive.
        let held_up = now - due > self.patience / 4;
        self.next_check = now + if held_up { self.patience / 4 } else { self.patience / 8 };
        !held_up
    }

    /// Looks at every participant that is due, and acts on its symptom.
    pub fn check(&mut self, repair: &mut Repair) {
        let (now, patience) = (repair.now, self.patience);
        let due = repair.topology().due_soon().filter(|(_, it)| it.progress.expected <= now);
        for peer in due.map(|(peer, _)| peer).collect::<Vec<_>>() {
            let Some(participant) = repair.topology().active(peer) else { continue };
            let kind = if participant.is_awake() { FaultKind::Lost } else { FaultKind::Absent };
            match (Symptoms { topology: repair.topology(), now, patience }).of(participant) {
                Some(Symptom::Unresponsive) => self.lose(repair, peer, kind, Removal::Vanished),
                Some(Symptom::FetchFailed(from, kind)) => {
                    self.fetch_failed(repair, peer, from, kind)
                }
                Some(Symptom::Stuck) => self.stuck(repair, peer),
                Some(Symptom::Slow { from, rate, since }) => {
                    self.slow(repair, peer, from, rate, since);
                }
                None => {}
            }
        }
    }

    /// Removes a peer that is gone. That is no fault if it has published and nobody needs it.
    pub fn lose(&mut self, repair: &mut Repair, peer: PeerId, kind: FaultKind, removal: Removal) {
        let Some(participant) = repair.topology().active(peer) else { return };
        if participant.stage == Stage::Receiving || repair.topology().has_dependants(peer) {
            let since = participant.progress.expected.min(repair.now);
            self.blame(repair, Party::Peer(peer), kind, peer, since);
        }
        repair.remove(peer, removal);
    }

    fn fetch_failed(&mut self, repair: &mut Repair, peer: PeerId, from: Party, kind: TroubleKind) {
        let Some(receiver) = repair.topology().get(peer) else { return };
        let since = receiver.progress.changed_at;
        let fault = match kind {
            TroubleKind::Corrupt => FaultKind::Corrupt,
            TroubleKind::Silent => FaultKind::Silent,
            TroubleKind::Unreachable | TroubleKind::Refused => FaultKind::Unreachable,
        };
        let Party::Peer(relay) = from else {
            self.blame(repair, from, fault, peer, since);
            return repair.remove(peer, Removal::Deferred);
        };
        if repair.topology().active(relay).is_none() && kind != TroubleKind::Corrupt {
            // The sender waited for this receiver as long as it had to and then left, which is no fault.
            repair.replace_sender(peer);
        } else if !receiver.failed_senders.is_empty() {
            // If a receiver fails with two senders, it is the likelier cause. Give it no third.
            self.blame(repair, Party::Peer(peer), FaultKind::Unreachable, peer, since);
            repair.remove(peer, Removal::Isolated);
        } else {
            self.blame(repair, from, fault, peer, since);
            repair.report(match fault {
                FaultKind::Unreachable => Finding::Unreachable(relay),
                _ => Finding::Distrusted(relay),
            });
            repair.stop_relaying(relay, peer);
        }
    }

    fn stuck(&mut self, repair: &mut Repair, peer: PeerId) {
        let topology = repair.topology();
        let Some(receiver) = topology.get(peer) else { return };
        let since = receiver.progress.changed_at;
        let relay = receiver.sender().filter(|from| {
            topology.is_tree && receiver.is_fetching() && topology.relay(*from).is_some()
        });
        if let Some(from) = relay
            && let Some((first, _)) = self.last_blamed.insert(from, (peer, receiver.rate))
        {
            repair.report(Finding::BlameMoved { peer: first, sender: from });
            return self.fetch_failed(repair, peer, from, TroubleKind::Silent);
        }
        self.blame(repair, Party::Peer(peer), FaultKind::Stuck, peer, since);
        repair.remove(peer, Removal::Deferred);
    }

    fn slow(&mut self, repair: &mut Repair, peer: PeerId, from: Party, rate: Rate, since: Moment) {
        let was_alike = |(first, first_rate): &(PeerId, Rate)| {
            *first != peer && (first_rate.0 / rate.0).ln().abs() < -SLOW_SHARE.ln()
        };
        let culprit = match self.last_blamed.insert(from, (peer, rate)).filter(was_alike) {
            Some((first, _)) => {
                repair.report(Finding::BlameMoved { peer: first, sender: from });
                from
            }
            None if self.slow.contains(&peer) => Party::Peer(peer),
            None => {
                self.blame(repair, Party::Peer(peer), FaultKind::Slow, peer, since);
                Party::Peer(peer)
            }
        };
        repair.report(Finding::Measured(culprit, rate));
        repair.slow_down(culprit, peer, rate);
        if let Party::Peer(culprit) = culprit
            && self.slow.insert(culprit)
            && repair.topology().has_dependants(culprit)
        {
            repair.make_leaf(culprit);
        }
    }

    /// Records a fault. Its cost is the energy since `since` of `first_affected` and of all awake
    /// peers downstream of it. A wait that several faults cause together is charged to the first.
    fn blame(
        &mut self,
        repair: &mut Repair,
        blame: Party,
        kind: FaultKind,
        first_affected: PeerId,
        since: Moment,
    ) {
        let (now, mut cost) = (repair.now, Joules(0.0));
        for peer in repair.topology().subtree(first_affected) {
            if let Some(affected) = repair.topology().get(peer)
                && affected.is_awake()
                && Party::Peer(peer) != blame
            {
                let charged_until = self.charged_until.insert(peer, now).unwrap_or_default();
                let waited = now - since.max(affected.start()).max(charged_until);
                cost.0 += affected.host.power().0 * waited.as_secs_f64();
            }
        }
        repair.report(Finding::Fault(Fault { at: now, kind, blame, cost }));
    }
}
