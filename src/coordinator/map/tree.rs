//! The switches of a map while it is being built.

use std::collections::BTreeMap;

use super::facts::Facts;
use crate::{
    coordinator::context::Context,
    model::{
        map::{MappedSwitch, Source, SwitchKind},
        network::NodeId,
    },
};

#[derive(Default)]
pub struct SwitchTree {
    /// Their parents form no circle, but need not come before their children.
    pub switches: Vec<MappedSwitch>,
    nodes: BTreeMap<NodeId, usize>,
}

impl SwitchTree {
    /// The switches and radios that surveys have found.
    pub fn measured(cx: &Context) -> Self {
        let mut tree = Self::default();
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
        tree
    }

    /// The switch or the radio on which a survey found the host.
    pub fn measured_node(&self, host: &Facts) -> Option<usize> {
        self.nodes.get(&host.node?).copied()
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

    /// The switch on which a survey found the host or its radio.
    pub fn measured_switch(&self, host: &Facts) -> Option<usize> {
        self.nearest_switch(self.measured_node(host)?)
    }

    fn nearest_switch(&self, index: usize) -> Option<usize> {
        self.ancestors(index).find(|it| self.switches[*it].kind == SwitchKind::Switch)
    }
}
