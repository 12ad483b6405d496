//! What must hold of the catalog after every night. The expected values come from the peers' disks
//! and from the ledgers, not from the catalog's own rules.

use fdist_proto::{Feature, Hash, JobId, ReleaseName};

use super::{
    checks::{is_knowable, require},
    script::Night,
};
use crate::{
    model::{
        catalog::Assignment,
        copy::has_failed,
        fleet::HostIndex,
        job::{JobRecord, JobState, Ledger, Origin},
        releases::{AssignmentView, CopyState, NameView, ReleaseStatus, Standing},
    },
    sim::hosts::peer_id,
};

pub fn check(night: &Night) -> Result<(), String> {
    let view = night.world.server.coordinator().releases(None).unwrap();
    for host in night.scenario.fleet.peers() {
        let index = view.peers.iter().position(|name| *name == night.scenario.peer(host).name);
        for name in view.names.iter().filter(|it| is_knowable(night, peer_id(host), &it.name)) {
            let group = name
                .groups
                .iter()
                .find(|it| index.is_some_and(|at| it.peers.contains(&(at as u32))));
            let standing = group.map(|group| &group.standing);
            check_standing(night, host, name, standing)
                .and_then(|()| check_assignment(night, host, name, standing))
                .map_err(|broken| {
                    format!("host {host}, {:?} ({standing:?}): {broken}", name.name)
                })?;
        }
    }
    check_withdrawals(night)?;
    night.world.database().ledgers.values().try_for_each(|ledger| check_not_halted(night, ledger))
}

/// `fdist releases` says what the disk holds, and how the install went.
fn check_standing(
    night: &Night,
    host: HostIndex,
    name: &NameView,
    standing: Option<&Standing>,
) -> Result<(), String> {
    let disk = &night.world.machines[host - 1].disk;
    let held = disk.releases().remove(&name.name);
    let Some(standing) = standing else {
        return require(held.is_none(), || "it is not listed, and holds the name".into());
    };
    if night.withdrawals.iter().all(|(withdrawn, ..)| *withdrawn != name.name) {
        let listed = name.releases.iter().find(|it| Some(it.number) == standing.release);
        let said = listed.map(|it| it.release.hash);
        require(said == held, || format!("it is said to hold {said:?}, and holds {held:?}"))?;
    }
    let install = held.and_then(|_| disk.records.get(&name.name)?.install);
    match standing.state {
        CopyState::Current => {
            require(!install.is_some_and(has_failed), || "its install has failed".into())?;
            require(standing.wanted.is_none_or(|it| Some(it) == standing.release), || {
                "it lacks".into()
            })
        }
        CopyState::Unconfirmed => {
            // An old peer confirms a copy only to a job that asks.
            let lists = night.scenario.peer(host).features.contains(Feature::ReleaseList);
            require(!lists, || "it has connected, and is still unconfirmed".into())
        }
        // A crash can lose the account of an install that has succeeded, but never the reverse.
        CopyState::InstallFailed | CopyState::Behind => Ok(()),
    }
}

/// A peer holds its latest assignment, unless a later push or withdrawal has decided otherwise.
fn check_assignment(
    night: &Night,
    host: HostIndex,
    name: &NameView,
    standing: Option<&Standing>,
) -> Result<(), String> {
    let (database, peer) = (night.world.database(), peer_id(host));
    let record = &database.peers[&peer];
    let covers = |assignment: &&AssignmentView| {
        let means = |it: &String| record.groups.contains(it) || record.name.as_str() == it;
        assignment.status == ReleaseStatus::Released && assignment.target.as_ref().is_none_or(means)
    };
    // An assignment that a rollback has moved ranks as the push that it went back to.
    let push_of = |view: &AssignmentView| {
        let stored = &database.names[&name.name].assignments;
        let is_it =
            |it: &&Assignment| it.job == view.job && it.target.text() == view.target.as_deref();
        stored.iter().find(is_it).unwrap().push
    };
    let Some(push) = name.assignments.iter().filter(covers).map(push_of).max() else {
        return Ok(());
    };
    let assigned = &database.ledgers[&push].job;
    let is_later = |job: &JobRecord| {
        job.submitted >= assigned.submitted && job.spec.origin != Origin::Assignment
    };
    let later = || {
        database
            .ledgers
            .values()
            .filter(|it| is_later(&it.job) && it.job.spec.release.name == name.name)
    };
    // A rollback to a named release does not bring a withdrawn name back.
    let was_withdrawn = night.withdrawals.iter().any(|(withdrawn, hosts, after)| {
        *withdrawn == name.name
            && hosts.contains(&host)
            && (*after >= push || assigned.spec.origin == Origin::Rollback)
    });
    // A rollback to fewer peers than the assignment covers leaves those that it has not changed.
    let was_rolled_back = database.copies.get(&(peer, name.name.clone())).is_some_and(|copy| {
        copy.undone.contains_key(&push) && later().any(|it| it.job.spec.origin == Origin::Rollback)
    });
    if was_withdrawn || was_rolled_back {
        return Ok(());
    }
    let for_it = later().filter(|it| it.members.contains_key(&peer) && it.job.released);
    let allowed: Vec<Hash> =
        for_it.map(|it| &it.job).chain([assigned]).map(|it| it.spec.release.hash).collect();
    let held = night.world.machines[host - 1].disk.releases().remove(&name.name);
    // It may also have kept what an assignment had brought it before that was cancelled or ended.
    let is_kept = later().any(|it| it.job.released && Some(it.job.spec.release.hash) == held)
        && standing.is_some_and(|it| it.wanted == it.release);
    require(held.is_some_and(|held| allowed.contains(&held)) || is_kept, || {
        format!(
            "it holds {held:?}, and job {push} has assigned it {:?}",
            assigned.spec.release.hash
        )
    })?;
    require(standing.is_some_and(|it| it.state != CopyState::Behind), || "it stays behind".into())
}

fn check_withdrawals(night: &Night) -> Result<(), String> {
    let is_sent_again = |name: &ReleaseName, host, after: JobId| {
        let mut later = night.world.database().ledgers.values().filter(|it| it.job.id > after);
        later.any(|it| it.job.spec.release.name == *name && it.members.contains_key(&peer_id(host)))
    };
    for (name, hosts, after) in &night.withdrawals {
        for &host in hosts {
            let is_able = night.scenario.peer(host).features.contains(Feature::Withdraw);
            let holds = night.world.machines[host - 1].disk.release(name).is_some();
            let has_moved = night.regrouped.contains(&host);
            require(!(holds && is_able) || is_sent_again(name, host, *after) || has_moved, || {
                format!("host {host} still holds {name:?}, which was withdrawn after job {after}")
            })?;
        }
    }
    Ok(())
}

/// Neither an assignment nor a rollback starts to hand out a halted release, unless through pilots
/// or after the administrator has pushed it again.
fn check_not_halted(night: &Night, Ledger { job, .. }: &Ledger) -> Result<(), String> {
    if job.spec.origin == Origin::Push || job.spec.pilot.is_some() {
        return Ok(());
    }
    let ledgers = night.world.database().ledgers.range(..job.id).map(|(_, ledger)| ledger);
    let decides = |ledger: &&Ledger| {
        let it = &ledger.job;
        let has_halted = it.state == JobState::Halted
            && it.ended <= Some(job.submitted)
            && ledger.has_failed_trial();
        it.spec.release == job.spec.release
            && it.spec.origin != Origin::Assignment
            && (it.released || has_halted)
    };
    let mut pushes = ledgers.filter(decides).map(|ledger| &ledger.job);
    match pushes.next_back().filter(|it| !it.released) {
        Some(halted) => Err(format!("job {} hands out what job {} has halted", job.id, halted.id)),
        None => Ok(()),
    }
}
