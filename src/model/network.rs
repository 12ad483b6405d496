//! The network as the planner, the audit and the simulator see it: a tree of switches in each site.

use super::units::Rate;

/// A switch, by its zone number. Every host names the one that it is attached to.
pub type Zone = u32;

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

impl Network {
    pub fn switch(&self, zone: Zone) -> Switch {
        self.switches.get(zone as usize).copied().unwrap_or_default()
    }

    /// The zone itself, and then each switch on the way to the core.
    pub fn ancestors(&self, zone: Zone) -> impl Iterator<Item = Zone> + Clone {
        let upwards = std::iter::successors(Some(zone), |zone| self.switch(*zone).parent);
        upwards.take(self.switches.len() + 1)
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
