//! Arranging the groups in a tree.
//!
//! Delays add up along a path. So the path that two groups share from the root has the delay
//! (root to a + root to b − a to b) / 2, and the groups that share the most are joined first.

use std::collections::BTreeSet;

use super::{delays::Delays, groups::Groups, tree::Tree};
use crate::model::statistics::median;

/// A link counts if its delay is at least this share of the usual one between neighbouring groups.
const LEAST_LINK: f64 = 0.12;

/// A host whose pings met a queue that no other host's did. Its own link is slow, or is a radio.
#[derive(Clone, Copy)]
pub struct Suspect {
    pub host: usize,
    /// The delay of that queue in seconds, unless its pings were lost.
    pub delay: Option<f64>,
}

/// The tree as seen from the group of the host `root`, and the suspects in it.
pub fn arrange(rings: &[Delays], groups: &Groups, root: usize) -> (Tree, Vec<Suspect>) {
    let mut several = groups.several.clone();
    match several.iter().position(|group| group.contains(&root)) {
        Some(place) => several[..=place].rotate_right(1),
        None => several.insert(0, vec![root]),
    }
    let mut builder = Builder::new(rings, several);
    if let Some(top) = builder.join_all() {
        builder.add(&top, Tree::ROOT);
    }
    let alone = groups.alone.iter().filter(|host| **host != root);
    let suspects = alone.filter_map(|host| builder.attach(*host)).collect();
    (builder.tree, suspects)
}

struct Builder<'a> {
    /// The rings whose delays can be compared with each other.
    rings: Vec<&'a Delays>,
    /// The root's group is the first.
    groups: Vec<Vec<usize>>,
    distances: Vec<Vec<f64>>,
    /// The pairs of groups between which every ping was lost, so that their distance is a guess.
    lost: BTreeSet<(usize, usize)>,
    /// The least delay that shows a link.
    tolerance: f64,
    tree: Tree,
    /// The delay from the root to each of the tree's nodes.
    depths: Vec<f64>,
}

/// One group, or two branches that share a path.
struct Branch {
    groups: Vec<usize>,
    depth: f64,
    parts: Vec<Branch>,
}

impl<'a> Builder<'a> {
    fn new(all: &'a [Delays], groups: Vec<Vec<usize>>) -> Self {
        let is_complete = |ring: &&Delays| {
            let has_landmark =
                |group: &Vec<usize>| group.iter().any(|it| ring.landmarks.contains(it));
            ring.was_loaded && ring.was_held_long_enough() && groups.iter().all(has_landmark)
        };
        let mut rings: Vec<_> = all.iter().filter(is_complete).collect();
        if rings.is_empty() {
            rings.extend(all.iter().rfind(|ring| ring.was_loaded).or(all.last()));
        }
        let mut tree = Tree::new(all.first().map_or(0, Delays::hosts));
        tree.place(&groups[0], Tree::ROOT);
        let (distances, depths) = (Vec::new(), vec![0.0]);
        let (rings, lost) = (comparable(rings, &groups), BTreeSet::new());
        let mut builder = Self { rings, groups, distances, lost, tolerance: 0.0, tree, depths };

        let row = |a| builder.groups.iter().map(|b| builder.distance(a, b)).collect::<Vec<_>>();
        let known: Vec<_> = builder.groups.iter().map(|group| row(group)).collect();
        builder.lost = pairs(known.len()).filter(|(a, b)| known[*a][*b].is_none()).collect();
        // Two groups between which every ping was lost are at least as far apart as any others.
        let farthest = known.iter().flatten().flatten().copied().fold(0.0, f64::max);
        let filled = |row: &Vec<Option<f64>>| row.iter().map(|it| it.unwrap_or(farthest)).collect();
        builder.distances = known.iter().map(filled).collect();
        let nearest = builder.distances.iter().enumerate().filter_map(|(own, row)| {
            (0..row.len()).filter(|other| *other != own).map(|it| row[it]).reduce(f64::min)
        });
        let noise = builder.rings.iter().map(|ring| ring.threshold).fold(0.0, f64::max);
        builder.tolerance = noise.max(LEAST_LINK * median(nearest).unwrap_or(0.0));
        builder
    }

    fn distance(&self, a: &[usize], b: &[usize]) -> Option<f64> {
        mean(self.rings.iter().filter_map(|ring| ring.between(a, b)))
    }

    fn shared_path(&self, a: &Branch, b: &Branch) -> f64 {
        let d = &self.distances;
        let pairs = || a.groups.iter().flat_map(|a| b.groups.iter().map(move |b| (*a, *b)));
        let shared = |(a, b): (usize, usize)| (d[0][a] + d[0][b] - d[a][b]) / 2.0;
        let measured = pairs().filter(|(a, b)| !self.lost.contains(&(*a.min(b), *a.max(b))));
        let shared = mean(measured.map(shared)).or_else(|| mean(pairs().map(shared)));
        shared.unwrap_or(0.0).min(a.depth).min(b.depth).max(0.0)
    }

    /// Joins all groups but the root's into one branch, two at a time.
    fn join_all(&self) -> Option<Branch> {
        let leaf = |group| Branch {
            groups: vec![group],
            depth: self.distances[0][group],
            parts: Vec::new(),
        };
        let mut branches: Vec<_> = (1..self.groups.len()).map(leaf).collect();
        loop {
            let shared = pairs(branches.len())
                .map(|(a, b)| (self.shared_path(&branches[a], &branches[b]), a, b));
            let Some((depth, a, b)) = shared.max_by(|x, y| x.0.total_cmp(&y.0)) else {
                return branches.pop();
            };
            let parts = vec![branches.remove(b), branches.remove(a)];
            let groups = parts.iter().flat_map(|part| part.groups.iter().copied()).collect();
            branches.push(Branch { groups, depth, parts });
        }
    }

    /// Adds the branch below `parent`, with a node of its own only if a link lies between the two.
    fn add(&mut self, branch: &Branch, parent: usize) {
        let is_group = branch.parts.is_empty();
        // Two groups never share a node, because some ring found a queue between them.
        let is_apart = branch.depth - self.depths[parent] > self.tolerance
            || is_group && self.tree.hosts_at(parent).next().is_some();
        let mut node = parent;
        if is_apart {
            node = self.tree.add_node(parent, false);
            self.depths.push(branch.depth);
        }
        if is_group {
            self.tree.place(&self.groups[branch.groups[0]], node);
        }
        let mut parts: Vec<_> = branch.parts.iter().collect();
        parts.sort_by(|a, b| a.depth.total_cmp(&b.depth));
        for part in parts {
            self.add(part, node);
        }
    }

    /// Places a host that is in no group at the node where its path from the root branches off.
    fn attach(&mut self, host: usize) -> Option<Suspect> {
        let to = |group: usize| self.distance(&[host], &self.groups[group]);
        let Some(from_root) = to(0) else {
            self.tree.place(&[host], Tree::ROOT);
            return Some(Suspect { host, delay: None });
        };
        let shared = (1..self.groups.len()).filter_map(|group| {
            Some(((from_root + self.distances[0][group] - to(group)?) / 2.0, group))
        });
        let (depth, group) = shared.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((0.0, 0));
        let end = self.tree.node_of(self.groups[group][0]).unwrap_or(Tree::ROOT);
        let gap = |node: &usize| (self.depths[*node] - depth).abs();
        let node = self.tree.ancestors(end).min_by(|a, b| gap(a).total_cmp(&gap(b)));
        let node = node.unwrap_or(Tree::ROOT);
        self.tree.place(&[host], node);
        let delay = from_root - depth.max(self.depths[node]);
        (delay > self.tolerance).then_some(Suspect { host, delay: Some(delay) })
    }
}

/// Links fill in one ring and not in the next, so delays add up only if all are taken from the same
/// rings. Where a ring has lost every ping between two groups, this keeps only the ring in which the
/// most links were full.
fn comparable<'a>(rings: Vec<&'a Delays>, groups: &[Vec<usize>]) -> Vec<&'a Delays> {
    let is_whole = |ring: &&Delays| {
        pairs(groups.len()).all(|(a, b)| ring.between(&groups[a], &groups[b]).is_some())
    };
    if rings.iter().all(is_whole) {
        return rings;
    }
    let depth = |ring: &Delays| -> f64 {
        groups.iter().filter_map(|group| ring.between(&groups[0], group)).sum()
    };
    rings.into_iter().max_by(|a, b| depth(a).total_cmp(&depth(b))).into_iter().collect()
}

/// Every two numbers below `count`, the smaller first.
fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(|b| (0..b).map(move |a| (a, b)))
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}
