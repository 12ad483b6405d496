//! One schedule while it runs: who feeds whom, what each peer was told, and what it last said.
//!
//! A round starts as an audited plan. Where that plan is a tree, faults are mended in place by
//! giving a peer another sender ([`mend`]); any other plan is given up, and planned again from what
//! each peer then holds. What always holds in a tree: following the senders from any unfinished
//! peer leads to the coordinator or to a peer that has every chunk.

mod build;
mod mend;
mod pace;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fdist_proto::{
    Activity, BlockRun, Cut, Fetch, Instructions, Moment, Party, PeerId, Release, Serve, Span,
    Status, TroubleKind, Window, chunk_count,
};

use super::{PreparedPayload, roster::Roster};
use crate::model::{
    fleet::Host,
    job::{Fault, FaultKind},
    units::{Rate, Seconds},
};

pub(super) struct Round {
    pub prepared: PreparedPayload,
    pub window: Window,
    /// The end of its night.
    pub until: Moment,
    cut: Cut,
    patience: Span,
    max_awake: usize,
    site_rates: BTreeMap<u32, Rate>,
    is_tree: bool,
    server: Sender,
    seats: BTreeMap<PeerId, Seat>,
    receivers: BTreeMap<Party, BTreeSet<PeerId>>,
    /// How many seats are not yet done.
    open_seats: usize,
    /// Those whose instructions changed since [`Round::take_revised`].
    revised: BTreeSet<Party>,
    findings: Vec<Finding>,
    next_watch: Moment,
    /// The only seats that may be due before `horizon`. Most of a large fleet is asleep.
    near: BTreeSet<PeerId>,
    horizon: Moment,
}

/// What the round has found out, for the job to act on.
#[derive(Debug, PartialEq)]
pub(super) enum Finding {
    Fault(Fault),
    /// The peer has no seat any more.
    Unseated(PeerId, Exit),
    /// Others cannot fetch from it; `distrusted` if that is no accident.
    NoRelay {
        peer: PeerId,
        distrusted: bool,
    },
    /// The rate that its link really carries.
    Measured(Party, Rate),
    /// It was taken for slow, but its sender was.
    Acquitted {
        peer: PeerId,
        sender: Party,
    },
    /// The plan cannot be mended in place.
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    /// It is not there.
    Vanished,
    /// It is there, but must wait for another round.
    Deferred,
    /// It can fetch from no other peer.
    Isolated,
}

/// What is known of a host as a sender.
struct Sender {
    host: Host,
    /// The last receiver that was too slow, and the rate that it got.
    suspect: Option<(PeerId, Rate)>,
}

struct Seat {
    sender: Sender,
    /// What it receives. One in a tree.
    feeds: Vec<Feed>,
    /// The rate at which it should receive.
    rate: Rate,
    revision: u64,
    /// Whether it has acknowledged instructions that bring it here by `expected`.
    briefed: bool,
    /// When it should next speak.
    expected: Moment,
    activity: Option<Activity>,
    held: u64,
    /// When it last gained a chunk, changed its activity or got a new sender.
    stirred: Moment,
    /// Recent statuses while it fetches: when, and the chunks held.
    samples: VecDeque<(Moment, u64)>,
    /// Since when it has been heard without a break.
    present_since: Moment,
    trouble: Option<Trouble>,
    /// Its waiting up to here has been charged to a fault.
    charged_until: Moment,
    /// The senders that have failed it.
    avoid: Vec<Party>,
    /// It has been moved for being slow.
    slowed: bool,
    delivered: bool,
    /// It has done all that it was told, and gone to rest.
    done: bool,
}

/// A seat's failed fetches since it last gained a chunk.
#[derive(Clone, Copy)]
struct Trouble {
    from: Party,
    kind: TroubleKind,
    first: Moment,
    last: Moment,
}

#[derive(Clone)]
struct Feed {
    from: Party,
    window: Window,
    runs: Vec<BlockRun>,
}

impl Round {
    /// Whether the peer still has a part to play.
    pub fn is_seated(&self, peer: PeerId) -> bool {
        self.seats.get(&peer).is_some_and(|seat| !seat.done)
    }

    pub fn seated(&self) -> impl Iterator<Item = PeerId> {
        self.seats.iter().filter(|(_, seat)| !seat.done).map(|(peer, _)| *peer)
    }

    pub fn is_finished(&self) -> bool {
        self.open_seats == 0
    }

    pub fn deadline(&self) -> Moment {
        self.next_watch.max(self.window.start).min(self.until)
    }

    pub fn cut(&self) -> Cut {
        self.cut
    }

    pub fn progress_of(&self, peer: PeerId) -> Option<f64> {
        self.seats.get(&peer).map(|seat| seat.held as f64 / self.chunks() as f64)
    }

    pub fn take_findings(&mut self) -> Vec<Finding> {
        std::mem::take(&mut self.findings)
    }

    /// Those who must be told again. Each of them gets the new `revision`.
    pub fn take_revised(&mut self, revision: u64) -> BTreeSet<Party> {
        let revised = std::mem::take(&mut self.revised);
        for peer in revised.iter().filter_map(|party| party.peer()) {
            self.seats.entry(peer).and_modify(|seat| seat.revision = revision);
        }
        revised
    }

    /// When the peer is next needed.
    pub fn expected(&self, peer: PeerId) -> Option<Moment> {
        self.seats.get(&peer).map(|seat| seat.expected)
    }

    /// Whether the peer knows when it is next needed, and will come by itself.
    pub fn is_briefed(&self, peer: PeerId) -> bool {
        self.seats.get(&peer).is_some_and(|seat| seat.briefed)
    }

    pub fn is_awake(&self, peer: PeerId) -> bool {
        self.seats.get(&peer).is_some_and(Seat::is_awake)
    }

    pub fn instructions(
        &self,
        peer: PeerId,
        release: &Release,
        roster: &Roster,
    ) -> Option<Instructions> {
        let seat = self.seats.get(&peer).filter(|seat| !seat.done)?;
        let host = &seat.sender.host;
        let fetch = |feed: &Feed| {
            let crossing =
                self.sender(feed.from).is_some_and(|sender| sender.host.site != host.site);
            Fetch {
                from: feed.from,
                addresses: feed.from.peer().map(|from| roster.addresses(from)).unwrap_or_default(),
                window: feed.window,
                runs: feed.runs.clone(),
                max_rate: self
                    .site_rates
                    .get(&host.site)
                    .filter(|_| crossing)
                    .map(|rate| rate.0 as u64),
            }
        };
        Some(Instructions {
            revision: seat.revision,
            release: release.clone(),
            payload: self.prepared.payload,
            blocks: self.cut.blocks,
            fetches: seat.feeds.iter().map(fetch).collect(),
            serves: self.serves(Party::Peer(peer)),
            longest_wait: if host.can_sleep { seat.off_and_on() } else { Span(u64::MAX) },
            patience: self.patience,
            schedule_end: self.window.end.min(self.until),
            // A little late, so that the coordinator's word on the next night comes first.
            until: (self.until != Moment(u64::MAX)).then(|| self.until + self.patience),
        })
    }

    pub fn serves(&self, from: Party) -> Vec<Serve> {
        let feeds = self
            .receivers_of(from)
            .flat_map(|(to, seat)| seat.feeds.iter().map(move |feed| (to, feed)));
        let serve = |(to, feed): (PeerId, &Feed)| Serve {
            to,
            window: feed.window,
            runs: feed.runs.clone(),
        };
        feeds.filter(|(_, feed)| feed.from == from).map(serve).collect()
    }

    pub fn hear(&mut self, now: Moment, peer: PeerId, status: Status) {
        let chunks = self.chunks();
        let Some(seat) = self.seats.get_mut(&peer).filter(|seat| !seat.done) else { return };
        self.near.insert(peer);
        if status.revision != seat.revision {
            // New instructions are on their way to it.
            seat.expected = seat.expected.max(now);
            if matches!(status.activity, Activity::Resting { .. }) && !seat.delivered {
                (seat.activity, seat.briefed) = (Some(status.activity), false);
            }
            return;
        }
        let held = status.held_chunks.min(chunks);
        if held > seat.held {
            seat.trouble = seat.trouble.filter(|trouble| trouble.kind == TroubleKind::Corrupt);
        }
        if !seat.is_awake() || now - seat.expected > self.patience / 2 {
            seat.present_since = now;
        }
        if held != seat.held || seat.activity != Some(status.activity) {
            seat.stirred = now;
        }
        (seat.briefed, seat.held, seat.activity, seat.expected) =
            (true, held, Some(status.activity), now);
        seat.sample(now, self.patience);
        match status.activity {
            Activity::Resting { next_in: Some(next_in) } => {
                // Nobody rests past the end of the schedule.
                seat.expected = (now + next_in).min(self.window.end.max(now));
            }
            Activity::Resting { next_in: None } if seat.delivered => self.retire(now, peer),
            // Its spool failed to open, or it dropped its instructions.
            Activity::Resting { next_in: None } => self.unseat(now, peer, Exit::Deferred),
            _ => {}
        }
    }

    pub fn hear_trouble(&mut self, now: Moment, peer: PeerId, from: Party, kind: TroubleKind) {
        let Some(seat) = self.seats.get_mut(&peer) else { return };
        if seat.feeds.iter().any(|feed| feed.from == from) {
            if seat.trouble.is_none_or(|earlier| earlier.kind != TroubleKind::Corrupt) {
                let first = seat.trouble.map_or(now, |earlier| earlier.first);
                seat.trouble = Some(Trouble { from, kind, first, last: now });
            }
            if kind == TroubleKind::Corrupt {
                self.next_watch = self.next_watch.min(now);
            }
        }
    }

    pub fn delivered(&mut self, peer: PeerId) {
        let chunks = self.chunks();
        self.seats.entry(peer).and_modify(|seat| (seat.delivered, seat.held) = (true, chunks));
    }

    /// The peer said goodbye, which it only does inside a window if it has to.
    pub fn hear_goodbye(&mut self, now: Moment, peer: PeerId) {
        match self.seats.get(&peer).filter(|seat| seat.is_awake()) {
            Some(seat) if seat.delivered => self.retire(now, peer),
            Some(_) => self.lose(now, peer, FaultKind::Lost, Exit::Vanished),
            None => {}
        }
    }

    /// The peer's address changed, so those who fetch from it need the new one.
    pub fn moved(&mut self, peer: PeerId) {
        let receivers = self.receivers.get(&Party::Peer(peer)).into_iter().flatten();
        self.revised.extend(receivers.map(|receiver| Party::Peer(*receiver)));
    }

    fn chunks(&self) -> u64 {
        chunk_count(self.cut.size)
    }

    fn sender(&self, party: Party) -> Option<&Sender> {
        match party {
            Party::Coordinator => Some(&self.server),
            Party::Peer(peer) => self.seats.get(&peer).map(|seat| &seat.sender),
        }
    }

    fn sender_mut(&mut self, party: Party) -> Option<&mut Sender> {
        match party {
            Party::Coordinator => Some(&mut self.server),
            Party::Peer(peer) => self.seats.get_mut(&peer).map(|seat| &mut seat.sender),
        }
    }

    fn held_by(&self, party: Party) -> u64 {
        party.peer().and_then(|peer| self.seats.get(&peer)).map_or(self.chunks(), |seat| seat.held)
    }

    fn receivers_of(&self, from: Party) -> impl Iterator<Item = (PeerId, &Seat)> {
        let receivers = self.receivers.get(&from).into_iter().flatten();
        receivers.filter_map(|peer| Some((*peer, self.seats.get(peer)?)))
    }

    fn near_seats(&self) -> impl Iterator<Item = (PeerId, &Seat)> {
        self.near.iter().filter_map(|peer| Some((*peer, self.seats.get(peer)?)))
    }

    /// The receivers of `from` that still lack chunks.
    fn dependants(&self, from: Party) -> impl Iterator<Item = (PeerId, &Seat)> {
        self.receivers_of(from).filter(|(_, seat)| seat.held < self.chunks())
    }

    /// The peer and all who depend on it, however indirectly.
    fn subtree(&self, root: PeerId) -> BTreeSet<PeerId> {
        let (mut found, mut next) = (BTreeSet::from([root]), vec![root]);
        while let Some(peer) = next.pop() {
            let dependants = self.dependants(Party::Peer(peer)).map(|(dependant, _)| dependant);
            next.extend(dependants.filter(|dependant| found.insert(*dependant)));
        }
        found
    }

    /// How long `chunks` take at `rate`.
    fn time_for(&self, chunks: u64, rate: Rate) -> Span {
        let bits = 8.0 * self.cut.size as f64 * chunks as f64 / self.chunks() as f64;
        Span::from_secs_f64(bits / rate.0)
    }
}

impl Seat {
    fn new(host: Host, revision: u64) -> Self {
        Self {
            sender: Sender { host, suspect: None },
            feeds: Vec::new(),
            rate: host.download,
            revision,
            briefed: false,
            expected: Moment(0),
            activity: None,
            held: 0,
            stirred: Moment(0),
            samples: VecDeque::new(),
            present_since: Moment(0),
            trouble: None,
            charged_until: Moment(0),
            avoid: Vec::new(),
            slowed: false,
            delivered: false,
            done: false,
        }
    }

    fn start(&self) -> Moment {
        self.feeds.iter().map(|feed| feed.window.start).min().unwrap_or_default()
    }

    fn is_fetching(&self) -> bool {
        self.activity == Some(Activity::Fetching)
    }

    fn is_awake(&self) -> bool {
        matches!(self.activity, Some(Activity::Fetching | Activity::Holding)) && !self.done
    }

    /// The longest gap that is cheaper to stay on through.
    fn off_and_on(&self) -> Span {
        let Seconds(one_way) = self.sender.host.switch_time;
        Span::from_secs_f64(2.0 * one_way)
    }
}
