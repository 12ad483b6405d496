//! Deciding who is to blame for a slow transfer: its receiver, its sender, or the network.
//!
//! The receiver is suspected first, and moved out of the others' way. If the sender's next receiver
//! is as slow, the blame moves to the sender. What follows for the hosts is held back for a few
//! seconds, and dropped if the network turns out to be the cause.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, Span};

use super::{
    congestion::{NetworkBeliefs, Overall, Recent, WORTH_A_SURVEY},
    finding::Finding,
    repair::Repair,
    symptoms::{SLOW_SHARE, Slow},
    topology::Topology,
};
use crate::model::{
    job::{Fault, FaultKind},
    units::{Joules, Rate},
};

/// A suspect is cleared if it reaches this share of its planned rate after it was moved.
const RECOVERED: f64 = 0.8;

#[derive(Default)]
pub struct SlowHosts {
    patience: Span,
    pub beliefs: NetworkBeliefs,
    /// Congestion has been reported, and nothing is judged until the round has a new plan.
    is_suspended: bool,
    /// For each sender, the last of its receivers that was slow, and that receiver's rate.
    last_slow: BTreeMap<Party, (PeerId, Rate)>,
    /// The peers that have been found slow. Each is moved out of the others' way only once.
    moved: BTreeSet<PeerId>,
    suspicions: Vec<Suspicion>,
}

/// A slow transfer whose findings are held back.
struct Suspicion {
    at: Moment,
    receiver: PeerId,
    culprit: Party,
    rate: Rate,
    planned: Rate,
    /// What the others have lost, if it was slow enough to count as a fault.
    cost: Option<Joules>,
    /// It was slow only by a guess at the coordinator's rate.
    is_guess: bool,
    /// The sender's previous receiver, which was blamed wrongly.
    excused: Option<PeerId>,
    has_recovered: bool,
}

impl SlowHosts {
    pub fn new(patience: Span) -> Self {
        Self { patience, ..Self::default() }
    }

    /// Lets a peer that joins the round again start with a clean record.
    pub fn forget(&mut self, peer: PeerId) {
        self.last_slow.remove(&Party::Peer(peer));
        self.moved.remove(&peer);
    }

    /// Starts afresh, for a round that has a new plan.
    pub fn restart(&mut self, beliefs: NetworkBeliefs) {
        *self = Self {
            beliefs,
            suspicions: std::mem::take(&mut self.suspicions),
            ..Self::new(self.patience)
        };
    }

    /// Acts on one slow transfer. `cost` gives the energy that it has made others lose.
    pub fn handle(
        &mut self,
        repair: &mut Repair,
        peer: PeerId,
        slow: Slow,
        cost: impl FnOnce(&Repair) -> Joules,
    ) {
        let Slow { from, rate, is_mild, .. } = slow;
        let topology = repair.topology();
        let Some(receiver) = topology.get(peer).filter(|_| !self.is_suspended) else { return };
        let planned = receiver.rate;
        if topology.is_on_shared_medium(receiver) {
            // Nobody knows beforehand what a radio or a tunnel carries, and a leaf holds up no other.
            repair.report(Finding::Measured(Party::Peer(peer), rate));
            return repair.slow_down(Party::Peer(peer), peer, rate);
        }
        // Among known switches it would take a survey to find the cause, which costs more than this.
        let loss = topology.time_left(receiver, rate) - topology.time_left(receiver, planned);
        // A peer that has just been surveyed is most likely held back by its own disk or processor.
        let least = WORTH_A_SURVEY * if self.beliefs.surveyed.contains(&peer) { 3 } else { 1 };
        if self.beliefs.measured.contains(&receiver.host.site) && loss < least {
            return;
        }
        let is_alike = |(first, first_rate): &(PeerId, Rate)| {
            *first != peer && (first_rate.0 / rate.0).ln().abs() < -SLOW_SHARE.ln()
        };
        let excused = self.last_slow.insert(from, (peer, rate)).filter(is_alike).map(|it| it.0);
        if self.beliefs.explains(
            topology,
            peer,
            &slow,
            excused.is_some(),
            &self.recent(peer),
            (repair.now, self.patience),
        ) {
            return self.report_congestion(repair);
        }
        let sender_site = topology.host(from).map(|sender| sender.site);
        if let Some(first) = excused.filter(|_| sender_site != Some(receiver.host.site)) {
            // The link between the two sites is slow, and none of the three hosts.
            self.suspicions.retain(|suspicion| suspicion.receiver != first);
            return repair.slow_down(Party::Peer(peer), peer, rate);
        }
        let culprit = if excused.is_some() { from } else { Party::Peer(peer) };
        let is_first = excused.is_none() && !self.moved.contains(&peer) && !is_mild;
        self.suspicions.push(Suspicion {
            at: repair.now,
            receiver: peer,
            culprit,
            rate,
            planned,
            cost: is_first.then(|| cost(repair)),
            is_guess: self.beliefs.is_guess(&slow),
            excused,
            has_recovered: false,
        });
        repair.slow_down(culprit, peer, rate);
        if let Party::Peer(culprit) = culprit
            && self.moved.insert(culprit)
            && repair.topology().has_dependants(culprit)
        {
            repair.make_leaf(culprit);
        }
    }

    /// Judges the rates of all participants together, and reports the suspicions that have stood.
    pub fn review(&mut self, repair: &mut Repair) {
        if self.is_suspended {
            return;
        }
        let patience = self.patience;
        match self.beliefs.overall(repair.topology(), repair.now, patience) {
            Some(Overall::Congested) => return self.report_congestion(repair),
            Some(Overall::Step(peer, slow)) => self.handle(repair, peer, slow, |_| Joules(0.0)),
            None => {}
        }
        self.note_server_peak(repair);
        for suspicion in &mut self.suspicions {
            suspicion.follow_up(repair.topology(), patience);
        }
        if self.suspicions.last().is_some_and(|last| repair.now - last.at >= patience * 2) {
            self.release(repair);
        }
    }

    /// Reports what has been held back.
    pub fn release(&mut self, repair: &mut Repair) {
        let suspicions = std::mem::take(&mut self.suspicions);
        for Suspicion { at, receiver, culprit, rate, cost, excused, has_recovered, .. } in
            &suspicions
        {
            if *has_recovered && suspicions.iter().all(|other| other.excused != Some(*receiver)) {
                continue;
            }
            if let Some(peer) = *excused {
                repair.report(Finding::BlameMoved { peer, sender: *culprit });
            }
            repair.report(Finding::Measured(*culprit, *rate));
            if let Some(cost) = *cost {
                let fault = Fault { at: *at, kind: FaultKind::Slow, blame: *culprit, cost };
                repair.report(Finding::Fault(fault));
            }
        }
    }

    /// The other slow transfers of the last seconds, apart from those that a slow coordinator explains.
    fn recent(&self, peer: PeerId) -> Vec<Recent> {
        let of_server = || self.suspicions.iter().filter(|it| it.culprit == Party::Coordinator);
        let is_explained =
            |peer| of_server().any(|it| it.receiver == peer || it.excused == Some(peer));
        let others = self
            .suspicions
            .iter()
            .filter(|it| it.receiver != peer && !it.is_guess && !is_explained(it.receiver));
        let rates: BTreeMap<_, _> = others.rev().map(|it| (it.receiver, it.rate)).collect();
        rates.into_iter().map(|(receiver, rate)| Recent { receiver, rate }).collect()
    }

    fn report_congestion(&mut self, repair: &mut Repair) {
        self.suspicions.clear();
        self.is_suspended = true;
        repair.report(Finding::Congested);
    }

    /// While the coordinator's first receiver is the only one, its rate is free of any congestion.
    fn note_server_peak(&mut self, repair: &mut Repair) {
        let fetching = || repair.topology().due_soon().filter(|(_, it)| it.is_fetching());
        let only = fetching().next().filter(|_| fetching().nth(1).is_none());
        let only = only.filter(|(_, it)| it.sender() == Some(Party::Coordinator));
        if let Some(rate) = only.and_then(|(_, it)| it.progress.samples.since_first_chunks())
            && repair.now < repair.topology().window.start + self.patience
            && self.beliefs.server_peak.is_none_or(|peak| rate > peak)
        {
            self.beliefs.server_peak = Some(rate);
            repair.report(Finding::ServerPeak(rate));
        }
    }
}

impl Suspicion {
    /// Replaces the first, quick measurement of a suspected receiver with a longer one.
    fn follow_up(&mut self, topology: &Topology, patience: Span) {
        let suspect = topology.relay(self.culprit).filter(|_| self.excused.is_none());
        let Some(samples) = suspect.map(|suspect| &suspect.progress.samples) else { return };
        let Some(rates) = samples.recent(patience / 2).filter(|it| it.since >= self.at) else {
            return;
        };
        self.has_recovered |= rates.mean >= self.planned * RECOVERED;
        self.rate = self.rate.max(rates.lowest);
    }
}
