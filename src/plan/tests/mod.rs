mod exhaustive;
mod paper;
mod random;
mod trees;
mod unequal;

use super::*;
use crate::model::{
    fleet::{Host, HostIndex, PowerModel, SERVER},
    units::{Rate, Seconds, Watts},
};

/// The host of the paper's evaluation.
const HOST: Host = Host {
    watts: Watts(80.0),
    sleep_watts: Watts(0.0),
    block_joules: Joules(1.0),
    switch_time: Seconds(0.0),
    upload: Rate(1e7),
    download: Rate(1e7),
    site: 0,
    zone: 0,
    can_sleep: true,
    can_relay: true,
};

const SIZE: Bytes = Bytes(100_000_000);

fn alike(peers: usize, host: Host) -> Fleet {
    Fleet::flat(vec![host; peers + 1])
}

fn at_rate(rate: f64, host: Host) -> Host {
    Host { upload: Rate(rate), download: Rate(rate), ..host }
}

fn request(scheme: Scheme, blocks: Option<u64>) -> PlanRequest {
    PlanRequest { scheme, blocks, ..PlanRequest::new(SIZE) }
}

#[track_caller]
fn assert_close(found: Joules, expected: f64) {
    assert!((found.0 - expected).abs() <= expected * 1e-9, "{found:?} is not {expected}");
}
