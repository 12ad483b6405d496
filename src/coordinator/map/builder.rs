//! Building the map: first the measured tree, then the named switches, and then each host's place.

use std::collections::BTreeMap;

use fdist_proto::{Mac, Medium, Party, Subnet};

use super::{facts::Facts, named::NamedSwitches};
use crate::{
    coordinator::context::Context,
    model::map::{MappedHost, MappedSwitch, NodeId, Source, SwitchKind},
};

pub struct Builder {
    /// Their parents form no circle, but need not come before their children.
    pub switches: Vec<MappedSwitch>,
    hosts: Vec<MappedHost>,
    nodes: BTreeMap<NodeId, usize>,
    /// The switches that stand for a kind of host, by site.
    shared: BTreeMap<(Option<String>, Shared), usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Shared {
    Subnet(Option<Subnet>),
    AccessPoint(Mac),
    /// The peers on Wi-Fi that cannot name their access point, behind this switch.
    Wireless(Option<usize>),
    Tunnel,
    Far,
}

impl Builder {
    pub fn new(cx: &Context, hosts: &[Facts]) -> Self {
        let (switches, nodes, shared) = Default::default();
        let mut tree = Self { switches, hosts: Vec::new(), nodes, shared };
        for (id, node) in cx.measured.nodes() {
            let (word, kind) = if node.radio {
                ("radio", SwitchKind::Radio)
            } else {
                ("switch", SwitchKind::Switch)
            };
            let index = tree.add(format!("{word} {}", id.0), &node.site, kind, Source::Measured);
            tree.switches[index].rate = node.rate.map(|rate| (rate, Source::Measured));
            tree.nodes.insert(*id, index);
        }
        for (id, node) in cx.measured.nodes() {
            let parent = node.parent.and_then(|parent| tree.nodes.get(&parent)).copied();
            tree.set_parent(tree.nodes[id], parent, Source::Measured);
        }
        let named = NamedSwitches::new(&mut tree, hosts, &cx.settings.switches);
        for host in hosts {
            let (switch, source, measured_at) = tree.place(host, &named);
            tree.hosts.push(MappedHost {
                party: host.party,
                name: host.name.clone(),
                switch: switch as u32,
                source,
                port: host.port.clone(),
                measured_at: measured_at.map(|it| it as u32),
            });
        }
        tree
    }

    /// The switches behind which any host lies, each before its children, and the hosts.
    pub fn finish(mut self) -> (Vec<MappedSwitch>, Vec<MappedHost>) {
        let mut children = BTreeMap::<Option<u32>, Vec<u32>>::new();
        let mut is_used = vec![false; self.switches.len()];
        let places =
            self.hosts.iter().flat_map(|host| host.measured_at.into_iter().chain([host.switch]));
        for index in places.flat_map(|place| self.ancestors(place as usize)) {
            if !std::mem::replace(&mut is_used[index], true) {
                let parent = self.switches[index].parent.map(|(parent, _)| parent);
                children.entry(parent).or_default().push(index as u32);
            }
        }
        let (mut ordered, mut indices) = (Vec::new(), vec![0; self.switches.len()]);
        let mut take_children = |parent| {
            let mut next = children.remove(&parent).unwrap_or_default();
            next.sort_by_key(|it| std::cmp::Reverse((&self.switches[*it as usize].site, *it)));
            next
        };
        let mut next = take_children(None);
        while let Some(index) = next.pop() {
            indices[index as usize] = ordered.len() as u32;
            let switch = self.switches[index as usize].clone();
            let parent = switch.parent.map(|(parent, source)| (indices[parent as usize], source));
            ordered.push(MappedSwitch { parent, ..switch });
            next.extend(take_children(Some(index)));
        }
        for host in &mut self.hosts {
            host.switch = indices[host.switch as usize];
            host.measured_at = host.measured_at.map(|it| indices[it as usize]);
        }
        (ordered, self.hosts)
    }

    pub fn add(
        &mut self,
        name: String,
        site: &Option<String>,
        kind: SwitchKind,
        source: Source,
    ) -> usize {
        let site = site.clone();
        self.switches.push(MappedSwitch { name, site, kind, source, parent: None, rate: None });
        self.switches.len() - 1
    }

    /// The switch itself, and then each one on the way to the top of its site.
    pub fn ancestors(&self, switch: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(switch), |it| Some(self.switches[*it].parent?.0 as usize))
    }

    /// Puts the switch behind another. If that other lies behind it so far, the two change places.
    pub fn set_parent(&mut self, switch: usize, parent: Option<usize>, source: Source) {
        let parent =
            parent.filter(|parent| *parent != switch).and_then(|it| self.nearest_switch(it));
        let upwards = || parent.into_iter().flat_map(|parent| self.ancestors(parent));
        if upwards().any(|it| it == switch) {
            let is_weak =
                |it: &usize| self.switches[*it].parent.is_some_and(|(_, known)| known > source);
            let Some(lifted) = upwards().take_while(|it| *it != switch).find(is_weak) else {
                return;
            };
            self.switches[lifted].parent = self.switches[switch].parent;
        }
        self.switches[switch].parent = parent.map(|parent| (parent as u32, source));
    }

    /// Makes the switch a radio. What lay behind it moves up.
    pub fn make_radio(&mut self, radio: usize) {
        let parent = self.switches[radio].parent;
        self.switches[radio].kind = SwitchKind::Radio;
        for switch in &mut self.switches {
            if switch.parent.is_some_and(|(it, _)| it as usize == radio) {
                switch.parent = parent;
            }
        }
    }

    /// The switch on which a survey found the host, or its radio.
    pub fn measured_switch(&self, host: &Facts) -> Option<usize> {
        self.nearest_switch(*self.nodes.get(&host.node?)?)
    }

    fn nearest_switch(&self, index: usize) -> Option<usize> {
        self.ancestors(index).find(|it| self.switches[*it].kind == SwitchKind::Switch)
    }

    /// The host's switch, how that is known, and where a survey found it if that contradicts it.
    fn place(&mut self, host: &Facts, named: &NamedSwitches) -> (usize, Source, Option<usize>) {
        let is_radio = |index: &usize| self.switches[*index].kind == SwitchKind::Radio;
        let own = named.of(host).zip(host.label.as_ref().map(|label| label.source()));
        let found = host.node.and_then(|node| self.nodes.get(&node)).copied();
        let behind = own.map(|(switch, _)| switch).or(self.measured_switch(host));
        if let Some((radio, source)) = own.filter(|(switch, _)| is_radio(switch)) {
            return (radio, source, None);
        }
        let (kind, source) = match (host.medium, found.filter(is_radio)) {
            _ if host.party == Party::Coordinator && host.medium == Medium::Tunnel => {
                (None, Source::Assumed)
            }
            (Medium::Tunnel, _) => (Some(Shared::Tunnel), Source::Interface),
            (Medium::Wireless { access_point: Some(mac) }, _) => {
                (Some(Shared::AccessPoint(mac)), Source::Interface)
            }
            (_, Some(radio)) => return (radio, Source::Measured, None),
            (Medium::Wireless { .. }, _) => (Some(Shared::Wireless(behind)), Source::Interface),
            _ if host.is_far && own.is_none_or(|(_, known)| known != Source::Declared) => {
                (Some(Shared::Far), Source::Measured)
            }
            _ => (None, Source::Assumed),
        };
        match (kind, own, found) {
            (Some(kind), ..) => (self.shared(host, kind, behind), source, None),
            (_, Some((own, source)), Some(found)) => {
                // The coordinator sends every copy, so it cannot be served last.
                if named.is_disputed(self, own, found) && host.party != Party::Coordinator {
                    (own, source, Some(found))
                } else if found != own && self.ancestors(found).any(|it| it == own) {
                    (found, Source::Measured, None)
                } else {
                    (own, source, None)
                }
            }
            (_, Some((own, source)), None) => (own, source, None),
            (_, None, Some(found)) => (found, Source::Measured, None),
            (_, None, None) => (self.shared(host, Shared::Subnet(host.subnet), None), source, None),
        }
    }

    /// The switch for all hosts of this kind in the host's site.
    fn shared(&mut self, host: &Facts, key: Shared, behind: Option<usize>) -> usize {
        if let Some(index) = self.shared.get(&(host.site.clone(), key)) {
            return *index;
        }
        let (name, kind, source) = match key {
            Shared::Subnet(Some(subnet)) => {
                (subnet.to_string(), SwitchKind::Switch, Source::Assumed)
            }
            Shared::Subnet(None) => ("unknown subnet".into(), SwitchKind::Switch, Source::Assumed),
            Shared::AccessPoint(mac) => {
                (format!("Wi-Fi {mac}"), SwitchKind::Radio, Source::Interface)
            }
            Shared::Wireless(_) => ("Wi-Fi".into(), SwitchKind::Radio, Source::Interface),
            Shared::Tunnel => ("VPN".into(), SwitchKind::Tunnel, Source::Interface),
            Shared::Far => ("far peers".into(), SwitchKind::Far, Source::Measured),
        };
        let index = self.add(name, &host.site, kind, source);
        if kind == SwitchKind::Radio {
            let known = host.label.as_ref().map_or(Source::Measured, |label| label.source());
            self.set_parent(index, behind, known);
        }
        self.shared.insert((host.site.clone(), key), index);
        index
    }
}
