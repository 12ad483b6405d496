//! Deciding who is at fault for a symptom, what the fault has cost, and which repair it needs.
//!
//! One stuck transfer does not show whether its sender or its receiver is the cause. The
//! receiver is blamed first. If a second receiver of that sender has the same problem, the blame
//! moves to the sender. Slow transfers are left to [`SlowHosts`].

use std::collections::BTreeMap;

use fdist_proto::{Moment, Party, PeerId, Span, TroubleKind};

use super::{
    finding::{Finding, Removal},
    participant::Stage,
    repair::Repair,
    slow_hosts::SlowHosts,
    symptoms::{Symptom, Symptoms},
};
use crate::model::{
    job::{Fault, FaultKind},
    units::Joules,
};

pub struct FaultDetector {
    patience: Span,
    next_check: Moment,
    /// For each sender, the last of its receivers that was stuck.
    last_stuck: BTreeMap<Party, PeerId>,
    waits: Waits,
    pub slow_hosts: SlowHosts,
}

impl FaultDetector {
    pub fn new(first_check: Moment, patience: Span) -> Self {
        Self {
            patience,
            next_check: first_check,
            last_stuck: BTreeMap::new(),
            waits: Waits::default(),
            slow_hosts: SlowHosts::new(patience),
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
        self.last_stuck.remove(&Party::Peer(peer));
        self.slow_hosts.forget(peer);
        self.waits.0.remove(&peer);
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
            // Peers on one machine slow each other by turns, which takes longer to tell from a link.
            // On a measured network or between two switches, one slow transfer brings a survey, so it
            // must be certain.
            let (beliefs, site) = (&self.slow_hosts.beliefs, &participant.host.site);
            let sender = participant.sender().and_then(|from| repair.topology().host(from));
            let is_quick = beliefs.congestible.contains(site)
                && !beliefs.measured.contains(site)
                && sender.is_some_and(|sender| sender.shares_zone(&participant.host));
            match (Symptoms { topology: repair.topology(), now, patience, is_quick })
                .of(participant)
            {
                Some(Symptom::Unresponsive) => self.lose(repair, peer, kind, Removal::Vanished),
                Some(Symptom::FetchFailed(from, kind)) => {
                    self.fetch_failed(repair, peer, from, kind)
                }
                Some(Symptom::Stuck) => self.stuck(repair, peer),
                Some(Symptom::Slow(slow)) => self.slow_hosts.handle(repair, peer, slow, |repair| {
                    self.waits.charge(repair, Party::Peer(peer), peer, slow.since)
                }),
                None => {}
            }
        }
        if repair.topology().is_tree {
            self.slow_hosts.review(repair);
        }
        // A full network shows within moments of a new plan, and then holds up everyone.
        let planned_at = repair.topology().window.start.max(repair.topology().repaired_at);
        if now < planned_at + patience && !self.slow_hosts.beliefs.congestible.is_empty() {
            self.check_by(now + patience / 32);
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
            && let Some(first) = self.last_stuck.insert(from, peer)
        {
            repair.report(Finding::BlameMoved { peer: first, sender: from });
            return self.fetch_failed(repair, peer, from, TroubleKind::Silent);
        }
        self.blame(repair, Party::Peer(peer), FaultKind::Stuck, peer, since);
        repair.remove(peer, Removal::Deferred);
    }

    /// Records a fault, which has held up `first_affected` and those behind it since `since`.
    fn blame(
        &mut self,
        repair: &mut Repair,
        blame: Party,
        kind: FaultKind,
        first_affected: PeerId,
        since: Moment,
    ) {
        let cost = self.waits.charge(repair, blame, first_affected, since);
        repair.report(Finding::Fault(Fault { at: repair.now, kind, blame, cost }));
    }
}

/// For each peer, the time up to which its waiting has been charged to a fault.
#[derive(Default)]
struct Waits(BTreeMap<PeerId, Moment>);

impl Waits {
    /// The energy since `since` of `first_affected` and of all awake peers downstream of it. A wait
    /// that several faults cause together is charged to the first.
    fn charge(
        &mut self,
        repair: &Repair,
        blame: Party,
        first_affected: PeerId,
        since: Moment,
    ) -> Joules {
        let (now, mut cost) = (repair.now, Joules(0.0));
        for peer in repair.topology().subtree(first_affected) {
            if let Some(affected) = repair.topology().get(peer)
                && affected.is_awake()
                && Party::Peer(peer) != blame
            {
                let charged_until = self.0.insert(peer, now).unwrap_or_default();
                let waited = now - since.max(affected.start()).max(charged_until);
                cost.0 += affected.host.power().0 * waited.as_secs_f64();
            }
        }
        cost
    }
}
