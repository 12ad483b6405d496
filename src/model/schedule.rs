//! Who sends which block to whom, and when. Slots and blocks count from 0.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    fleet::HostIndex,
    units::{Bytes, Rate, Seconds},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    #[default]
    Auto,
    Opt,
    OptK2,
    Chain,
    Serial,
    Parallel,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    pub size: Bytes,
    /// β: how many blocks the payload is divided into.
    pub blocks: u64,
    /// γ: the time for one block at the fastest rate.
    pub slot: Seconds,
    pub runs: Vec<Run>,
}

/// `count` blocks in a row between two hosts. The `i`th is block `first_block + i * stride`, and
/// starts in slot `first_slot + i * slots_per_block`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub from: HostIndex,
    pub to: HostIndex,
    pub first_slot: f64,
    pub first_block: u64,
    pub count: u64,
    /// This is 1 for ascending blocks, and −1 for descending ones.
    pub stride: i64,
    /// This is 1 at the fastest rate. On a slower link it is more, and need not be a whole number.
    pub slots_per_block: f64,
}

/// The text names no scheme.
#[derive(Debug, thiserror::Error)]
#[error("not a scheme; choose one of {}", Scheme::ALL.map(Scheme::name).join(", "))]
pub struct BadScheme;

impl Schedule {
    /// The payload rate of one of its runs. It is not a number if the payload is empty.
    pub fn rate_of(&self, run: &Run) -> Rate {
        Rate(self.size.bits() / self.blocks as f64 / (self.slot.0 * run.slots_per_block))
    }

    /// When the last transfer ends, in slots.
    pub fn slots(&self) -> f64 {
        self.runs.iter().map(Run::end_slot).fold(0.0, f64::max)
    }
}

impl Run {
    /// All `count` blocks of a payload, in ascending order.
    pub fn whole(from: HostIndex, to: HostIndex, first_slot: f64, count: u64, pace: f64) -> Self {
        Self { from, to, first_slot, first_block: 0, count, stride: 1, slots_per_block: pace }
    }

    pub fn end_slot(&self) -> f64 {
        self.slot(self.count)
    }

    /// When the `i`th block starts.
    pub fn slot(&self, i: u64) -> f64 {
        self.first_slot + i as f64 * self.slots_per_block
    }

    pub fn block(&self, i: u64) -> u64 {
        self.first_block.wrapping_add_signed(self.stride.wrapping_mul(i as i64))
    }
}

impl Scheme {
    pub const ALL: [Self; 6] =
        [Self::Auto, Self::Opt, Self::OptK2, Self::Chain, Self::Serial, Self::Parallel];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Opt => "opt",
            Self::OptK2 => "opt-k2",
            Self::Chain => "chain",
            Self::Serial => "serial",
            Self::Parallel => "parallel",
        }
    }
}

impl FromStr for Scheme {
    type Err = BadScheme;

    fn from_str(text: &str) -> Result<Self, BadScheme> {
        let named = |scheme: &Self| scheme.name().eq_ignore_ascii_case(text);
        Self::ALL.into_iter().find(named).ok_or(BadScheme)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
