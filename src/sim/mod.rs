//! The real state machines and the real sleep policy on virtual time, with simulated links, disks and
//! faults around them.
//!
//! Everything follows from the [`Scenario`] and its seed. No bytes move: a spool is a set of chunk
//! numbers, and a transfer is a flow that takes its share of each link that it crosses. The parts
//! affect each other through events on one agenda.

mod agenda;
mod bandwidth;
mod boots;
mod calendar;
mod daemon;
mod database;
mod disk;
mod ends;
mod flow;
mod flows;
mod hosts;
mod machine;
mod probes;
mod scenario;
mod server;
mod sleep;
#[cfg(test)]
mod tests;
mod world;

use self::world::World;
pub use self::{
    probes::ProbeTotals,
    scenario::{Defect, Disclosure, Lie, Queue, Scenario},
};
use crate::{
    coordinator::AdminError,
    model::{job::Ledger, units::Joules},
};

pub struct SimulatedPush {
    /// The job as the coordinator has stored it.
    pub ledger: Ledger,
    /// What really happened to each peer, in the fleet's order.
    pub peers: Vec<PeerOutcome>,
    pub probes: ProbeTotals,
}

pub struct PeerOutcome {
    /// It was switched off when the job ended.
    pub down: bool,
    /// Its energy above sleep, for the time that fdist kept it awake and for each wake and sleep.
    pub joules: Joules,
}

/// Simulates one push that is booked in the evening and runs at night.
pub fn simulate(scenario: &Scenario) -> Result<SimulatedPush, AdminError> {
    let mut world = World::new(scenario);
    let job = world.push_overnight(scenario.job("simulated", 1))?;
    let peers = world
        .machines
        .iter()
        .map(|machine| PeerOutcome { down: machine.is_off(), joules: machine.joules(world.now()) });
    Ok(SimulatedPush {
        peers: peers.collect(),
        ledger: world.database().ledgers[&job].clone(),
        probes: world.probes.totals,
    })
}
