mod checks;
mod decisions;
mod discovery;
mod nights;
mod offices;
mod power;
mod probes;
mod pushes;
mod random;
mod release_checks;
mod rollouts;
mod script;
mod shared_nights;

use super::scenario::Scenario;
use crate::model::{
    fleet::{Fleet, Host},
    units::{Bytes, Joules, Rate, Seconds, Watts},
};

const HOST: Host = Host {
    watts: Watts(80.0),
    sleep_watts: Watts(0.0),
    block_joules: Joules(0.001),
    switch_time: Seconds(2.0),
    upload: Rate(5e7),
    download: Rate(5e7),
    site: 0,
    zone: 0,
    can_sleep: true,
    can_relay: true,
};

/// A fleet of equal hosts, in which each copy takes ten seconds.
fn equal(peers: usize) -> Scenario {
    let names = (0..peers).map(|index| format!("peer{index}").parse().unwrap()).collect();
    Scenario::new(Fleet::flat(vec![HOST; peers + 1]), names, Bytes(62_500_000))
}
