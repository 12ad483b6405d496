//! Which releases keep their files, and which records are still needed.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use fdist_proto::{JobId, ReleaseName};

use super::{Copies, Names, history, standing};
use crate::{
    coordinator::roster::Roster,
    model::{
        catalog::{Assignment, NameRecord},
        copy::CopyRecord,
        releases::{ReleaseNumber, ReleaseStatus},
    },
};

/// A copy remembers this many of the released pushes that were meant for it. The earlier ones count
/// again if the later ones are cancelled or rolled back.
const PUSHES: usize = 3;

/// How many releases of one name keep their files, besides those that a job or an assignment needs.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The latest ones that were neither halted nor cancelled.
    pub latest: usize,
    /// Further ones that peers hold, should hold or would go back to.
    pub held: usize,
}

/// Drops what is no longer needed of the name. `in_jobs` are the releases of its open jobs.
pub fn apply(
    names: &mut Names,
    copies: &mut Copies,
    roster: &Roster,
    limits: Limits,
    name: &ReleaseName,
    in_jobs: &BTreeSet<ReleaseNumber>,
) {
    let Some(mut record) = names.get(name).cloned() else { return };
    drop_replaced_assignments(&mut record);
    for peer in copies.of_name(name).map(|(peer, _)| peer).collect::<Vec<_>>() {
        copies.edit(peer, name, |copy| shorten(&record, copy));
    }
    let mut kept = worth_keeping(&record, copies, roster, limits);
    kept.extend(in_jobs);
    for (number, release) in &mut record.releases {
        release.kept &= kept.contains(number);
    }
    drop_unused_records(&mut record, copies);
    store_if_changed(names, record);
}

/// Whether any of the name's releases may be kept only because peers use it.
pub fn depends_on_peers(name: &NameRecord, limits: Limits) -> bool {
    let kept = || name.releases.keys().copied().filter(|number| name.kept(*number).is_some());
    kept().count() > limits.latest || kept().any(|number| name.status(number).was_stopped())
}

/// Drops what no longer bears on a copy.
pub fn shorten(name: &NameRecord, copy: &mut CopyRecord) {
    let is_removed = copy.held.is_none() && copy.fetching.is_empty() && copy.pushes.is_empty();
    if is_removed && copy.withdrawn_after.is_some() && name.assignments.is_empty() {
        *copy = CopyRecord::default();
    }
    copy.undone.retain(|_, rollback| !name.is_called_off(*rollback));
    let counts = |job: &&JobId| name.is_released(**job) && !copy.undone.contains_key(job);
    let oldest = copy.pushes.iter().rev().filter(counts).nth(PUSHES - 1).copied();
    let got = copy.last_release();
    copy.pushes.retain(|job| {
        let Some(push) = name.pushes.get(job) else { return false };
        let may_stand = !push.status.was_stopped() || got == Some(push.release);
        // A stopped job's last account may still be on its way.
        let is_needed = may_stand || copy.fetching.contains_key(job);
        let is_undone = copy.undone.get(job).is_some_and(|rollback| name.is_final(*rollback));
        is_needed && Some(*job) >= oldest && !is_undone
    });
    let arrivals = || copy.history.iter().chain(copy.fetching.values());
    copy.undone.retain(|job, _| {
        copy.pushes.contains(job)
            || arrivals().any(|arrival| arrival.push == Some(*job))
            || name.assignments.iter().any(|assignment| assignment.push == *job)
    });
}

/// Each target keeps its two latest assignments in force: the earlier one counts again if the later
/// one's job is cancelled.
fn drop_replaced_assignments(name: &mut NameRecord) {
    let all = std::mem::take(&mut name.assignments);
    let is_needed = |(index, assignment): &(usize, &Assignment)| {
        let later = all[index + 1..].iter().filter(|it| it.target == assignment.target);
        later.filter(|it| name.is_in_force(it)).count() < 2
            && !assignment.ended_by.is_some_and(|rollback| name.is_final(rollback))
    };
    let needed = all.iter().enumerate().filter(is_needed).map(|(_, it)| it.clone()).collect();
    name.assignments = needed;
}

fn worth_keeping(
    name: &NameRecord,
    copies: &Copies,
    roster: &Roster,
    limits: Limits,
) -> BTreeSet<ReleaseNumber> {
    let with_files = || name.releases.keys().copied().filter(|it| name.kept(*it).is_some());
    let mut latest: Vec<_> = with_files().filter(|it| !name.status(*it).was_stopped()).collect();
    latest.sort_by_key(|it| Reverse((name.pushes_of(*it).map(|(job, _)| job).max(), *it)));
    let mut kept: BTreeSet<_> = latest.into_iter().take(limits.latest.max(1)).collect();
    let in_force = name.assignments.iter().enumerate().filter(|(index, assignment)| {
        let mut later = name.assignments[index + 1..].iter();
        !later.any(|it| it.target == assignment.target && name.is_in_force(it))
    });
    kept.extend(in_force.filter_map(|(_, it)| Some(name.pushes.get(&it.push)?.release)));

    let mut users = BTreeMap::<ReleaseNumber, usize>::new();
    for peer in roster.records() {
        let copy = copies.get(peer.id, &name.name);
        let held = copy.held.and_then(|held| held.release);
        let last_push = copy.last_push();
        let previous = history::before(name, copy, |push| push == last_push).1;
        let wanted = standing::wanted(name, peer, copy).release();
        for number in BTreeSet::from([held, previous, wanted]).into_iter().flatten() {
            *users.entry(number).or_default() += 1;
        }
    }
    let mut held: Vec<_> =
        with_files().filter(|it| users.contains_key(it) && !kept.contains(it)).collect();
    held.sort_by_key(|number| Reverse((users[number], *number)));
    kept.extend(held.into_iter().take(limits.held));
    kept
}

fn drop_unused_records(name: &mut NameRecord, copies: &Copies) {
    let mut jobs: BTreeSet<_> = name
        .assignments
        .iter()
        .flat_map(|it| [it.push, it.job].into_iter().chain(it.ended_by))
        .collect();
    let mut numbers = BTreeSet::new();
    for (_, copy) in copies.of_name(&name.name) {
        for arrival in copy.history.iter().chain(copy.fetching.values()) {
            jobs.extend(arrival.push);
            numbers.insert(arrival.release);
        }
        jobs.extend(copy.pushes.iter().chain(copy.undone.values()));
        numbers.extend(copy.held.and_then(|held| held.release));
    }
    numbers.extend(jobs.iter().filter_map(|job| Some(name.pushes.get(job)?.release)));
    name.releases.retain(|number, release| release.kept || numbers.contains(number));
    // A release's status depends on its latest push of each status, and a pending one is running.
    let mut seen = BTreeSet::new();
    for (job, push) in name.pushes.iter().rev() {
        let is_latest = seen.insert((push.release, push.status, push.failed_trial));
        if is_latest || push.status == ReleaseStatus::Pending {
            jobs.insert(*job);
        }
    }
    let releases = &name.releases;
    name.pushes.retain(|job, push| jobs.contains(job) && releases.contains_key(&push.release));
}

fn store_if_changed(names: &mut Names, record: NameRecord) {
    if names.get(&record.name) != Some(&record) {
        let name = record.name.clone();
        *names.edit(&name) = record;
    }
}
