//! The order of a survey's steps. Each is chosen from the results of those before it.
//!
//! | stage | finds |
//! |---|---|
//! | calibration | the rate of the ports, if most hosts do not know theirs |
//! | rings | the groups, their tree, and the suspects |
//! | uplinks | the rate of each uplink that the rings did not show to carry a whole copy |
//! | locating | the switch of each suspect, from a ring that leaves the suspects' own links idle |
//! | sharing | the suspects that share a radio |
//! | one way | whether a lone suspect has a slow cable or a radio |

use fdist_proto::Span;

use super::{
    hierarchy,
    rings::Rings,
    step::{Flow, Outcome, Step, Timing},
    suspects::{SuspectTests, TEST_SHARE},
    tree::Tree,
};
use crate::{
    coordinator::map::WHOLE_COPY,
    model::{statistics::median, units::Rate},
};

/// A step that only measures rates holds its load this long.
const RATE_HOLD: Span = Span::millis(80);

pub struct Procedure {
    /// The rate of each host's link, headers included, and the hosts for which that is only a guess.
    ports: Vec<Rate>,
    guessed: Vec<usize>,
    thorough: bool,
    stage: Stage,
    rings: Rings,
    /// What each ring carried.
    deliveries: Vec<Vec<Flow>>,
    found: Findings,
    suspects: Option<SuspectTests>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Calibration { tries: usize },
    Rings,
    Uplinks { tries: usize },
    Locating,
    Sharing,
    OneWay,
    Done,
}

/// What a survey has found. The rates count headers too.
pub struct Findings {
    pub tree: Tree,
    /// The hosts whose own link is slow, each with its rate.
    pub slow: Vec<(usize, Rate)>,
    /// The hosts whose results contradict each other.
    pub unreliable: Vec<usize>,
    /// The rate at which the first host can send, if the ports were calibrated.
    pub calibrated: Option<Rate>,
}

impl Procedure {
    pub fn new(
        ports: Vec<Rate>,
        guessed: Vec<usize>,
        root: Option<usize>,
        thorough: bool,
        seed: u64,
    ) -> Self {
        let hosts = ports.len();
        let mut procedure = Self {
            ports,
            guessed,
            thorough,
            stage: Stage::Calibration { tries: 0 },
            rings: Rings::new(hosts, root, seed),
            deliveries: Vec::new(),
            found: Findings {
                tree: Tree::new(hosts),
                slow: Vec::new(),
                unreliable: Vec::new(),
                calibrated: None,
            },
            suspects: None,
        };
        if 2 * procedure.guessed.len() <= hosts {
            let known = (0..hosts).filter(|host| !procedure.guessed.contains(host));
            procedure.limit_guesses(median(known.map(|host| procedure.ports[host])));
            procedure.stage = Stage::Rings;
        }
        procedure
    }

    /// The next step, or `None` when the survey is complete.
    pub fn next_step(&mut self) -> Option<Step> {
        loop {
            let port = self.usual_port();
            let (tree, suspects) = (&mut self.found.tree, self.suspects.as_mut());
            let step = match self.stage {
                Stage::Calibration { tries } => self.calibration_step(tries),
                Stage::Rings => self.rings.next_step(&self.ports, port, self.thorough),
                Stage::Uplinks { tries } => self.uplink_step(tries),
                Stage::Locating => self.locating_step(),
                Stage::Sharing => suspects?.sharing_step(tree, port),
                Stage::OneWay => suspects?.one_way_step(tree, port),
                Stage::Done => return None,
            };
            if step.is_some() {
                return step;
            }
            self.end_stage();
        }
    }

    pub fn record(&mut self, outcome: &Outcome) {
        let port = self.usual_port();
        let Findings { tree, slow, calibrated, .. } = &mut self.found;
        match (&mut self.stage, &mut self.suspects, self.rings.delays.last()) {
            (Stage::Calibration { tries }, ..) => {
                *tries += 1;
                let rates = outcome.deliveries(Outcome::received).into_iter().map(|flow| flow.rate);
                *calibrated = rates.chain(*calibrated).filter(|it| it.in_range()).reduce(Rate::max);
            }
            (Stage::Rings, ..) => {
                self.rings.record(outcome, port);
                self.deliveries.push(outcome.deliveries(Outcome::received));
            }
            (Stage::Uplinks { tries }, ..) => {
                *tries += 1;
                tree.record(&outcome.deliveries(Outcome::passed));
            }
            (Stage::Locating, ..) => {
                for (host, neighbour) in self.rings.neighbours(outcome, port) {
                    tree.place(&[host], tree.node_of(neighbour).unwrap_or(Tree::ROOT));
                }
                self.stage = Stage::Sharing;
            }
            (Stage::Sharing, Some(suspects), Some(ring)) => {
                suspects.record_sharing(tree, outcome, ring)
            }
            (Stage::OneWay, Some(suspects), _) => {
                suspects.record_one_way(tree, outcome);
                slow.append(&mut suspects.slow);
                self.stage = Stage::Done;
            }
            _ => {}
        }
    }

    pub fn into_findings(mut self) -> Findings {
        self.found.slow.extend(self.found.tree.absorb_roots_link());
        self.found
    }

    fn end_stage(&mut self) {
        self.stage = match self.stage {
            Stage::Calibration { .. } => {
                self.limit_guesses(self.found.calibrated);
                Stage::Rings
            }
            Stage::Rings => self.arrange().map_or(Stage::Done, |()| Stage::Uplinks { tries: 0 }),
            Stage::Uplinks { .. } => Stage::Locating,
            Stage::Locating => Stage::Sharing,
            Stage::Sharing => Stage::OneWay,
            Stage::OneWay | Stage::Done => Stage::Done,
        }
    }

    /// Builds the tree from the rings. Returns `None` if no probe got through.
    fn arrange(&mut self) -> Option<()> {
        let Rings { delays, groups, .. } = &self.rings;
        let (mut tree, suspects) = hierarchy::arrange(delays, groups, self.rings.root()?);
        for deliveries in &self.deliveries {
            tree.record(deliveries);
        }
        self.suspects = Some(SuspectTests::new(&tree, self.ports.clone(), suspects));
        self.found.unreliable = groups.unreliable.iter().copied().collect();
        self.found.tree = tree;
        Some(())
    }

    /// The first host sends to one other alone. That is done twice, since the other may be a slow one.
    fn calibration_step(&self, tries: usize) -> Option<Step> {
        let to = *self.guessed.iter().filter(|host| **host != 0).take(2).nth(tries)?;
        let flow = Flow { from: 0, to, rate: self.ports[0].min(self.ports[to]) };
        Some(Step::load_only(self.ports.len(), vec![flow], Timing::new(flow.rate, 0, RATE_HOLD)))
    }

    /// In a ring, load is lost on one link after another, so an uplink can seem thinner than it is.
    /// Here one flow passes each uplink in each direction. A thin neighbour can still hold that
    /// flow back, so a second try visits the switches in the opposite order.
    fn uplink_step(&self, tries: usize) -> Option<Step> {
        let (tree, suspects, port) = (&self.found.tree, self.suspects.as_ref()?, self.usual_port());
        let is_in_doubt = |rate: Option<Rate>| rate.is_none_or(|rate| rate < port * WHOLE_COPY);
        if tries >= 2 || !tree.nodes[1..].iter().any(|node| is_in_doubt(node.rate)) {
            return None;
        }
        let fastest = |node| {
            let hosts = tree.hosts_at(node).filter(|host| !suspects.is_suspect(*host));
            hosts.max_by(|a, b| self.ports[*a].0.total_cmp(&self.ports[*b].0))
        };
        let path: Vec<_> = tree.depth_first(tries == 1).into_iter().filter_map(fastest).collect();
        let flow = |(&from, &to): (&usize, &usize)| Flow {
            from,
            to,
            rate: self.ports[from].min(self.ports[to]) * TEST_SHARE,
        };
        let flows = path.iter().zip(path.iter().cycle().skip(1)).map(flow).collect();
        (path.len() > 1)
            .then(|| Step::load_only(self.ports.len(), flows, Timing::new(port, 0, RATE_HOLD)))
    }

    /// A full radio loses most pings or delays them unevenly, which hides the switch that it is on.
    fn locating_step(&mut self) -> Option<Step> {
        let (suspects, port) = (self.suspects.as_ref()?, self.usual_port());
        let is_needed = self.rings.groups.several.len() > 1 && suspects.count() > 1;
        is_needed.then(|| self.rings.ring(&self.ports, port, |host| !suspects.is_suspect(host)))
    }

    fn limit_guesses(&mut self, limit: Option<Rate>) {
        for host in &self.guessed {
            self.ports[*host] = limit.map_or(self.ports[*host], |it| it.min(self.ports[*host]));
        }
    }

    fn usual_port(&self) -> Rate {
        median(self.ports.iter().copied()).unwrap_or(Rate::MIN)
    }
}
