//! Makes the schedule of least energy for a fleet, and says how far from the best possible it is.
//!
//! [`plan`] is the entry point. Candidates are priced by `audit`, and the chosen one passes the
//! whole audit before it is returned. `docs/energy-model.md` explains the schemes and proves the
//! bound.

mod bound;
mod central;
mod chain;
mod context;
mod layout;
mod paper;
mod request;
mod schemes;
mod search;
#[cfg(test)]
mod tests;
mod tree;

use crate::{
    audit::{self, Cost, Rules},
    model::{
        fleet::Fleet,
        schedule::{Schedule, Scheme},
        units::{Bytes, Joules},
    },
};

use bound::Bound;
use context::PlanContext;
pub use request::{MAX_BLOCKS, MAX_PEERS, PlanError, PlanRequest};

/// An audited schedule with its price.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The scheme that was chosen, which is never `Auto`.
    pub scheme: Scheme,
    pub schedule: Schedule,
    pub cost: Cost,
    /// No legal schedule costs less than this. It holds for the requested block count, or for any
    /// count if none was requested.
    pub lower_bound: Joules,
}

/// The energy that delivery would take if only the server sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Baselines {
    /// The server sends to one peer after another.
    pub serial: Joules,
    /// The server sends to all peers at once.
    pub parallel: Joules,
}

pub fn plan(fleet: &Fleet, request: &PlanRequest) -> Result<Plan, PlanError> {
    request.check(fleet)?;
    let context = PlanContext::new(fleet, request);
    let bound = Bound::new(fleet, request);
    let (scheme, blocks) = search::choose(&context, &bound)?;
    let schedule = schemes::schedule(&context, scheme, blocks);
    let rules = Rules {
        power_model: request.power_model,
        max_awake: request.max_awake,
        site_rates: request.site_rates.clone(),
        shared_uploads: scheme == Scheme::Parallel,
    };
    let cost = audit::audit(fleet, &schedule, &rules)?;

    let (mut lower_bound, may_be_uncut) = match request.blocks {
        Some(_) => (bound.at(blocks), blocks == 1),
        None => (bound.at(bound.best_blocks(request.block_limit())), true),
    };
    // The bound assumes that no host sends two blocks at once. The parallel scheme does, so with a
    // fast server it can cost less than the bound.
    if may_be_uncut {
        lower_bound.0 = lower_bound.0.min(schemes::price(&context, Scheme::Parallel, 1).energy.0);
    }
    Ok(Plan { scheme, schedule, cost, lower_bound })
}

/// The baselines with no limit on waking and none on links between sites.
pub fn baselines(fleet: &Fleet, size: Bytes) -> Baselines {
    baselines_under(fleet, &PlanRequest::new(size))
}

/// The baselines under the limits and the power model of `request`.
pub fn baselines_under(fleet: &Fleet, request: &PlanRequest) -> Baselines {
    let context = PlanContext::new(fleet, request);
    let energy = |scheme| schemes::price(&context, scheme, 1).energy;
    Baselines { serial: energy(Scheme::Serial), parallel: energy(Scheme::Parallel) }
}
