//! From the planner's runs over host numbers to feeds between peers at times of day.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{BlockRun, Cut, Moment, Party, PeerId, Span, Window};

use super::{Feed, Round, Seat, Sender};
use crate::{
    coordinator::{Settings, job::Draft},
    model::{fleet::SERVER, schedule::Run, units::Rate},
};

/// Runs between one pair that are less than this many slots apart share a stream.
const SEAM_SLOTS: f64 = 1e-6;
/// Keeps a feed's request short.
const MAX_RUNS_PER_FEED: usize = 1024;

impl Round {
    /// Seats the draft's peers, except those that would only start at or after `until`.
    pub fn new(
        draft: &Draft,
        start: Moment,
        until: Moment,
        revision: u64,
        settings: &Settings,
    ) -> Self {
        let Draft { peers, fleet, plan, prepared, site_rates, .. } = draft;
        let schedule = &plan.schedule;
        let party =
            |host| if host == SERVER { Party::Coordinator } else { Party::Peer(peers[host - 1]) };
        let moment = |slot: f64| start + Span::from_secs_f64(slot * schedule.slot.0);
        let seat = |(peer, host): (&PeerId, &_)| (*peer, Seat::new(*host, revision));
        let mut round = Self {
            prepared: *prepared,
            window: Window { start, end: draft.end(start) },
            until,
            cut: Cut { size: prepared.payload.size, blocks: schedule.blocks },
            patience: settings.patience,
            max_awake: settings.max_awake as usize,
            site_rates: site_rates.clone(),
            is_tree: true,
            server: Sender { host: fleet.hosts[SERVER], suspect: None },
            seats: peers.iter().zip(&fleet.hosts[1..]).map(seat).collect(),
            receivers: BTreeMap::new(),
            open_seats: 0,
            revised: BTreeSet::from([Party::Coordinator]),
            findings: Vec::new(),
            next_watch: start,
            near: BTreeSet::new(),
            horizon: Moment(0),
        };

        let mut runs: Vec<&Run> = schedule.runs.iter().collect();
        runs.sort_by(|a, b| {
            (a.to, a.from).cmp(&(b.to, b.from)).then(a.first_slot.total_cmp(&b.first_slot))
        });
        let end_slot = |run: &Run| run.first_slot + run.count as f64 * run.slots_per_block;
        let follows = |a: &&Run, b: &&Run| {
            (a.to, a.from) == (b.to, b.from) && b.first_slot - end_slot(a) < SEAM_SLOTS
        };
        for stream in runs.chunk_by(follows).flat_map(|stream| stream.chunks(MAX_RUNS_PER_FEED)) {
            let (first, last) = (stream[0], stream[stream.len() - 1]);
            let block_run = |run: &&Run| BlockRun {
                first: run.first_block,
                count: run.count,
                stride: run.stride,
            };
            let feed = Feed {
                from: party(first.from),
                window: Window { start: moment(first.first_slot), end: moment(end_slot(last)) },
                runs: stream.iter().map(block_run).collect(),
            };
            let block_bits = 8.0 * prepared.payload.size as f64 / schedule.blocks as f64;
            let rate = block_bits / (schedule.slot.0 * first.slots_per_block);
            round.seats.entry(peers[first.to - 1]).and_modify(|seat| {
                // An empty payload has no rate of its own.
                seat.rate = if rate.is_normal() { Rate(rate) } else { seat.rate };
                seat.feeds.push(feed);
            });
        }

        round.is_tree = round.seats.values().all(|seat| seat.feeds.len() == 1);
        round.seats.retain(|_, seat| seat.start() < until);
        let seated: BTreeSet<PeerId> = round.seated().collect();
        for (peer, seat) in &mut round.seats {
            seat.feeds.retain(|feed| feed.from.peer().is_none_or(|from| seated.contains(&from)));
            seat.expected = seat.start();
            for feed in &seat.feeds {
                round.receivers.entry(feed.from).or_default().insert(*peer);
            }
        }
        round.open_seats = round.seats.len();
        round
    }
}
