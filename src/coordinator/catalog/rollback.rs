//! The choice of a rollback: which pushes it undoes, and which release each peer returns to.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use fdist_proto::{JobId, PeerId};

use super::{Copies, history, standing};
use crate::model::{
    catalog::{NameRecord, Target},
    copy::CopyRecord,
    releases::ReleaseNumber,
    roster::PeerRecord,
};

#[derive(Debug, Default, PartialEq)]
pub struct Choice {
    pub undone: BTreeSet<JobId>,
    /// The earlier rollback that this one completes.
    pub completes: Option<JobId>,
    pub returns: BTreeMap<PeerId, ReleaseNumber>,
    pub stuck: BTreeMap<PeerId, Stuck>,
    /// The targets that hold the name, and are left as they are.
    pub unchanged: u64,
}

/// Why a peer that was changed cannot go back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stuck {
    /// It held nothing before, or only releases that were halted or cancelled.
    NothingBefore,
    NotKept(ReleaseNumber),
}

/// One of a rollback's targets, with its copy.
type Peer<'a> = (&'a PeerRecord, &'a CopyRecord);

/// Undoes the latest push that changed any of the targets, and the stopped ones just before it.
/// A push also counts if it may have changed a peer that has not said so yet. `may_publish` says
/// whether a peer is in a job's running round. `peers` are those that `asked` covers.
pub fn undo_latest(
    name: &NameRecord,
    copies: &Copies,
    asked: &[Target],
    peers: &[&PeerRecord],
    may_publish: impl Fn(PeerId, JobId) -> bool,
) -> Choice {
    let targets = with_copies(name, copies, peers);
    let unheard = |(peer, copy): &Peer| -> Vec<JobId> {
        let fetching = copy.fetching.iter();
        let in_doubt =
            fetching.filter(|(job, _)| copy.unheard.contains(job) || may_publish(peer.id, **job));
        in_doubt.filter_map(|(_, arrival)| arrival.push).collect()
    };
    let heard = targets.iter().flat_map(|(_, copy)| &copy.history).filter_map(|it| it.push);
    let changes: BTreeSet<_> =
        heard.chain(targets.iter().flat_map(unheard)).map(|job| name.command_of(job)).collect();
    let mut earlier = changes.into_iter().rev();
    let Some(latest) = earlier.next() else { return Choice::default() };
    // The commands that the latest one has undone for any target, if it is a rollback.
    let undone = targets.iter().flat_map(|(_, copy)| &copy.undone);
    let undone = undone.filter(|(_, rollback)| **rollback == latest && !name.is_called_off(latest));
    let undone = undone.map(|(push, _)| name.command_of(*push)).collect();
    if let Some(choice) =
        complete(name, &targets, latest, with_repeats(name, asked, peers, &undone))
    {
        return choice;
    }
    let undone = with_repeats(name, asked, peers, &undone_with(name, latest, earlier));
    let mut choice = Choice { undone, ..Choice::default() };
    for (peer, copy) in targets {
        let (was_changed, earlier) =
            history::before(name, copy, |push| push.is_some_and(|it| choice.undone.contains(&it)));
        let is_in_doubt = unheard(&(peer, copy)).iter().any(|job| choice.undone.contains(job));
        match earlier {
            Some(earlier) if is_in_doubt || was_changed && !copy.is_complete(earlier) => {
                choice.send(name, peer.id, earlier);
            }
            None if was_changed && copy.held.is_some() => {
                choice.stuck.insert(peer.id, Stuck::NothingBefore);
            }
            _ => choice.unchanged += u64::from(copy.held.is_some()),
        }
    }
    choice
}

/// Sends the release to every target that holds the name or should hold it.
pub fn to_release(
    name: &NameRecord,
    copies: &Copies,
    peers: &[&PeerRecord],
    release: ReleaseNumber,
) -> Choice {
    let targets = with_copies(name, copies, peers).into_iter();
    let concerned = targets.filter(|(peer, copy)| {
        standing::wanted(name, peer, copy) != standing::Wanted::Nothing
            && standing::standing(name, peer, copy).is_some()
    });
    Choice { returns: concerned.map(|(peer, _)| (peer.id, release)).collect(), ..Choice::default() }
}

impl Choice {
    /// The peers by the release that they return to, with the most peers first.
    pub fn by_release(&self) -> Vec<(ReleaseNumber, Vec<PeerId>)> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (peer, release) in &self.returns {
            groups.entry(*release).or_default().push(*peer);
        }
        let mut groups: Vec<_> = groups.into_iter().collect();
        groups.sort_by_key(|(release, peers)| Reverse((peers.len(), *release)));
        groups
    }

    fn send(&mut self, name: &NameRecord, peer: PeerId, release: ReleaseNumber) {
        if name.kept(release).is_some() {
            self.returns.insert(peer, release);
        } else {
            self.stuck.insert(peer, Stuck::NotKept(release));
        }
    }
}

/// The commands that are undone together with `latest`. `earlier` are the other commands that have
/// changed a target, the newest first.
fn undone_with(
    name: &NameRecord,
    latest: JobId,
    earlier: impl Iterator<Item = JobId>,
) -> BTreeSet<JobId> {
    // The same push typed again, to reach the peers that it had missed, is one rollout.
    let is_first_try = |job: &JobId| {
        let both = name.pushes.get(job).zip(name.pushes.get(&latest));
        both.is_some_and(|(first, again)| {
            (first.release, &first.targets) == (again.release, &again.targets)
                && first.rollback.or(again.rollback).is_none()
        })
    };
    earlier.take_while(|job| name.was_stopped(*job) || is_first_try(job)).chain([latest]).collect()
}

/// The pushes of these commands, and the later pushes and assignments of the same releases to any of
/// the targets. Those have changed no target yet, and must not.
fn with_repeats(
    name: &NameRecord,
    asked: &[Target],
    peers: &[&PeerRecord],
    commands: &BTreeSet<JobId>,
) -> BTreeSet<JobId> {
    let mut releases = BTreeSet::new();
    let undone = name.pushes.iter().filter(|(job, push)| {
        if commands.contains(&name.command_of(**job)) {
            releases.insert(push.release);
            return true;
        }
        let covers = |peer: &&PeerRecord| push.targets.iter().any(|target| target.covers(peer));
        releases.contains(&push.release)
            && (peers.iter().any(covers) || push.targets.iter().any(|it| it.is_within(asked)))
    });
    undone.map(|(job, _)| *job).collect()
}

/// If `latest` is a rollback that has left targets behind, or went to only some of them, the choice is
/// to finish it. Undoing it would answer the administrator's second try by bringing the bad release
/// back. `undone` are the pushes that it has undone.
fn complete(
    name: &NameRecord,
    targets: &[Peer],
    latest: JobId,
    undone: BTreeSet<JobId>,
) -> Option<Choice> {
    name.pushes.get(&latest)?.rollback?;
    let mut choice =
        Choice { undone: undone.clone(), completes: Some(latest), ..Choice::default() };
    for (peer, copy) in targets.iter().filter(|(_, copy)| copy.held.is_some()) {
        let is_undone = |push: Option<JobId>| {
            push.is_some_and(|it| undone.contains(&it) || copy.undone_by(name, it).is_some())
        };
        let last_push = copy.last_push();
        if let Some(job) = last_push.filter(|job| is_undone(Some(*job))) {
            choice.undone.insert(job);
            match history::before(name, copy, is_undone).1 {
                Some(earlier) => choice.send(name, peer.id, earlier),
                None => drop(choice.stuck.insert(peer.id, Stuck::NothingBefore)),
            }
        } else if let Some(release) = copy.intact_release().filter(|it| !name.is_halted(*it))
            && copy.install_failed()
            && last_push.is_some_and(|job| name.command_of(job) == latest)
        {
            choice.send(name, peer.id, release);
        } else {
            choice.unchanged += 1;
        }
    }
    (!choice.returns.is_empty() || !choice.stuck.is_empty()).then_some(choice)
}

fn with_copies<'a>(
    name: &NameRecord,
    copies: &'a Copies,
    peers: &[&'a PeerRecord],
) -> Vec<Peer<'a>> {
    peers.iter().map(|peer| (*peer, copies.get(peer.id, &name.name))).collect()
}
