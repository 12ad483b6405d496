//! Building the map: first the measured tree, then the named switches, and then each host's place.

use std::collections::BTreeMap;

use fdist_proto::{Mac, Medium, Party, Subnet};

use super::{facts::Facts, named::NamedSwitches, tree::SwitchTree};
use crate::{
    coordinator::context::Context,
    model::map::{MappedHost, MappedSwitch, Source, SwitchKind},
};

pub struct Builder {
    tree: SwitchTree,
    hosts: Vec<MappedHost>,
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
        let mut tree = SwitchTree::measured(cx);
        let named = NamedSwitches::new(&mut tree, hosts, &cx.settings.switches);
        let mut builder = Self { tree, hosts: Vec::new(), shared: BTreeMap::new() };
        for host in hosts {
            let (switch, source, measured_at) = builder.place(host, &named);
            builder.hosts.push(MappedHost {
                party: host.party,
                name: host.name.clone(),
                switch: switch as u32,
                source,
                port: host.port.clone(),
                measured_at: measured_at.map(|it| it as u32),
            });
        }
        builder
    }

    /// The switches behind which any host lies, each before its children, and the hosts.
    pub fn finish(mut self) -> (Vec<MappedSwitch>, Vec<MappedHost>) {
        let mut children = BTreeMap::<Option<u32>, Vec<u32>>::new();
        let mut is_used = vec![false; self.tree.switches.len()];
        let places =
            self.hosts.iter().flat_map(|host| host.measured_at.into_iter().chain([host.switch]));
        for index in places.flat_map(|place| self.tree.ancestors(place as usize)) {
            if !std::mem::replace(&mut is_used[index], true) {
                let parent = self.tree.switches[index].parent.map(|(parent, _)| parent);
                children.entry(parent).or_default().push(index as u32);
            }
        }
        let (mut ordered, mut indices) = (Vec::new(), vec![0; self.tree.switches.len()]);
        let mut take_children = |parent| {
            let mut next = children.remove(&parent).unwrap_or_default();
            next.sort_by_key(|it| std::cmp::Reverse((&self.tree.switches[*it as usize].site, *it)));
            next
        };
        let mut next = take_children(None);
        while let Some(index) = next.pop() {
            indices[index as usize] = ordered.len() as u32;
            let switch = self.tree.switches[index as usize].clone();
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

    /// The host's switch, how that is known, and where a survey found it if that contradicts it.
    fn place(&mut self, host: &Facts, named: &NamedSwitches) -> (usize, Source, Option<usize>) {
        let is_radio = |index: &usize| self.tree.switches[*index].kind == SwitchKind::Radio;
        let own = named.of(host).zip(host.label.as_ref().map(|label| label.source()));
        let found = self.tree.measured_node(host);
        let behind = own.map(|(switch, _)| switch).or(self.tree.measured_switch(host));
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
                if named.is_disputed(&self.tree, own, found) && host.party != Party::Coordinator {
                    (own, source, Some(found))
                } else if found != own && self.tree.ancestors(found).any(|it| it == own) {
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
        let index = self.tree.add(name, &host.site, kind, source);
        if kind == SwitchKind::Radio {
            let known = host.label.as_ref().map_or(Source::Measured, |label| label.source());
            self.tree.set_parent(index, behind, known);
        }
        self.shared.insert((host.site.clone(), key), index);
        index
    }
}
