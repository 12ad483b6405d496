//! Turns the planner's runs, which name hosts by index and times by slot, into a topology.

use std::collections::BTreeMap;

use fdist_proto::{BlockRun, Cut, Party, PeerId, Span, Window};

use super::{
    participant::{Feed, Participant},
    topology::Topology,
};
use crate::{
    coordinator::draft::Draft,
    model::{fleet::SERVER, schedule::Run},
};

/// Two runs between the same hosts share a stream if they are less than this many slots apart.
const SAME_STREAM_SLOTS: f64 = 1e-6;
/// This limit keeps the request for one feed short.
const MAX_RUNS_PER_FEED: usize = 1024;

pub fn topology(draft: &Draft, night: Window, revision: u64) -> Topology {
    let Draft { peers, fleet, plan, .. } = draft;
    let (schedule, size) = (&plan.schedule, plan.schedule.size.0);
    let party =
        |host| if host == SERVER { Party::Coordinator } else { Party::Peer(peers[host - 1]) };
    let moment = |slot: f64| night.start + Span::from_secs_f64(slot * schedule.slot.0);
    let mut participants: BTreeMap<PeerId, Participant> = (peers.iter().zip(&fleet.hosts[1..]))
        .map(|(peer, host)| (*peer, Participant::new(*host, revision)))
        .collect();

    let mut runs: Vec<&Run> = schedule.runs.iter().collect();
    runs.sort_by(|a, b| {
        (a.to, a.from).cmp(&(b.to, b.from)).then(a.first_slot.total_cmp(&b.first_slot))
    });
    let follows = |a: &&Run, b: &&Run| {
        (a.to, a.from) == (b.to, b.from) && b.first_slot - a.end_slot() < SAME_STREAM_SLOTS
    };
    for stream in runs.chunk_by(follows).flat_map(|stream| stream.chunks(MAX_RUNS_PER_FEED)) {
        let (first, last) = (stream[0], stream[stream.len() - 1]);
        let Some(receiver) = participants.get_mut(&peers[first.to - 1]) else { continue };
        let block_run =
            |run: &&Run| BlockRun { first: run.first_block, count: run.count, stride: run.stride };
        receiver.feeds.push(Feed {
            from: party(first.from),
            window: Window { start: moment(first.first_slot), end: moment(last.end_slot()) },
            runs: stream.iter().map(block_run).collect(),
        });
        let rate = schedule.rate_of(first);
        // An empty payload has no rate, so the receiver keeps that of its link.
        if rate.0.is_normal() {
            (receiver.rate, receiver.planned_rate) = (rate, rate);
        }
    }

    let window = Window { start: night.start, end: draft.end(night.start) };
    let layout = Cut { size, blocks: schedule.blocks };
    Topology::new(layout, window, night.end, fleet, participants)
}
