//! What the waiting members hold, and which payload each of them therefore needs.
//!
//! A cohort is a set of members that can share one payload, and so one round. Members whose
//! copies of one release lack different parts share one too, which brings all that any of them lacks.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Encoding, ExtentSet, Feature, Hash, Holding, Party, PeerId, Release};

use crate::{
    coordinator::{Base, PayloadRequest, PreparedPayload, context::Context, host_model},
    model::{copy::CopyRecord, statistics::median, units::Rate},
};

#[derive(Default)]
pub struct Cohorts {
    /// The answers to the current roll call.
    answers: BTreeMap<PeerId, Answer>,
    /// For the base of an intact copy, what the altered copies of it lack between them, and the
    /// number of that set.
    missing: BTreeMap<Base, (ExtentSet, usize)>,
    /// How many such sets there have been.
    sets: usize,
    /// The members that a delta has failed for, and whether they must get the full release now.
    failed: BTreeMap<PeerId, bool>,
    payloads: BTreeMap<Base, PreparedPayload>,
}

struct Answer {
    /// The base that it would have if its copy lacked nothing.
    base: Base,
    lacks_parts: bool,
    partial: Option<(Hash, u64)>,
}

impl Cohorts {
    /// `copy` has what the peer has said beside its answer.
    pub fn set_holding(&mut self, cx: &Context, peer: PeerId, holding: Holding, copy: &CopyRecord) {
        let features = cx.roster.get(peer).and_then(|record| record.features.as_ref());
        let has = |feature| features.is_some_and(|features| features.contains(feature));
        let reported = copy.reported.as_ref().filter(|it| match holding.release {
            _ if !has(Feature::CopyReport) => false,
            Some(intact) => it.hash == intact,
            None => copy.alteration().is_some(),
        });
        let base = Base {
            release: holding.release.or(reported.map(|it| it.hash)),
            attributes: reported.and_then(|it| it.attributes),
            missing: None,
            reads_attributes: has(Feature::Attributes),
        };
        let lacking = reported.filter(|it| holding.release.is_none() && !it.missing.is_empty());
        if let Some(lacking) = lacking {
            let (all, number) = self.missing.entry(base).or_default();
            let union = all.union(&lacking.missing);
            if union != *all {
                self.sets += 1;
                (*all, *number) = (union, self.sets);
            }
        }
        let answer = Answer { base, lacks_parts: lacking.is_some(), partial: holding.partial };
        self.answers.insert(peer, answer);
    }

    pub fn forget_holding(&mut self, peer: PeerId) {
        self.answers.remove(&peer);
    }

    pub fn forget_holdings(&mut self) {
        self.answers.clear();
    }

    /// The member could not use its delta. If it has named what it lacks, it gets one more.
    pub fn delta_failed(&mut self, peer: PeerId, copy: &CopyRecord) {
        let is_explained = copy.reported.as_ref().is_some_and(|it| !it.missing.is_empty());
        self.failed.entry(peer).and_modify(|full| *full = true).or_insert(!is_explained);
        self.answers.remove(&peer);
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
            let earlier = base.release.and_then(|hash| name?.kept_with_hash(hash)).cloned();
            let rate = median(rates).unwrap_or(server.upload);
            let missing = base.missing.and(self.missing.get(&Base { missing: None, ..base }));
            let missing = missing.map(|(set, _)| set.clone()).unwrap_or_default();
            PayloadRequest { release: release.clone(), base, earlier, missing, rate }
        };
        rates.into_iter().map(request).collect()
    }

    /// Whether the member can build the release from this payload, and no better one is made for it.
    pub fn fits(&self, peer: PeerId, prepared: PreparedPayload) -> bool {
        match self.payload_of(peer) {
            Some(own) => own == prepared,
            None => self.base_of(peer).is_some_and(|base| {
                // Whether a pack carries attributes shows only in the base that it was made for.
                let is_alike = |(other, made): (&Base, &PreparedPayload)| {
                    *made == prepared && other.reads_attributes == base.reads_attributes
                };
                let is_plain = prepared.payload.encoding == Encoding::Plain;
                base.release.is_none()
                    && prepared.payload.base().is_none()
                    && (is_plain || self.payloads.iter().any(is_alike))
            }),
        }
    }

    /// How many chunks of the payload with this root the member said that it holds.
    pub fn chunks_held(&self, peer: PeerId, root: Hash) -> u64 {
        match self.answers.get(&peer).and_then(|answer| answer.partial) {
            Some((held_root, chunks)) if held_root == root => chunks,
            _ => 0,
        }
    }

    pub fn has_answered(&self, peer: PeerId) -> bool {
        self.answers.contains_key(&peer)
    }

    /// The payload that the member needs, if it has answered and that is made.
    pub fn payload_of(&self, peer: PeerId) -> Option<PreparedPayload> {
        self.payloads.get(&self.base_of(peer)?).copied()
    }

    /// Returns `None` if the member has not answered.
    fn base_of(&self, peer: PeerId) -> Option<Base> {
        let Answer { base, lacks_parts, .. } = *self.answers.get(&peer)?;
        if self.failed.get(&peer) == Some(&true) {
            return Some(Base { reads_attributes: base.reads_attributes, ..Base::default() });
        }
        let missing = self.missing.get(&base).filter(|_| lacks_parts).map(|(_, number)| *number);
        Some(Base { missing, ..base })
    }
}
