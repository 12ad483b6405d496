//! Which neighbours have announced themselves on each interface, and which of them is its switch.
//!
//! A machine may be awake for less than the time between two announcements. So a neighbour ages
//! only while it could have been heard: while the machine is awake and the link is up.

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{AnnouncedSwitch, Span};
use serde::{Deserialize, Serialize};

use super::frame::{Announcement, Role};

/// A neighbour is forgotten after this many times to live without an announcement.
const PATIENCE: u64 = 3;
const MAX_INTERFACES: usize = 64;
const MAX_NEIGHBOURS: usize = 4;

/// The switch on each interface, by the interface's name.
pub type SwitchTable = BTreeMap<String, AnnouncedSwitch>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbours(BTreeMap<String, Vec<Neighbour>>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Neighbour {
    said: Announcement,
    /// For how long it could have been heard and was not.
    silent: Span,
    /// Whether a newcomer has appeared since it was last heard, as after a move to another switch.
    replaced: bool,
}

impl Neighbours {
    pub fn hear(&mut self, interface: &str, said: Announcement) {
        if self.0.len() >= MAX_INTERFACES && !self.0.contains_key(interface) {
            return;
        }
        let known = self.0.entry(interface.to_owned()).or_default();
        // A switch that speaks both protocols may use one identifier in both.
        let is_same = |it: &Neighbour| {
            it.said.switch.chassis == said.switch.chassis
                && (said.time_to_live == Span::ZERO
                    || (it.said.role == Role::CdpSwitch) == (said.role == Role::CdpSwitch))
        };
        let is_newcomer = !known.iter().any(|it| is_same(it) && it.silent <= it.said.time_to_live);
        known.retain(|it| !is_same(it));
        if said.time_to_live > Span::ZERO && said.role != Role::Station {
            for other in known.iter_mut().filter(|other| other.said.role <= said.role) {
                other.replaced |= is_newcomer;
            }
            known.push(Neighbour { said, silent: Span::ZERO, replaced: false });
            // An unmanaged switch may pass on the announcements of several others. The choice among
            // those that keep announcing is the same on every host, and does not change.
            known.sort_by_cached_key(|it| {
                (Reverse(it.said.role), it.replaced, it.said.switch.chassis.clone())
            });
            known.truncate(MAX_NEIGHBOURS);
        }
        self.0.retain(|_, known| !known.is_empty());
    }

    /// Lets `awake` pass on every interface that is not down.
    pub fn age(&mut self, awake: Span, is_down: impl Fn(&str) -> bool) {
        for (_, known) in self.0.iter_mut().filter(|(interface, _)| !is_down(interface)) {
            known.iter_mut().for_each(|it| it.silent = it.silent + awake);
            known.retain(|it| it.time_left() > Span::ZERO);
        }
        self.0.retain(|_, known| !known.is_empty());
    }

    /// How long the machine can stay awake until a neighbour is forgotten.
    pub fn time_left(&self, is_down: impl Fn(&str) -> bool) -> Option<Span> {
        let ageing = self.0.iter().filter(|(interface, _)| !is_down(interface));
        ageing.flat_map(|(_, known)| known).map(Neighbour::time_left).min()
    }

    pub fn switches(&self) -> SwitchTable {
        let best = |(interface, known): (&String, &Vec<Neighbour>)| {
            Some((interface.clone(), known.first()?.said.switch.clone()))
        };
        self.0.iter().filter_map(best).collect()
    }
}

impl Neighbour {
    fn time_left(&self) -> Span {
        self.said.time_to_live * PATIENCE - self.silent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UP: fn(&str) -> bool = |_| false;

    fn said(chassis: &str, role: Role, seconds: u64) -> Announcement {
        let switch = AnnouncedSwitch { chassis: chassis.into(), name: None, port: None };
        Announcement { switch, role, time_to_live: Span::seconds(seconds) }
    }

    /// The switch that is chosen after each announcement. They come 15 s apart.
    fn choices(heard: &[(&str, Role, u64)]) -> String {
        let mut neighbours = Neighbours::default();
        let choose = |(chassis, role, seconds): &(&str, Role, u64)| {
            neighbours.age(Span::seconds(15), UP);
            neighbours.hear("eth0", said(chassis, *role, *seconds));
            neighbours.switches().remove("eth0").map_or("-".into(), |switch| switch.chassis)
        };
        heard.iter().map(choose).collect()
    }

    fn switch(chassis: &str) -> (&str, Role, u64) {
        (chassis, Role::LldpSwitch, 120)
    }

    #[test]
    fn a_new_switch_replaces_the_old_at_once_and_so_does_one_that_returns() {
        assert_eq!(choices(&["a", "b", "b"].map(switch)), "abb");
        let there_and_back = [vec![switch("b")], vec![switch("a"); 9], vec![switch("b")]];
        assert_eq!(choices(&there_and_back.concat()), "baaaaaaaaab");
    }

    #[test]
    fn of_two_switches_that_keep_announcing_one_is_kept() {
        assert_eq!(choices(&["a", "b", "a", "b", "a", "b"].map(switch)), "abaaaa");
        assert_eq!(choices(&["b", "a", "b", "a", "b", "a"].map(switch)), "baaaaa");
    }

    #[test]
    fn a_phone_is_never_chosen_and_a_bridge_is_preferred() {
        let (phone, router) = (("p", Role::Station, 120), ("r", Role::Other, 120));
        let cdp = ("c", Role::CdpSwitch, 180);
        assert_eq!(choices(&[phone, router, cdp, switch("s"), phone, router, cdp]), "-rcssss");
    }

    #[test]
    fn a_switch_that_says_goodbye_is_forgotten() {
        let goodbye = |chassis| (chassis, Role::Other, 0);
        assert_eq!(choices(&[switch("a"), goodbye("b"), goodbye("a")]), "aa-");
    }

    #[test]
    fn a_silent_switch_ages_only_while_its_link_is_up() {
        let mut neighbours = Neighbours::default();
        neighbours.hear("eth0", said("a", Role::LldpSwitch, 120));
        neighbours.age(Span::seconds(86_400), |_| true);
        assert_eq!(neighbours.time_left(|_| true), None);
        neighbours.age(Span::seconds(359), UP);
        assert_eq!(neighbours.time_left(UP), Some(Span::seconds(1)));
        neighbours.age(Span::seconds(1), UP);
        assert_eq!(neighbours, Neighbours::default());
    }

    #[test]
    fn a_flood_is_bounded_and_does_not_reach_another_interface() {
        let mut neighbours = Neighbours::default();
        neighbours.hear("eth0", said("a", Role::LldpSwitch, 120));
        for n in 0..2000 {
            neighbours.hear(&format!("veth{}", n % 100), said(&n.to_string(), Role::Other, 120));
        }
        assert!(neighbours.0.values().flatten().count() <= MAX_INTERFACES * MAX_NEIGHBOURS);
        assert_eq!(neighbours.switches()["eth0"].chassis, "a");
    }
}
