//! The list of machines on the web pages: searched, filtered and cut into pages.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use crate::report::{
    fleet::PeerLine,
    overview::Overview,
    patch::{MachineLine, Standing},
    releases::CopyCounts,
    words::{Tone, url_encoded},
};

/// The query of the page of machines.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    /// Words that must all occur in a machine's name, groups, addresses, site, zone or version.
    pub q: String,
    pub show: Show,
    /// If this is not empty, only the members of this group are shown.
    pub group: String,
    /// Pages count from 1.
    pub page: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Show {
    #[default]
    All,
    Attention,
    Online,
    Offline,
    Behind,
    Unpatched,
    Reboot,
}

pub struct MachineList<'a> {
    /// The rows of the present page. Machines that need attention come first.
    pub rows: Vec<Row<'a>>,
    /// How many machines match the filter.
    pub matching: usize,
    pub page: usize,
    pub pages: usize,
    /// How many of the machines that match the words and the group each choice would show.
    pub counts: Vec<(Show, usize)>,
    /// The groups of the whole fleet.
    pub groups: BTreeSet<&'a str>,
    pub has_patching: bool,
}

pub struct Row<'a> {
    pub peer: &'a PeerLine,
    pub copies: CopyCounts,
    pub copies_tone: Tone,
    pub patch: Option<&'a MachineLine>,
}

impl Filter {
    /// The query for the same words and group, with another choice and page.
    pub fn query(&self, show: Show, page: usize) -> String {
        let texts = [("q", &self.q), ("group", &self.group)].into_iter();
        let texts = texts.filter(|(_, text)| !text.is_empty());
        let mut query = format!("show={}", show.names().0);
        query.extend(texts.map(|(key, text)| format!("&{key}={}", url_encoded(text))));
        query.extend((page > 1).then(|| format!("&page={page}")));
        query
    }
}

impl<'a> MachineList<'a> {
    pub fn new(fleet: &'a Overview, filter: &Filter, per_page: usize) -> Self {
        let (peers, copies) = (&fleet.roll.0, fleet.releases.counts_by_peer());
        let query = filter.q.to_lowercase();
        let words = BTreeSet::from_iter(query.split_whitespace());
        let is_found = |peer: &&PeerLine| {
            let text = if words.is_empty() { String::new() } else { searched_text(peer) };
            (filter.group.is_empty() || peer.groups.contains(&filter.group))
                && words.iter().all(|word| text.contains(word))
        };
        let patches = BTreeMap::from_iter(fleet.patching.reporting().map(|it| (&it.name, it)));
        let has_patching = !patches.is_empty();
        let row = |peer: &'a PeerLine| {
            let none = (CopyCounts::default(), Tone::Neutral);
            let (copies, copies_tone) = copies.get(&*peer.name).copied().unwrap_or(none);
            Row { peer, copies, copies_tone, patch: patches.get(&peer.name).copied() }
        };
        let mut rows = Vec::from_iter(peers.iter().filter(is_found).map(row));
        let count = |show: Show| (show, rows.iter().filter(|row| show.includes(row)).count());
        let choices = Show::ALWAYS.iter().chain(Show::PATCHING.iter().filter(|_| has_patching));
        let counts = choices.copied().map(count).collect();
        rows.retain(|row| filter.show.includes(row));
        rows.sort_by_cached_key(|row| row.tone().min(Tone::Neutral));

        let (matching, pages) = (rows.len(), rows.len().div_ceil(per_page).max(1));
        let page = filter.page.clamp(1, pages);
        Self {
            rows: rows.into_iter().skip((page - 1) * per_page).take(per_page).collect(),
            matching,
            page,
            pages,
            counts,
            has_patching,
            groups: peers.iter().flat_map(|peer| &peer.groups).map(String::as_str).collect(),
        }
    }
}

impl Row<'_> {
    pub fn needs_reboot(&self) -> bool {
        self.patch.is_some_and(|patch| patch.reboot_needed == Some(true))
    }

    fn tone(&self) -> Tone {
        super::tone(self.peer, self.copies_tone, self.patch)
    }
}

impl Show {
    const PATCHING: [Self; 2] = [Self::Unpatched, Self::Reboot];
    const ALWAYS: [Self; 5] =
        [Self::All, Self::Attention, Self::Online, Self::Offline, Self::Behind];

    /// Its value in the query, and its label.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::All => ("all", "All"),
            Self::Attention => ("attention", "Need attention"),
            Self::Online => ("online", "Online"),
            Self::Offline => ("offline", "Asleep or off"),
            Self::Behind => ("behind", "Lack a release"),
            Self::Unpatched => ("unpatched", "Lack system updates"),
            Self::Reboot => ("reboot", "Need a reboot"),
        }
    }

    fn includes(self, row: &Row) -> bool {
        match self {
            Self::All => true,
            Self::Attention => row.tone() < Tone::Neutral,
            Self::Online => row.peer.online,
            Self::Offline => !row.peer.online,
            Self::Behind => row.copies.behind > 0,
            Self::Unpatched => row.patch.is_some_and(|it| it.state != Standing::Current),
            Self::Reboot => row.needs_reboot(),
        }
    }
}

fn searched_text(peer: &PeerLine) -> String {
    let ip = peer.ip();
    let optional = [&peer.mac, &peer.site, &peer.zone, &peer.version].into_iter().flatten();
    let parts = [&peer.name, &ip].into_iter().chain(&peer.groups).chain(optional);
    Vec::from_iter(parts.map(String::as_str)).join(" ").to_lowercase()
}
