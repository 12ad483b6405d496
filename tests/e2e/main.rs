//! The real binaries on loopback, one process per peer. One test program, so that it links once.

mod commands;
mod delivery;
mod disks;
mod enrolment;
mod faults;
mod import;
mod installs;
mod pages;
mod planning;
mod silence;
mod soak;
mod state;
mod support;
mod trust;
mod updates;
