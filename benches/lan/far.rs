//! How much of its link a far peer gets.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};

use crate::{
    delay::DelayLine,
    fleet::Fleet,
    lab::{Host, Lab, Link},
    meter::Meter,
};

const MBIT: u64 = 50;
const SIZE: u64 = 32 << 20;
const ROUND_TRIP: Duration = Duration::from_millis(30);
const LIMIT: Duration = Duration::from_secs(600);
const PERIOD: Duration = Duration::from_millis(10);

pub fn check(binaries: &Path) -> Result<String> {
    Ok(format!(
        "Of a link of {MBIT} Mbit/s, a peer gets {:.1} on the LAN. Behind {ROUND_TRIP:?} it gets \
         {:.1} without loss, {:.1} with 0.2% loss, and {:.1} with that loss and a cap of 20.",
        payload_mbit(binaries, None, "")?,
        payload_mbit(binaries, Some(0.0), "")?,
        payload_mbit(binaries, Some(0.002), "")?,
        payload_mbit(binaries, Some(0.002), "--max-rate 20Mbit")?,
    ))
}

/// The rate of one peer's download. With a `loss`, the peer is behind a delay line.
fn payload_mbit(binaries: &Path, loss: Option<f64>, peer_flags: &str) -> Result<f64> {
    // The server's link is the faster, so that the queue forms at the far end of the line.
    let lab = Lab::new(&[2 * MBIT, MBIT].map(|mbit| Link { mbit, switch: 0 }))?;
    let (peer, release) = (&lab.hosts[1], lab.release(SIZE)?);
    let _line = loss.map(|loss| DelayLine::insert(&lab, peer, ROUND_TRIP, loss)).transpose()?;
    let flags = |host: &Host| match host.is_server() {
        true => format!("--link-rate {}Mbit", host.link.mbit),
        false => format!("--link-rate {MBIT}Mbit --sleep idle {peer_flags}"),
    };
    let fleet = Fleet::start(&lab, binaries, flags)?;
    let mut meter = Meter::start(&lab, PERIOD, LIMIT, &[])?;
    meter.watch(&[fleet.push(&release)?], &[]).with_context(|| fleet.logs())?;
    lab.compare_copies(&release)?;
    let (first, last) = meter.span(&peer.name, |[_, received]| received);
    Ok(SIZE as f64 * 8e-6 / (last - first).as_secs_f64())
}
