//! The payloads of one round, and how far each peer is with each of them.
//!
//! A round plans and watches one stream of chunks, which is all its payloads one after another. A
//! peer sees a job for each payload, with instructions and statuses of its own. This translates
//! between the two.

use std::collections::BTreeMap;

use fdist_proto::{Activity, CHUNK_BYTES, Cut, JobId, Moment, PeerId, Span, Status, chunk_count};

use super::{batches::Batch, needs::Item};

pub struct Parts {
    items: Vec<Item>,
    /// For each item, how many peers have yet to finish with it.
    unfinished: Vec<usize>,
    /// For each peer, its progress with each item.
    peers: BTreeMap<PeerId, Vec<Progress>>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Its last status, and when that came.
    status: Option<(Moment, Status)>,
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Receiving,
    Published,
    /// It has published, installed and sent all that it was told to.
    Finished,
    /// The round no longer brings the item to this peer.
    Dropped,
}

/// What one job's status means for the round.
pub enum News {
    None,
    /// The status of the peer's whole stream.
    Status(Status),
    /// The peer could not open this job's spool, or has dropped its instructions.
    GaveUp,
}

impl Parts {
    pub fn new(batch: &Batch) -> Self {
        let items = batch.items.clone();
        Self { unfinished: vec![0; items.len()], items, peers: BTreeMap::new() }
    }

    pub fn add_peer(&mut self, peer: PeerId) {
        self.remove_peer(peer);
        let is_new = self.peers.is_empty();
        let progress = self.unfinished.iter_mut().map(|unfinished| {
            let is_live = is_new || *unfinished > 0;
            *unfinished += usize::from(is_live);
            Progress {
                status: None,
                stage: if is_live { Stage::Receiving } else { Stage::Dropped },
            }
        });
        self.peers.insert(peer, progress.collect());
    }

    pub fn remove_peer(&mut self, peer: PeerId) {
        for index in 0..self.items.len() {
            self.set_stage(peer, index, Stage::Dropped);
        }
    }

    /// Whether the round carries more than one payload.
    pub fn is_combined(&self) -> bool {
        self.items.len() > 1
    }

    pub fn all(&self) -> &[Item] {
        &self.items
    }

    /// The items with which some peer has yet to finish.
    pub fn live(&self) -> impl Iterator<Item = Item> {
        self.items.iter().zip(&self.unfinished).filter(|(_, left)| **left > 0).map(|(it, _)| *it)
    }

    /// The items that the round brings to this peer.
    pub fn of_peer(&self, peer: PeerId) -> Vec<Item> {
        self.own(peer).map(|(item, _)| *item).collect()
    }

    /// The item's share of the round's bytes.
    pub fn share(&self, item: &Item) -> f64 {
        let weight = |item: &Item| item.prepared.payload.size.max(1) as f64;
        weight(item) / self.items.iter().map(weight).sum::<f64>()
    }

    /// How an item is cut into blocks, if the whole stream is cut as `layout` says.
    pub fn layout(&self, item: &Item, layout: Cut) -> Cut {
        if self.is_combined() {
            Cut { size: item.prepared.payload.size, blocks: 1 }
        } else {
            layout
        }
    }

    pub fn drop_item(&mut self, peer: PeerId, job: JobId) {
        if let Some(index) = self.index_of(job) {
            self.set_stage(peer, index, Stage::Dropped);
        }
    }

    pub fn set_published(&mut self, peer: PeerId, job: JobId) {
        if let Some(index) =
            self.index_of(job).filter(|it| self.stage(peer, *it) == Stage::Receiving)
        {
            self.set_stage(peer, index, Stage::Published);
        }
    }

    pub fn has_published_all(&self, peer: PeerId) -> bool {
        self.own(peer).all(|(_, progress)| progress.stage != Stage::Receiving)
    }

    pub fn has_finished_all(&self, peer: PeerId) -> bool {
        self.own(peer).all(|(_, progress)| progress.stage == Stage::Finished)
    }

    /// Takes in a status. `revision` is that of the peer's current instructions.
    pub fn record(
        &mut self,
        now: Moment,
        (peer, job): (PeerId, JobId),
        status: Status,
        revision: u64,
    ) -> News {
        let Some(index) = self.index_of(job) else { return News::None };
        let rests =
            status.revision == revision && status.activity == Activity::Resting { next_in: None };
        match (self.stage(peer, index), rests) {
            (Stage::Dropped, _) => return News::None,
            (Stage::Receiving, true) => return News::GaveUp,
            (Stage::Published, true) => self.set_stage(peer, index, Stage::Finished),
            // A repair has given it another receiver.
            (Stage::Finished, false) => self.set_stage(peer, index, Stage::Published),
            _ => {}
        }
        let before = self.combined(now, peer);
        if let Some(own) = self.peers.get_mut(&peer) {
            own[index].status = Some((now, status));
        }
        let after = self.combined(now, peer);
        // Only the payload that is arriving has a fresh count. A status of one that waits would
        // repeat an old count at a new time, and so falsify the rate.
        let arriving = self.own(peer).find(|(_, it)| it.activity() == Some(Activity::Fetching));
        let kind = |it: Status| (it.revision, std::mem::discriminant(&it.activity));
        if arriving.is_none_or(|(item, _)| item.job == job) || kind(before) != kind(after) {
            News::Status(after)
        } else {
            News::None
        }
    }

    /// The status that the peer would send if all its payloads were one.
    pub fn combined(&self, now: Moment, peer: PeerId) -> Status {
        let statuses = || self.own(peer).filter_map(|(_, progress)| progress.status);
        let is_doing = |activity: &Activity| statuses().any(|(_, it)| it.activity == *activity);
        let next_in = statuses().filter_map(|(at, status)| match status.activity {
            Activity::Resting { next_in } => Some(next_in? - (now - at)),
            _ => None,
        });
        let busy = [Activity::Fetching, Activity::Holding, Activity::Checking];
        let resting = Activity::Resting { next_in: next_in.min() };
        let revisions = self.own(peer).map(|(_, it)| it.status.map_or(0, |(_, it)| it.revision));
        Status {
            revision: revisions.min().unwrap_or(0),
            held_chunks: self.held(peer),
            activity: busy.into_iter().find(is_doing).unwrap_or(resting),
        }
    }

    /// The chunks of the whole stream that the peer holds. Those that it no longer needs count as held.
    fn held(&self, peer: PeerId) -> u64 {
        let own = self.items.iter().zip(self.peers.get(&peer).into_iter().flatten());
        let held = own.map(|(item, progress)| match progress.stage {
            Stage::Receiving => progress.status.map_or(0, |(_, status)| status.held_chunks),
            _ => chunk_count(item.prepared.payload.size),
        });
        stream_chunks(&self.items, held)
    }

    fn own(&self, peer: PeerId) -> impl Iterator<Item = (&Item, &Progress)> {
        let all = self.items.iter().zip(self.peers.get(&peer).into_iter().flatten());
        all.filter(|(_, progress)| progress.stage != Stage::Dropped)
    }

    fn index_of(&self, job: JobId) -> Option<usize> {
        self.items.iter().position(|item| item.job == job)
    }

    fn stage(&self, peer: PeerId, index: usize) -> Stage {
        self.peers.get(&peer).map_or(Stage::Dropped, |own| own[index].stage)
    }

    fn set_stage(&mut self, peer: PeerId, index: usize, stage: Stage) {
        let Some(own) = self.peers.get_mut(&peer) else { return };
        let counts = |stage| usize::from(matches!(stage, Stage::Receiving | Stage::Published));
        let before = std::mem::replace(&mut own[index].stage, stage);
        self.unfinished[index] = self.unfinished[index] + counts(stage) - counts(before);
    }
}

impl Progress {
    fn activity(&self) -> Option<Activity> {
        self.status.map(|(_, status)| status.activity)
    }
}

/// The size of the stream that these items make, and the time to build them all.
pub fn totals(items: &[Item]) -> (u64, Span) {
    let size = items.iter().map(|item| item.prepared.payload.size).sum();
    (size, items.iter().map(|item| item.prepared.rebuild).sum())
}

/// The chunks of the whole stream that stand for `held` chunks of each item. It has all of them only if
/// every item is whole.
pub fn stream_chunks(items: &[Item], held: impl Iterator<Item = u64>) -> u64 {
    let (mut bytes, mut is_whole) = (0, true);
    for (item, held) in items.iter().zip(held) {
        let size = item.prepared.payload.size;
        bytes += held.saturating_mul(CHUNK_BYTES).min(size);
        is_whole &= held >= chunk_count(size);
    }
    let all = chunk_count(totals(items).0);
    if is_whole { all } else { (bytes / CHUNK_BYTES).min(all - 1) }
}
