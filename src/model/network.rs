//! The network as the planner, the audit and the simulator see it: a tree of switches in each site.

use serde::{Deserialize, Serialize};

use super::units::Rate;

/// A switch, by its zone number. Every host names the one that it is attached to.
pub type Zone = u32;

/// A switch or a radio that a survey has found. Unlike a zone, its number is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u32);

/// How the switches are joined. A zone that is not listed is a plain switch at its site's core.
///
/// The core of a site is a switch without limits, on which no host sits. A switch and its parent
/// lie in the same site, and following the parents from any switch leads to the core.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Network {
    /// The switches, indexed by zone.
    pub switches: Vec<Switch>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Switch {
    /// The switch at the other end of its uplink. `None` is the site's core.
    pub parent: Option<Zone>,
    /// What its uplink carries each way, as payload. `None` sets no limit. For a shared medium it is
    /// the one budget on which everything draws that any of its hosts sends or receives.
    pub rate: Option<Rate>,
    /// It is a shared medium, such as a radio. No switch lies behind it, and its hosts take turns.
    pub shared: bool,
    /// It is known only from samples of its hosts, each as large as a wave. Its hosts are therefore
    /// dealt over the waves, since more of them at once might fill a link that no sample did.
    pub sampled: bool,
}

/// Where a host is attached. A `&Host` converts into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub site: u32,
    pub zone: Zone,
}

/// One direction of a switch's uplink, or a shared medium. Sites may use the same zone numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub site: u32,
    pub zone: Zone,
    pub kind: LinkKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkKind {
    /// Towards the core.
    Up,
    Down,
    Medium,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NetworkError {
    #[error("switch {0} lies behind itself")]
    Circle(Zone),
    #[error("switch {0} lies behind a shared medium")]
    BehindMedium(Zone),
    #[error("the rate of switch {0} must be from {min} to {max}", min = Rate::MIN, max = Rate::MAX)]
    Rate(Zone),
}

impl Network {
    pub fn switch(&self, zone: Zone) -> Switch {
        self.switches.get(zone as usize).copied().unwrap_or_default()
    }

    /// The zone itself, and then each switch on the way to the core.
    pub fn ancestors(&self, zone: Zone) -> impl Iterator<Item = Zone> + Clone {
        let upwards = std::iter::successors(Some(zone), |zone| self.switch(*zone).parent);
        upwards.take(self.switches.len() + 1)
    }

    /// The links that a transfer crosses, from the sender to the receiver, without the hosts' own.
    /// Between two hosts of one shared medium, that medium comes twice.
    pub fn path<A: Into<Port>, B: Into<Port>>(
        &self,
        from: A,
        to: B,
    ) -> impl Iterator<Item = Link> + use<'_, A, B> {
        let (from, to): (Port, Port) = (from.into(), to.into());
        let (ups, downs) = self.steps_to_meet(from, to);
        let side = move |Port { site, zone }, steps, kind| {
            self.ancestors(zone).take(steps).map(move |zone| {
                let kind = if self.switch(zone).shared { LinkKind::Medium } else { kind };
                Link { site, zone, kind }
            })
        };
        let down: Vec<Link> = side(to, downs, LinkKind::Down).collect();
        side(from, ups, LinkKind::Up).chain(down.into_iter().rev())
    }

    /// What the link carries, as payload. `None` sets no limit.
    pub fn rate_of(&self, link: Link) -> Option<Rate> {
        self.switch(link.zone).rate
    }

    /// The most that one transfer gets of an otherwise idle path. `None` sets no limit.
    pub fn path_rate(&self, from: impl Into<Port>, to: impl Into<Port>) -> Option<Rate> {
        let (from, to): (Port, Port) = (from.into(), to.into());
        let least = self.path(from, to).filter_map(|link| self.rate_of(link)).reduce(Rate::min)?;
        Some(if from == to { least / 2.0 } else { least })
    }

    /// Whether any uplink or shared medium has a rate.
    pub fn has_limits(&self) -> bool {
        self.switches.iter().any(|switch| switch.rate.is_some())
    }

    /// Checks that the switches form a tree, with shared media only at its ends.
    pub fn check(&self) -> Result<(), NetworkError> {
        // For each switch, this notes the one from which it was first reached.
        let mut reached_from = vec![None; self.switches.len()];
        for (zone, switch) in (0..).zip(&self.switches) {
            if switch.rate.is_some_and(|rate| !rate.in_range()) {
                return Err(NetworkError::Rate(zone));
            }
            if switch.parent.is_some_and(|parent| self.switch(parent).shared) {
                return Err(NetworkError::BehindMedium(zone));
            }
            for above in self.ancestors(zone) {
                match reached_from.get_mut(above as usize) {
                    Some(Some(start)) if *start == zone => return Err(NetworkError::Circle(above)),
                    Some(start @ None) => *start = Some(zone),
                    _ => break,
                }
            }
        }
        Ok(())
    }

    /// How many links lie between each end and the switch at which their ways to the core meet.
    fn steps_to_meet(&self, a: Port, b: Port) -> (usize, usize) {
        if a == b {
            let steps = usize::from(self.switch(a.zone).shared);
            return (steps, steps);
        }
        let (above_a, above_b) = (self.ancestors(a.zone), self.ancestors(b.zone));
        let (depth_a, depth_b) = (above_a.clone().count(), above_b.clone().count());
        let level = depth_a.min(depth_b);
        let pairs = above_a.skip(depth_a - level).zip(above_b.skip(depth_b - level));
        let common = pairs.filter(|(x, y)| a.site == b.site && x == y).count();
        (depth_a - common, depth_b - common)
    }
}

/// A switch or a radio that the administrator has described. Hosts name it as their zone.
#[derive(Clone, Debug, PartialEq)]
pub struct DeclaredSwitch {
    pub name: String,
    /// The name of the switch at the other end of its uplink.
    pub behind: Option<String>,
    /// What its uplink or its radio carries, headers included.
    pub rate: Option<Rate>,
    pub radio: bool,
}
