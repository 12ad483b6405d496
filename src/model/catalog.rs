//! What the coordinator stores of each release name: its releases, the pushes of them, and its
//! assignments. It outlasts the jobs, so that pruning a job's report changes nothing here.

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{Hash, JobId, Moment, PeerName, Release, ReleaseKind, ReleaseName};
use serde::{Deserialize, Serialize};

use super::{
    job::{JobRecord, JobState, Ledger, Origin},
    releases::{Hours, ReleaseNumber, ReleaseStatus},
    roster::PeerRecord,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NameRecord {
    pub name: ReleaseName,
    pub releases: BTreeMap<ReleaseNumber, ReleaseRecord>,
    /// The highest number given so far. A number is never used twice.
    pub last_number: u32,
    /// The administrator's jobs, as far as a release's status or a peer's history depends on them.
    pub pushes: BTreeMap<JobId, PushRecord>,
    /// Oldest first.
    pub assignments: Vec<Assignment>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReleaseRecord {
    /// It carries the latest signature that it was pushed with.
    pub release: Release,
    pub pushed_by: Option<String>,
    pub pushed_at: Option<Moment>,
    /// Whether the release store has its files.
    pub kept: bool,
}

/// One job that the administrator started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PushRecord {
    pub release: ReleaseNumber,
    pub targets: Vec<Target>,
    pub status: ReleaseStatus,
    /// Whether it had got past its pilots, even if it was cancelled afterwards.
    pub was_released: bool,
    /// Whether it was halted by a pilot that had tried the release, and not by absent ones.
    pub failed_trial: bool,
    /// If it is part of a rollback, the first job of that rollback.
    pub rollback: Option<JobId>,
}

/// The release of `push` belongs on every peer that `target` means, now or later.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    pub target: Target,
    /// Its number also ranks the assignment against other decisions. It is `job`, unless a rollback
    /// has moved the assignment back to an earlier push.
    pub push: JobId,
    /// The assignment takes effect when this job is released.
    pub job: JobId,
    pub hours: Hours,
    /// The rollback that has ended it. It counts again if that is called off.
    pub ended_by: Option<JobId>,
}

/// What one `--to` was found to mean. A machine chooses its own name, so it must not be able to
/// join a group by taking the group's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    Everyone,
    Group(String),
    Peer(PeerName),
}

impl NameRecord {
    pub fn new(name: ReleaseName) -> Self {
        let (releases, last_number, pushes, assignments) = Default::default();
        Self { name, releases, last_number, pushes, assignments }
    }

    pub fn number_of(&self, kind: ReleaseKind, hash: Hash) -> Option<ReleaseNumber> {
        self.latest_where(|release| (release.kind, release.hash) == (kind, hash))
    }

    /// A file's hash does not cover its mode, so several releases can share one hash.
    pub fn latest_with_hash(&self, hash: Hash) -> Option<ReleaseNumber> {
        self.latest_where(|release| release.hash == hash)
    }

    /// The release, if its files are still there.
    pub fn kept(&self, number: ReleaseNumber) -> Option<&Release> {
        self.releases.get(&number).filter(|record| record.kept).map(|record| &record.release)
    }

    pub fn kept_with_hash(&self, hash: Hash) -> Option<&Release> {
        let kept = self.releases.values().filter(|record| record.kept);
        kept.map(|record| &record.release).find(|release| release.hash == hash)
    }

    /// Adds a release whose files are in the release store. One that is known keeps its number.
    pub fn add_release(
        &mut self,
        release: &Release,
        pushed_by: Option<String>,
        pushed_at: Option<Moment>,
    ) -> ReleaseNumber {
        let number = self.number_of(release.kind, release.hash).unwrap_or_else(|| {
            self.last_number += 1;
            ReleaseNumber(self.last_number)
        });
        let new = ReleaseRecord { release: release.clone(), pushed_by, pushed_at, kept: true };
        let record = self.releases.entry(number).or_insert(new);
        record.kept = true;
        if release.signature.is_some() {
            record.release.signature.clone_from(&release.signature);
        }
        number
    }

    /// The latest push that was released, or whose pilots failed on the release, decides. A release
    /// without any push comes from version 1, whose job was pruned.
    pub fn status(&self, number: ReleaseNumber) -> ReleaseStatus {
        use ReleaseStatus::{Cancelled, Halted, Pending, Released};
        let pushes = || self.pushes_of(number).map(|(_, push)| push);
        let decided = pushes().rfind(|push| push.status == Released || push.failed_trial);
        let is_some_push = |status: &ReleaseStatus| pushes().any(|push| push.status == *status);
        let undecided = || [Pending, Halted, Cancelled].into_iter().find(is_some_push);
        decided.map(|push| push.status).or_else(undecided).unwrap_or(Released)
    }

    pub fn is_halted(&self, number: ReleaseNumber) -> bool {
        self.status(number) == ReleaseStatus::Halted
    }

    pub fn pushes_of(
        &self,
        number: ReleaseNumber,
    ) -> impl DoubleEndedIterator<Item = (JobId, &PushRecord)> {
        let pushes = self.pushes.iter().filter(move |(_, push)| push.release == number);
        pushes.map(|(job, push)| (*job, push))
    }

    /// The first job of the command that started this one. Only a rollback starts several.
    pub fn command_of(&self, job: JobId) -> JobId {
        self.pushes.get(&job).and_then(|push| push.rollback).unwrap_or(job)
    }

    /// The kept release of the latest push that was released. Of a rollback's jobs the first counts,
    /// because it has the most peers.
    pub fn latest_released(&self) -> Option<ReleaseNumber> {
        let is_released = |number| self.status(number) == ReleaseStatus::Released;
        let kept = self.releases.iter().filter(|(number, it)| it.kept && is_released(**number));
        kept.map(|(number, _)| *number).max_by_key(|number| {
            let pushes = self.pushes_of(*number);
            let released = pushes.filter(|(_, push)| push.status == ReleaseStatus::Released);
            released.map(|(job, _)| (self.command_of(job), Reverse(job))).max()
        })
    }

    /// The assignments that cover the peer and are in force, oldest first.
    pub fn assignments_for<'a>(
        &'a self,
        peer: &'a PeerRecord,
    ) -> impl DoubleEndedIterator<Item = &'a Assignment> {
        self.assignments.iter().filter(|it| it.target.covers(peer) && self.is_in_force(it))
    }

    pub fn is_in_force(&self, assignment: &Assignment) -> bool {
        self.is_released(assignment.job) && !self.has_ended(assignment)
    }

    pub fn has_ended(&self, assignment: &Assignment) -> bool {
        assignment.ended_by.is_some_and(|rollback| !self.is_called_off(rollback))
    }

    /// Whether the rollback was stopped before it got past its pilots, so that it undoes nothing.
    pub fn is_called_off(&self, rollback: JobId) -> bool {
        self.pushes.get(&rollback).is_some_and(|it| it.status.was_stopped() && !it.was_released)
    }

    /// Whether the rollback can no longer be called off.
    pub fn is_final(&self, rollback: JobId) -> bool {
        self.pushes.get(&rollback).is_none_or(|push| push.was_released)
    }

    pub fn is_released(&self, job: JobId) -> bool {
        self.pushes.get(&job).is_some_and(|push| push.status == ReleaseStatus::Released)
    }

    /// Whether the push was halted or cancelled.
    pub fn was_stopped(&self, job: JobId) -> bool {
        self.pushes.get(&job).is_some_and(|push| push.status.was_stopped())
    }

    fn latest_where(&self, is_it: impl Fn(&Release) -> bool) -> Option<ReleaseNumber> {
        self.releases.iter().rfind(|(_, record)| is_it(&record.release)).map(|(number, _)| *number)
    }
}

impl ReleaseStatus {
    /// A job that closes without having got past its pilots counts as cancelled. One that has got past
    /// them stays released if it then fails, which is the coordinator's fault and not the release's. So
    /// does a rollback that is cancelled, because that does not make the undone release good again.
    pub fn of_job(job: &JobRecord, is_open: bool) -> Self {
        match job.state {
            JobState::Halted => Self::Halted,
            JobState::Cancelled if job.spec.origin == Origin::Push => Self::Cancelled,
            _ if job.released => Self::Released,
            _ if is_open => Self::Pending,
            _ => Self::Cancelled,
        }
    }
}

impl PushRecord {
    pub fn new(release: ReleaseNumber, targets: Vec<Target>, rollback: Option<JobId>) -> Self {
        let status = ReleaseStatus::Pending;
        Self { release, targets, status, was_released: false, failed_trial: false, rollback }
    }

    /// Follows its job.
    pub fn update(&mut self, ledger: &Ledger, status: ReleaseStatus) {
        self.status = status;
        self.was_released |= ledger.job.released;
        self.failed_trial = status == ReleaseStatus::Halted && ledger.has_failed_trial();
    }
}

impl Target {
    /// What these `--to` mean, and those of them that mean nothing. None at all means every peer.
    /// `empty_groups` are groups that count although no peer is in them yet.
    pub fn parse<'a>(
        texts: &[String],
        peers: impl Iterator<Item = &'a PeerRecord> + Clone,
        empty_groups: &[String],
    ) -> (Vec<Self>, Vec<String>) {
        let (mut targets, mut unknown) = (Vec::new(), Vec::new());
        for text in texts {
            let is_group =
                empty_groups.contains(text) || peers.clone().any(|peer| peer.groups.contains(text));
            let peer = peers.clone().find(|peer| peer.name.as_str() == text);
            unknown.extend((!is_group && peer.is_none()).then(|| text.clone()));
            targets.extend(is_group.then(|| Self::Group(text.clone())));
            targets.extend(peer.map(|peer| Self::Peer(peer.name.clone())));
        }
        targets.extend(texts.is_empty().then_some(Self::Everyone));
        targets.sort();
        targets.dedup();
        (targets, unknown)
    }

    pub fn covers(&self, peer: &PeerRecord) -> bool {
        match self {
            Self::Everyone => true,
            Self::Group(group) => peer.groups.contains(group),
            Self::Peer(name) => peer.name == *name,
        }
    }

    pub fn any_covers(targets: &[Self], peer: &PeerRecord) -> bool {
        targets.iter().any(|target| target.covers(peer))
    }

    /// Whether a command for these targets speaks for every peer that this one may ever mean.
    pub fn is_within(&self, targets: &[Self]) -> bool {
        targets.contains(&Self::Everyone) || targets.contains(self)
    }

    /// The text of its `--to`. `None` stands for every peer.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Everyone => None,
            Self::Group(group) => Some(group),
            Self::Peer(name) => Some(name.as_str()),
        }
    }
}
