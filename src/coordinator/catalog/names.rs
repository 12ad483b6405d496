//! The record of each release name, and which of them have changed.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{PeerName, ReleaseName};

use crate::model::{
    catalog::{NameRecord, Target},
    job::Ledger,
    releases::ReleaseStatus,
};

pub struct Names {
    records: BTreeMap<ReleaseName, NameRecord>,
    unsaved: BTreeSet<ReleaseName>,
    /// The names whose peers may now need another release.
    unreviewed: BTreeSet<ReleaseName>,
}

impl Names {
    pub fn new(records: Vec<NameRecord>) -> Self {
        let records: BTreeMap<_, _> = records.into_iter().map(|it| (it.name.clone(), it)).collect();
        Self { unreviewed: records.keys().cloned().collect(), records, unsaved: BTreeSet::new() }
    }

    pub fn get(&self, name: &ReleaseName) -> Option<&NameRecord> {
        self.records.get(name)
    }

    pub fn all(&self) -> impl Iterator<Item = &NameRecord> {
        self.records.values()
    }

    /// The name's record, which is made if need be, and marked as changed.
    pub fn edit(&mut self, name: &ReleaseName) -> &mut NameRecord {
        self.unsaved.insert(name.clone());
        self.review(name);
        self.records.entry(name.clone()).or_insert_with(|| NameRecord::new(name.clone()))
    }

    /// Follows the job of a push. The assignments of one that was stopped end with it.
    pub fn set_status(&mut self, ledger: &Ledger, status: ReleaseStatus) {
        let (job, name) = (ledger.job.id, &ledger.job.spec.release.name);
        let push = self.get(name).and_then(|record| record.pushes.get(&job));
        if push.is_none_or(|push| push.status == status) {
            return;
        }
        let record = self.edit(name);
        record.pushes.entry(job).and_modify(|push| push.update(ledger, status));
        record.assignments.retain(|it| it.job != job || !status.was_stopped());
    }

    /// Lets every push and assignment that names a peer follow it to its new name.
    pub fn rename_peer(&mut self, old: &PeerName, new: &PeerName) {
        let old = Target::Peer(old.clone());
        for record in self.records.values_mut() {
            let pushed = record.pushes.values_mut().flat_map(|push| &mut push.targets);
            let assigned = record.assignments.iter_mut().map(|it| &mut it.target);
            for target in pushed.chain(assigned).filter(|target| **target == old) {
                *target = Target::Peer(new.clone());
                self.unsaved.insert(record.name.clone());
            }
        }
    }

    /// Asks for another look at every peer's copy of the name.
    pub fn review(&mut self, name: &ReleaseName) {
        self.unreviewed.insert(name.clone());
    }

    pub fn take_unreviewed(&mut self) -> BTreeSet<ReleaseName> {
        std::mem::take(&mut self.unreviewed)
    }

    pub fn has_changes(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn take_changed(&mut self) -> Vec<NameRecord> {
        let unsaved = std::mem::take(&mut self.unsaved);
        unsaved.iter().filter_map(|name| self.get(name).cloned()).collect()
    }
}
