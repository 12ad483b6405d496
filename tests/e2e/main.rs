//! The real binaries on loopback, one process per peer. They form one program so that it links once.

mod commands;
mod delivery;
mod destination;
mod disks;
mod doctor;
mod enrolment;
mod faults;
mod import;
mod installs;
mod machines;
mod nights;
mod pages;
mod planning;
mod release_commands;
mod release_list;
mod silence;
mod sleep;
mod soak;
mod state;
mod support;
mod trust;
mod updates;
mod versions;
