//! A lower bound on the energy of any schedule in which no host sends two blocks at once, unless
//! both go to peers on shared media.
//!
//! Each host must be active for some time of its own: a peer to receive the payload, and the server
//! to send it once. In addition, the hosts that may send must together be active for long enough to
//! send every copy, and to receive a first block each. If that takes longer than their own time,
//! the difference is charged to the cheapest of them. With equal rates this is the paper's bound,
//! both for k = 1 and for k > 1. `docs/energy-model.md` has the proof.

use super::{PlanRequest, context::FastestUploads};
use crate::model::{
    fleet::{Fleet, Host, SERVER},
    units::{Joules, Rate},
};

/// The bound as a function of β.
pub(super) struct Bound {
    /// Joules that do not depend on β.
    fixed: f64,
    /// Joules for each block, from the hosts' own time.
    per_block: f64,
    /// The senders need `first_blocks + β · shortfall` slots beyond their own time, if positive.
    first_blocks: f64,
    shortfall: f64,
    /// The senders that could be the cheapest for some β.
    senders: Vec<SlotCost>,
}

/// The paper's Δ, the energy of one active slot, as a function of β.
#[derive(Clone, Copy)]
struct SlotCost {
    /// The host's power times the length of a slot (P·γ), if the payload is not cut.
    whole: f64,
    overhead: f64,
}

impl Bound {
    pub fn new(fleet: &Fleet, request: &PlanRequest) -> Self {
        let uploads = FastestUploads::of(fleet);
        let fastest = uploads.fastest_link(fleet);
        let model = request.power_model;
        let whole = |host: &Host| (host.power() * (request.size / fastest)).0;
        // Several peers on shared media can together take all of a sender's upload.
        let intake = |peer| match fleet.is_on_medium(peer) {
            true => uploads.best(),
            false => fleet.hosts[peer].download,
        };
        let downloads = fleet.peers().map(intake);
        let server_rate = fleet.hosts[SERVER].upload.min(downloads.fold(Rate::MIN, Rate::max));

        let mut bound =
            Self { fixed: 0.0, per_block: 0.0, first_blocks: 0.0, shortfall: 0.0, senders: vec![] };
        // This counts the slots of sending for each block, beyond the server's one copy.
        let mut relayed = -(fastest / server_rate);
        let mut least_whole = f64::INFINITY;
        for (index, host) in fleet.hosts.iter().enumerate() {
            let (own_pace, senders_pace) = match index {
                SERVER => (fastest / server_rate, 0.0),
                peer if fleet.is_on_medium(peer) => {
                    let medium = fleet.network.switch(host.zone).rate.unwrap_or(host.download);
                    (fastest / host.download.min(medium), fastest / uploads.best())
                }
                peer => (fastest / host.download, fastest / uploads.fastest_to(fleet, peer)),
            };
            let share = model.idle_share() + model.traffic_share();
            bound.fixed += own_pace * share * whole(host) + host.switch_energy().0;
            bound.per_block += own_pace * host.block_joules.0;
            bound.shortfall += senders_pace;
            relayed += senders_pace;
            if fleet.may_send(index) {
                bound.first_blocks += senders_pace;
                bound.shortfall -= own_pace;
                least_whole = least_whole.min(whole(host));
                let whole = model.idle_share() * whole(host);
                bound.senders.push(SlotCost { whole, overhead: host.block_joules.0 });
            }
        }
        bound.fixed += relayed.max(0.0) * model.traffic_share() * least_whole;
        drop_dominated(&mut bound.senders);
        bound
    }

    pub fn at(&self, blocks: u64) -> Joules {
        let energies = self.senders.iter().map(|sender| self.varying(sender, blocks));
        Joules(self.fixed + energies.fold(f64::INFINITY, f64::min))
    }

    /// The β up to `limit` with the least bound.
    pub fn best_blocks(&self, limit: u64) -> u64 {
        let mut best = (f64::INFINITY, 1);
        for sender in &self.senders {
            // For one sender the bound is convex. So its minimum is where its slope is zero, where
            // the senders' extra slots reach zero, or at an end of the range.
            let slope = self.per_block + self.shortfall * sender.overhead;
            let level = (self.first_blocks * sender.whole / slope).sqrt();
            let kink = -self.first_blocks / self.shortfall;
            for blocks in
                [1.0, kink.floor(), kink.ceil(), level.floor(), level.ceil(), limit as f64]
            {
                let blocks = (blocks as u64).clamp(1, limit);
                let candidate = (self.varying(sender, blocks), blocks);
                if candidate < best {
                    best = candidate;
                }
            }
        }
        best.1
    }

    fn varying(&self, sender: &SlotCost, blocks: u64) -> f64 {
        let blocks = blocks as f64;
        let extra_slots = (self.first_blocks + blocks * self.shortfall).max(0.0);
        blocks * self.per_block + extra_slots * (sender.whole / blocks + sender.overhead)
    }
}

/// Drops each sender for which another is at least as cheap in both parts of its cost.
fn drop_dominated(senders: &mut Vec<SlotCost>) {
    senders.sort_by(|a, b| a.whole.total_cmp(&b.whole).then(a.overhead.total_cmp(&b.overhead)));
    senders.dedup_by(|next, kept| next.overhead >= kept.overhead);
}
