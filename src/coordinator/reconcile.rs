//! Closes the gap between what peers hold and what they should, without the administrator: it starts
//! jobs for the peers that an assignment covers, and asks peers to remove what was withdrawn.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{CoordinatorMessage, Feature, JobId, Moment, PeerId, ReleaseName, Span};

use super::{
    catalog::standing::{self, Wanted},
    context::Context,
    jobs::Jobs,
};
use crate::model::{
    catalog::NameRecord,
    job::{JobSpec, Ledger, Origin},
    releases::{Hours, ReleaseNumber},
    roster::PeerRecord,
};

/// News of single peers is gathered for this long, so that machines that enrol together share a job.
const GATHER: Span = Span::seconds(1);

pub(super) struct Reconciler {
    /// While the database cannot be written, no job is started: a restart would forget it, and give
    /// its number to another.
    can_store: bool,
    /// When the peers with news are looked at.
    due: Option<Moment>,
    /// When the pause of a peer's repairs ends.
    paused: BTreeSet<(Moment, PeerId)>,
    /// The latest job for each delivery. Further peers join it while it lasts.
    latest: BTreeMap<(ReleaseName, Delivery), JobId>,
    /// The removals that each peer has been asked for on its current stream.
    asked: BTreeMap<PeerId, BTreeSet<ReleaseName>>,
}

/// A release, and the hours in which it may be delivered.
type Delivery = (ReleaseNumber, Hours);

impl Reconciler {
    pub fn new() -> Self {
        let (due, paused, latest, asked) = Default::default();
        Self { can_store: true, due, paused, latest, asked }
    }

    /// Says whether the last write to the database has succeeded.
    pub fn set_can_store(&mut self, cx: &mut Context, can_store: bool) {
        if can_store && !self.can_store {
            for peer in cx.roster.records() {
                cx.copies.review(peer.id);
            }
            self.hurry(cx.now);
        }
        self.can_store = can_store;
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.paused.first().map(|(at, _)| *at).into_iter().chain(self.due).min()
    }

    /// Looks at what has changed, and says whether that has changed any job.
    pub fn run(&mut self, cx: &mut Context, jobs: &mut Jobs) -> bool {
        while let Some(&(at, peer)) = self.paused.first().filter(|(at, _)| *at <= cx.now) {
            self.paused.remove(&(at, peer));
            cx.copies.review(peer);
        }
        let mut changed = false;
        for name in cx.names.take_unreviewed() {
            let everyone = cx.roster.records().map(|peer| peer.id).collect();
            changed |= self.review(cx, jobs, &name, &everyone);
        }
        if self.due.take_if(|due| *due <= cx.now).is_some() {
            let peers = cx.copies.take_unreviewed();
            let assigned = cx.names.all().filter(|record| !record.assignments.is_empty());
            for name in assigned.map(|record| record.name.clone()).collect::<Vec<_>>() {
                changed |= self.review(cx, jobs, &name, &peers);
            }
        }
        if cx.copies.has_unreviewed() {
            self.due.get_or_insert(cx.now + GATHER);
        }
        changed
    }

    /// Ends the gathering, because the administrator has changed something.
    pub fn hurry(&mut self, now: Moment) {
        self.due = Some(now);
    }

    /// The peer has opened a new stream, and has not been asked for anything on it.
    pub fn greet(&mut self, cx: &mut Context, peer: PeerId) {
        self.asked.remove(&peer);
        cx.copies.review(peer);
        self.request_removals(cx, peer);
    }

    /// The peer has published or removed the name, so any earlier request to remove it is spent.
    pub fn forget_request(&mut self, peer: PeerId, name: &ReleaseName) {
        if let Some(names) = self.asked.get_mut(&peer) {
            names.remove(name);
        }
    }

    /// Asks the peer to remove each withdrawn name that it still holds.
    pub fn request_removals(&mut self, cx: &mut Context, peer: PeerId) {
        let withdrawn = cx.copies.of_peer(peer).filter(|(_, copy)| copy.withdrawn_after.is_some());
        for name in withdrawn.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.request_removal(cx, peer, &name);
        }
    }

    fn request_removal(&mut self, cx: &mut Context, peer: PeerId, name: &ReleaseName) {
        let copy = cx.copies.get(peer, name);
        if copy.withdrawn_after.is_none() || copy.held.is_none() {
            return;
        }
        if cx.wanted(name, peer) != Wanted::Nothing {
            return self.forget_request(peer, name);
        }
        if cx.roster.get(peer).is_some_and(can_withdraw)
            && cx.roster.stream(peer).is_some()
            && self.asked.entry(peer).or_default().insert(name.clone())
        {
            cx.send(peer, CoordinatorMessage::Withdraw(name.clone()));
        }
    }

    fn review(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        name: &ReleaseName,
        peers: &BTreeSet<PeerId>,
    ) -> bool {
        for peer in peers {
            self.request_removal(cx, *peer, name);
        }
        let mut changed = drop_outdated(cx, jobs, name, peers);
        let Some(record) =
            cx.names.get(name).filter(|it| self.can_store && !it.assignments.is_empty())
        else {
            return changed;
        };
        let open: Vec<&Ledger> = jobs.of_name(name).map(|job| job.ledger()).collect();
        let mut deliveries = BTreeMap::<Delivery, Vec<PeerId>>::new();
        for peer in peers.iter().filter_map(|peer| cx.roster.get(*peer)) {
            let copy = cx.copies.get(peer.id, name);
            let lacks = |(release, _): &Delivery| {
                copy.intact_release() != Some(*release) && !copy.may_be_ahead()
            };
            let Some(delivery) = assigned(cx, record, peer).filter(lacks) else { continue };
            if open.iter().any(|ledger| ledger.is_undecided(peer.id)) {
                continue;
            }
            if copy.repairs.not_before > cx.now {
                self.paused.insert((copy.repairs.not_before, peer.id));
            } else {
                deliveries.entry(delivery).or_default().push(peer.id);
            }
        }
        for (delivery, peers) in deliveries {
            self.deliver(cx, jobs, name, delivery, &peers);
            changed = true;
        }
        changed
    }

    fn deliver(
        &mut self,
        cx: &mut Context,
        jobs: &mut Jobs,
        name: &ReleaseName,
        (number, hours): Delivery,
        peers: &[PeerId],
    ) {
        let Some(record) = cx.names.get(name) else { return };
        let Some(release) = record.kept(number).cloned() else { return };
        let (now, latest_push) = (cx.now, record.pushes.keys().next_back().copied());
        for peer in peers {
            cx.copies.edit(*peer, name, |copy| copy.repairs.started(now));
        }
        self.latest.retain(|_, id| jobs.get(*id).is_some());
        let key = (name.clone(), (number, hours));
        let latest = self.latest.get(&key).filter(|id| Some(**id) > latest_push);
        let may_join = |Ledger { job, members }: &Ledger| {
            // Hours without an end allow only one start a day.
            let has_left = job.begun && matches!(hours, Hours::Nightly { until: None, .. });
            !job.state.has_ended() && !has_left && !peers.iter().any(|it| members.contains_key(it))
        };
        if let Some(job) =
            latest.and_then(|id| jobs.get_mut(*id)).filter(|it| may_join(it.ledger()))
        {
            return job.add_members(cx, peers);
        }
        let spec = JobSpec {
            nights: cx.settings.calendar.nights(hours, now),
            number: Some(number),
            origin: Origin::Assignment,
            ..JobSpec::new(release)
        };
        self.latest.insert(key, jobs.add(cx, spec, peers));
    }
}

/// A peer whose features are not known yet is given the benefit of the doubt.
pub(super) fn can_withdraw(peer: &PeerRecord) -> bool {
    peer.features.as_ref().is_none_or(|features| features.contains(Feature::Withdraw))
}

/// What the peer is to be kept at, if an assignment covers it. That is the release which it should
/// hold, even if a later push has decided that, and the hours are those of the latest assignment.
fn assigned(cx: &Context, name: &NameRecord, peer: &PeerRecord) -> Option<Delivery> {
    let assignment = name.assignments_for(peer).next_back()?;
    let Wanted::Release { push, release } =
        standing::wanted(name, peer, cx.copies.get(peer.id, &name.name))
    else {
        return None;
    };
    let can_be_served = !peer.revoked && peer.profile.is_some() && name.kept(release).is_some();
    let was_released = name.pushes.get(&push).is_some_and(|push| push.was_released);
    (can_be_served && was_released && !name.is_halted(release))
        .then_some((release, assignment.hours))
}

/// Takes peers out of the jobs that assignments have started for what they no longer should get.
fn drop_outdated(
    cx: &mut Context,
    jobs: &mut Jobs,
    name: &ReleaseName,
    peers: &BTreeSet<PeerId>,
) -> bool {
    let mut changed = false;
    for job in jobs.of_name(name).filter(|job| job.ledger().job.spec.origin == Origin::Assignment) {
        let ledger = job.ledger();
        let is_outdated = |peer: &&PeerId| {
            let known = cx.names.get(name).zip(cx.roster.get(**peer));
            let delivery = known.and_then(|(record, peer)| assigned(cx, record, peer));
            delivery.map(|(release, _)| release) != ledger.job.spec.number
        };
        let members = peers.iter().filter(|peer| ledger.is_undecided(**peer));
        let outdated: Vec<_> = members.filter(is_outdated).copied().collect();
        changed |= !outdated.is_empty();
        job.supersede(cx, &outdated);
    }
    changed
}
