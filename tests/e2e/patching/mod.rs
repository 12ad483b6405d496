//! `fdist patch`, with the real apt and dpkg in scratch roots. These tests also need gpg, so they are
//! run with `--ignored`.

mod faults;
mod nights;
mod signatures;
mod tutorial;
mod upgrades;
