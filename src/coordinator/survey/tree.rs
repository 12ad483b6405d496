//! The tree that one survey has found, over the hosts that took part in it.

use super::step::Flow;
use crate::model::units::Rate;

/// A parent always comes before its children.
pub struct Tree {
    pub nodes: Vec<Node>,
    /// The node of each host. It is `None` for a host whose probes did not get through.
    places: Vec<Option<usize>>,
}

#[derive(Clone, Copy)]
pub struct Node {
    pub parent: Option<usize>,
    /// The most that its uplink or its radio was seen to carry, headers included.
    pub rate: Option<Rate>,
    pub radio: bool,
}

impl Tree {
    pub const ROOT: usize = 0;

    /// A root, on which none of the hosts is placed yet.
    pub fn new(hosts: usize) -> Self {
        Self {
            nodes: vec![Node { parent: None, rate: None, radio: false }],
            places: vec![None; hosts],
        }
    }

    pub fn add_node(&mut self, parent: usize, radio: bool) -> usize {
        self.nodes.push(Node { parent: Some(parent), rate: None, radio });
        self.nodes.len() - 1
    }

    pub fn place(&mut self, hosts: &[usize], node: usize) {
        for host in hosts {
            self.places[*host] = Some(node);
        }
    }

    pub fn node_of(&self, host: usize) -> Option<usize> {
        self.places[host]
    }

    /// The hosts on the node itself.
    pub fn hosts_at(&self, node: usize) -> impl Iterator<Item = usize> {
        (0..self.places.len()).filter(move |host| self.places[*host] == Some(node))
    }

    /// The node itself, and then each one on the way to the root.
    pub fn ancestors(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |node| self.nodes[*node].parent)
    }

    /// Whether the host is on the node, or on one behind it.
    pub fn is_behind(&self, host: usize, node: usize) -> bool {
        self.places[host].is_some_and(|own| self.ancestors(own).any(|it| it == node))
    }

    /// The nodes depth first, with each node's children in their order or in its reverse.
    pub fn depth_first(&self, reversed: bool) -> Vec<usize> {
        let (mut order, mut next) = (Vec::new(), vec![Self::ROOT]);
        while let Some(node) = next.pop() {
            order.push(node);
            let first = next.len();
            next.extend((0..self.nodes.len()).filter(|it| self.nodes[*it].parent == Some(node)));
            if !reversed {
                next[first..].reverse();
            }
        }
        order
    }

    /// If one host is alone on the root and all others lie behind one link, that is its own link, and
    /// no switch. This removes it from the tree, and returns the host with the link's rate.
    pub fn absorb_roots_link(&mut self) -> Option<(usize, Rate)> {
        let host =
            self.hosts_at(Self::ROOT).next().filter(|_| self.hosts_at(Self::ROOT).count() == 1)?;
        let children = self.nodes.iter().filter(|node| node.parent == Some(Self::ROOT)).count();
        let rate = self.nodes.get(1).filter(|only| children == 1 && !only.radio)?.rate?;
        self.nodes.remove(1);
        let parents = self.nodes.iter_mut().filter_map(|node| node.parent.as_mut());
        parents.chain(self.places.iter_mut().flatten()).for_each(|it| *it = it.saturating_sub(1));
        Some((host, rate))
    }

    /// Raises the rate of each uplink to what these flows, which ran at once, carried across it.
    pub fn record(&mut self, deliveries: &[Flow]) {
        let mut carried = vec![[Rate(0.0); 2]; self.nodes.len()];
        for flow in deliveries {
            let Some((from, to)) = self.places[flow.from].zip(self.places[flow.to]) else {
                continue;
            };
            for (way, own, other) in [(0, from, flow.to), (1, to, flow.from)] {
                for node in self.ancestors(own).take_while(|node| !self.is_behind(other, *node)) {
                    carried[node][way] += flow.rate;
                }
            }
        }
        for (node, [up, down]) in self.nodes.iter_mut().zip(carried) {
            let most = up.max(down).max(node.rate.unwrap_or(Rate(0.0)));
            node.rate = (most.0 > 0.0).then_some(most);
        }
    }
}
