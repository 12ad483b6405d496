//! What the peers have said of their systems, and what has been worked out from that.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Hash, JobId, Moment, OsInstall, OsPolicy, OsState, PeerId, Span};
use serde::{Deserialize, Serialize};

use crate::model::{
    os::Summary,
    patch::{LastInstall, MachineRecord},
};

/// A summary is made anew from fresh indexes when it is this old.
const REFRESH: Span = Span::seconds(6 * 3600);
/// This bounds the memory of the inventories that are on their way to the disk.
const MOST_STORING: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Machines {
    records: BTreeMap<PeerId, MachineRecord>,
    /// By inventory.
    summaries: BTreeMap<Hash, Summary>,
    #[serde(skip)]
    stored: BTreeSet<Hash>,
    #[serde(skip)]
    storing: BTreeSet<Hash>,
    /// The peers that have been asked for their state, and have not answered.
    #[serde(skip)]
    awaited: BTreeSet<PeerId>,
    /// What each peer named when it was last asked for everything. It is not asked for that again.
    #[serde(skip)]
    asked: BTreeMap<PeerId, (Option<Hash>, Option<JobId>)>,
    /// The results that have yet to be entered in their runs.
    #[serde(skip)]
    results: BTreeMap<PeerId, OsInstall>,
    #[serde(skip)]
    is_unsaved: bool,
}

impl Machines {
    /// Says which inventories are on the disk after a start. Those that could not be assessed are
    /// tried again, since the administrator may have mended the sources.
    pub fn with_stored(mut self, stored: BTreeSet<Hash>) -> Self {
        self.summaries.retain(|_, summary| summary.error.is_none());
        Self { stored, ..self }
    }

    pub fn get(&self, peer: PeerId) -> Option<&MachineRecord> {
        self.records.get(&peer)
    }

    /// Whether there is nothing to assess, to tidy or to store.
    pub fn is_idle(&self) -> bool {
        self.records.is_empty() && self.stored.is_empty() && !self.is_unsaved
    }

    pub fn summary(&self, peer: PeerId) -> Option<&Summary> {
        self.summaries.get(&self.get(peer)?.state.inventory?)
    }

    /// The peer's inventory, or why there is none, with the next step.
    pub fn inventory(&self, peer: PeerId) -> Result<Hash, String> {
        let state = self.get(peer).map(|record| &record.state);
        let stored = state.and_then(|it| it.inventory).filter(|hash| self.stored.contains(hash));
        let lost =
            "its list of packages has not arrived; it is asked for that when it next connects";
        stored.ok_or_else(|| state.and_then(|it| it.problem.clone()).unwrap_or(lost.into()))
    }

    /// Takes a peer's state, and says whether the peer must be asked for what that names.
    pub fn take_state(&mut self, now: Moment, peer: PeerId, state: OsState) -> bool {
        self.awaited.remove(&peer);
        if state.policy == OsPolicy::Off {
            self.is_unsaved |= self.records.remove(&peer).is_some();
            return false;
        }
        let named = (state.inventory, state.last_install);
        let record = self.records.entry(peer).or_default();
        self.is_unsaved |= record.state != state;
        (record.state, record.heard) = (state, now);
        let is_known = |hash| self.stored.contains(&hash) || self.storing.contains(&hash);
        let lacks_result =
            named.1.is_some() && named.1 != record.last_install.as_ref().map(|it| it.job);
        if !lacks_result && named.0.is_none_or(is_known) {
            self.asked.remove(&peer);
            return false;
        }
        let is_due = self.asked.insert(peer, named) != Some(named);
        self.awaited.extend(is_due.then_some(peer));
        is_due
    }

    /// Says whether an inventory that has arrived is to be stored. [`Self::stored`] must then follow.
    pub fn wants(&mut self, inventory: Hash) -> bool {
        let has_room = self.storing.len() < MOST_STORING
            && self.stored.len() < 2 * (self.records.len() + MOST_STORING);
        has_room && !self.stored.contains(&inventory) && self.storing.insert(inventory)
    }

    pub fn stored(&mut self, inventory: Hash, has_succeeded: bool) {
        self.storing.remove(&inventory);
        self.stored.extend(has_succeeded.then_some(inventory));
    }

    pub fn take_install(&mut self, now: Moment, peer: PeerId, install: OsInstall) {
        let last = &mut self.records.entry(peer).or_default().last_install;
        if last.as_ref().is_none_or(|last| last.job != install.job) {
            let (job, fault, error) = (install.job, install.fault, install.error.clone());
            *last =
                Some(LastInstall { job, at: now, changes: install.changes.len(), fault, error });
            self.is_unsaved = true;
        }
        self.results.insert(peer, install);
    }

    pub fn take_results(&mut self) -> BTreeMap<PeerId, OsInstall> {
        std::mem::take(&mut self.results)
    }

    /// These peers are about to be asked for their state.
    pub fn expect(&mut self, peers: &[PeerId]) {
        self.asked.clear();
        self.awaited.extend(peers);
    }

    /// How many answers and inventories are still on their way.
    pub fn outstanding(&self) -> usize {
        self.awaited.len() + self.storing.len()
    }

    pub fn stop_waiting(&mut self) {
        self.awaited.clear();
    }

    /// The inventories that the peers have now.
    pub fn in_use(&self) -> BTreeSet<Hash> {
        let named = self.records.values().filter_map(|record| record.state.inventory);
        named.filter(|hash| self.stored.contains(hash)).collect()
    }

    pub fn unassessed(&self) -> BTreeSet<Hash> {
        self.in_use().into_iter().filter(|hash| !self.summaries.contains_key(hash)).collect()
    }

    /// Whether any summary is old, is from before the coordinator `started` with its present sources,
    /// or could not be made from all its indexes.
    pub fn is_stale(&self, started: Moment, now: Moment) -> bool {
        self.summaries.values().any(|it| {
            let has_failed = it.error.is_some() || !it.upstream_errors.is_empty();
            has_failed || it.checked < started || now - it.checked >= REFRESH
        })
    }

    /// While the upstream fails, what was known before is kept, with its age, unless the suites that
    /// still work have brought another security update.
    pub fn assessed(&mut self, inventory: Hash, summary: &Summary) {
        let earlier = self.summaries.get_mut(&inventory).filter(|it| it.error.is_none());
        let says_as_much = |earlier: &&mut Summary| {
            let known = |name| earlier.security.get(name).map(|it| &it.version);
            summary.security.iter().all(|(name, update)| known(name) == Some(&update.version))
        };
        match earlier.filter(|_| !summary.upstream_errors.is_empty()).filter(says_as_much) {
            Some(earlier) => earlier.upstream_errors.clone_from(&summary.upstream_errors),
            None => drop(self.summaries.insert(inventory, summary.clone())),
        }
        self.is_unsaved = true;
    }

    /// Forgets the peers that are gone, and returns the inventories that nobody has any more.
    pub fn tidy(&mut self, is_enrolled: impl Fn(PeerId) -> bool) -> Vec<Hash> {
        let before = self.records.len();
        self.records.retain(|peer, _| is_enrolled(*peer));
        self.is_unsaved |= self.records.len() < before;
        let in_use = self.in_use();
        self.summaries.retain(|hash, _| in_use.contains(hash));
        self.stored.extract_if(.., |hash| !in_use.contains(hash)).collect()
    }

    /// A copy to store, if anything has changed since the last.
    pub fn take_unsaved(&mut self) -> Option<Self> {
        let copy = || Self {
            records: self.records.clone(),
            summaries: self.summaries.clone(),
            ..Self::default()
        };
        let copy = self.is_unsaved.then(copy);
        self.is_unsaved = false;
        copy
    }
}
