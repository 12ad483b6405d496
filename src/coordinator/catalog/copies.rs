//! Every peer's copy of every name, and how a peer's messages change them.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{
    Account, CopyReport, Hash, InstallStatus, JobId, ListedRelease, Moment, Outcome, PeerId,
    Release, ReleaseName,
};

use super::{Names, history};
use crate::model::copy::{Arrival, CopyRecord, Held};

pub struct Copies {
    records: BTreeMap<PeerId, BTreeMap<ReleaseName, CopyRecord>>,
    /// A record that is equal to this one is never stored.
    blank: CopyRecord,
    unsaved: BTreeSet<(PeerId, ReleaseName)>,
    /// The peers that may now lack what they should hold.
    unreviewed: BTreeSet<PeerId>,
}

impl Copies {
    pub fn new(stored: Vec<(PeerId, ReleaseName, CopyRecord)>) -> Self {
        let mut records = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (peer, name, copy) in stored {
            records.entry(peer).or_default().insert(name, copy);
        }
        let (blank, unsaved, unreviewed) = Default::default();
        Self { records, blank, unsaved, unreviewed }
    }

    pub fn get(&self, peer: PeerId, name: &ReleaseName) -> &CopyRecord {
        self.records.get(&peer).and_then(|copies| copies.get(name)).unwrap_or(&self.blank)
    }

    /// The record of a copy of which nothing is known.
    pub fn blank(&self) -> &CopyRecord {
        &self.blank
    }

    /// The peer's copies, in the order of their names.
    pub fn of_peer(&self, peer: PeerId) -> impl Iterator<Item = (&ReleaseName, &CopyRecord)> {
        self.records.get(&peer).into_iter().flatten()
    }

    pub fn of_name(&self, name: &ReleaseName) -> impl Iterator<Item = (PeerId, &CopyRecord)> {
        self.records.iter().filter_map(move |(peer, copies)| Some((*peer, copies.get(name)?)))
    }

    /// Changes a copy. Most of what peers say is no news, and then nothing is stored.
    pub fn edit(&mut self, peer: PeerId, name: &ReleaseName, change: impl FnOnce(&mut CopyRecord)) {
        let mut copy = self.get(peer, name).clone();
        change(&mut copy);
        if copy == *self.get(peer, name) {
            return;
        }
        let copies = self.records.entry(peer).or_default();
        if copy == self.blank {
            copies.remove(name);
        } else {
            copies.insert(name.clone(), copy);
        }
        self.unsaved.insert((peer, name.clone()));
        self.review(peer);
    }

    /// Removes and returns all that is known of the peer's copies.
    pub fn take_peer(&mut self, peer: PeerId) -> BTreeMap<ReleaseName, CopyRecord> {
        let copies = self.records.remove(&peer).unwrap_or_default();
        self.unsaved.extend(copies.keys().map(|name| (peer, name.clone())));
        copies
    }

    /// The peer has said hello, and still knows of these jobs. It forgets a job only when it has
    /// nothing more to report on it. `restarted` is the present time if its daemon has restarted.
    pub fn greeted(&mut self, peer: PeerId, jobs: &[JobId], restarted: Option<Moment>) {
        if let Some(now) = restarted {
            for name in self.names_where(peer, |copy| copy.error.is_some()) {
                self.edit(peer, &name, |copy| copy.repairs.restarted(now));
            }
        }
        let is_running = |copy: &CopyRecord| copy.install == Some(InstallStatus::Running);
        for name in self.names_where(peer, |copy| !copy.fetching.is_empty() || is_running(copy)) {
            self.edit(peer, &name, |copy| {
                copy.fetching.retain(|job, _| jobs.contains(job));
                copy.unheard.retain(|job| jobs.contains(job));
                if is_running(copy) && !copy.published_by.is_some_and(|job| jobs.contains(&job)) {
                    copy.install = Some(InstallStatus::Lost);
                }
            });
        }
    }

    /// Takes the peer's list of all that it holds.
    pub fn listed(
        &mut self,
        names: &Names,
        peer: PeerId,
        list: &BTreeMap<ReleaseName, ListedRelease>,
    ) {
        for name in self.names_where(peer, |copy| copy.held.is_some() || copy.is_in_question()) {
            if !list.contains_key(&name) {
                self.edit(peer, &name, |copy| copy.found(None));
            }
        }
        for (name, listed) in list {
            let record = names.get(name);
            let release = record.and_then(|record| record.number_of(listed.kind, listed.hash));
            self.edit(peer, name, |copy| {
                let before = (copy.held.and_then(|held| held.release), copy.install);
                copy.found(Some(Held { hash: listed.hash, release, altered: listed.altered }));
                // A copy that was published by version 1 has no result on the peer.
                copy.install = listed.install.or(before.1.filter(|_| before.0 == release));
                history::shorten(record, copy);
            });
        }
    }

    /// Takes the peer's word for what a delta may draw on.
    pub fn reported(&mut self, names: &Names, peer: PeerId, report: CopyReport) {
        if names.get(&report.name).is_some() {
            // What says no more than `held` does is not worth storing.
            let reported =
                report.copy.filter(|it| it.attributes.is_some() || it.alteration.is_some());
            self.edit(peer, &report.name, |copy| copy.reported = reported);
        }
    }

    /// Takes the peer's answer to the offer of a release: the hash of what it holds intact.
    pub fn answered(&mut self, names: &Names, peer: PeerId, offered: &Release, hash: Option<Hash>) {
        let Some(record) = names.get(&offered.name) else { return };
        let number = record.number_of(offered.kind, offered.hash);
        self.edit(peer, &offered.name, |copy| {
            let held = match (hash, copy.held) {
                // A peer that holds the same bytes with another mode also answers with nothing.
                (None, Some(held)) if held.hash == offered.hash && held.release != number => held,
                (None, Some(held)) => Held { altered: true, ..held },
                (None, None) => return copy.found(None),
                (Some(hash), _) if hash == offered.hash => {
                    Held { hash, release: number, altered: false }
                }
                (Some(hash), Some(held)) if held.hash == hash => Held { altered: false, ..held },
                (Some(hash), _) => {
                    Held { hash, release: record.latest_with_hash(hash), altered: false }
                }
            };
            copy.found(Some(held));
            history::shorten(Some(record), copy);
        });
    }

    /// The peer has been told to fetch a release.
    pub fn instructed(&mut self, peer: PeerId, name: &ReleaseName, job: JobId, arrival: Arrival) {
        if !self.get(peer, name).fetching.contains_key(&job) {
            self.edit(peer, name, |copy| copy.fetching.extend([(job, arrival)]));
        }
    }

    /// The peer has dropped the job's instructions and rests, so any account of it has come already.
    pub fn rested(&mut self, peer: PeerId, job: JobId) {
        for name in self.names_where(peer, |copy| copy.unheard.contains(&job)) {
            self.edit(peer, &name, |copy| copy.unheard.retain(|other| *other != job));
        }
    }

    /// Takes the peer's account of a job, and returns the name that it has published, if any.
    /// Only the first report of a publish counts, because a peer repeats its account even after a
    /// later job has replaced that release.
    pub fn accounted(
        &mut self,
        names: &Names,
        peer: PeerId,
        job: JobId,
        account: &Account,
    ) -> Option<ReleaseName> {
        if account.outcome != Some(Outcome::Published) {
            return None;
        }
        let is_its =
            |it: &CopyRecord| it.fetching.contains_key(&job) || it.published_by == Some(job);
        let name = self.names_where(peer, is_its).pop()?;
        let record = names.get(&name)?;
        self.edit(peer, &name, |copy| {
            if let Some(arrival) = copy.fetching.remove(&job)
                && let Some(published) = record.releases.get(&arrival.release)
            {
                copy.published(job, arrival, published.release.hash);
                history::shorten(Some(record), copy);
            }
            copy.install = account.install.as_ref().map(|install| install.status);
        });
        Some(name)
    }

    /// Asks for another look at all of the peer's copies.
    pub fn review(&mut self, peer: PeerId) {
        self.unreviewed.insert(peer);
    }

    pub fn has_unreviewed(&self) -> bool {
        !self.unreviewed.is_empty()
    }

    pub fn take_unreviewed(&mut self) -> BTreeSet<PeerId> {
        std::mem::take(&mut self.unreviewed)
    }

    pub fn has_changes(&self) -> bool {
        !self.unsaved.is_empty()
    }

    /// The changed copies. `None` stands for one whose record is to be deleted.
    pub fn take_changed(&mut self) -> Vec<(PeerId, ReleaseName, Option<CopyRecord>)> {
        let with_record = |(peer, name)| {
            let record = self.records.get(&peer).and_then(|copies| copies.get(&name)).cloned();
            (peer, name, record)
        };
        std::mem::take(&mut self.unsaved).into_iter().map(with_record).collect()
    }

    fn names_where(&self, peer: PeerId, is: impl Fn(&CopyRecord) -> bool) -> Vec<ReleaseName> {
        self.of_peer(peer).filter(|(_, copy)| is(copy)).map(|(name, _)| name.clone()).collect()
    }
}
