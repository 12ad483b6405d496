//! The machine that a daemon runs on: its clock, power, network cards, meters and systemd.
//!
//! [`Sleeper`] holds every decision about sleep. [`Logind`], [`Alarm`] and [`Sysfs`] are its
//! parts, and are public for `fdist doctor`.

mod alarm;
mod clock;
pub mod hook;
mod logind;
pub mod memory;
mod meter;
pub mod network;
pub mod service;
mod sleep;
mod sysfs;

pub use alarm::{Alarm, NoAlarm};
pub use clock::{Clock, Timer};
pub use logind::{Logind, Obstacle, Permission};
pub use meter::{Meter, NoMeter};
pub use sleep::{PowerEvent, SleepSettings, Sleeper, SuspendGuard};
pub use sysfs::Sysfs;
