//! What each peer is owed and has yet to be booked for.

use std::collections::BTreeMap;

use fdist_proto::{Hash, JobId, PeerId, Window};

use super::beliefs;
use crate::{
    coordinator::{
        PreparedPayload,
        bookings::shared_hours,
        context::Context,
        job::{Members, Role, SHORTEST_STANDBY},
        jobs::Jobs,
        map::Map,
    },
    model::schedule::Scheme,
};

/// The needs of each peer, oldest job first.
#[derive(Default)]
pub struct Needs(pub BTreeMap<PeerId, Vec<Need>>);

/// One payload that one peer needs.
#[derive(Clone, Copy)]
pub struct Need {
    pub item: Item,
    /// How many chunks of it the peer holds.
    pub held: u64,
    pub may_relay: bool,
}

/// One job's payload for one cohort, and how it must be sent.
#[derive(Clone, Copy)]
pub struct Item {
    pub job: JobId,
    pub prepared: PreparedPayload,
    /// What is left of the job's next night.
    pub night: Window,
    pub route: Route,
    pub scheme: Scheme,
    pub blocks: Option<u64>,
}

/// Peers with different routes never share a round. They are served in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    Mapped,
    /// The peer has no place on the map, and could fill an uplink wherever it stood in a chain.
    Stray,
    /// Only the coordinator can serve the peer.
    Isolated,
}

/// What tells one item from another.
pub type ItemKey = (JobId, Route, Hash);

impl Need {
    /// The member's need for this payload. Returns `None` if the job has no night left.
    pub fn new(
        cx: &Context,
        map: &Map,
        members: &Members,
        peer: PeerId,
        prepared: PreparedPayload,
    ) -> Option<Self> {
        let (job, role) = (members.ledger.job(), members.retries.role(peer));
        let route = match role {
            Role::Isolated => Route::Isolated,
            _ if beliefs::is_stray(cx, map, peer) => Route::Stray,
            _ => Route::Mapped,
        };
        let (scheme, blocks) = match job.spec.scheme {
            _ if route == Route::Isolated => (Scheme::Serial, None),
            Scheme::Auto | Scheme::Opt | Scheme::OptK2 if members.needs_tree => {
                (Scheme::Chain, None)
            }
            scheme => (scheme, job.spec.blocks),
        };
        let night = job.spec.night_from(cx.now)?;
        Some(Self {
            item: Item { job: job.id, prepared, night, route, scheme, blocks },
            held: members.cohorts.chunks_held(peer, prepared.payload.root),
            may_relay: role == Role::Relay,
        })
    }
}

impl Item {
    pub fn key(&self) -> ItemKey {
        (self.job, self.route, self.prepared.payload.root)
    }

    /// Whether it may go in one round with others. A scheme that the administrator has chosen is
    /// kept, unless it is the chain that such a round uses anyway.
    pub fn may_combine(&self) -> bool {
        self.route == Route::Isolated
            || matches!(self.scheme, Scheme::Auto | Scheme::Chain) && self.blocks.is_none()
    }
}

impl Needs {
    /// Adds the needs of the job's waiting members that have answered.
    pub fn add_job(&mut self, cx: &Context, map: &Map, members: &Members) {
        for &peer in members.ledger.waiting() {
            if cx.roster.get(peer).is_some_and(|record| record.profile.is_some())
                && let Some(prepared) = members.cohorts.payload_of(peer)
                && let Some(need) = Need::new(cx, map, members, peer, prepared)
            {
                self.add(peer, need);
            }
        }
    }

    pub fn add(&mut self, peer: PeerId, need: Need) {
        let own = self.0.entry(peer).or_default();
        own.retain(|other| other.item.job != need.item.job);
        own.insert(own.partition_point(|other| other.item.job < need.item.job), need);
    }

    pub fn of(&self, peer: PeerId) -> &[Need] {
        self.0.get(&peer).map_or(&[], Vec::as_slice)
    }

    /// Of several releases of one name that are due in the same hours, a peer gets only the newest.
    /// The older jobs leave it alone until those hours, and serve it after all if the newest is stopped.
    pub fn drop_replaced(&mut self, cx: &Context, jobs: &mut Jobs) {
        for (&peer, own) in &mut self.0 {
            let booked = cx.bookings.of_peer(peer).map(|(job, booking)| (job, booking.night));
            let all: Vec<_> =
                own.iter().map(|it| (it.item.job, it.item.night)).chain(booked).collect();
            own.retain(|Need { item, .. }| {
                let newer =
                    all.iter().find(|newer| replaces(cx, jobs, **newer, (item.job, item.night)));
                if let Some(((_, night), job)) = newer.zip(jobs.get_mut(item.job)) {
                    job.members
                        .retries
                        .wait_until(peer, night.start.max(cx.now + SHORTEST_STANDBY));
                }
                newer.is_none()
            });
        }
    }
}

/// Whether the `newer` job delivers the same name as the `older`, in the same hours.
pub fn replaces(
    cx: &Context,
    jobs: &Jobs,
    (newer, its_night): (JobId, Window),
    (older, night): (JobId, Window),
) -> bool {
    let name = |id| jobs.get(id).map(|job| &job.ledger().job.spec.release.name);
    newer > older && name(newer) == name(older) && shared_hours(cx.now, its_night, night).is_some()
}
