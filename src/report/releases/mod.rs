//! Which releases each name has, and how the peers stand with them. This is what `fdist releases`,
//! the status page and the metrics show.
//!
//! Peers that stand alike stay in one group, so only the JSON does any work for each peer and name.

mod json;
#[cfg(test)]
mod tests;
mod text;

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{Hash, PeerName, ReleaseName};
use serde::Serialize;

use super::{
    assignments::AssignmentLine,
    words::{self, DisplayTime, Tone, thousands},
};
use crate::model::{
    releases::{
        CopyState, NameView, PeerGroup, ReleaseNumber, ReleaseStatus, ReleaseView, ReleasesView,
    },
    units::Bytes,
};

/// A summary names at most this many of the releases that current peers hold.
const MOST_MIXED: usize = 3;

#[derive(Default)]
pub struct ReleaseList {
    /// The peers, sorted by name. A group refers to them by their index here.
    peers: Vec<PeerName>,
    pub names: Vec<NameLine>,
}

pub struct NameLine {
    pub name: ReleaseName,
    /// The releases, oldest first.
    pub releases: Vec<ReleaseLine>,
    pub assignments: Vec<AssignmentLine>,
    pub counts: CopyCounts,
    /// The groups, with the worst state first, and within a state the largest first. Current peers
    /// with a reason come before the other current ones.
    pub groups: Vec<PeerGroup>,
}

#[derive(Serialize)]
pub struct ReleaseLine {
    pub number: ReleaseNumber,
    pub hash: Hash,
    pub size_bytes: Bytes,
    pub signed: bool,
    pub pushed_by: Option<String>,
    pub pushed_at: Option<DisplayTime>,
    pub status: ReleaseStatus,
    /// Whether the coordinator still has its files.
    pub kept: bool,
}

/// How many peers are in each state.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct CopyCounts {
    pub current: usize,
    pub behind: usize,
    pub unconfirmed: usize,
    pub install_failed: usize,
}

impl ReleaseList {
    pub fn new(view: ReleasesView) -> Self {
        let mut peers: Vec<_> = view.peers.into_iter().enumerate().collect();
        peers.sort_by_cached_key(|(_, name)| words::natural_order(name.as_str()));
        let mut new_index = vec![0; peers.len()];
        for (new, (old, _)) in peers.iter().enumerate() {
            new_index[*old] = new as u32;
        }
        let mut names: Vec<_> =
            view.names.into_iter().map(|name| NameLine::new(name, &new_index)).collect();
        names.sort_by_cached_key(|line| words::natural_order(line.name.as_str()));
        Self { peers: peers.into_iter().map(|(_, name)| name).collect(), names }
    }

    /// The counts of all names together, so a peer counts once for each of its names.
    pub fn totals(&self) -> CopyCounts {
        CopyCounts::of(self.names.iter().flat_map(|line| &line.groups))
    }

    /// Selects at most `most` names to show. If there are more, those in the worst state come first.
    pub fn notable(&self, most: usize) -> Vec<&NameLine> {
        let mut names: Vec<_> = self.names.iter().collect();
        if names.len() > most {
            names.sort_by_key(|line| line.counts.tone());
            names.truncate(most);
        }
        names
    }

    /// The counts of each peer's own copies, with the tone of the worst.
    pub fn counts_by_peer(&self) -> BTreeMap<&str, (CopyCounts, Tone)> {
        let mut counts = vec![(CopyCounts::default(), Tone::Good); self.peers.len()];
        for (line, group) in
            self.names.iter().flat_map(|it| it.groups.iter().map(move |group| (it, group)))
        {
            let tone = line.tone_of(group);
            for &peer in &group.peers {
                let (counts, worst) = &mut counts[peer as usize];
                *counts.of_state(group.standing.state) += 1;
                *worst = tone.min(*worst);
            }
        }
        self.peers.iter().map(PeerName::as_str).zip(counts).collect()
    }

    /// The names that this peer holds or should hold, each with the peer's group.
    pub fn of_peer(&self, name: &str) -> impl Iterator<Item = (&NameLine, &PeerGroup)> {
        let index = self.peers.iter().position(|peer| peer.as_str() == name);
        self.names.iter().filter_map(move |line| {
            let index = index? as u32;
            Some((line, line.groups.iter().find(|it| it.peers.binary_search(&index).is_ok())?))
        })
    }

    /// Lists the first `most` peers of a group, and counts the rest. The names are not escaped.
    pub fn members(&self, group: &PeerGroup, most: usize) -> String {
        words::some_of(&self.names_in(group), most)
    }

    pub fn names_in(&self, group: &PeerGroup) -> Vec<&str> {
        group.peers.iter().map(|&index| self.peers[index as usize].as_str()).collect()
    }
}

impl NameLine {
    fn new(
        NameView { name, releases, assignments, mut groups }: NameView,
        new_index: &[u32],
    ) -> Self {
        for group in &mut groups {
            let known = group.peers.iter().filter_map(|&old| new_index.get(old as usize));
            group.peers = known.copied().collect();
            group.peers.sort_unstable();
        }
        groups.sort_by_key(|PeerGroup { standing, peers }| {
            let is_ordinary = standing.state == CopyState::Current && standing.reason.is_none();
            (words::copy_state(standing.state).0, standing.state, is_ordinary, Reverse(peers.len()))
        });
        Self {
            name,
            releases: releases.iter().map(ReleaseLine::new).collect(),
            assignments: assignments.into_iter().map(AssignmentLine::from).collect(),
            counts: CopyCounts::of(&groups),
            groups,
        }
    }

    /// How many peers last said that they hold each release.
    pub fn holders(&self) -> BTreeMap<ReleaseNumber, usize> {
        let mut holders = BTreeMap::new();
        for group in &self.groups {
            if let Some(release) = group.standing.release {
                *holders.entry(release).or_default() += group.peers.len();
            }
        }
        holders
    }

    /// The release that the most peers hold. After a rollback that is not the newest.
    pub fn most_held(&self) -> Option<&ReleaseLine> {
        let (number, _) = self.holders().into_iter().max_by_key(|(_, peers)| *peers)?;
        self.releases.iter().find(|release| release.number == number)
    }

    /// Counts the peers by state, as in "7 current, 1 behind".
    pub fn tally(&self) -> String {
        let mut parts = self.counts.parts();
        if let (Some(current), Some(mixed)) = (parts.first_mut(), self.mixed_releases()) {
            *current += &format!(" ({mixed})");
        }
        if parts.is_empty() { "on no peer".to_owned() } else { parts.join(", ") }
    }

    /// What the current peers hold if that differs, as in "6 on release 1, 1 on release 2".
    pub fn mixed_releases(&self) -> Option<String> {
        let mut holders = BTreeMap::<_, usize>::new();
        for group in self.groups.iter().filter(|it| it.standing.state == CopyState::Current) {
            *holders.entry(group.standing.release).or_default() += group.peers.len();
        }
        let mut holders: Vec<_> = holders.into_iter().collect();
        holders.sort_by_key(|(_, peers)| Reverse(*peers));
        let mut parts = Vec::new();
        for (release, peers) in holders.iter().take(MOST_MIXED) {
            let release = release.map_or("an unknown release".into(), |it| format!("release {it}"));
            parts.push(format!("{} on {release}", thousands(*peers)));
        }
        let others: usize = holders.iter().skip(MOST_MIXED).map(|(_, peers)| peers).sum();
        parts.extend((others > 0).then(|| format!("{} on others", thousands(others))));
        (parts.len() > 1).then(|| parts.join(", "))
    }

    /// It is no cause for concern that peers lack a release whose time has not come.
    pub fn tone_of(&self, PeerGroup { standing, .. }: &PeerGroup) -> Tone {
        let wanted = self.releases.iter().find(|release| Some(release.number) == standing.wanted);
        match (standing.state, wanted.map(|release| release.status)) {
            (CopyState::Behind, Some(ReleaseStatus::Pending)) => Tone::Neutral,
            (state, _) => words::copy_state(state).0,
        }
    }

    /// What the administrator can do for the peers of a group, if they wait for that.
    pub fn next_step(&self, group: &PeerGroup) -> Option<String> {
        let standing = &group.standing;
        let held = self.releases.iter().find(|release| Some(release.number) == standing.release);
        let stopped = held.filter(|release| release.status.was_stopped());
        let remedy = match (standing.state, stopped, standing.wanted) {
            (CopyState::InstallFailed | CopyState::Behind, Some(_), Some(_)) => {
                "`fdist rollback NAME --to PEER` takes a peer back"
            }
            (CopyState::InstallFailed, Some(_), None) => {
                "`fdist rollback NAME --to PEER` takes back a peer that had an earlier release, and \
                 `fdist withdraw NAME --to PEER` clears one that had none"
            }
            (CopyState::InstallFailed, None, _) => return Some(words::RETRY_INSTALL.to_owned()),
            _ => return None,
        };
        let (number, status) = stopped.map(|it| (it.number, words::release_status(it.status).1))?;
        Some(format!("release {number} is {status}: {remedy}; or fix the cause and push again"))
    }
}

impl ReleaseLine {
    pub fn new(view: &ReleaseView) -> Self {
        Self {
            number: view.number,
            hash: view.release.hash,
            size_bytes: Bytes(view.release.size),
            signed: view.release.signature.is_some(),
            pushed_by: view.pushed_by.clone(),
            pushed_at: view.pushed_at.map(DisplayTime),
            status: view.status,
            kept: view.kept,
        }
    }

    /// Who pushed it and when, as far as that is known, as in "by ada on 2027-01-09 16:20".
    pub fn pushed(&self) -> Option<String> {
        let by = self.pushed_by.as_ref().map(|user| format!("by {user}"));
        let on = self.pushed_at.map(|at| format!("on {at:.16}"));
        by.into_iter().chain(on).reduce(|by, on| format!("{by} {on}"))
    }

    pub fn shown_status(&self) -> (Tone, String) {
        let (tone, status) = words::release_status(self.status);
        (tone, format!("{status}{}", if self.kept { "" } else { ", not kept" }))
    }
}

impl CopyCounts {
    fn of<'a>(groups: impl IntoIterator<Item = &'a PeerGroup>) -> Self {
        let mut counts = Self::default();
        for group in groups {
            *counts.of_state(group.standing.state) += group.peers.len();
        }
        counts
    }

    fn of_state(&mut self, state: CopyState) -> &mut usize {
        match state {
            CopyState::Current => &mut self.current,
            CopyState::Behind => &mut self.behind,
            CopyState::Unconfirmed => &mut self.unconfirmed,
            CopyState::InstallFailed => &mut self.install_failed,
        }
    }

    /// The counts that are not zero, as in "7 current" and "1 behind".
    pub fn parts(&self) -> Vec<String> {
        let states = self.by_state().into_iter().filter(|(_, number)| *number > 0);
        states.map(|(state, number)| format!("{} {}", thousands(number), state.1)).collect()
    }

    /// Each state as it is shown, with its count.
    pub fn by_state(&self) -> [((Tone, &'static str), usize); 4] {
        let counts = [
            (CopyState::Current, self.current),
            (CopyState::Behind, self.behind),
            (CopyState::Unconfirmed, self.unconfirmed),
            (CopyState::InstallFailed, self.install_failed),
        ];
        counts.map(|(state, peers)| (words::copy_state(state), peers))
    }

    /// The tone of the worst state that any peer is in.
    pub fn tone(&self) -> Tone {
        let present = self.by_state().into_iter().filter(|(_, peers)| *peers > 0);
        present.map(|((tone, _), _)| tone).min().unwrap_or(Tone::Neutral)
    }
}

/// What the peers of a group hold, what they should hold, and why they are not current.
pub fn describe(group: &PeerGroup) -> String {
    let standing = &group.standing;
    let named = |number: Option<ReleaseNumber>, none: &str| {
        number.map_or(none.to_owned(), |number| format!("release {number}"))
    };
    let mut text = format!("holding {}", named(standing.release, "no known release"));
    if standing.wanted != standing.release {
        text += &format!(", should hold {}", named(standing.wanted, "none"));
    }
    if let Some(reason) = &standing.reason {
        text += &format!(": {reason}");
    }
    text
}
