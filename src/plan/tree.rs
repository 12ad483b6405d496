//! The switches of one site as the payload meets them: a tree whose root is the server's switch, or
//! the core in any other site.
//!
//! The switches are visited depth first, so a chain in that order crosses each uplink at most once
//! each way. A subtree that would hold that chain back is put off until the faster ones are done.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use crate::model::network::{Network, Zone};

/// A subtree with less than this share of the chain's rate is put off. Leading the chain through
/// it slows four hosts. Serving it afterwards slows two, and costs a sender one more transfer.
const DETOUR_SHARE: f64 = 2.0 / 3.0;

/// An index into the list of all areas.
pub(super) type AreaIndex = usize;

/// A set of hosts among which a sender is sought: those of one switch, or of a whole subtree.
#[derive(Clone, Copy)]
pub(super) struct Area {
    /// The next larger area. The largest is the site.
    pub parent: Option<AreaIndex>,
    pub has_server: bool,
    /// The link into it is much thinner than the site's ports.
    pub thin: bool,
}

/// Where the hosts of one switch lie in the tree.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// The area that holds just these hosts.
    pub area: AreaIndex,
    /// The largest area around them that is not the whole site.
    pub top: AreaIndex,
    /// The smallest thin area around them.
    pub behind_thin: Option<AreaIndex>,
}

pub(super) struct SiteTree<'a> {
    network: &'a Network,
    /// The server's switch, if it is in this site.
    server: Option<Zone>,
    /// The rate of the site's usual port, in bit/s.
    port_rate: f64,
    /// The root comes first, and a parent always before its children.
    nodes: Vec<Node>,
    /// The node of each switch. `None` is the core.
    switches: BTreeMap<Option<Zone>, usize>,
    groups: usize,
}

/// A switch, or the group of hosts on one switch.
#[derive(Default)]
struct Node {
    parent: usize,
    children: Vec<usize>,
    /// The node whose area its children belong to. That is itself, except for a core without limits.
    area: usize,
    /// The largest area around it that is not the whole site.
    top: usize,
    /// What the link from its parent carries, in bit/s.
    link_rate: f64,
    /// How fast a chain can run into it, in bit/s.
    speed: f64,
    /// For a group of hosts, its number in the order in which the groups were added.
    group: Option<usize>,
    has_server: bool,
}

impl<'a> SiteTree<'a> {
    pub fn new(network: &'a Network, server: Option<Zone>, port_rate: f64) -> Self {
        let root =
            Node { link_rate: f64::INFINITY, has_server: server.is_some(), ..Node::default() };
        let switches = BTreeMap::from([(server, 0)]);
        let mut tree = Self { network, server, port_rate, nodes: vec![root], switches, groups: 0 };
        // From the server to the core, the payload climbs the uplinks.
        let mut node = 0;
        for zone in server.into_iter().flat_map(|zone| network.ancestors(zone)) {
            let switch = network.switch(zone);
            let below = std::mem::replace(&mut node, tree.nodes.len());
            tree.add_node(below, tree.uplink_rate(zone));
            // With nothing to limit the way there, the core is as near as the top switch itself.
            if switch.parent.is_none() && switch.rate.is_none() && !switch.shared {
                tree.nodes[node].area = below;
            }
            tree.switches.insert(switch.parent, node);
        }
        tree
    }

    /// Adds the hosts of one switch, of which the best passes a payload on at `speed`.
    pub fn add_group(&mut self, zone: Zone, speed: f64) {
        let is_new = |zone: &Zone| !self.switches.contains_key(&Some(*zone));
        let missing: Vec<Zone> = self.network.ancestors(zone).take_while(is_new).collect();
        for zone in missing.into_iter().rev() {
            let parent = self.switches[&self.network.switch(zone).parent];
            let node = self.add_node(parent, self.uplink_rate(zone));
            self.switches.insert(Some(zone), node);
        }
        let index = self.add_node(self.switches[&Some(zone)], f64::INFINITY);
        let node = &mut self.nodes[index];
        (node.speed, node.group) = (speed, Some(self.groups));
        node.has_server = self.server == Some(zone);
        self.groups += 1;
    }

    /// Appends the site's areas, of which the first is the whole site. Returns the numbers of the
    /// groups in the order in which they are served.
    pub fn arrange(mut self, areas: &mut Vec<Area>) -> Vec<(usize, Place)> {
        self.sort_children();
        let first = areas.len();
        areas.extend(self.nodes.iter().enumerate().map(|(index, node)| Area {
            parent: (index > 0).then_some(first + self.nodes[node.parent].area),
            has_server: node.has_server,
            thin: self.is_thin(node),
        }));
        let mut order = Vec::with_capacity(self.groups);
        let mut pending = vec![0];
        while let Some(start) = pending.pop() {
            let (groups, mut thin) = self.walk(start);
            order.extend(groups.into_iter().filter_map(|index| {
                let node = &self.nodes[index];
                let behind_thin = (start > 0).then_some(first + start);
                Some((
                    node.group?,
                    Place { area: first + index, top: first + node.top, behind_thin },
                ))
            }));
            thin.sort_by(|a, b| self.nodes[*b].speed.total_cmp(&self.nodes[*a].speed));
            pending.extend(thin.into_iter().rev());
        }
        order
    }

    /// Visits the subtree at `start` as far as its thin links. Returns the nodes in the order of
    /// their visits, and those right behind the thin links.
    fn walk(&self, start: usize) -> (Vec<usize>, Vec<usize>) {
        let (mut visited, mut thin) = (Vec::new(), Vec::new());
        // The bits of a positive float sort as it does. Of equals, the first to be put off wins.
        let mut put_off = BinaryHeap::from([(0, Reverse(0), start)]);
        let mut count = 0;
        while let Some((.., branch)) = put_off.pop() {
            let least_speed = self.nodes[branch].speed * DETOUR_SHARE;
            let mut stack = vec![branch];
            while let Some(index) = stack.pop() {
                let node = &self.nodes[index];
                if index != start && self.is_thin(node) {
                    thin.push(index);
                } else if node.speed < least_speed && !node.has_server {
                    count += 1;
                    put_off.push((node.speed.to_bits(), Reverse(count), index));
                } else {
                    visited.push(index);
                    stack.extend(node.children.iter().rev());
                }
            }
        }
        (visited, thin)
    }

    /// Gives each switch its speed, and orders its children: the server's neighbours, then from
    /// fast to slow, and among equals the switch's own hosts first.
    fn sort_children(&mut self) {
        for index in (0..self.nodes.len()).rev() {
            let mut children = std::mem::take(&mut self.nodes[index].children);
            children.sort_by_key(|child| {
                let child = &self.nodes[*child];
                Reverse((child.has_server, child.speed.to_bits(), child.group.is_some()))
            });
            let speeds = children.iter().map(|child| self.nodes[*child].speed);
            let best = speeds.fold(self.nodes[index].speed, f64::max);
            let node = &mut self.nodes[index];
            (node.speed, node.children) = (best.min(node.link_rate), children);
        }
    }

    fn add_node(&mut self, parent: usize, link_rate: f64) -> usize {
        let index = self.nodes.len();
        let top = if self.nodes[parent].area == 0 { index } else { self.nodes[parent].top };
        self.nodes[parent].children.push(index);
        self.nodes.push(Node { parent, area: index, top, link_rate, ..Node::default() });
        index
    }

    fn uplink_rate(&self, zone: Zone) -> f64 {
        self.network.switch(zone).rate.map_or(f64::INFINITY, |rate| rate.0)
    }

    fn is_thin(&self, node: &Node) -> bool {
        node.link_rate < self.port_rate * DETOUR_SHARE
    }
}
