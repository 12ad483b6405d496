//! What the waiting members hold, and which payload each of them therefore needs.
//!
//! A cohort is a set of members that can share one payload, and so one round.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Hash, Holding, Party, PeerId, Release};

use crate::{
    coordinator::{PayloadRequest, PreparedPayload, context::Context, host_model},
    model::{statistics::median, units::Rate},
};

/// The earlier release that a payload draws on. `None` stands for the full release.
pub type Base = Option<Hash>;

#[derive(Default)]
pub struct Cohorts {
    /// The answers to the current roll call.
    holdings: BTreeMap<PeerId, Holding>,
    /// The members whose earlier release turned out to be altered, so that a delta is no use to them.
    need_full: BTreeSet<PeerId>,
    payloads: BTreeMap<Base, PreparedPayload>,
}

impl Cohorts {
    pub fn set_holding(&mut self, peer: PeerId, holding: Holding) {
        self.holdings.insert(peer, holding);
    }

    pub fn forget_holding(&mut self, peer: PeerId) {
        self.holdings.remove(&peer);
    }

    pub fn forget_holdings(&mut self) {
        self.holdings.clear();
    }

    pub fn require_full(&mut self, peer: PeerId) {
        self.need_full.insert(peer);
    }

    pub fn add_payload(&mut self, base: Base, prepared: PreparedPayload) {
        self.payloads.insert(base, prepared);
    }

    pub fn forget_payloads(&mut self) {
        self.payloads.clear();
    }

    /// The payloads that these members need and that are not made yet, each with the median rate of
    /// its receivers. The rate decides how much compression pays.
    pub fn missing_payloads(
        &self,
        cx: &Context,
        release: &Release,
        members: &BTreeSet<PeerId>,
    ) -> Vec<PayloadRequest> {
        let server = host_model::server(cx);
        let mut rates = BTreeMap::<Base, Vec<Rate>>::new();
        for peer in members {
            if let Some(base) = self.base_of(*peer).filter(|base| !self.payloads.contains_key(base))
                && let Some(host) = host_model::figures(cx, Party::Peer(*peer))
            {
                rates.entry(base).or_default().push(host.download.min(server.upload));
            }
        }
        let request = |(base, rates): (Base, Vec<Rate>)| {
            let name = cx.names.get(&release.name);
            let earlier = base.and_then(|hash| name?.kept_with_hash(hash)).cloned();
            let rate = median(rates).unwrap_or(server.upload);
            PayloadRequest { release: release.clone(), base, earlier, rate }
        };
        rates.into_iter().map(request).collect()
    }

    /// Whether the member can build the release from this payload, and no better one is made for it.
    pub fn fits(&self, peer: PeerId, prepared: PreparedPayload) -> bool {
        match self.payload_of(peer) {
            Some(own) => own == prepared,
            None => self.base_of(peer) == Some(None) && prepared.payload.base().is_none(),
        }
    }

    /// How many chunks of the payload with this root the member said that it holds.
    pub fn chunks_held(&self, peer: PeerId, root: Hash) -> u64 {
        match self.holdings.get(&peer).and_then(|holding| holding.partial) {
            Some((held_root, chunks)) if held_root == root => chunks,
            _ => 0,
        }
    }

    pub fn has_answered(&self, peer: PeerId) -> bool {
        self.holdings.contains_key(&peer)
    }

    /// The payload that the member needs, if it has answered and that is made.
    pub fn payload_of(&self, peer: PeerId) -> Option<PreparedPayload> {
        self.payloads.get(&self.base_of(peer)?).copied()
    }

    /// Returns `None` if the member has not answered.
    fn base_of(&self, peer: PeerId) -> Option<Base> {
        Some(self.holdings.get(&peer)?.release.filter(|_| !self.need_full.contains(&peer)))
    }
}
