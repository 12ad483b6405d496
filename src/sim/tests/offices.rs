//! Office networks, in which an address says nothing about a place, and nights in them.
//!
//! Each office starts with nothing declared but the hosts' link rates.

use fdist_proto::{JobId, Span};

use super::HOST;
use crate::{
    coordinator::{PAYLOAD_SHARE, live_request},
    model::{
        fleet::{Fleet, Host, HostIndex, SERVER},
        job::{JobSpec, JobState, Ledger},
        network::{Network, Switch, Zone},
        units::{Bytes, DEFAULT_BLOCK_JOULES, Joules, Rate, Seconds},
    },
    plan::{self, Plan},
    sim::{Disclosure, Scenario, hosts::host_of, world::World},
};

const MEBIBYTE: u64 = 1 << 20;

/// The coordinator on a core switch, and 16 peers over 4 more. Every link has 50 Mbit/s.
pub fn scattered(seed: u64) -> Scenario {
    let switches = [Switch::default()].into_iter().chain([switch(0, 50.0); 4]);
    office(switches, (0..16).map(|peer| 1 + peer % 4), 50.0, 32 * MEBIBYTE, seed)
}

/// 96 peers at 10 Mbit/s over 3 switches, whose uplinks have 100 Mbit/s.
pub fn tenfold(seed: u64) -> Scenario {
    let switches = [Switch::default()].into_iter().chain([switch(0, 100.0); 3]);
    office(switches, (0..96).map(|peer| 1 + peer % 3), 10.0, 8 * MEBIBYTE, seed)
}

/// 14 peers over 4 switches in a row, with the coordinator at one end. The zones' numbers do not
/// follow the row.
pub fn row(seed: u64) -> Scenario {
    let switches = [Switch::default(), switch(3, 50.0), switch(0, 50.0), switch(2, 50.0)];
    office(switches, (0..14).map(|peer| peer % 4), 50.0, 32 * MEBIBYTE, seed)
}

/// 16 peers at 50 Mbit/s, of which 4 share a radio of that rate.
pub fn radio(seed: u64) -> Scenario {
    let switches = [Switch::default(), Switch { shared: true, ..switch(0, 50.0) }];
    office(switches, (0..16).map(|peer| Zone::from(peer < 4)), 50.0, 32 * MEBIBYTE, seed)
}

/// Gigabit peers on 50 switches in three levels: the coordinator's, 7 behind it with uplinks of
/// 10 Gbit/s, and 42 behind those with uplinks of a gigabit. A tenth of the peers share radios of
/// 200 Mbit/s, about five to each.
pub fn campus(peers: u32, seed: u64) -> Scenario {
    let (wireless, radios) = (peers / 10, peers.div_ceil(50));
    let switches = ([Switch::default()].into_iter())
        .chain([switch(0, 10_000.0); 7])
        .chain((0..42).map(|access| switch(1 + access % 7, 1000.0)))
        .chain((0..radios).map(|radio| Switch { shared: true, ..switch(8 + radio % 42, 200.0) }));
    let zones = (0..peers - wireless).map(|peer| peer % 50);
    let zones = zones.chain((0..wireless).map(|peer| 50 + peer % radios));
    office(switches, zones, 1000.0, 4096 * MEBIBYTE, seed)
}

/// The coordinator in zone 0, and peers in these zones in an order that the seed shuffles.
pub fn office(
    switches: impl IntoIterator<Item = Switch>,
    zones: impl Iterator<Item = Zone>,
    port_megabits: f64,
    bytes: u64,
    seed: u64,
) -> Scenario {
    let mut zones: Vec<Zone> = zones.collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut zones);
    let names = (0..zones.len()).map(|index| format!("peer{index}").parse().unwrap()).collect();
    let rate = payload(port_megabits);
    let host = |zone| Host {
        upload: rate,
        download: rate,
        zone,
        block_joules: DEFAULT_BLOCK_JOULES,
        ..HOST
    };
    let server = Host { switch_time: Seconds(0.0), ..host(0) };
    let fleet = Fleet {
        hosts: [server].into_iter().chain(zones.into_iter().map(host)).collect(),
        network: Network { switches: switches.into_iter().collect() },
    };
    let mut scenario =
        Scenario { seed, declares_tree: false, ..Scenario::new(fleet, names, Bytes(bytes)) };
    scenario.disclose(Disclosure { zone: false, lldp: false, wifi: false, link_rate: true });
    scenario
}

/// A switch behind `parent`, whose uplink carries this much with headers.
pub fn switch(parent: Zone, megabits: f64) -> Switch {
    Switch { parent: Some(parent), rate: Some(payload(megabits)), ..Switch::default() }
}

/// The same office, with every host's zone and the true tree declared.
pub fn declared(mut scenario: Scenario) -> Scenario {
    scenario.disclose(Disclosure::default());
    Scenario { declares_tree: true, ..scenario }
}

/// The plan of a coordinator that knows the true network.
pub fn true_plan(scenario: &Scenario) -> Plan {
    plan::plan(&scenario.fleet, &live_request(scenario.size, scenario.max_awake)).unwrap()
}

/// One coordinator and its peers, over as many pushes as a test needs.
pub struct Office<'a> {
    pub scenario: &'a Scenario,
    pub world: World<'a>,
    pushes: u64,
}

/// What one push did.
pub struct Outcome {
    pub ledger: Ledger,
    /// The time in all hosts' windows, over that of one transfer each at the rate of its port.
    pub awake_ratio: f64,
    /// The energy of those windows and of waking for them, over that of the true plan.
    pub cost_ratio: f64,
}

impl<'a> Office<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        Self { scenario, world: World::new(scenario), pushes: 0 }
    }

    /// Books a new release in the evening, and lets the peers wake for it at night.
    pub fn night(&mut self) -> Outcome {
        let spec = self.next_evening();
        let job = self.world.push_overnight(spec).unwrap();
        self.outcome(job)
    }

    /// Pushes a new release at once, while every peer is awake.
    pub fn push_now(&mut self) -> Outcome {
        let spec = self.next_evening();
        let job = self.world.submit(spec).unwrap();
        self.world.run_until_jobs_end(self.world.now() + Span::seconds(24 * 3600));
        self.outcome(job)
    }

    /// Plugs the peer into another switch. A zone that it declares stays as it was.
    pub fn move_to(&mut self, host: HostIndex, zone: Zone) {
        self.world.machines[host - 1].move_to(&mut self.world.agenda, zone);
    }

    /// Has the owners wake their machines, and returns a release of which no peer holds a part.
    fn next_evening(&mut self) -> JobSpec {
        if self.pushes > 0 {
            self.world.run_until(self.world.now() + Span::seconds(12 * 3600));
        }
        let World { agenda, machines, .. } = &mut self.world;
        machines.iter_mut().for_each(|machine| machine.wake(agenda));
        self.world.run_until(self.world.now() + Span::seconds(1));
        self.pushes += 1;
        self.scenario.job(&format!("release-{}", self.pushes), 1)
    }

    fn outcome(&self, job: JobId) -> Outcome {
        let (hosts, ledger) = (&self.scenario.fleet.hosts, &self.world.database().ledgers[&job]);
        let peers = ledger.members.iter().map(|(id, it)| (host_of(*id), &it.host));
        let (mut awake, mut energy) = (Seconds(0.0), Joules(0.0));
        for (host, record) in [(SERVER, &ledger.job.server)].into_iter().chain(peers) {
            for window in &record.account.windows {
                let length = Seconds::from(window.length());
                awake += length;
                energy += hosts[host].power() * length + hosts[host].switch_energy();
            }
            energy += hosts[host].block_joules * record.active_slots;
        }
        let floor: Seconds = hosts.iter().map(|host| self.scenario.size / host.download).sum();
        let cost_ratio = energy / true_plan(self.scenario).cost.energy;
        Outcome { ledger: ledger.clone(), awake_ratio: awake / floor, cost_ratio }
    }
}

fn payload(megabits: f64) -> Rate {
    Rate(megabits * 1e6 * PAYLOAD_SHARE)
}

#[track_caller]
fn assert_keeps_to_true_plan(outcome: &Outcome) {
    let job = &outcome.ledger.job;
    assert_eq!((job.state, job.faults.len(), job.surveys.len()), (JobState::Done, 0, 0));
    assert!((0.98..1.02).contains(&outcome.cost_ratio), "{}", outcome.cost_ratio);
}

#[test]
fn with_its_tree_declared_each_office_costs_what_the_plan_says() {
    for scenario in [scattered(1), tenfold(2), row(3), radio(4)].map(declared) {
        assert_keeps_to_true_plan(&Office::new(&scenario).night());
    }
}

#[test]
fn with_its_tree_declared_a_campus_costs_what_the_plan_says() {
    let scenario = Scenario { max_awake: 64, ..declared(campus(300, 5)) };
    assert_keeps_to_true_plan(&Office::new(&scenario).night());
}

#[test]
fn pushes_follow_one_another_in_one_office() {
    let scenario = declared(scattered(6));
    let mut office = Office::new(&scenario);
    for outcome in [office.night(), office.push_now(), office.night()] {
        assert_keeps_to_true_plan(&outcome);
        assert!(outcome.awake_ratio < 1.03, "{}", outcome.awake_ratio);
    }
    assert_eq!(office.world.probes.totals, Default::default());
}

#[test]
fn a_machine_that_is_moved_behind_a_thin_uplink_gets_only_that_rate() {
    let switches = [Switch::default(), switch(0, 12.5)];
    let scenario = office(switches, [0].into_iter(), 50.0, 32 * MEBIBYTE, 7);
    let scenario = Scenario { auto_survey: false, ..scenario };
    let mut office = Office::new(&scenario);
    let before = office.night().awake_ratio;
    office.move_to(1, 1);
    let after = office.night().awake_ratio;
    assert!((3.9..4.3).contains(&(after / before)), "{before}, and then {after}");
}
