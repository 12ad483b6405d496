//! One peer in a round: what it is meant to receive, and what it has reported.

use fdist_proto::{Activity, BlockRun, Moment, Party, Span, Status, TroubleKind, Window};

use super::{queueing::Queueing, rates::RateSamples};
use crate::model::{fleet::Host, units::Rate};

pub struct Participant {
    pub host: Host,
    /// What it receives. In a tree it has exactly one feed.
    pub feeds: Vec<Feed>,
    /// The rate at which it should receive.
    pub rate: Rate,
    /// That rate, before it was found to be slow.
    pub planned_rate: Rate,
    /// The revision of its current instructions.
    pub revision: u64,
    /// The senders from which it could not fetch. It is not given them again.
    pub failed_senders: Vec<Party>,
    pub stage: Stage,
    pub progress: Progress,
}

/// One stream of blocks from one sender.
#[derive(Clone)]
pub struct Feed {
    pub from: Party,
    pub window: Window,
    pub runs: Vec<BlockRun>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Receiving,
    /// It has published the release, and may still be sending or installing.
    Published,
    /// It has done all that it was told, and may be asleep.
    Finished,
}

/// What the coordinator knows from a participant's messages.
#[derive(Default)]
pub struct Progress {
    /// Whether it has acknowledged instructions that make it connect by `expected`.
    pub acknowledged: bool,
    /// When its next status is due. While it is awake, this is the time of its last status.
    pub expected: Moment,
    pub activity: Option<Activity>,
    /// How many chunks it holds.
    pub held: u64,
    /// When it last gained a chunk, changed its activity or got a new sender.
    pub changed_at: Moment,
    /// Since when its statuses have come without a break.
    pub present_since: Moment,
    /// When it began to fetch under the current plan, and the chunks that it then held.
    pub began: Option<(Moment, u64)>,
    /// When a peer upstream of it last got another sender. Earlier rates say nothing of the present.
    pub disturbed_at: Moment,
    pub samples: RateSamples,
    pub queueing: Queueing,
    pub failed_fetches: Option<FailedFetches>,
}

/// The fetches that have failed since a participant last gained a chunk.
#[derive(Clone, Copy)]
pub struct FailedFetches {
    pub from: Party,
    pub kind: TroubleKind,
    pub first: Moment,
    pub last: Moment,
}

impl Participant {
    pub fn new(host: Host, revision: u64) -> Self {
        Self {
            host,
            feeds: Vec::new(),
            rate: host.download,
            planned_rate: host.download,
            revision,
            failed_senders: Vec::new(),
            stage: Stage::Receiving,
            progress: Progress::default(),
        }
    }

    /// When its first feed starts.
    pub fn start(&self) -> Moment {
        self.feeds.iter().map(|feed| feed.window.start).min().unwrap_or_default()
    }

    /// When its last feed should end.
    pub fn end(&self) -> Moment {
        self.feeds.iter().map(|feed| feed.window.end).max().unwrap_or_default()
    }

    /// The sender of its first feed, which in a tree is its only one.
    pub fn sender(&self) -> Option<Party> {
        self.feeds.first().map(|feed| feed.from)
    }

    pub fn is_active(&self) -> bool {
        self.stage != Stage::Finished
    }

    pub fn is_fetching(&self) -> bool {
        self.progress.activity == Some(Activity::Fetching)
    }

    /// Whether it is inside one of its windows.
    pub fn is_awake(&self) -> bool {
        self.is_active()
            && matches!(self.progress.activity, Some(Activity::Fetching | Activity::Holding))
    }

    /// The length of a gap for which staying on costs as much as sleeping and waking again.
    pub fn break_even_gap(&self) -> Span {
        Span::from_secs_f64(2.0 * self.host.switch_time.0)
    }

    /// Records a status about its current instructions. The caller has bounded `held_chunks`.
    pub fn record_status(&mut self, now: Moment, status: Status, patience: Span) {
        let (was_awake, held) = (self.is_awake(), status.held_chunks);
        let progress = &mut self.progress;
        if held > progress.held {
            // A new chunk shows that the sender works, but does not excuse wrong bytes.
            progress.failed_fetches.take_if(|failed| failed.kind != TroubleKind::Corrupt);
        }
        if !was_awake || now - progress.expected > patience / 2 {
            progress.present_since = now;
        }
        if held != progress.held || progress.activity != Some(status.activity) {
            progress.changed_at = now;
        }
        progress.acknowledged = true;
        progress.held = held;
        progress.activity = Some(status.activity);
        progress.expected = now;
        if status.activity == Activity::Fetching {
            progress.began.get_or_insert((now, held));
            progress.samples.push(now, held, self.rate, patience);
        } else {
            progress.began.take_if(|_| matches!(status.activity, Activity::Resting { .. }));
            progress.samples.clear();
        }
    }

    /// Records a status that the peer sent before its newest instructions reached it.
    pub fn record_outdated_status(&mut self, now: Moment, activity: Activity) {
        self.progress.expected = self.progress.expected.max(now);
        if matches!(activity, Activity::Resting { .. }) && self.stage == Stage::Receiving {
            self.progress.activity = Some(activity);
            self.progress.acknowledged = false;
        }
    }

    /// Gives it one new feed, and forgets what was measured of the old ones.
    pub fn switch_feed(&mut self, now: Moment, feed: Feed, rate: Rate) {
        if !self.is_awake() {
            self.progress.expected = feed.window.start;
        }
        self.feeds = vec![feed];
        self.rate = rate;
        self.progress.changed_at = now;
        self.progress.failed_fetches = None;
        self.progress.samples.clear();
    }
}

impl Progress {
    /// A report of wrong bytes is never replaced by a later, milder one.
    pub fn record_failed_fetch(&mut self, now: Moment, from: Party, kind: TroubleKind) {
        if self.failed_fetches.is_none_or(|earlier| earlier.kind != TroubleKind::Corrupt) {
            let first = self.failed_fetches.map_or(now, |earlier| earlier.first);
            self.failed_fetches = Some(FailedFetches { from, kind, first, last: now });
        }
    }
}
