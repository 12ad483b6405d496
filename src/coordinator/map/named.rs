//! Joining the switches that have a name, from a zone or an announcement, with the measured tree.
//!
//! A name says which hosts belong together, and a survey says where in the tree most of them are.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    facts::{Facts, Label},
    tree::SwitchTree,
};
use crate::{
    coordinator::PAYLOAD_SHARE,
    model::{
        map::{Source, SwitchKind},
        network::DeclaredSwitch,
    },
};

type Key = (Option<String>, Label);

/// The switch of each label, in each site.
#[derive(Default)]
pub struct NamedSwitches {
    switches: BTreeMap<Key, usize>,
    /// Those that a survey has found as a node of their own, or as a set of such nodes.
    measured: BTreeSet<usize>,
}

impl NamedSwitches {
    pub fn new(tree: &mut SwitchTree, hosts: &[Facts], declared: &[DeclaredSwitch]) -> Self {
        let mut members = BTreeMap::<Key, Vec<&Facts>>::new();
        let mut census = Census::default();
        for host in hosts {
            if let Some(label) = &host.label {
                members.entry((host.site.clone(), label.clone())).or_default().push(host);
            }
            census.add(tree, host);
        }
        let mut named = Self::default();
        for (key, members) in members {
            let switch = named.add(tree, &key, &members, &census);
            named.switches.insert(key, switch);
        }
        let sites: BTreeSet<_> = named.switches.keys().map(|(site, _)| site.clone()).collect();
        for site in sites {
            named.apply(tree, &site, declared);
        }
        named
    }

    pub fn of(&self, host: &Facts) -> Option<usize> {
        self.switches.get(&(host.site.clone(), host.label.clone()?)).copied()
    }

    /// Whether a survey has found the host where it cannot be if it is on the switch `own`.
    pub fn is_disputed(&self, tree: &SwitchTree, own: usize, found: usize) -> bool {
        let is_other = |it: &usize| self.measured.contains(it) && *it != own;
        let mut upwards = tree.ancestors(found).take_while(|it| !is_other(it));
        if self.measured.contains(&own) {
            !upwards.any(|it| it == own)
        } else {
            // No link of its own has filled, so its hosts are found on the switch above it.
            let above = tree.switches[own].parent.map(|(parent, _)| parent as usize);
            above.is_some_and(|above| !tree.ancestors(above).any(|it| it == found))
                && !tree.ancestors(found).any(|it| Some(it) == above)
        }
    }

    /// Gives the label a switch: the measured one that it mostly fills, or else a new one.
    fn add(&mut self, tree: &mut SwitchTree, key: &Key, members: &[&Facts], all: &Census) -> usize {
        let (site, label) = key;
        let name = match label {
            Label::Zone(zone) => zone.clone(),
            Label::Chassis(chassis) => announced_name(members).unwrap_or(chassis).clone(),
        };
        let mut own = Census::default();
        members.iter().for_each(|host| own.add(tree, host));
        let holds_most = |(_, count): &(&usize, &usize)| 2 * **count > own.measured;
        let homes = own.behind.iter().filter(holds_most).map(|(switch, _)| *switch);
        let home = homes.max_by_key(|switch| tree.ancestors(*switch).count());
        let fills = |own: &BTreeMap<usize, usize>, all: &BTreeMap<usize, usize>, switch: usize| {
            own.get(&switch).zip(all.get(&switch)).is_some_and(|(own, all)| 2 * own > *all)
        };
        if let Some(home) = home.filter(|home| fills(&own.on, &all.on, *home))
            && self.measured.insert(home)
        {
            (tree.switches[home].name, tree.switches[home].source) = (name, label.source());
            return home;
        }
        let switch = tree.add(name, site, SwitchKind::Switch, label.source());
        tree.set_parent(switch, home, Source::Measured);
        for child in own.behind.keys().copied() {
            let is_child =
                tree.switches[child].parent.is_some_and(|it| Some(it.0 as usize) == home);
            if is_child && fills(&own.behind, &all.behind, child) && !self.measured.contains(&child)
            {
                tree.set_parent(child, Some(switch), label.source());
                self.measured.insert(switch);
            }
        }
        switch
    }

    /// Applies the administrator's description to the site's zones, and to the switches above them.
    fn apply(&mut self, tree: &mut SwitchTree, site: &Option<String>, declared: &[DeclaredSwitch]) {
        let key = |name: &String| (site.clone(), Label::Zone(name.clone()));
        let mut next: Vec<_> =
            declared.iter().filter(|it| self.switches.contains_key(&key(&it.name))).collect();
        while let Some(DeclaredSwitch { name, behind, rate, radio }) = next.pop() {
            let own = self.switches[&key(name)];
            if let Some(rate) = rate {
                tree.switches[own].rate = Some((*rate * PAYLOAD_SHARE, Source::Declared));
            }
            if *radio {
                tree.make_radio(own);
            }
            let Some(behind) = behind else { continue };
            let parent = *self.switches.entry(key(behind)).or_insert_with(|| {
                next.extend(declared.iter().find(|it| it.name == *behind));
                tree.add(behind.clone(), site, SwitchKind::Switch, Source::Declared)
            });
            tree.set_parent(own, Some(parent), Source::Declared);
        }
    }
}

/// How many hosts surveys have found on each switch, and behind each.
#[derive(Default)]
struct Census {
    measured: usize,
    on: BTreeMap<usize, usize>,
    behind: BTreeMap<usize, usize>,
}

impl Census {
    fn add(&mut self, tree: &SwitchTree, host: &Facts) {
        let Some(switch) = tree.measured_switch(host) else { return };
        self.measured += 1;
        *self.on.entry(switch).or_default() += 1;
        tree.ancestors(switch).for_each(|it| *self.behind.entry(it).or_default() += 1);
    }
}

/// The name that most of the hosts have heard.
fn announced_name<'a>(members: &[&'a Facts]) -> Option<&'a String> {
    let mut names: Vec<_> =
        members.iter().filter_map(|host| host.announced_name.as_ref()).collect();
    names.sort();
    names.chunk_by(|a, b| a == b).max_by_key(|same| same.len()).map(|same| same[0])
}
