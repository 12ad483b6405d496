//! A simulated peer's disk: its journal, its spools, and the releases that it has published.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{
    Alteration, ChunkSet, CopyReport, Encoding, Extent, Failure, FailureKind, Hash, Install,
    InstallStatus, JobId, ListedRelease, Moment, PathChange, Payload, Release, ReleaseName,
    ReportedCopy, chunk_count,
};

use crate::{peer::Journal, power::Memory};

/// A full release is this many times as large as a delta.
const DELTA_RATIO: u64 = 10;

#[derive(Default)]
pub struct Disk {
    pub journal: Journal,
    pub power: Memory,
    /// The latest install, which goes on without the daemon: its job, its end and its result.
    pub supervised: Option<(JobId, Moment, Install)>,
    pub spools: BTreeMap<JobId, Spool>,
    /// Every change to the published releases, oldest first.
    pub history: Vec<Change>,
    /// What was last published under each name, even if that copy has been deleted since.
    pub records: BTreeMap<ReleaseName, ListedRelease>,
    /// The names whose copies someone has altered. Their records say so only after a check.
    pub altered: BTreeSet<ReleaseName>,
    /// The job of each run of the on-delivery step.
    pub installs: Vec<JobId>,
}

pub struct Spool {
    pub payload: Payload,
    pub held: ChunkSet,
}

/// A release was put under a name, or the copy under that name was deleted or withdrawn.
#[derive(Debug)]
#[cfg_attr(not(test), expect(dead_code, reason = "only tests ask when, and for which job"))]
pub struct Change {
    pub at: Moment,
    pub name: ReleaseName,
    pub release: Option<Hash>,
    pub job: Option<JobId>,
}

impl Disk {
    /// The intact release that lies under each name.
    #[cfg(test)]
    pub fn releases(&self) -> BTreeMap<ReleaseName, Hash> {
        let latest: BTreeMap<_, _> = self.history.iter().map(|it| (&it.name, it.release)).collect();
        let intact = latest.into_iter().filter(|(name, _)| !self.altered.contains(name));
        intact.filter_map(|(name, release)| Some((name.clone(), release?))).collect()
    }

    /// The record of each release that is still there.
    pub fn list(&self) -> BTreeMap<ReleaseName, ListedRelease> {
        let mut list = self.records.clone();
        list.retain(|name, _| self.release(name).is_some());
        list
    }

    pub fn release(&self, name: &ReleaseName) -> Option<Hash> {
        self.history.iter().rfind(|change| change.name == *name)?.release
    }

    /// Checks the copy under this name, and returns its record if it is intact.
    pub fn intact(&mut self, name: &ReleaseName) -> Option<ListedRelease> {
        self.release(name)?;
        let record = self.records.get_mut(name)?;
        record.altered = self.altered.contains(name);
        Some(*record).filter(|record| !record.altered)
    }

    /// The answer to an offer. The same bytes with another mode count as nothing.
    pub fn holding(&mut self, offered: &Release) -> Option<Hash> {
        let held = self.intact(&offered.name)?;
        (held.hash != offered.hash || held.kind == offered.kind).then_some(held.hash)
    }

    /// What the last check found. The part that an altered copy lacks differs from disk to disk.
    pub fn report(&self, name: &ReleaseName) -> CopyReport {
        let copy = self.release(name).and(self.records.get(name)).map(|record| {
            let mut alteration = Alteration::default();
            alteration.add(b".", PathChange::Changed);
            let lacking = Extent { offset: 2 * self.history.len() as u64, length: 1 };
            ReportedCopy {
                hash: record.hash,
                attributes: None,
                alteration: record.altered.then_some(alteration),
                missing: Vec::from_iter(record.altered.then_some(lacking)).into(),
            }
        });
        CopyReport { name: name.clone(), copy }
    }

    /// Checks every copy.
    pub fn verify(&mut self) {
        for name in self.list().keys() {
            self.intact(name);
        }
    }

    pub fn record_install(&mut self, name: &ReleaseName, install: Option<InstallStatus>) {
        if let Some(record) = self.records.get_mut(name) {
            record.install = install;
        }
    }

    pub fn withdraw(&mut self, at: Moment, name: &ReleaseName) {
        if self.release(name).is_some() {
            self.history.push(Change { at, name: name.clone(), release: None, job: None });
        }
        self.records.remove(name);
        self.altered.remove(name);
    }

    /// Opens the job's spool, and returns the chunks of this payload that it holds already.
    pub fn open(&mut self, job: JobId, payload: Payload) -> ChunkSet {
        let kept = self.spools.remove(&job).filter(|spool| spool.payload == payload);
        let held = kept.map(|spool| spool.held).unwrap_or_default();
        self.spools.insert(job, Spool { payload, held: held.clone() });
        held
    }

    pub fn is_complete(&self, job: JobId, payload: Payload) -> bool {
        self.spools.get(&job).is_some_and(|spool| {
            spool.payload == payload && spool.held.covers(&(0..chunk_count(payload.size)))
        })
    }

    /// Puts the release in place. A delta works only on the release that it was made against, and
    /// on an altered copy only if it was made to repair one.
    pub fn publish(
        &mut self,
        at: Moment,
        job: JobId,
        release: Release,
        payload: Payload,
        install: Option<InstallStatus>,
    ) -> Result<(), Failure> {
        let held = self.intact(&release.name).map(|record| record.hash);
        let repairs = payload == self::payload(&release, self.release(&release.name), true);
        let fits = repairs || payload.base().is_none_or(|base| held == Some(base));
        if held != Some(release.hash) && !fits {
            return Err(Failure::new(FailureKind::BaseAltered, "the earlier release is not there"));
        }
        let Release { kind, hash, .. } = release;
        let record = ListedRelease { kind, hash, altered: false, install };
        self.altered.remove(&release.name);
        self.records.insert(release.name.clone(), record);
        self.history.push(Change {
            at,
            name: release.name,
            release: Some(release.hash),
            job: Some(job),
        });
        Ok(())
    }

    /// The last tenth of what was written to each spool had not reached the disk, and a running
    /// install is cut off.
    pub fn lose_unsynced(&mut self) {
        self.supervised = None;
        for record in self.records.values_mut() {
            if record.install == Some(InstallStatus::Running) {
                record.install = Some(InstallStatus::Lost);
            }
        }
        for Spool { held, .. } in self.spools.values_mut() {
            let kept = held.ranges().iter().map(|it| it.start..it.end - (it.end - it.start) / 10);
            *held = kept.collect::<Vec<_>>().into();
        }
    }
}

/// The payload that builds `release` from `base`. One that `repairs` does without part of the base.
pub fn payload(release: &Release, base: Option<Hash>, repairs: bool) -> Payload {
    match base {
        None => Payload { root: release.hash, size: release.size, encoding: Encoding::Plain },
        Some(Hash(earlier)) => Payload {
            root: Hash::of(&[&earlier[..], &release.hash.0, &[repairs.into()]].concat()),
            size: release.size / DELTA_RATIO,
            encoding: Encoding::Pack { base },
        },
    }
}
