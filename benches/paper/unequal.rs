//! The paper's heterogeneous scenario: seeded random fleets, with a server that has the mean
//! values.

use std::{collections::BTreeMap, f64::consts::TAU, io::Write};

use anyhow::{Result, ensure};
use fastrand::Rng;
use tempfile::NamedTempFile;

use crate::{
    chart::{Chart, Curve},
    equal,
    product::{BITS_PER_SECOND, BLOCK_JOULES, Fdist, Night, PEERS, Plan, Push, WATTS},
};

const FLEETS: u64 = 10;
/// The lowest rate that `fdist` accepts.
const MIN_BITS_PER_SECOND: f64 = 1e3;
const RATIO_SIZE: u64 = 1_000_000_000;
/// The size is small because a simulation's work grows with the time awake, which the slowest of
/// 200 links makes long.
const SIMULATED_SIZE: u64 = 2_000_000;
const SIMULATED_FLEETS: usize = 3;

pub fn watts(fdist: &Fdist) -> Result<Chart> {
    let gaussian = Fleet::draw("watts", "W", |random| (WATTS + 20.0 * gaussian(random)).max(0.0))?;
    let exponential = Fleet::draw("watts", "W", |random| WATTS * exponential(random))?;
    let mut curves = Vec::new();
    for push in [Push::SERIAL, Push::OPT, Push::AUTO] {
        curves.push(equal::curve(fdist, push, 0, "equal")?);
        curves.push(curve(fdist, push, &gaussian, 1, "Gaussian")?);
        curves.push(curve(fdist, push, &exponential, 2, "exponential")?);
    }
    Ok(Chart::new("watts", "Unequal watts", curves))
}

pub fn rates(fdist: &Fdist) -> Result<Chart> {
    let fleets = exponential_rates()?;
    let curves = vec![
        curve(fdist, Push::BEST_OPT, &fleets, 1, "in step")?,
        Curve::new("opt", 2, "own pace", |size| {
            let plan = schedule_of_opt(fdist, size)?;
            let per_bit = |fleet: &Fleet| Push::OPT.per_bit(fleet.at_own_pace(&plan, size), size);
            Ok(fleets.iter().map(per_bit).collect())
        })?,
        curve(fdist, Push::SERIAL, &fleets, 1, "exponential")?,
        curve(fdist, Push::AUTO, &fleets, 1, "exponential")?,
        Curve::new("bound", 0, "exponential", |size| {
            let bound =
                |fleet: &Fleet| Ok(fdist.plan(fleet.of(Push::SERIAL), size)?.lower_bound_joules);
            fleets.iter().map(|fleet| bound(fleet).map(|it| Push::AUTO.per_bit(it, size))).collect()
        })?,
        equal::curve(fdist, Push::SERIAL, 0, "equal")?,
        equal::curve(fdist, Push::BEST_OPT, 0, "equal")?,
    ];
    Ok(Chart { logarithmic: true, ..Chart::new("rates", "Unequal rates", curves) })
}

/// Prints a row for each fleet, because a mean over fleets with exponential rates is dominated by
/// the slowest link.
pub fn rates_against_the_bound(fdist: &Fdist, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "Unequal rates, 1 GB, as multiples of the bound\n")?;
    writeln!(out, "| seed | slowest kbit/s | auto | serial | opt, own pace | opt, in step |")?;
    writeln!(out, "|--:|--:|--:|--:|--:|--:|")?;
    let ring = schedule_of_opt(fdist, RATIO_SIZE)?;
    for (seed, fleet) in exponential_rates()?.iter().enumerate() {
        let plan = |push| fdist.plan(fleet.of(push), RATIO_SIZE);
        let best = plan(Push::AUTO)?;
        let [auto, serial, own_pace, in_step] = [
            best.energy_joules,
            plan(Push::SERIAL)?.energy_joules,
            fleet.at_own_pace(&ring, RATIO_SIZE),
            plan(Push::BEST_OPT)?.energy_joules,
        ]
        .map(|joules| joules / best.lower_bound_joules);
        let slowest = fleet.values.values().copied().fold(f64::INFINITY, f64::min) / 1e3;
        writeln!(
            out,
            "| {seed} | {slowest:.0} | {auto:.2} | {serial:.2} | {own_pace:.2} | {in_step:.0} |"
        )?;
    }
    Ok(writeln!(out)?)
}

/// Runs the real state machines on virtual time, with each rate multiplied by N(1, 0.07). With δ =
/// 0 the energy depends only on the time awake, which is all that noise can change.
pub fn noise(fdist: &Fdist, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "Unequal rates, 2 MB, simulated, in µJ/bit\n")?;
    writeln!(out, "| seed | scheme | planned | simulated | with noise |\n|--:|---|--:|--:|--:|")?;
    for (seed, fleet) in exponential_rates()?.iter().take(SIMULATED_FLEETS).enumerate() {
        for push in [Push::AUTO, Push::SERIAL, Push::OPT] {
            let night = |flags| -> Result<Night> {
                let push = Push { flags, block_joules: 0.0, ..fleet.of(push) };
                let night = fdist.simulate(push, SIMULATED_SIZE)?;
                ensure!(night.counts.delivered == PEERS, "{} left peers out", push.scheme);
                Ok(night)
            };
            let (calm, noisy) = (night(&[])?, night(&["--noise=0.07"])?);
            let [planned, calm, noisy] =
                [calm.predicted_joules, calm.reported_joules, noisy.reported_joules]
                    .map(|joules| push.per_bit(joules, SIMULATED_SIZE));
            writeln!(out, "| {seed} | {} | {planned:.1} | {calm:.1} | {noisy:.1} |", push.scheme)?;
        }
    }
    Ok(())
}

/// Peers that differ in one parameter.
struct Fleet {
    file: NamedTempFile,
    values: BTreeMap<String, f64>,
}

impl Fleet {
    fn draw(column: &str, unit: &str, value: fn(&mut Rng) -> f64) -> Result<Vec<Self>> {
        let fleet = |seed| {
            let mut random = Rng::with_seed(seed);
            let mut fleet = Self { file: NamedTempFile::new()?, values: BTreeMap::new() };
            writeln!(fleet.file, "name,{column}")?;
            for peer in 0..PEERS {
                let (name, value) = (format!("peer{peer}"), value(&mut random));
                writeln!(fleet.file, "{name},{value}{unit}")?;
                fleet.values.insert(name, value);
            }
            Ok(fleet)
        };
        (0..FLEETS).map(fleet).collect()
    }

    fn of<'a>(&'a self, push: Push<'a>) -> Push<'a> {
        Push { fleet: Some(self.file.path()), ..push }
    }

    /// The joules of a schedule for equal hosts on this fleet's rates, if nobody waits awake: in
    /// each slot a host pays only for the longer of its own transfers. As in `fdist plan`, δ is due
    /// for each span in which the fastest link could carry a block.
    fn at_own_pace(&self, plan: &Plan, size: u64) -> f64 {
        let block_bits = (8 * size) as f64 / plan.blocks as f64;
        let rate = |host| self.values.get(host).copied().unwrap_or(BITS_PER_SECOND);
        let mut active = BTreeMap::new();
        for transfer in &plan.transfers {
            let seconds = block_bits / rate(&transfer.from).min(rate(&transfer.to));
            for host in [&transfer.from, &transfer.to] {
                let longest = active.entry((transfer.slot, host)).or_insert(seconds);
                *longest = seconds.max(*longest);
            }
        }
        let mut rates: Vec<f64> = self.values.values().copied().chain([BITS_PER_SECOND]).collect();
        rates.sort_by(|a, b| b.total_cmp(a));
        let fastest_link = rates[1];
        active.values().sum::<f64>() * (WATTS + BLOCK_JOULES * fastest_link / block_bits)
    }
}

fn curve(
    fdist: &Fdist,
    push: Push,
    fleets: &[Fleet],
    variant: usize,
    label: &str,
) -> Result<Curve> {
    Curve::new(push.scheme, variant, label, |size| {
        fleets.iter().map(|fleet| fdist.per_bit(fleet.of(push), size)).collect()
    })
}

/// The schedule of `opt` for equal hosts, so its ring takes no account of their rates.
fn schedule_of_opt(fdist: &Fdist, size: u64) -> Result<Plan> {
    fdist.plan(Push { flags: &["--transfers"], ..Push::BEST_OPT }, size)
}

fn exponential_rates() -> Result<Vec<Fleet>> {
    Fleet::draw("rate", "bit", |random| {
        (BITS_PER_SECOND * exponential(random)).max(MIN_BITS_PER_SECOND)
    })
}

/// An exponentially distributed number with a mean of 1.
fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

/// A number from the standard normal distribution, by the Box-Muller method.
fn gaussian(random: &mut Rng) -> f64 {
    (2.0 * exponential(random)).sqrt() * (TAU * random.f64()).cos()
}
