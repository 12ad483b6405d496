//! The catalog as the administrator is shown it.

use std::collections::BTreeMap;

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
    for assignment in &name.assignments {
        let Some(push) = name.pushes.get(&assignment.job) else { continue };
        let status = match push.status {
            ReleaseStatus::Released if name.is_halted(push.release) => ReleaseStatus::Halted,
            status => status,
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
    for (index, peer) in (0..).zip(roster.records()) {
        let copy = copies.get(peer.id, &record.name);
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
    NameView {
        name: record.name.clone(),
        releases: shown.filter_map(|number| release(record, *number)).collect(),
        assignments: assignments(record),
        groups: groups.into_iter().map(|(standing, peers)| PeerGroup { standing, peers }).collect(),
    }
}
