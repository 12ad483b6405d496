//! The catalog as the administrator is shown it.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::ReleaseName;

use super::{Copies, Names, standing};
use crate::{
    coordinator::roster::Roster,
    model::{
        catalog::{Assignment, NameRecord},
        copy::CopyRecord,
        releases::{
            AssignmentView, NameView, PeerGroup, ReleaseNumber, ReleaseStatus, ReleaseView,
            ReleasesView, Standing,
        },
        roster::PeerRecord,
    },
};

/// The names of which anything is kept or held, or only the one that is asked for.
pub fn releases(
    names: &Names,
    copies: &Copies,
    roster: &Roster,
    only: Option<&ReleaseName>,
) -> ReleasesView {
    // A mirror says nothing of how a machine stands, which `fdist patch status` shows.
    let is_asked = |name: &ReleaseName| only.map_or(!name.is_os_mirror(), |only| name == only);
    let asked = names.all().filter(|record| is_asked(&record.name));
    let mut tallies: Vec<_> = asked.map(Tally::new).collect();
    // Peers are the outer loop, because one peer's copies lie close together in memory.
    for (index, peer) in (0..).zip(roster.records()) {
        let mut own = copies.of_peer(peer.id).peekable();
        for tally in &mut tallies {
            while own.next_if(|(name, _)| **name < tally.name.name).is_some() {}
            let copy = own.next_if(|(name, _)| **name == tally.name.name).map(|(_, copy)| copy);
            tally.add(index, peer, copy.unwrap_or(copies.blank()));
        }
    }
    let mut names: Vec<_> = tallies.into_iter().map(Tally::into_view).collect();
    names.retain(|view| !view.releases.is_empty() || !view.groups.is_empty());
    ReleasesView { peers: roster.records().map(|peer| peer.name.clone()).collect(), names }
}

pub fn release(name: &NameRecord, number: ReleaseNumber) -> Option<ReleaseView> {
    let record = name.releases.get(&number)?;
    Some(ReleaseView {
        number,
        release: record.release.clone(),
        pushed_by: record.pushed_by.clone(),
        pushed_at: record.pushed_at,
        status: name.status(number),
        kept: record.kept,
    })
}

/// The name's assignments, without those that a later one in force has replaced.
pub fn assignments(name: &NameRecord) -> Vec<AssignmentView> {
    let mut views: Vec<(&Assignment, AssignmentView)> = Vec::new();
    for assignment in name.assignments.iter().filter(|it| !name.has_ended(it)) {
        let Some(push) = name.pushes.get(&assignment.push) else { continue };
        let status = match name.is_released(assignment.job) {
            false => ReleaseStatus::Pending,
            true if name.is_halted(push.release) => ReleaseStatus::Halted,
            true => ReleaseStatus::Released,
        };
        if status == ReleaseStatus::Released {
            views.retain(|(earlier, _)| earlier.target != assignment.target);
        }
        let view = AssignmentView {
            name: name.name.clone(),
            target: assignment.target.text().map(str::to_owned),
            release: push.release,
            hours: assignment.hours,
            job: assignment.job,
            status,
        };
        views.push((assignment, view));
    }
    views.into_iter().map(|(_, view)| view).collect()
}

/// Sorts the peers by how they stand with one name.
struct Tally<'a> {
    name: &'a NameRecord,
    groups: BTreeMap<Standing, Vec<u32>>,
    /// The releases that were rolled back for any peer.
    undone: BTreeSet<ReleaseNumber>,
}

impl<'a> Tally<'a> {
    fn new(name: &'a NameRecord) -> Self {
        Self { name, groups: BTreeMap::new(), undone: BTreeSet::new() }
    }

    fn add(&mut self, index: u32, peer: &PeerRecord, copy: &CopyRecord) {
        let name = self.name;
        let pushes = copy.undone.keys().filter(|push| copy.undone_by(name, **push).is_some());
        self.undone.extend(pushes.filter_map(|push| Some(name.pushes.get(push)?.release)));
        if let Some(standing) = standing::standing(name, peer, copy) {
            self.groups.entry(standing).or_default().push(index);
        }
    }

    fn into_view(self) -> NameView {
        let Self { name, groups, undone } = self;
        let is_withdrawn = name.pushes.is_empty();
        let is_shown = |number: &&ReleaseNumber| {
            name.kept(**number).is_some()
                || !is_withdrawn && groups.keys().any(|standing| standing.release == Some(**number))
        };
        let shown = name.releases.keys().filter(is_shown);
        let mut releases: Vec<_> = shown.filter_map(|number| release(name, *number)).collect();
        for view in releases.iter_mut().filter(|view| view.status == ReleaseStatus::Released) {
            let is_wanted = groups.keys().any(|standing| standing.wanted == Some(view.number));
            if undone.contains(&view.number) && !is_wanted {
                view.status = ReleaseStatus::RolledBack;
            }
        }
        let groups = groups.into_iter().map(|(standing, peers)| PeerGroup { standing, peers });
        NameView {
            name: name.name.clone(),
            releases,
            assignments: assignments(name),
            groups: groups.collect(),
        }
    }
}
