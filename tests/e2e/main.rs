//! The real binaries on loopback, one process per peer. One test program, so that it links once.

mod delivery;
mod silence;
mod support;
