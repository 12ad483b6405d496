//! The real state machines and the real sleep policy on virtual time, with simulated links, disks and
//! faults around them.
//!
//! Everything follows from the [`Scenario`] and its seed. No bytes move: a spool is a set of chunk
//! numbers, and a transfer is a flow that takes its share of each link that it crosses. The parts
//! affect each other through events on one agenda.

mod agenda;
mod bandwidth;
mod calendar;
mod daemon;
mod database;
mod disk;
mod flow;
mod flows;
mod hosts;
mod machine;
mod scenario;
mod server;
mod sleep;
#[cfg(test)]
mod tests;
mod world;

use fdist_proto::{JobId, Moment, Span, Window};

pub use self::scenario::{Defect, Scenario};
use self::{
    agenda::{Event, MachineEvent, ServerEvent},
    world::World,
};
use crate::{
    coordinator::AdminError,
    model::{job::Ledger, units::Joules},
};

/// The job is pushed this long before its start, so that the peers are asleep by then.
const NOTICE: Span = Span::seconds(600);
/// This long after the push, the owners suspend their machines and go home.
const OWNERS_LEAVE: Span = Span::seconds(60);

pub struct SimulatedPush {
    /// The job as the coordinator has stored it.
    pub ledger: Ledger,
    /// What really happened to each peer, in the fleet's order.
    pub peers: Vec<PeerOutcome>,
}

pub struct PeerOutcome {
    /// It was switched off when the job ended.
    pub down: bool,
    /// Its energy above sleep, for the time that fdist kept it awake and for each wake and sleep.
    pub joules: Joules,
}

/// Simulates one push that is booked in the evening and runs at night.
pub fn simulate(scenario: &Scenario) -> Result<SimulatedPush, AdminError> {
    let (world, job) = push_overnight(scenario)?;
    let peers = world
        .machines
        .iter()
        .map(|machine| PeerOutcome { down: machine.is_off(), joules: machine.joules(world.now()) });
    Ok(SimulatedPush { peers: peers.collect(), ledger: world.database().ledgers[&job].clone() })
}

fn push_overnight(scenario: &Scenario) -> Result<(World<'_>, JobId), AdminError> {
    let mut world = World::new(scenario);
    let start = world.now() + NOTICE;
    let mut spec = scenario.job("simulated", 1);
    spec.nights.push(Window { start, end: Moment(u64::MAX) });
    let job = world.submit(spec)?;
    for (after, outage) in &scenario.coordinator_outages {
        world.agenda.at(start + *after, Event::Server(ServerEvent::Stop));
        world.agenda.at(start + *after + *outage, Event::Server(ServerEvent::Start));
    }
    world.tell_all(world.now() + OWNERS_LEAVE, || MachineEvent::OwnerSuspends);
    world.tell_all(world.now() + NOTICE / 2, || MachineEvent::NightBegins);
    world.run_until_jobs_end(Moment(u64::MAX));
    Ok((world, job))
}
