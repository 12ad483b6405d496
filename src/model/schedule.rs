//! Who sends which block to whom, and when. Slots and blocks count from 0.

use serde::{Deserialize, Serialize};

use super::{
    fleet::HostIndex,
    units::{Bytes, Seconds},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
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
    /// β.
    pub blocks: u64,
    /// γ: one block at the fastest rate.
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
    pub stride: i64,
    /// 1 in the paper; more, and not always whole, on a slower link.
    pub slots_per_block: f64,
}
