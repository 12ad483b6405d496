//! A plan for one batch of peers that has no time of day yet.

use std::collections::BTreeMap;

use fdist_proto::{Moment, PeerId, Span, chunk_count};

use crate::{
    audit::{self, HostCost},
    model::{
        fleet::{Fleet, Host, PowerModel},
        schedule::Scheme,
        units::{Bytes, Rate},
    },
    plan::{Plan, PlanRequest},
};

/// This leaves time for three statuses of the first receiver.
const HEAD_START: Span = Span::millis(330);
/// Two times of a plan that are meant to be equal may differ by this many seconds.
const ROUNDING: f64 = 1e-7;

pub(super) struct Draft {
    /// The peer behind each of the fleet's hosts after the server.
    pub peers: Vec<PeerId>,
    pub fleet: Fleet,
    pub plan: Plan,
    /// How long a peer needs to build all the releases from their payloads.
    pub rebuild: Span,
    pub site_rates: BTreeMap<u32, Rate>,
}

/// What a real push asks of the planner: blocks of whole chunks, and a schedule that can be repaired.
pub fn live_request(size: Bytes, max_awake: u64) -> PlanRequest {
    PlanRequest {
        max_blocks: Some(chunk_count(size.0)),
        max_awake: Some(max_awake),
        prefer_trees: true,
        throttle_k2: true,
        ..PlanRequest::new(size)
    }
}

impl Draft {
    /// Each peer with its model and its share of the plan.
    pub fn members(&self) -> impl Iterator<Item = (PeerId, &Host, &HostCost)> {
        let hosts = self.fleet.hosts.iter().zip(&self.plan.cost.hosts).skip(1);
        self.peers.iter().zip(hosts).map(|(peer, (host, cost))| (*peer, host, cost))
    }

    /// Lets the first transfer of a chain run alone for a moment, which shows the coordinator's rate.
    pub fn give_head_start(&mut self) {
        let Plan { scheme: Scheme::Chain, schedule, cost, .. } = &mut self.plan else { return };
        let slots = HEAD_START.as_secs_f64() / schedule.slot.0;
        for run in schedule.runs.iter_mut().filter(|run| run.first_slot > 0.0) {
            run.first_slot += slots;
        }
        *cost = audit::price(&self.fleet, schedule, PowerModel::default());
    }

    /// Puts a pause at each moment of a chain at which no peer is awake, such as between two waves.
    /// Each lasts `pause`, or less if together they would exceed `total`.
    pub fn spread(&mut self, pause: Span, total: Span) {
        let mut windows: Vec<_> = self.members().flat_map(|(.., cost)| &cost.windows).collect();
        windows.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let (mut cuts, mut busy_until) = (Vec::new(), None);
        for (start, end) in windows {
            cuts.extend(busy_until.filter(|until| start.0 + ROUNDING >= *until).map(|_| start.0));
            busy_until = Some(end.0.max(busy_until.unwrap_or_default()));
        }
        let Plan { scheme: Scheme::Chain, schedule, cost, .. } = &mut self.plan else { return };
        if cuts.is_empty() || !schedule.slot.0.is_normal() {
            return;
        }
        let slots = pause.min(total / cuts.len() as u64).as_secs_f64() / schedule.slot.0;
        for run in &mut schedule.runs {
            let start = run.first_slot * schedule.slot.0 + ROUNDING;
            run.first_slot += slots * cuts.partition_point(|cut| *cut <= start) as f64;
        }
        *cost = audit::price(&self.fleet, schedule, PowerModel::default());
    }

    /// When the last peer should have published, if the plan begins at `start`.
    pub fn end(&self, start: Moment) -> Moment {
        start + Span::from_secs_f64(self.plan.cost.makespan.0) + self.rebuild
    }

    /// How much of `rebuild` a peer still has to do after a transfer that has taken `transfer`.
    ///
    /// A peer unpacks from the start of the payload while it receives. In a ring the blocks come out
    /// of order, which leaves half of the work on average.
    pub fn rebuild_left(&self, rebuild: Span, transfer: Span) -> Span {
        let is_ring = matches!(self.plan.scheme, Scheme::Opt | Scheme::OptK2);
        (rebuild - transfer).max(if is_ring { rebuild / 2 } else { Span::ZERO })
    }
}
