//! Runs `fdist` to find out what a push costs.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, de::DeserializeOwned};

pub const PEERS: usize = 200;
pub const WATTS: f64 = 80.0;
pub const BLOCK_JOULES: f64 = 1.0;
pub const BITS_PER_SECOND: f64 = 1e7;
const FIXED_BLOCK_BYTES: u64 = 256_000;

pub struct Fdist(pub PathBuf);

/// A push in the paper's setting, or in one that departs from it.
#[derive(Clone, Copy)]
pub struct Push<'a> {
    pub scheme: &'static str,
    pub peers: usize,
    /// A fleet file that gives each peer its own parameters.
    pub fleet: Option<&'a Path>,
    /// Whether to use blocks of 256 kB, instead of the block count that costs least.
    pub fixed_blocks: bool,
    pub flags: &'a [&'a str],
    pub block_joules: f64,
    pub switch_seconds: u8,
}

#[derive(Deserialize)]
pub struct Plan {
    pub blocks: u64,
    pub energy_joules: f64,
    pub lower_bound_joules: f64,
    #[serde(default)]
    pub transfers: Vec<Transfer>,
}

#[derive(Deserialize)]
pub struct Transfer {
    pub slot: u64,
    pub from: String,
    pub to: String,
}

#[derive(Deserialize)]
pub struct Night {
    pub predicted_joules: f64,
    pub reported_joules: f64,
    pub counts: Counts,
}

#[derive(Deserialize)]
pub struct Counts {
    pub delivered: usize,
}

impl Fdist {
    pub fn plan(&self, push: Push, size: u64) -> Result<Plan> {
        self.run("plan", push, size)
    }

    pub fn simulate(&self, push: Push, size: u64) -> Result<Night> {
        self.run("simulate", push, size)
    }

    /// The planned energy, in µJ per delivered bit.
    pub fn per_bit(&self, push: Push, size: u64) -> Result<f64> {
        Ok(push.per_bit(self.plan(push, size)?.energy_joules, size))
    }

    fn run<T: DeserializeOwned>(&self, verb: &str, push: Push, size: u64) -> Result<T> {
        let mut command = Command::new(&self.0);
        command.args([verb, "--json", "--scheme", push.scheme]).args(push.flags).args([
            format!("--size={size}"),
            format!("--watts={WATTS}"),
            format!("--block-joules={}", push.block_joules),
            format!("--rate={BITS_PER_SECOND}bit"),
            format!("--switch-time={}s", push.switch_seconds),
        ]);
        match push.fleet {
            Some(file) => command.arg("--fleet").arg(file),
            None => command.arg(format!("--peers={}", push.peers)),
        };
        if push.fixed_blocks {
            command.arg(format!("--blocks={}", size.div_ceil(FIXED_BLOCK_BYTES)));
        }
        let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
        ensure!(
            output.status.success(),
            "{command:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}

impl Push<'_> {
    pub const AUTO: Self = Self {
        scheme: "auto",
        peers: PEERS,
        fleet: None,
        fixed_blocks: false,
        flags: &[],
        block_joules: BLOCK_JOULES,
        switch_seconds: 0,
    };
    pub const OPT: Self = Self { scheme: "opt", fixed_blocks: true, ..Self::AUTO };
    pub const BEST_OPT: Self = Self { scheme: "opt", ..Self::AUTO };
    pub const SERIAL: Self = Self { scheme: "serial", ..Self::AUTO };
    pub const PARALLEL: Self = Self { scheme: "parallel", ..Self::AUTO };

    /// The paper's metric, in µJ: the energy over the bits that all peers receive.
    pub fn per_bit(&self, joules: f64, size: u64) -> f64 {
        joules * 1e6 / (8 * size * self.peers as u64) as f64
    }
}
