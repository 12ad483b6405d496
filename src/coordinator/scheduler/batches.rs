//! Which peers get which payloads in one round.
//!
//! Peers that are owed the same payloads form a batch, take them back to back, and so wake once. Each
//! further batch costs the coordinator one more copy of what it shares with the others. So a few peers
//! get a batch of their own only if their second wake would cost more than that copy, and never if the
//! copy would cross a capped site link.

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::needs::{Item, ItemKey, Need, Needs};
use crate::{
    coordinator::{bookings::shared_hours, context::Context, host_model},
    model::units::{Bytes, Joules, Rate, Seconds},
};

/// Each payload is a connection of its own, and a sender accepts only so many from one peer.
const MOST_ITEMS: usize = 12;
/// Peers whose earliest starts follow each other more closely than this are up at the same time.
const SAME_TIME: Span = Span::seconds(1);

pub struct Batch {
    /// The payloads, oldest job first.
    pub items: Vec<Item>,
    /// The hours that all their jobs allow.
    pub night: Window,
    pub peers: Vec<BatchPeer>,
}

pub struct BatchPeer {
    pub id: PeerId,
    /// One for each of the batch's items.
    pub needs: Vec<Need>,
    /// It cannot begin before this, and is awake then or will be told.
    pub earliest: Option<Moment>,
}

/// How many peers need an item, and how many of those are in a capped site.
#[derive(Clone, Copy, Default)]
struct Demand {
    peers: usize,
    capped: usize,
}

/// Takes the batches that begin with the most urgent item out of `needs`. That is the oldest job's
/// largest cohort. What their peers need besides stays behind.
pub fn take_next(
    cx: &Context,
    needs: &mut Needs,
    earliest: impl Fn(PeerId, &Item) -> Option<Moment>,
) -> Vec<Batch> {
    let mut demands = BTreeMap::<ItemKey, Demand>::new();
    for (peer, own) in &needs.0 {
        for need in own {
            let demand = demands.entry(need.item.key()).or_default();
            demand.peers += 1;
            demand.capped += usize::from(is_capped(cx, *peer));
        }
    }
    let first =
        demands.iter().min_by_key(|((job, route, _), it)| (*job, *route, Reverse(it.peers)));
    let Some((&first, _)) = first else { return Vec::new() };
    let cohort =
        needs.0.iter().filter(|(_, own)| own.first().is_some_and(|it| it.item.key() == first));
    let peers = cohort.map(|(&id, own)| BatchPeer {
        id,
        needs: back_to_back(cx.now, own),
        earliest: earliest(id, &own[0].item).filter(|at| *at > own[0].item.night.start),
    });
    let groups = divide(cx, peers.collect());
    let batches: Vec<_> = groups.into_iter().map(|peers| batch(cx, peers, &demands)).collect();
    for BatchPeer { id, needs: taken, .. } in batches.iter().flat_map(|batch| &batch.peers) {
        if let Some(own) = needs.0.get_mut(id) {
            own.retain(|need| taken.iter().all(|taken| taken.item.job != need.item.job));
        }
    }
    batches
}

/// Whether it costs less to send `size` bytes once more than to wake these peers a second time. A
/// large part of a wave needs a copy of its own in any case.
pub fn is_worth_a_copy(cx: &Context, peers: &[PeerId], size: u64) -> bool {
    let hosts = peers.iter().filter_map(|peer| host_model::figures(cx, Party::Peer(*peer)));
    let wakes: Joules = hosts.map(|host| host.switch_energy()).sum();
    2 * peers.len() as u64 >= cx.settings.max_awake
        || host_model::server(cx).power() * copy_time(cx, peers, size) <= wakes
}

pub fn is_capped(cx: &Context, peer: PeerId) -> bool {
    let rates = &cx.settings.site_rates;
    !rates.is_empty()
        && host_model::site_of(cx, Party::Peer(peer)).is_some_and(|it| rates.contains_key(&it))
}

impl BatchPeer {
    fn keys(&self) -> Vec<ItemKey> {
        self.needs.iter().map(|need| need.item.key()).collect()
    }
}

/// The first of a peer's needs, and those that can follow it in one round without changing their order.
fn back_to_back(now: Moment, own: &[Need]) -> Vec<Need> {
    let (mut run, first) = (vec![own[0]], own[0].item);
    let mut night = first.night;
    for need in &own[1..] {
        let Some(shared) = shared_hours(now, night, need.item.night) else { continue };
        let fits = first.may_combine() && need.item.may_combine() && need.item.route == first.route;
        if !fits || run.len() == MOST_ITEMS {
            break;
        }
        night = shared;
        run.push(*need);
    }
    run
}

/// Divides a cohort by what else its peers need and by when they are up, as far as that pays.
fn divide(cx: &Context, mut peers: Vec<BatchPeer>) -> Vec<Vec<BatchPeer>> {
    let shared = &peers[0].needs[..common_items(&peers)];
    let (common, start) = (shared.len(), shared[0].item.night.start);
    let size = shared.iter().map(|need| need.item.prepared.payload.size).sum();
    // Waiting for a few peers is better than a further copy, if it takes less time.
    let worth_waiting = start + Span::from(copy_time(cx, &ids(&peers), size));

    peers.sort_by_key(|peer| peer.earliest);
    let mut groups = BTreeMap::<_, Vec<BatchPeer>>::new();
    let (mut time, mut last) = (None, None::<Moment>);
    for peer in peers {
        if last.is_none_or(|last| peer.earliest > Some(last + SAME_TIME)) {
            time = peer.earliest;
        }
        last = peer.earliest;
        groups.entry((time, is_capped(cx, peer.id), peer.keys())).or_default().push(peer);
    }
    let (mut batches, mut early, mut late) = (Vec::new(), Vec::new(), Vec::new());
    for ((time, is_capped, keys), group) in groups {
        let would_gain = time.is_some() || keys.len() > common;
        if would_gain && !is_capped && is_worth_a_copy(cx, &ids(&group), size) {
            batches.push(group);
        } else if time <= Some(worth_waiting) {
            early.extend(group);
        } else {
            late.extend(group);
        }
    }
    batches.extend([early, late].into_iter().filter(|group| !group.is_empty()));
    // A peer that has an alarm set loses by any delay, and the others do not.
    batches.sort_by_key(|group| (group[0].earliest.is_none(), group[0].earliest));
    batches
}

/// The batch of these peers, with the items that they all need and that are not better sent later,
/// together with other peers.
fn batch(cx: &Context, mut peers: Vec<BatchPeer>, demands: &BTreeMap<ItemKey, Demand>) -> Batch {
    let ids = ids(&peers);
    let capped = ids.iter().filter(|peer| is_capped(cx, **peer)).count();
    let goes_now = |item: &Item| {
        let demand = demands[&item.key()];
        demand.peers == ids.len()
            || (capped == 0 || capped == demand.capped)
                && is_worth_a_copy(cx, &ids, item.prepared.payload.size)
    };
    let common = peers[0].needs[..common_items(&peers)].iter().map(|need| need.item);
    let items: Vec<_> = (common.enumerate())
        .take_while(|(index, item)| *index == 0 || goes_now(item))
        .map(|(_, item)| item)
        .collect();
    let narrow = |night, item: &Item| shared_hours(cx.now, night, item.night).unwrap_or(night);
    let night = items.iter().fold(items[0].night, narrow);
    for peer in &mut peers {
        peer.needs.truncate(items.len());
    }
    // No peer should wait behind one that has further to go.
    peers.sort_by_cached_key(|peer| {
        let held: u64 = peer.needs.iter().map(|need| need.held).fold(0, u64::saturating_add);
        (Reverse(held), cx.roster.get(peer.id).map(|record| record.address), peer.id)
    });
    Batch { items, night, peers }
}

/// How many of their first items these peers have in common.
fn common_items(peers: &[BatchPeer]) -> usize {
    let same = |peer: &BatchPeer| {
        let pairs = peer.needs.iter().zip(&peers[0].needs);
        pairs.take_while(|(a, b)| a.item.key() == b.item.key()).count()
    };
    peers.iter().map(same).min().unwrap_or(0)
}

fn copy_time(cx: &Context, peers: &[PeerId], size: u64) -> Seconds {
    let hosts = peers.iter().filter_map(|peer| host_model::figures(cx, Party::Peer(*peer)));
    let server = host_model::server(cx).upload;
    Bytes(size)
        / hosts.map(|host| host.download).reduce(Rate::max).map_or(server, |it| it.min(server))
}

fn ids(peers: &[BatchPeer]) -> Vec<PeerId> {
    peers.iter().map(|peer| peer.id).collect()
}
