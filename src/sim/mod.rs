//! The real coordinator and peer machines on virtual time, with links, sleep and faults around them.
//!
//! Everything follows from the [`Scenario`], its seed included. No bytes move: a disk is a set of
//! chunks, and a transfer is a flow that takes its share of each link that it crosses.

mod flows;
mod machine;
mod scenario;
mod server;
#[cfg(test)]
mod tests;
mod world;

use fdist_proto::Span;

pub use self::scenario::{Scenario, Trouble};
use self::world::World;
use crate::{
    coordinator::AdminError,
    model::{job::Ledger, units::Joules},
};

pub struct Outcome {
    /// As the coordinator keeps it.
    pub ledger: Ledger,
    /// What really happened to each peer, in the fleet's order.
    pub peers: Vec<Truth>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Truth {
    /// It was off, dead or cut off when the job ended.
    pub down: bool,
    pub published: u32,
    /// Above sleep, for all the time for which the job kept it up, and for each wake and sleep.
    pub joules: Joules,
    /// The longest that the job kept it up at a stretch.
    pub longest_awake: Span,
    pub still_awake: bool,
}

pub fn simulate(scenario: &Scenario) -> Result<Outcome, AdminError> {
    let mut world = World::new(scenario);
    world.submit()?;
    world.run_to_end();
    if scenario.heal {
        world.heal();
    }
    Ok(world.finish())
}
