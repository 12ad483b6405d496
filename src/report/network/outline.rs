//! A tree as a bounded list of indented rows, which the terminal and the pages both draw.

use std::{cmp::Reverse, collections::BTreeMap};

use super::tree::{Copies, Switch, Tree};
use crate::{
    model::map::{Source, SwitchKind},
    report::words::{count, natural_order, some_of, thousands},
};

/// A switch that lies deeper is drawn at this depth, and names its parent.
const DEEPEST: usize = 6;

pub struct Outline<'a> {
    pub sites: Vec<Site<'a>>,
    /// The switches that did not fit.
    left_out: usize,
    pub has_copies: bool,
}

pub struct Site<'a> {
    /// It is `None` if the network is one site without a name.
    pub title: Option<String>,
    pub rows: Vec<Row<'a>>,
}

pub struct Row<'a> {
    pub switch: &'a Switch,
    /// The lines to its left, from the outermost to its own.
    pub guides: Vec<Guide>,
    /// Whether the next row hangs on this one.
    pub has_children: bool,
    /// Its parent, if the indentation does not show it.
    pub behind: Option<&'a str>,
    /// It is alone at the top of its site, so that it may have no uplink.
    is_root: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guide {
    Blank,
    /// A line that passes by, to a later row.
    Line,
    Branch,
    LastBranch,
}

impl<'a> Outline<'a> {
    /// Draws at most `most` switches.
    pub fn whole(tree: &'a Tree, most: usize) -> Self {
        Self::new(tree, (0..tree.switches.len()).collect(), most)
    }

    /// Leaves out the branches that have no host, as those do that a job did not touch.
    pub fn occupied(tree: &'a Tree, most: usize) -> Self {
        let hosts = greatest_below(tree, |switch| switch.hosts.len());
        Self::new(tree, (0..hosts.len()).filter(|&index| hosts[index] > 0).collect(), most)
    }

    /// Says what was left out, if anything was.
    pub fn caveat(&self) -> Option<String> {
        let shown: usize = self.sites.iter().map(|site| site.rows.len()).sum();
        let which =
            if self.has_copies { "on the way to the busiest uplinks" } else { "nearest the top" };
        let (shown, all) = (thousands(shown), thousands(shown + self.left_out));
        (self.left_out > 0).then(|| format!("{shown} of {all} switches: those {which}."))
    }

    /// The copies for which a bar has its full length.
    pub fn full_scale(&self) -> f64 {
        let rows = self.sites.iter().flat_map(|site| &site.rows);
        rows.map(|row| row.switch.load()).fold(2.0, f64::max)
    }

    fn new(tree: &'a Tree, mut shown: Vec<usize>, most: usize) -> Self {
        let mut depths = Vec::new();
        for switch in &tree.switches {
            depths.push(switch.parent.map_or(0, |parent| depths[parent] + 1));
        }
        // In this order a parent comes before its children, so cutting the list leaves a tree.
        let busiest = greatest_below(tree, |switch| (switch.load() * 10.0).round() as usize);
        shown.sort_by_key(|&index| (Reverse(busiest[index]), depths[index]));
        let left_out = shown.len().saturating_sub(most);
        shown.truncate(most);
        shown.sort_by_cached_key(|&index| Reverse(natural_order(&tree.switches[index].name)));

        let mut children = BTreeMap::<usize, Vec<usize>>::new();
        let mut tops = BTreeMap::<Option<&str>, Vec<usize>>::new();
        for index in shown {
            let switch = &tree.switches[index];
            match switch.parent {
                Some(parent) => children.entry(parent).or_default().push(index),
                None => tops.entry(switch.site.as_deref()).or_default().push(index),
            }
        }
        let has_sites = tops.keys().any(Option::is_some);
        let site = |(name, mut stack): (Option<&str>, Vec<usize>)| {
            // Several switches at the top are drawn as branches of the site's core.
            let base = usize::from(stack.len() > 1);
            let mut order = Vec::new();
            while let Some(index) = stack.pop() {
                order.push((&tree.switches[index], base + depths[index]));
                stack.extend(children.get(&index).into_iter().flatten());
            }
            let title = name.map_or("No site".to_owned(), |name| format!("Site {name}"));
            Site { title: has_sites.then_some(title), rows: rows(tree, &order) }
        };
        Self {
            sites: tops.into_iter().map(site).collect(),
            left_out,
            has_copies: tree.has_copies(),
        }
    }
}

impl Site<'_> {
    /// Whether its switches branch off a core of which nothing is known.
    pub fn has_unknown_core(&self) -> bool {
        self.rows.first().is_some_and(|row| !row.is_root)
    }
}

impl Row<'_> {
    /// What it is and how that is known, as in "announced switch".
    pub fn kind(&self) -> String {
        let kind = match self.switch.kind {
            SwitchKind::Switch => "switch",
            SwitchKind::Radio => "radio",
            SwitchKind::Tunnel => "tunnel",
            SwitchKind::Far => "far group",
        };
        match self.switch.source {
            Source::Interface => format!("{kind}, by interface"),
            Source::Assumed => "assumed from the subnet".to_owned(),
            source => format!("{} {kind}", how(source)),
        }
    }

    /// What the drawing and [`Row::kind`] do not say of where it hangs.
    pub fn place(&self) -> Option<String> {
        let source = self.switch.parent_source?;
        match self.behind {
            Some(parent) => Some(format!("behind {parent} ({})", how(source))),
            None => (source != self.switch.source).then(|| format!("place {}", how(source))),
        }
    }

    /// The rate of its uplink or its radio, and how that is known.
    pub fn rate(&self) -> Option<(String, &'static str)> {
        let (rate, source) = self.switch.link_bits_per_second.zip(self.switch.rate_source)?;
        let bound = if source == Source::Measured { "≥ " } else { "" };
        Some((format!("{bound}{rate}"), how(source)))
    }

    pub fn rate_label(&self) -> &'static str {
        if self.switch.kind == SwitchKind::Radio { "shared" } else { "uplink" }
    }

    /// The copies in each direction, or for a radio their sum.
    pub fn copies(&self) -> Vec<(&'static str, f64)> {
        match self.switch.copies {
            Some(_) if self.switch.kind == SwitchKind::Radio => {
                vec![("through", self.switch.load())]
            }
            Some(Copies { down, up }) if !self.is_root || down + up > 0.0 => {
                vec![("down", down), ("up", up)]
            }
            _ => Vec::new(),
        }
    }

    /// Lists the hosts, with one line for each way in which their places are known.
    pub fn hosts(&self, most: usize) -> Vec<String> {
        let mut groups = BTreeMap::<Source, Vec<&str>>::new();
        for (name, source) in self.switch.hosts.iter().zip(&self.switch.host_sources) {
            groups.entry(*source).or_default().push(name);
        }
        let line = |(source, names): (Source, Vec<&str>)| {
            let (hosts, names) = (count(names.len(), "host"), some_of(&names, most));
            match source == self.switch.source {
                true => format!("{hosts}: {names}"),
                false => format!("{hosts}, {}: {names}", how(source)),
            }
        };
        groups.into_iter().map(line).collect()
    }
}

impl Guide {
    /// What goes on below it, beside the further lines of its row.
    pub fn below(self) -> Self {
        match self {
            Self::Line | Self::Branch => Self::Line,
            Self::Blank | Self::LastBranch => Self::Blank,
        }
    }

    pub fn glyphs(self) -> &'static str {
        match self {
            Self::Blank => "   ",
            Self::Line => "│  ",
            Self::Branch => "├─ ",
            Self::LastBranch => "└─ ",
        }
    }

    /// Its class in the style sheet.
    pub fn class(self) -> &'static str {
        match self {
            Self::Blank => "",
            Self::Line => "line",
            Self::Branch => "line branch",
            Self::LastBranch => "branch",
        }
    }
}

pub fn how(source: Source) -> &'static str {
    match source {
        Source::Declared => "declared",
        Source::Interface => "by interface",
        Source::Announced => "announced",
        Source::Measured => "measured",
        Source::Assumed => "assumed",
    }
}

/// Makes the rows of one site from its switches and their depths, each before its descendants.
fn rows<'a>(tree: &'a Tree, order: &[(&'a Switch, usize)]) -> Vec<Row<'a>> {
    // The rows are made from the last to the first. This says for each depth whether a later row
    // hangs on the line that runs there.
    let mut goes_on = [false; DEEPEST + 2];
    let mut rows = Vec::new();
    for &(switch, depth) in order.iter().rev() {
        let drawn = depth.min(DEEPEST);
        let guide = |level: usize| match (level == drawn, goes_on[level]) {
            (true, true) => Guide::Branch,
            (true, false) => Guide::LastBranch,
            (false, true) => Guide::Line,
            (false, false) => Guide::Blank,
        };
        let parent = switch.parent.map(|parent| tree.switches[parent].name.as_str());
        rows.push(Row {
            switch,
            guides: (1..=drawn).map(guide).collect(),
            has_children: goes_on[drawn + 1],
            behind: parent.filter(|_| depth > DEEPEST),
            is_root: depth == 0,
        });
        goes_on[drawn] = true;
        goes_on[drawn + 1..].fill(false);
    }
    rows.reverse();
    rows
}

/// For each switch, the greatest figure of itself and of all that lie behind it.
fn greatest_below(tree: &Tree, figure: fn(&Switch) -> usize) -> Vec<usize> {
    let mut greatest: Vec<_> = tree.switches.iter().map(figure).collect();
    for (index, switch) in tree.switches.iter().enumerate().rev() {
        if let Some(parent) = switch.parent {
            greatest[parent] = greatest[parent].max(greatest[index]);
        }
    }
    greatest
}
