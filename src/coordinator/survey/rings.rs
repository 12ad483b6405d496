//! The main steps of a survey. The hosts form a random ring, and each sends to the next at most of
//! its link's rate. No port fills, but any link that would hold up a chain does. Meanwhile every
//! host times round trips to a few others, the landmarks.

use std::collections::BTreeSet;

use fdist_proto::{LONGEST_STEP, MAX_TARGETS, Span};

use super::{
    delays::Delays,
    groups::{self, Groups},
    step::{Flow, Outcome, Step, Timing},
};
use crate::model::{statistics::median, units::Rate};

const LOAD_SHARE: f64 = 0.85;
/// Among at most this many hosts, all are landmarks. Otherwise there are as few as will do, because
/// each pair of hosts that meet for the first time costs a broadcast.
const ALL_LANDMARKS: usize = 20;
/// The fewest hosts that become landmarks at a time.
const NEW_LANDMARKS: usize = 4;
/// A ring's quiet part lasts at least this long for each pair that meets for the first time.
const FIRST_MEETING: Span = Span(40);
/// A host is given up once it has reached no landmark in this many rings.
const TRIES: usize = 2;
/// With two landmarks in each group, one cannot lie unnoticed.
const LANDMARKS_PER_GROUP: usize = 2;
const MOST_RINGS: usize = 6;
/// The first ring waits this much longer before its load, for the queues of a job to drain.
const DRAIN: Span = Span::millis(40);
const FIRST_HOLD: Span = Span::millis(80);
const SHORTEST_HOLD: Span = Span::millis(20);

pub struct Rings {
    pub delays: Vec<Delays>,
    pub groups: Groups,
    /// The host from which the tree should be seen. It is a landmark in every ring.
    root: Option<usize>,
    /// The hosts that take part, in a new random order for each ring.
    order: Vec<usize>,
    landmarks: Vec<usize>,
    /// The hosts that have been landmarks.
    tried: BTreeSet<usize>,
    random: fastrand::Rng,
}

impl Rings {
    pub fn new(hosts: usize, root: Option<usize>, seed: u64) -> Self {
        Self {
            delays: Vec::new(),
            groups: Groups::default(),
            root,
            order: (0..hosts).collect(),
            landmarks: Vec::new(),
            tried: BTreeSet::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// The next ring, unless enough is known. `ports` has each host's rate, and `port` the usual one.
    pub fn next_step(&mut self, ports: &[Rate], port: Rate, thorough: bool) -> Option<Step> {
        if self.order.len() < super::FEWEST_HOSTS
            || self.delays.len() >= MOST_RINGS
            || self.is_enough(thorough)
        {
            return None;
        }
        Some(self.ring(ports, port, |_| true))
    }

    /// A ring in which only the hosts that `is_loaded` chooses send and receive load. All ping.
    pub fn ring(&mut self, ports: &[Rate], port: Rate, is_loaded: impl Fn(usize) -> bool) -> Step {
        self.random.shuffle(&mut self.order);
        self.landmarks = self.choose_landmarks();
        let new = self.landmarks.iter().filter(|it| self.tried.insert(**it)).count();
        let senders: Vec<_> = self.order.iter().copied().filter(|host| is_loaded(*host)).collect();
        let next = senders.iter().cycle().skip(1);
        let flow = |(&from, &to): (&usize, &usize)| Flow {
            from,
            to,
            rate: ports[from].min(ports[to]) * LOAD_SHARE,
        };
        let flows = senders.iter().zip(next).map(flow).collect();
        let last = self.delays.iter().rfind(|ring| ring.was_loaded);
        let hold = last.map_or(FIRST_HOLD, |last| last.longest() * 3 / 2);
        let partners = self.order.len() + self.landmarks.len();
        let mut timing = Timing::new(port, partners, hold.max(SHORTEST_HOLD));
        timing.quiet = timing
            .quiet
            .max((FIRST_MEETING * (new * self.order.len()) as u64).min(LONGEST_STEP / 5));
        if self.delays.is_empty() {
            timing.quiet = timing.quiet + DRAIN;
        }
        let mut step = Step::load_only(ports.len(), flows, timing);
        for host in &self.order {
            step.targets[*host] = self.landmarks.iter().copied().filter(|it| it != host).collect();
        }
        step
    }

    /// For each host that such a ring puts beside one group, that host and one of the group.
    pub fn neighbours(&self, outcome: &Outcome, port: Rate) -> Vec<(usize, usize)> {
        let delays = Delays::new(outcome, self.landmarks.clone(), port);
        let beside = |host: &usize| {
            let is_near = |group: &&Vec<usize>| {
                delays.between(&[*host], group).is_some_and(|it| it < delays.threshold)
            };
            let mut near = self.groups.several.iter().filter(is_near);
            near.next().filter(|_| near.next().is_none()).map(|group| (*host, group[0]))
        };
        self.groups.alone.iter().filter_map(beside).collect()
    }

    pub fn record(&mut self, outcome: &Outcome, port: Rate) {
        let delays = Delays::new(outcome, self.landmarks.clone(), port);
        self.delays.push(delays);
        let recent = || self.delays.iter().rev().take(TRIES);
        self.order
            .retain(|host| self.delays.len() < TRIES || recent().any(|it| it.has_reached(*host)));
        self.groups = groups::sort(&self.delays);
        self.order.retain(|host| !self.groups.unreliable.contains(host));
    }

    /// The host from which the tree is seen. It is the one that was asked for, unless the probes of
    /// that one did not get through.
    pub fn root(&self) -> Option<usize> {
        let largest = self.groups.several.iter().max_by_key(|group| group.len());
        let fallback = largest.unwrap_or(&self.groups.alone).first().copied();
        let is_usable = |root: &usize| {
            self.order.contains(root) && self.delays.iter().any(|it| it.has_reached(*root))
        };
        self.root.filter(is_usable).or(fallback)
    }

    fn is_enough(&self, thorough: bool) -> bool {
        let (Some(last), Groups { several, alone, .. }) = (self.delays.last(), &self.groups) else {
            return false;
        };
        // One ring can miss a small switch, whose hosts may follow each other in it. But if it shows
        // one group and some suspects, those explain the congestion.
        let is_one_switch = several.len() <= 1;
        let fewest = match thorough {
            true => 3,
            false if is_one_switch && alone.iter().any(|host| Some(*host) != self.root) => 1,
            false => 2,
        };
        let is_confirmed = |group: &Vec<usize>| {
            let landmarks = group.iter().filter(|host| last.landmarks.contains(host));
            landmarks.count() >= self.landmarks_per_group()
        };
        self.delays.iter().filter(|ring| ring.was_loaded).count() >= fewest
            && last.was_loaded
            && self.order.iter().all(|host| self.delays.len() >= TRIES || last.has_reached(*host))
            && self.untried().next().is_none()
            && several.iter().all(is_confirmed)
            && (is_one_switch || last.was_held_long_enough())
    }

    /// Some hosts of each group, and then hosts that are near no landmark so far.
    fn choose_landmarks(&self) -> Vec<usize> {
        if self.order.len() <= ALL_LANDMARKS {
            return self.order.clone();
        }
        let mut chosen: Vec<_> =
            self.order.iter().copied().filter(|it| Some(*it) == self.root).collect();
        for group in &self.groups.several {
            let mut members = group.clone();
            members.sort_by_key(|host| (Some(*host) != self.root, !self.tried.contains(host)));
            members.truncate(self.landmarks_per_group());
            chosen.extend(members.into_iter().filter(|host| Some(*host) != self.root));
        }
        // The switches that are still missing are taken to be as large as those that were found.
        let size = median(self.groups.several.iter().map(|group| group.len() as f64));
        let missing = self.untried().count() as f64 / size.unwrap_or(f64::INFINITY);
        let more =
            NEW_LANDMARKS.max((2.0 * missing) as usize).max(self.delays.len() * NEW_LANDMARKS);
        chosen.extend(self.untried().filter(|host| Some(*host) != self.root).take(more));
        chosen.truncate(MAX_TARGETS);
        chosen
    }

    /// With very many groups, there is room for only one landmark in each.
    fn landmarks_per_group(&self) -> usize {
        let wanted = LANDMARKS_PER_GROUP * self.groups.several.len()
            + self.untried().count().min(MAX_TARGETS / 3);
        if wanted < MAX_TARGETS { LANDMARKS_PER_GROUP } else { 1 }
    }

    /// The hosts that are in no group, and have not been landmarks.
    fn untried(&self) -> impl Iterator<Item = usize> {
        let is_alone = |host: &usize| self.delays.is_empty() || self.groups.alone.contains(host);
        self.order.iter().copied().filter(move |host| is_alone(host) && !self.tried.contains(host))
    }
}
