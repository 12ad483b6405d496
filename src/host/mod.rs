//! The machine that a daemon runs on: its clock, power, network cards and switches, meters and systemd.
//!
//! [`Sleeper`] carries out the sleep policy. It uses [`Logind`], [`Alarm`] and [`System`], which are
//! public because `fdist doctor` checks them.

mod alarm;
pub mod calendar;
mod changes;
mod clock;
pub mod hook;
pub mod input;
mod install_output;
pub mod link;
mod logind;
pub mod memory;
mod meter;
pub mod network;
pub mod reboot;
pub mod service;
mod sleep;
pub mod supervisor;
pub mod switches;
mod sysfs;
mod system;
mod wifi;

pub use alarm::{Alarm, NoAlarm};
pub use changes::Changes;
pub use clock::{Clock, Timer};
pub use logind::{Inhibitor, Logind, Permission};
pub use meter::{Meter, NoMeter};
pub use sleep::{PowerEvent, SleepSettings, Sleeper, SuspendGuard};
pub use sysfs::Sysfs;
pub use system::System;
