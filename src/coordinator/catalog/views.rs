//! The catalog as the administrator is shown it.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::ReleaseName;

use super::{Copies, Names, standing};
use crate::{
    coordinator::roster::Roster,
    model::{
        catalog::{Assignment, NameRecord},
        releases::{
            AssignmentView, NameView, PeerGroup, ReleaseNumber, ReleaseStatus, ReleaseView,
            ReleasesView,
        },
    },
};

/// The names of which anything is kept or held, or only the one that is asked for.
pub fn releases(
    names: &Names,
    copies: &Copies,
    roster: &Roster,
    only: Option<&ReleaseName>,
) -> ReleasesView {
    let asked = names.all().filter(|record| only.is_none_or(|name| record.name == *name));
    let mut names: Vec<_> = asked.map(|record| name(copies, roster, record)).collect();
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

fn name(copies: &Copies, roster: &Roster, record: &NameRecord) -> NameView {
    let mut groups = BTreeMap::<_, Vec<u32>>::new();
    let mut undone = BTreeSet::new();
    for (index, peer) in (0..).zip(roster.records()) {
        let copy = copies.get(peer.id, &record.name);
        let pushes = copy.undone.keys().filter(|push| copy.undone_by(record, **push).is_some());
        undone.extend(pushes.filter_map(|push| Some(record.pushes.get(push)?.release)));
        if let Some(standing) = standing::standing(record, peer, copy) {
            groups.entry(standing).or_default().push(index);
        }
    }
    let is_withdrawn = record.pushes.is_empty();
    let is_shown = |number: &&ReleaseNumber| {
        record.kept(**number).is_some()
            || !is_withdrawn && groups.keys().any(|standing| standing.release == Some(**number))
    };
    let shown = record.releases.keys().filter(is_shown);
    let mut releases: Vec<_> = shown.filter_map(|number| release(record, *number)).collect();
    for view in releases.iter_mut().filter(|view| view.status == ReleaseStatus::Released) {
        let is_wanted = groups.keys().any(|standing| standing.wanted == Some(view.number));
        if undone.contains(&view.number) && !is_wanted {
            view.status = ReleaseStatus::RolledBack;
        }
    }
    NameView {
        name: record.name.clone(),
        releases,
        assignments: assignments(record),
        groups: groups.into_iter().map(|(standing, peers)| PeerGroup { standing, peers }).collect(),
    }
}
