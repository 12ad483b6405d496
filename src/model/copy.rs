//! What the coordinator stores of one peer's copy of one release name: what the peer holds, how
//! its install went, what it held before, and which pushes were meant for it.
//!
//! `held` and `install` change only on the peer's own word.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Alteration, Hash, InstallStatus, JobId, Moment, PathChange, ReportedCopy, Span};
use serde::{Deserialize, Serialize};

use super::{catalog::NameRecord, releases::ReleaseNumber};

/// An assignment starts this many deliveries for one copy without a pause.
const PROMPT_REPAIRS: u32 = 3;
/// The pause after those, or after a failure. It doubles with each further delivery.
const FIRST_PAUSE: Span = Span::seconds(600);
const LONGEST_PAUSE: Span = Span::seconds(24 * 3600);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CopyRecord {
    pub held: Option<Held>,
    /// What the peer last said of its copy's attributes and alterations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reported: Option<ReportedCopy>,
    /// The last run of the on-delivery program on `held`. `None` if there is no such program.
    pub install: Option<InstallStatus>,
    /// The job that published `held`. Only its accounts may change `install`.
    pub published_by: Option<JobId>,
    /// A job has wanted to ask it, and it has not spoken of its copy since.
    pub unconfirmed: bool,
    /// The latest releases that it has held, oldest first.
    pub history: Vec<Arrival>,
    /// By job, the releases that it was told to fetch and may yet report as published. Such a report
    /// can come when the job is long over.
    pub fetching: BTreeMap<JobId, Arrival>,
    /// Those of `fetching` that lost sight of it when it could have been publishing.
    pub unheard: BTreeSet<JobId>,
    /// The latest pushes that were meant for it.
    pub pushes: BTreeSet<JobId>,
    /// The pushes that were undone for it, each with its rollback.
    pub undone: BTreeMap<JobId, JobId>,
    /// The name was withdrawn from it when this was the latest job.
    pub withdrawn_after: Option<JobId>,
    /// Why the last delivery or removal failed: the cause and the next step.
    pub error: Option<String>,
    pub repairs: Repairs,
    #[serde(skip_serializing_if = "Timings::is_empty")]
    pub timings: Timings,
}

/// How long the peer has taken over the latest releases of the name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timings {
    pub full: Option<PublishTime>,
    pub delta: Option<PublishTime>,
    pub install: Option<Span>,
}

/// The time from a payload's last chunk to the published release.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PublishTime {
    pub took: Span,
    /// What the release store had estimated for all the building, which stands for its amount.
    pub estimate: Span,
}

impl Timings {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub hash: Hash,
    /// `None` if the coordinator knows no such release.
    pub release: Option<ReleaseNumber>,
    /// The files are no longer that release.
    pub altered: bool,
}

/// A release, and the push through which it comes to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// `None` if the peer was found to hold it, as after a restore from a backup.
    pub push: Option<JobId>,
    pub release: ReleaseNumber,
}

/// The deliveries that an assignment has started for this copy. They slow down, so that a disk that
/// stays full, or a program that keeps writing into its own folder, does not keep a machine busy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Repairs {
    pub count: u32,
    /// The next one waits until then.
    pub not_before: Moment,
}

impl CopyRecord {
    /// What it holds, unless that was altered.
    pub fn intact(&self) -> Option<Held> {
        self.held.filter(|held| !held.altered)
    }

    /// How its copy differs from the release, if it has said so.
    pub fn alteration(&self) -> Option<&Alteration> {
        let held = self.held.filter(|held| held.altered)?;
        self.reported.as_ref().filter(|it| it.hash == held.hash)?.alteration.as_ref()
    }

    pub fn intact_release(&self) -> Option<ReleaseNumber> {
        self.intact()?.release
    }

    /// Whether it has gone from a known release to an unknown one. That is what a coordinator sees
    /// that was restored from a backup, and the unknown release is then the newer one.
    pub fn may_be_ahead(&self) -> bool {
        self.intact().is_some_and(|held| held.release.is_none()) && !self.history.is_empty()
    }

    /// Whether the peer has to speak before `held` can be relied on.
    pub fn is_in_question(&self) -> bool {
        self.unconfirmed || !self.unheard.is_empty()
    }

    /// The releases that it may have published without the coordinator having heard.
    pub fn unheard_arrivals(&self) -> impl Iterator<Item = Arrival> {
        self.unheard.iter().filter_map(|job| self.fetching.get(job)).copied()
    }

    /// The release that it got last, even if that has been altered or deleted since.
    pub fn last_release(&self) -> Option<ReleaseNumber> {
        self.history.last().map(|arrival| arrival.release)
    }

    /// The push through which it got its last release, if that is known.
    pub fn last_push(&self) -> Option<JobId> {
        self.history.last()?.push
    }

    /// The rollback that has undone this push for it, unless that was called off.
    pub fn undone_by(&self, name: &NameRecord, push: JobId) -> Option<JobId> {
        self.undone.get(&push).copied().filter(|rollback| !name.is_called_off(*rollback))
    }

    pub fn install_failed(&self) -> bool {
        self.intact().is_some() && self.install.is_some_and(has_failed)
    }

    /// Whether it holds the release and has nothing left to do for it.
    pub fn is_complete(&self, release: ReleaseNumber) -> bool {
        self.intact_release() == Some(release) && self.install.is_none_or(InstallStatus::succeeded)
    }

    /// Takes the peer's word that the job has published the release.
    pub fn published(&mut self, job: JobId, arrival: Arrival, hash: Hash) {
        self.held = Some(Held { hash, release: Some(arrival.release), altered: false });
        (self.published_by, self.unconfirmed, self.error) = (Some(job), false, None);
        self.unheard.remove(&job);
        self.pushes.extend(arrival.push);
        self.add_to_history(arrival);
    }

    /// Takes the peer's word for what it holds, when that does not come with a job's account.
    pub fn found(&mut self, held: Option<Held>) {
        let identity = |held: Option<Held>| held.map(|held| (held.hash, held.release));
        let is_other = identity(self.held) != identity(held);
        (self.held, self.unconfirmed) = (held, false);
        self.unheard.clear();
        self.reported.take_if(|_| held.is_none());
        if !is_other {
            return;
        }
        (self.install, self.published_by) = (None, None);
        let Some(release) = held.and_then(|held| held.release) else { return };
        let fetched = self.fetching.iter().rfind(|(_, arrival)| arrival.release == release);
        match fetched.map(|(job, arrival)| (*job, *arrival)) {
            // The peer accounts for a publish before it speaks of it otherwise. So it has crashed
            // between the two, before the install began.
            Some((job, arrival)) => {
                (self.install, self.published_by) = (Some(InstallStatus::Lost), Some(job));
                self.add_to_history(arrival);
            }
            None => self.add_to_history(Arrival { push: None, release }),
        }
    }

    /// A repair or a second install of the same release is no change.
    fn add_to_history(&mut self, arrival: Arrival) {
        if self.history.last().is_none_or(|last| last.release != arrival.release) {
            self.history.push(arrival);
        }
    }
}

impl Repairs {
    pub fn started(&mut self, now: Moment) {
        // A copy that has stayed well for a day beyond its pause starts afresh.
        self.count =
            if now > self.not_before + LONGEST_PAUSE { 1 } else { self.count.saturating_add(1) };
        let doublings = self.count.checked_sub(PROMPT_REPAIRS);
        let pause = doublings.map_or(Span::ZERO, |times| FIRST_PAUSE * (1 << times.min(16)));
        self.not_before = now + pause.min(LONGEST_PAUSE);
    }

    pub fn failed(&mut self, now: Moment) {
        self.not_before = self.not_before.max(now + FIRST_PAUSE);
    }

    pub fn cancelled(&mut self, now: Moment) {
        self.not_before = now + LONGEST_PAUSE;
    }

    /// The peer's daemon has restarted, perhaps because someone has mended the cause of a failure.
    /// That ends the pause, but not for a daemon that restarts again and again.
    pub fn restarted(&mut self, now: Moment) {
        if self.count < 2 * PROMPT_REPAIRS {
            self.not_before = self.not_before.min(now);
        }
    }
}

/// Names the paths, as in `added "a.pyc", changed "b.py" and 3 more`.
pub fn altered_paths(Alteration { count, paths }: &Alteration) -> String {
    let named = paths.iter().map(|altered| {
        let change = match altered.change {
            PathChange::Added => "added",
            PathChange::Changed => "changed",
            PathChange::Removed => "removed",
        };
        format!("{change} {:?}", altered.path)
    });
    let named = Vec::from_iter(named).join(", ");
    match count.saturating_sub(paths.len() as u64) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

/// Whether the on-delivery program has ended, and not well.
pub fn has_failed(status: InstallStatus) -> bool {
    status != InstallStatus::Running && !status.succeeded()
}
