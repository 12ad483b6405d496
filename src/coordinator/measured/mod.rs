//! The stored tree of what surveys have found, and how one more survey's findings enter it.
//!
//! A survey sees only some of a site's hosts. Its nodes are matched with the stored ones by the hosts
//! that they have in common. It moves no host that did not take part, unless two switches turn out
//! to be one, and it removes no node merely because that node's link did not fill this time.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::Party;

use super::roster::Roster;
use crate::model::{
    map::{MeasuredNode, NetworkRecord, SurveyRecord},
    network::NodeId,
    roster::Learned,
    units::Rate,
};

/// Two nodes are the same if they have at least this share of their known hosts in common.
const SAME_NODE: f64 = 0.5;
/// A node whose uplink carries this many times a stored node's is another one, nearer the root.
const OTHER_LINK: f64 = 3.0;
/// A rate that has changed by this factor can change a plan.
const CHANGED_RATE: f64 = 1.4;

pub(super) struct MeasuredTree {
    /// Its `server` is not kept up to date, because the roster has that.
    record: NetworkRecord,
    changed: bool,
}

/// What one survey has found. The first node is the root, and a parent comes before its children.
pub(super) struct Found {
    pub nodes: Vec<FoundNode>,
    pub places: BTreeMap<Party, usize>,
}

pub(super) struct FoundNode {
    pub parent: Option<usize>,
    pub rate: Option<Rate>,
    pub radio: bool,
}

#[derive(Default)]
pub(super) struct Change {
    /// The peers that were placed for the first time, or elsewhere than before.
    pub placed: u64,
    /// Whether the tree now differs in a way that can change a plan.
    pub has_news: bool,
}

impl MeasuredTree {
    pub fn new(record: NetworkRecord) -> Self {
        Self { record, changed: false }
    }

    pub fn has_changes(&self) -> bool {
        self.changed
    }

    /// The record to store.
    pub fn take_record(&mut self, server: Learned) -> NetworkRecord {
        self.changed = false;
        NetworkRecord { server, ..self.record.clone() }
    }

    pub fn nodes(&self) -> &BTreeMap<NodeId, MeasuredNode> {
        &self.record.nodes
    }

    /// The node itself, and then each one on the way to its root.
    pub fn ancestors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let upwards = std::iter::successors(Some(node), |it| self.nodes().get(it)?.parent);
        upwards.take(self.nodes().len())
    }

    /// Where a host of this site was found, unless that was in another site.
    pub fn place(&self, site: &Option<String>, learned: &Learned) -> Option<NodeId> {
        learned.node.filter(|node| self.nodes().get(node).is_some_and(|it| it.site == *site))
    }

    /// Whether a survey has found a link in the site that can fill.
    pub fn has_bottlenecks(&self, site: &Option<String>) -> bool {
        self.nodes().values().any(|node| node.site == *site && node.parent.is_some())
    }

    pub fn surveys(&self) -> &[SurveyRecord] {
        &self.record.surveys
    }

    pub fn set_last_survey(&mut self, survey: SurveyRecord) {
        self.record.surveys.retain(|old| old.site != survey.site);
        self.record.surveys.push(survey);
        self.changed = true;
    }

    /// A transfer between two nodes has shown that every link between them carries this rate.
    pub fn raise_rates(&mut self, from: NodeId, to: NodeId, rate: Rate) {
        let [up, down] = [from, to].map(|end| self.ancestors(end).collect::<BTreeSet<_>>());
        for id in up.symmetric_difference(&down) {
            if let Some(node) = self.record.nodes.get_mut(id)
                && node.rate.is_some_and(|old| rate > old * 1.1)
            {
                (node.rate, self.changed) = (Some(rate), true);
            }
        }
    }

    /// Enters a survey's findings, and moves its hosts.
    pub fn merge(&mut self, roster: &mut Roster, site: &Option<String>, found: &Found) -> Change {
        if found.places.is_empty() {
            return Change::default();
        }
        let old_place = |host: &Party| Some((*host, self.place(site, &roster.learned(*host)?)?));
        let before: BTreeMap<_, _> = found.places.keys().filter_map(old_place).collect();
        let matches = self.match_nodes(site, found, &before);
        let mut change = Change::default();
        let ids = self.enter_nodes(site, found, &matches, &before, &mut change);
        let seen: BTreeSet<_> = ids.iter().copied().collect();
        let new: BTreeSet<_> =
            (ids.iter().zip(&matches)).filter(|it| it.1.is_none()).map(|it| *it.0).collect();
        self.adopt_unseen(found, &ids, &before, &seen, &new);
        let twins = self.twins(found, &ids, &before);
        for (host, index) in &found.places {
            let old = before.get(host).copied();
            // The host may still be behind a link that did not fill this time. The way to a link
            // is less certain than who is behind it, so the two trees need not agree on that.
            let stays = |old: &NodeId| {
                !self.nodes()[old].radio
                    && (self.ancestors(*old).find(|it| seen.contains(it)) == Some(ids[*index])
                        || !seen.contains(old) && self.may_hide(found, *index, *old))
            };
            if old != Some(ids[*index]) && !old.as_ref().is_some_and(stays) {
                roster.learn(*host, |learned| learned.node = Some(ids[*index]));
                change.placed += u64::from(host.peer().is_some());
                change.has_news |= old.is_some() || self.has_bottlenecks(site);
            }
        }
        for (twin, node) in twins {
            change.placed += self.join(roster, twin, node);
        }
        self.prune(roster);
        self.changed = true;
        change
    }

    /// For each found node, the stored one that is the same, if any.
    fn match_nodes(
        &self,
        site: &Option<String>,
        found: &Found,
        before: &BTreeMap<Party, NodeId>,
    ) -> Vec<Option<NodeId>> {
        let mut found_sizes = vec![0.0; found.nodes.len()];
        let mut stored_sizes = BTreeMap::<NodeId, f64>::new();
        let mut common = BTreeMap::<(usize, NodeId), f64>::new();
        for (host, old) in before {
            found.ancestors(found.places[host]).for_each(|index| found_sizes[index] += 1.0);
            for id in self.ancestors(*old) {
                *stored_sizes.entry(id).or_default() += 1.0;
                for index in found.ancestors(found.places[host]) {
                    *common.entry((index, id)).or_default() += 1.0;
                }
            }
        }
        let likeness = |(&(index, id), both): (&(usize, NodeId), &f64)| {
            let (new, old) = (&found.nodes[index], &self.nodes()[&id]);
            let is_other_link = new.is_thicker_than(old);
            let may_match = new.parent.is_some() && old.parent.is_some() && new.radio == old.radio;
            let share = both / (found_sizes[index] + stored_sizes[&id] - both);
            let depths = (found.ancestors(index).count(), self.ancestors(id).count());
            (may_match && share >= SAME_NODE && (!is_other_link || share == 1.0 && *both > 2.0))
                .then_some((share, depths, index, id))
        };
        let mut pairs: Vec<_> = common.iter().filter_map(likeness).collect();
        // Nested nodes can have the same known hosts. The deepest are then matched first.
        pairs.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
        let mut matches = vec![None; found.nodes.len()];
        let is_root = |node: &MeasuredNode| node.site == *site && node.parent.is_none();
        matches[0] = self.nodes().iter().find(|(_, node)| is_root(node)).map(|(id, _)| *id);
        let by_subtree = pairs.into_iter().map(|(.., index, id)| (index, id));
        for (index, id) in self.same_neighbours(found, before).into_iter().chain(by_subtree) {
            if matches[index].is_none() && !matches.contains(&Some(id)) {
                matches[index] = Some(id);
            }
        }
        matches
    }

    /// The found and stored switches that have several hosts, and most of their known ones, in
    /// common. Who shares a switch is more certain than what lies behind it.
    fn same_neighbours(
        &self,
        found: &Found,
        before: &BTreeMap<Party, NodeId>,
    ) -> Vec<(usize, NodeId)> {
        let mut places: Vec<_> = before.iter().map(|(it, old)| (found.places[it], *old)).collect();
        places.sort();
        let is_same = |common: &&[(usize, NodeId)]| {
            let (index, id) = common[0];
            let (new, old) = (&found.nodes[index], &self.nodes()[&id]);
            let either = places.iter().filter(|it| it.0 == index || it.1 == id).count();
            common.len() > 1
                && common.len() as f64 > SAME_NODE * either as f64
                && new.parent.and(old.parent).is_some()
                && !(new.radio || old.radio || new.is_thicker_than(old))
        };
        places.chunk_by(|a, b| a == b).filter(is_same).map(|common| common[0]).collect()
    }

    /// Updates the matched nodes and adds the others. Returns the stored node of each found one.
    fn enter_nodes(
        &mut self,
        site: &Option<String>,
        found: &Found,
        matches: &[Option<NodeId>],
        before: &BTreeMap<Party, NodeId>,
        change: &mut Change,
    ) -> Vec<NodeId> {
        let mut ids: Vec<NodeId> = Vec::new();
        for (node, matched) in found.nodes.iter().zip(matches) {
            let parent = node.parent.map(|parent| ids[parent]);
            // Without a host of a stored radio, no survey can tell whether a radio is that one.
            // Taking two for one does less harm than the reverse.
            let untested_twin = |(id, old): &(&NodeId, &MeasuredNode)| {
                node.radio
                    && old.radio
                    && old.parent == parent
                    && !ids.contains(id)
                    && !before.values().any(|it| it == *id)
            };
            let twin = || self.nodes().iter().find(untested_twin).map(|(id, _)| *id);
            let Some(id) = matched.or_else(twin) else {
                self.record.last_node.0 += 1;
                let (site, rate, radio) = (site.clone(), node.rate, node.radio);
                self.record
                    .nodes
                    .insert(self.record.last_node, MeasuredNode { site, parent, rate, radio });
                change.has_news |= parent.is_some();
                ids.push(self.record.last_node);
                continue;
            };
            let seen_parent = self.ancestors(id).skip(1).find(|it| matches.contains(&Some(*it)));
            let Some(stored) = self.record.nodes.get_mut(&id) else { continue };
            if seen_parent != parent {
                (stored.parent, change.has_news) = (parent, true);
            }
            if let Some((new, old)) = node.rate.zip(stored.rate) {
                change.has_news |= (new / old).max(old / new) > CHANGED_RATE;
            }
            stored.rate = node.rate.or(stored.rate);
            ids.push(id);
        }
        ids
    }

    /// Moves a node that was not seen behind a new one, if all its hosts that took part are there.
    fn adopt_unseen(
        &mut self,
        found: &Found,
        ids: &[NodeId],
        before: &BTreeMap<Party, NodeId>,
        seen: &BTreeSet<NodeId>,
        new: &BTreeSet<NodeId>,
    ) {
        let mut found_at = BTreeMap::<NodeId, BTreeSet<NodeId>>::new();
        for (host, old) in before {
            if let Some(top) = self.ancestors(*old).take_while(|it| !seen.contains(it)).last() {
                found_at.entry(top).or_default().insert(ids[found.places[host]]);
            }
        }
        for (id, places) in found_at {
            if let Some(&place) = places.first().filter(|it| places.len() == 1 && new.contains(it))
                && !self.nodes()[&place].radio
                && !self.ancestors(place).any(|it| it == id)
                && let Some(node) = self.record.nodes.get_mut(&id)
            {
                node.parent = Some(place);
            }
        }
    }

    /// Whether the stored switch may lie unnoticed behind the found node.
    fn may_hide(&self, found: &Found, index: usize, stored: NodeId) -> bool {
        let node = &found.nodes[index];
        !node.radio
            && !self.is_inner(stored)
            && (found.is_inner(index) || node.is_thicker_than(&self.nodes()[&stored]))
    }

    fn is_inner(&self, node: NodeId) -> bool {
        self.nodes().values().any(|it| it.parent == Some(node) && !it.radio)
    }

    /// The stored switches that have turned out to be part of another, each with that other. Several
    /// of their hosts took part, and all were found there.
    fn twins(
        &self,
        found: &Found,
        ids: &[NodeId],
        before: &BTreeMap<Party, NodeId>,
    ) -> Vec<(NodeId, NodeId)> {
        let mut found_at = BTreeMap::<NodeId, Vec<usize>>::new();
        for (host, old) in before.iter().filter(|(_, old)| !ids.contains(old)) {
            found_at.entry(*old).or_default().push(found.places[host]);
        }
        let twin = |(old, places): (NodeId, Vec<usize>)| {
            let [index, _, ..] = places[..] else { return None };
            let is_same = places.iter().all(|it| *it == index)
                && !(self.nodes()[&old].radio || found.nodes[index].radio)
                && !(self.is_inner(old) || self.may_hide(found, index, old))
                && self.ancestors(old).all(|it| it != ids[index]);
            is_same.then_some((old, ids[index]))
        };
        found_at.into_iter().filter_map(twin).collect()
    }

    /// Moves the peers and the radios of one switch to another. Returns how many peers that were.
    fn join(&mut self, roster: &mut Roster, from: NodeId, to: NodeId) -> u64 {
        for node in self.record.nodes.values_mut().filter(|node| node.parent == Some(from)) {
            node.parent = Some(to);
        }
        let left = roster.records().filter(|record| record.learned.node == Some(from));
        let left: Vec<_> = left.map(|record| record.id).collect();
        for peer in &left {
            roster.learn(Party::Peer(*peer), |learned| learned.node = Some(to));
        }
        left.len() as u64
    }

    /// Removes the nodes behind which no host is left.
    fn prune(&mut self, roster: &Roster) {
        let learned =
            roster.records().map(|record| record.learned).chain(roster.learned(Party::Coordinator));
        let places: BTreeSet<_> = learned.filter_map(|learned| learned.node).collect();
        let used: BTreeSet<_> = places.iter().flat_map(|place| self.ancestors(*place)).collect();
        self.record.nodes.retain(|id, _| used.contains(id));
    }
}

impl FoundNode {
    fn is_thicker_than(&self, stored: &MeasuredNode) -> bool {
        self.rate.zip(stored.rate).is_some_and(|(own, stored)| own > stored * OTHER_LINK)
    }
}

impl Found {
    /// Whether the node is the root, or has a switch behind it.
    pub fn is_inner(&self, node: usize) -> bool {
        node == 0 || self.nodes.iter().any(|it| it.parent == Some(node) && !it.radio)
    }

    fn ancestors(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |node| self.nodes[*node].parent)
    }
}
