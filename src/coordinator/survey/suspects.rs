//! Telling which suspects share a radio, and which only have a slow link of their own.
//!
//! One suspect sends and receives at once, which fills a radio but not a cable. Every other suspect
//! whose pings then wait is on the same radio.

use fdist_proto::Span;

use super::{
    delays::Delays,
    hierarchy::Suspect,
    step::{Flow, Outcome, Step, Timing, UNHINDERED},
    tree::Tree,
};
use crate::model::units::Rate;

/// The share of a port that a test's load takes.
pub const TEST_SHARE: f64 = 0.9;
/// A link is full duplex if it carries this many times as much both ways as it does one way.
const FULL_DUPLEX: f64 = 1.5;
/// A suspect shares a radio if its pings wait for this share of what they did in the rings.
const SHARED_DELAY: f64 = 0.2;
const MOST_STEPS: usize = 12;
/// After this many sound suspects in a row, the others are taken to be due to noise too.
const SOUND_IN_A_ROW: usize = 4;
const HOLD: Span = Span::millis(30);

pub struct SuspectTests {
    /// The rate of each host's link.
    ports: Vec<Rate>,
    /// The hosts that are no suspects, and can load one.
    helpers: Vec<usize>,
    untested: Vec<Suspect>,
    /// The suspects that share with no other, each with what it carried both ways at once.
    lone: Vec<(usize, Rate)>,
    steps_left: usize,
    /// How many suspects in a row have turned out to be sound.
    sound: usize,
    /// The suspects of the running step, each with its helper.
    running: Vec<(usize, usize)>,
    /// The hosts whose own link is slow, each with its rate.
    pub slow: Vec<(usize, Rate)>,
}

impl SuspectTests {
    pub fn new(tree: &Tree, ports: Vec<Rate>, suspects: Vec<Suspect>) -> Self {
        let is_helper = |host: &usize| {
            tree.node_of(*host).is_some() && suspects.iter().all(|suspect| suspect.host != *host)
        };
        Self {
            helpers: (0..ports.len()).filter(is_helper).collect(),
            ports,
            untested: suspects,
            lone: Vec::new(),
            steps_left: MOST_STEPS,
            sound: 0,
            running: Vec::new(),
            slow: Vec::new(),
        }
    }

    /// How many have yet to be tested.
    pub fn count(&self) -> usize {
        self.untested.len()
    }

    pub fn is_suspect(&self, host: usize) -> bool {
        !self.helpers.contains(&host)
    }

    /// The next step that loads suspects both ways, if one is needed and allowed.
    pub fn sharing_step(&mut self, tree: &mut Tree, port: Rate) -> Option<Step> {
        if self.sound >= SOUND_IN_A_ROW {
            self.untested.clear();
        }
        let mut picked: Vec<usize> = self.untested.iter().map(|suspect| suspect.host).collect();
        picked.sort_by_key(|host| tree.node_of(*host));
        picked.dedup_by_key(|host| tree.node_of(*host));
        // Suspects on different switches are tested at once only if time is short, because the
        // switch of a host behind a radio is the least certain.
        if picked.len() < self.steps_left {
            picked.truncate(1);
        }
        self.pair_with_helpers(tree, &picked);
        if self.steps_left == 0 || self.running.is_empty() {
            self.give_up(tree);
            return None;
        }
        self.steps_left -= 1;
        let both_ways =
            |&(suspect, helper)| [self.flow(helper, suspect), self.flow(suspect, helper)];
        let flows = self.running.iter().flat_map(both_ways).collect();
        let timing = Timing::new(port, self.untested.len(), HOLD);
        let mut step = Step::load_only(self.ports.len(), flows, timing);
        self.untested.retain(|it| self.running.iter().all(|(tested, _)| *tested != it.host));
        for Suspect { host, .. } in &self.untested {
            let beside = |(tested, _): &&_| tree.node_of(*tested) == tree.node_of(*host);
            step.targets[*host]
                .push(self.running.iter().find(beside).unwrap_or(&self.running[0]).1);
        }
        Some(step)
    }

    pub fn record_sharing(&mut self, tree: &mut Tree, outcome: &Outcome, ring: &Delays) {
        for (tested, helper) in std::mem::take(&mut self.running) {
            let own = outcome.step.flows.iter().filter(|it| it.from == tested || it.to == tested);
            let carried = |flow: &Flow| match flow.from == helper {
                true => outcome.passed(flow),
                false => outcome.received(flow),
            };
            let Some(carried) = own.map(carried).sum::<Option<Rate>>() else {
                continue;
            };
            if carried >= self.flow(helper, tested).rate * 2.0 * UNHINDERED {
                self.sound += 1;
                continue;
            }
            self.sound = 0;
            let shares = |other: &mut Suspect| {
                outcome.step.targets[other.host] == [helper] && has_waited(other, outcome, ring)
            };
            let mut radio: Vec<_> =
                self.untested.extract_if(.., shares).map(|it| it.host).collect();
            if radio.is_empty() {
                self.lone.push((tested, carried));
            } else {
                radio.insert(0, tested);
                add_radio(tree, &radio, Some(carried));
            }
        }
    }

    /// The step that loads each lone suspect one way, if there are any.
    pub fn one_way_step(&mut self, tree: &Tree, port: Rate) -> Option<Step> {
        self.pair_with_helpers(tree, &self.lone.iter().map(|(host, _)| *host).collect::<Vec<_>>());
        let flows: Vec<_> = self.running.iter().map(|(to, from)| self.flow(*from, *to)).collect();
        let timing = Timing::new(port, 0, HOLD * 4);
        (!flows.is_empty()).then(|| Step::load_only(self.ports.len(), flows, timing))
    }

    pub fn record_one_way(&mut self, tree: &mut Tree, outcome: &Outcome) {
        for (host, both_ways) in std::mem::take(&mut self.lone) {
            let flow = outcome.step.flows.iter().find(|flow| flow.to == host);
            let one_way = flow.and_then(|flow| Some((flow.rate, outcome.passed(flow)?)));
            match one_way {
                // Its firewall lets answers in, but no load.
                Some((_, Rate(0.0))) | None => {}
                Some((offered, rate))
                    if rate < offered * UNHINDERED && both_ways > rate * FULL_DUPLEX =>
                {
                    self.slow.push((host, rate));
                }
                Some((_, rate)) => add_radio(tree, &[host], Some(both_ways.max(rate))),
            }
        }
    }

    /// Puts the untested suspects of each switch on one radio, since taking turns does little harm.
    /// But if the tests have found only lone suspects, the others are most likely the same.
    fn give_up(&mut self, tree: &mut Tree) {
        if !self.lone.is_empty() && !tree.nodes.iter().any(|node| node.radio) {
            return self.untested.clear();
        }
        let mut hosts: Vec<_> =
            self.untested.drain(..).map(|it| (tree.node_of(it.host), it.host)).collect();
        hosts.sort();
        for together in hosts.chunk_by(|a, b| a.0 == b.0) {
            add_radio(tree, &together.iter().map(|(_, host)| *host).collect::<Vec<_>>(), None);
        }
    }

    /// Gives each suspect the nearest helper that no other has.
    fn pair_with_helpers(&mut self, tree: &Tree, suspects: &[usize]) {
        let mut free = self.helpers.clone();
        self.running.clear();
        for &suspect in suspects {
            let own = tree.node_of(suspect).unwrap_or(Tree::ROOT);
            let beside = free.iter().position(|helper| tree.node_of(*helper) == Some(own));
            let near = |node| free.iter().position(|helper| tree.is_behind(*helper, node));
            if let Some(place) = beside.or_else(|| tree.ancestors(own).find_map(near)) {
                self.running.push((suspect, free.remove(place)));
            }
        }
    }

    fn flow(&self, from: usize, to: usize) -> Flow {
        Flow { from, to, rate: self.ports[from].min(self.ports[to]) * TEST_SHARE }
    }
}

fn has_waited(suspect: &Suspect, outcome: &Outcome, ring: &Delays) -> bool {
    let result = outcome.results[suspect.host].as_ref();
    let Some(trips) = result.and_then(|result| result.round_trips.first()) else { return false };
    let quiet =
        trips.quiet.map(Span::as_secs_f64).into_iter().chain(ring.quiet_round_trip(suspect.host));
    let least = ring.threshold.max(SHARED_DELAY * suspect.delay.unwrap_or(0.0));
    let limit = quiet.reduce(f64::min).unwrap_or(0.0) + least;
    trips.lost > 1 || trips.loaded.is_some_and(|it| it.as_secs_f64() > limit)
}

/// Moves the hosts to a new radio behind the switch of the first.
fn add_radio(tree: &mut Tree, hosts: &[usize], rate: Option<Rate>) {
    let radio = tree.add_node(tree.node_of(hosts[0]).unwrap_or(Tree::ROOT), true);
    tree.nodes[radio].rate = rate.filter(|rate| rate.0 > 0.0);
    tree.place(hosts, radio);
}
