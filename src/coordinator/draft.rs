//! A plan for one cohort that has no time of day yet.

use std::collections::BTreeMap;

use fdist_proto::{Moment, PeerId, Span, chunk_count};

use super::io::PreparedPayload;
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

pub(super) struct Draft {
    /// The peer behind each of the fleet's hosts after the server.
    pub peers: Vec<PeerId>,
    pub fleet: Fleet,
    pub plan: Plan,
    pub prepared: PreparedPayload,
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

    /// When the last peer should have published, if the plan begins at `start`.
    pub fn end(&self, start: Moment) -> Moment {
        start + Span::from_secs_f64(self.plan.cost.makespan.0) + self.prepared.rebuild
    }

    /// How long a peer still has to unpack at the end of its last window.
    ///
    /// A peer unpacks from the start of the payload while it receives. In a ring the blocks come out
    /// of order, which leaves half of the work on average.
    pub fn rebuild_left(&self, cost: &HostCost) -> Span {
        let window = cost.windows.last().map_or(0.0, |(start, end)| end.0 - start.0);
        let rebuild = self.prepared.rebuild;
        let is_ring = matches!(self.plan.scheme, Scheme::Opt | Scheme::OptK2);
        (rebuild - Span::from_secs_f64(window)).max(if is_ring { rebuild / 2 } else { Span::ZERO })
    }
}
