//! Builds and prices the schedule of one scheme with one block count.

use super::{PlanContext, central, chain, paper};
use crate::{
    audit::{self, Cost},
    model::schedule::{Schedule, Scheme},
};

/// Builds the schedule. `scheme` must not be `Auto`, and `blocks` must be 1 for the schemes that do
/// not cut the payload.
pub(super) fn schedule(context: &PlanContext, scheme: Scheme, blocks: u64) -> Schedule {
    let runs = match scheme {
        Scheme::Auto | Scheme::Chain => chain::runs(context, blocks),
        Scheme::Opt | Scheme::OptK2 => paper::runs(context, scheme, blocks),
        Scheme::Serial => central::serial(context, context.peers(), 1, 0.0),
        Scheme::Parallel => central::parallel(context),
    };
    Schedule { size: context.request.size, blocks, slot: context.slot(blocks), runs }
}

/// Builds the schedule and returns its cost, without checking that it is legal.
pub(super) fn price(context: &PlanContext, scheme: Scheme, blocks: u64) -> Cost {
    audit::price(context.fleet, &schedule(context, scheme, blocks), context.request.power_model)
}
