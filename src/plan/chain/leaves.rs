//! The peers on shared media, which relay nothing and follow the last wave of their site.
//!
//! Those of one medium take turns. One feeder serves several media at once, so that only one wired
//! host stays up for them. The medium with the most left to do goes first, which keeps the feeder's
//! upload full to the end.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
};

use super::{progress::Progress, senders::Candidates};
use crate::{
    model::{
        fleet::{HostIndex, SERVER},
        network::Zone,
        schedule::Run,
        units::Rate,
    },
    plan::PlanContext,
};

/// The chain's last peer feeds a leaf if that lengthens its window by at most this share.
const TAIL_OVERTIME: f64 = 0.5;
/// When this many media have had no room at one moment, the others wait too. It bounds the time
/// that planning takes.
const MOST_TRIES: usize = 64;

/// Adds a run for each leaf of the site. `wired` are the senders of the site's last wave.
pub(super) fn serve(progress: &mut Progress, site: usize, wired: Candidates) {
    let context = progress.context;
    let media = &context.layout.sites[site].media;
    let Some(&first) = media.first().and_then(|medium| medium.first()) else { return };
    let feeder = choose_feeder(context, media, first, wired);
    let upload = context.fleet.hosts[feeder].upload;
    let mut turns = Turns {
        site,
        feeder,
        budget: context.cap(feeder, first).map_or(upload, |cap| cap.min(upload)),
        used: Rate(0.0),
        media: media.iter().map(|leaves| Medium::new(context, feeder, leaves)).collect(),
        ready: BinaryHeap::new(),
        running: BinaryHeap::new(),
        wave_end: 0.0,
        progress,
    };
    (0..media.len()).for_each(|medium| turns.make_ready(medium));
    if let Some(tail) = wired.latest.filter(|tail| *tail != feeder) {
        turns.use_tail(tail);
    }
    turns.wave_end = turns.progress.sites[site].wave_end;
    let mut now = turns.progress.free_from(feeder, first, site);
    while now.is_finite() {
        turns.finish(now);
        now = turns.start(now);
    }
}

/// The server in its own site, and elsewhere the wired peer for which the work costs least. A
/// server that is itself on a shared medium leaves the work to a wired peer too.
fn choose_feeder(
    context: &PlanContext,
    media: &[Vec<HostIndex>],
    leaf: HostIndex,
    wired: Candidates,
) -> HostIndex {
    let hosts = &context.fleet.hosts;
    let is_near = hosts[SERVER].site == hosts[leaf].site && !context.fleet.is_on_medium(SERVER);
    if is_near || context.wave_size() == 1 {
        return SERVER;
    }
    let leaves: usize = media.iter().map(Vec::len).sum();
    let energy = |peer: &HostIndex| {
        let sending = leaves as f64 * (context.fastest / hosts[*peer].upload);
        let media = media.iter().map(|leaves| work(context, *peer, leaves));
        hosts[*peer].power().0 * media.fold(sending, f64::max)
    };
    let candidates = [wired.fastest, wired.cheapest].into_iter().flatten();
    candidates.min_by(|a, b| energy(a).total_cmp(&energy(b))).or(wired.latest).unwrap_or(SERVER)
}

/// The slots that it takes to send one block to each of the leaves in turn.
fn work(context: &PlanContext, feeder: HostIndex, leaves: &[HostIndex]) -> f64 {
    leaves.iter().map(|leaf| context.pace(feeder, *leaf)).sum()
}

/// The turns of one site's leaves. The heaps hold positive floats as their bits, which sort alike.
struct Turns<'a, 'b> {
    progress: &'b mut Progress<'a>,
    site: usize,
    feeder: HostIndex,
    /// What the feeder can send into the site, and how much of that is in use.
    budget: Rate,
    used: Rate,
    media: Vec<Medium<'a>>,
    /// The idle media with leaves that wait, by their work and their number.
    ready: BinaryHeap<(u64, Reverse<usize>)>,
    /// The busy media: the end of the turn, the medium, and the rate that it takes of the budget.
    running: BinaryHeap<Reverse<(u64, usize, u64)>>,
    /// When the wired peers of the last wave have all gone to sleep, except for the feeder.
    wave_end: f64,
}

struct Medium<'a> {
    waiting: &'a [HostIndex],
    work: f64,
    /// Its switch, if it is known from measurements.
    switch: Option<Zone>,
}

impl<'a> Medium<'a> {
    fn new(context: &PlanContext, feeder: HostIndex, leaves: &'a [HostIndex]) -> Self {
        let own = context.fleet.network.switch(context.fleet.hosts[leaves[0]].zone);
        let switch = own.parent.filter(|_| own.sampled);
        Self { waiting: leaves, work: work(context, feeder, leaves), switch }
    }
}

impl Turns<'_, '_> {
    /// Lets the last peer of the wired chain, whose upload is idle, feed one leaf as it receives.
    fn use_tail(&mut self, tail: HostIndex) {
        let progress = &self.progress;
        if progress.sites[self.site].wave_peers >= progress.context.wave_size() {
            return;
        }
        let own = progress.hosts[tail];
        let latest = own.receives_until + TAIL_OVERTIME * (own.receives_until - own.receives_from);
        let offers = self.ready.iter().map(|&(work, Reverse(medium))| {
            (work, medium, progress.earliest_run(tail, self.media[medium].waiting[0], self.site))
        });
        let in_time = offers.filter(|(.., run)| run.end_slot() <= latest);
        if let Some((_, medium, run)) = in_time.max_by_key(|&(work, it, _)| (work, Reverse(it))) {
            self.ready.retain(|(_, other)| other.0 != medium);
            self.begin(medium, run, Rate(0.0));
        }
    }

    /// Ends the turns that are over by `now`.
    fn finish(&mut self, now: f64) {
        while let Some(&Reverse((end, medium, rate))) = self.running.peek()
            && f64::from_bits(end) <= now
        {
            self.running.pop();
            self.used = self.used - Rate(f64::from_bits(rate));
            self.make_ready(medium);
        }
        if self.running.is_empty() {
            self.used = Rate(0.0);
        }
    }

    /// Starts the turns that can start `now`. Returns the next slot in which more might, which is
    /// infinite once all are over.
    fn start(&mut self, now: f64) -> f64 {
        let (mut next, awake) = if now < self.wave_end {
            (self.wave_end, self.progress.sites[self.site].wave_peers)
        } else {
            (f64::INFINITY, usize::from(self.feeder != SERVER))
        };
        let mut passed_over = Vec::new();
        let mut last_resort = VecDeque::new();
        while awake + self.running.len() < self.progress.context.wave_size()
            && passed_over.len() < MOST_TRIES
        {
            let entry = match (last_resort.len() < MOST_TRIES).then(|| self.ready.pop()).flatten() {
                Some(entry) if self.may_be_busy(entry.1.0) => {
                    last_resort.push_back(entry);
                    continue;
                }
                entry => entry.or_else(|| last_resort.pop_front()),
            };
            let Some(entry @ (_, Reverse(medium))) = entry else { break };
            match self.offer(self.media[medium].waiting[0], now) {
                Some(run) if run.first_slot <= now => {
                    self.begin(medium, run, self.progress.context.rate_of(&run));
                }
                later => {
                    next = later.map_or(next, |run| next.min(run.first_slot));
                    passed_over.push(entry);
                }
            }
        }
        self.ready.extend(passed_over.into_iter().chain(last_resort));
        self.running.peek().map_or(next, |Reverse((end, ..))| next.min(f64::from_bits(*end)))
    }

    /// Two media that different surveys have found may be one, if they are on the same switch or
    /// if one survey fell short of the switch that the other found. So they are served together
    /// only if the feeder has nothing else to do. The top switch is on the way to all, and is no hint.
    fn may_be_busy(&self, medium: usize) -> bool {
        let Some(own) = self.media[medium].switch else { return false };
        let network = &self.progress.context.fleet.network;
        let leads_to = |near: Zone, far: Zone| {
            network.switch(near).parent.is_some() && network.ancestors(far).any(|it| it == near)
        };
        let mut busy = self.running.iter().filter_map(|it| self.media[it.0.1].switch);
        busy.any(|other| other == own || leads_to(own, other) || leads_to(other, own))
    }

    /// The feeder's earliest run to the leaf, or `None` if another turn must end first.
    fn offer(&self, leaf: HostIndex, now: f64) -> Option<Run> {
        let context = self.progress.context;
        let full = context.rate(self.feeder, leaf);
        // Beside k others, a turn at k/(k + 1) of its rate costs the leaf what it saves the feeder.
        let others = self.running.len().max(1) as f64;
        let least = full * (others / (others + 1.0));
        let most = full.min(self.budget - self.used);
        if most < least {
            return None;
        }
        let spare = self.progress.links.spare(self.feeder, leaf, now);
        let rate = if spare < least { most } else { most.min(spare) };
        Some(self.progress.run_from(now, self.feeder, leaf, context.fastest / rate))
    }

    fn begin(&mut self, index: usize, run: Run, rate: Rate) {
        let medium = &mut self.media[index];
        medium.waiting = &medium.waiting[1..];
        medium.work = (medium.work - self.progress.context.pace(self.feeder, run.to)).max(0.0);
        self.used += rate;
        self.running.push(Reverse((run.end_slot().to_bits(), index, rate.0.to_bits())));
        self.progress.record(run, self.site);
    }

    fn make_ready(&mut self, index: usize) {
        let medium = &self.media[index];
        if !medium.waiting.is_empty() {
            self.ready.push((medium.work.to_bits(), Reverse(index)));
        }
    }
}
