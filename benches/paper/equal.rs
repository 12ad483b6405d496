//! The paper's homogeneous scenario.

use anyhow::Result;

use crate::{
    chart::{Chart, Curve},
    product::{Fdist, Push},
};

const FLEET_SIZES: [usize; 3] = [50, 200, 400];
const CONTENDERS: [Push; 3] = [Push::SERIAL, Push::OPT, Push::AUTO];

pub fn schemes(fdist: &Fdist) -> Result<Chart> {
    let mut curves = by_fleet_size(fdist, &[Push::PARALLEL])?;
    for push in CONTENDERS {
        curves.push(curve(fdist, push, 0, "200 peers")?);
    }
    Ok(Chart { logarithmic: true, ..Chart::new("schemes", "The schemes", curves) })
}

pub fn fleet_sizes(fdist: &Fdist) -> Result<Chart> {
    Ok(Chart::new("peers", "The number of peers", by_fleet_size(fdist, &CONTENDERS)?))
}

pub fn block_size(fdist: &Fdist) -> Result<Chart> {
    let curves = vec![
        curve(fdist, Push::OPT, 0, "256 kB blocks")?,
        curve(fdist, Push::BEST_OPT, 1, "best blocks")?,
        curve(fdist, Push::AUTO, 2, "best blocks")?,
    ];
    Ok(Chart::new("blocks", "The block size", curves))
}

pub fn switch_time(fdist: &Fdist) -> Result<Chart> {
    let mut curves = Vec::new();
    for push in CONTENDERS {
        for (variant, switch_seconds) in [0, 2, 4].into_iter().enumerate() {
            let label = format!("α = {switch_seconds} s");
            curves.push(curve(fdist, Push { switch_seconds, ..push }, variant, &label)?);
        }
    }
    Ok(Chart { logarithmic: true, ..Chart::new("switching", "The time to switch", curves) })
}

pub fn four_states(fdist: &Fdist) -> Result<Chart> {
    let mut curves = Vec::new();
    for push in CONTENDERS {
        curves.push(curve(fdist, push, 0, "two states")?);
        curves.push(curve(fdist, Push { flags: &["--four-state"], ..push }, 1, "four states")?);
    }
    Ok(Chart::new("states", "The power model", curves))
}

pub fn curve(fdist: &Fdist, push: Push, variant: usize, label: &str) -> Result<Curve> {
    Curve::new(push.scheme, variant, label, |size| Ok(vec![fdist.per_bit(push, size)?]))
}

fn by_fleet_size(fdist: &Fdist, pushes: &[Push]) -> Result<Vec<Curve>> {
    let mut curves = Vec::new();
    for &push in pushes {
        for (variant, peers) in FLEET_SIZES.into_iter().enumerate() {
            curves.push(curve(fdist, Push { peers, ..push }, variant, &format!("{peers} peers"))?);
        }
    }
    Ok(curves)
}
