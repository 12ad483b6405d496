//! The real binaries on loopback, one process per peer. One test program, so that it links once.

mod delivery;
mod disks;
mod installs;
mod silence;
mod support;
mod updates;
