//! The wire protocol of fdist, free of I/O. `README.md` is its specification.
//!
//! Nothing here trusts its input: decoding is bounded, and every type with an invariant checks it
//! while it is decoded.

#![deny(missing_docs)]

mod account;
mod address;
mod attachment;
mod attributes;
mod chunks;
pub mod codec;
mod connection;
mod control;
mod copy_report;
mod enrol;
mod features;
mod id;
mod instructions;
mod manifest;
mod message;
mod name;
mod os_updates;
mod pack;
mod power;
mod probe;
mod profile;
mod release;
mod release_list;
mod set_aside;
mod survey;
mod time;
mod token;
mod transfer;
mod tree;
mod version;
mod withdraw;

pub use account::*;
pub use address::*;
pub use attachment::*;
pub use attributes::*;
pub use chunks::*;
pub use connection::*;
pub use control::*;
pub use copy_report::*;
pub use enrol::*;
pub use features::*;
pub use id::*;
pub use instructions::*;
pub use manifest::*;
pub use message::*;
pub use name::*;
pub use os_updates::*;
pub use pack::*;
pub use power::*;
pub use probe::*;
pub use profile::*;
pub use release::*;
pub use release_list::*;
pub use set_aside::*;
pub use survey::*;
pub use time::*;
pub use token::*;
pub use transfer::*;
pub use tree::*;
pub use version::*;
pub use withdraw::*;
