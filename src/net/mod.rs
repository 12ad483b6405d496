//! QUIC, certificates and probes. Nothing here reads or writes a file, but for the socket in [`admin`].
//!
//! The coordinator makes an [`Authority`] once, and takes its [`Credentials`] from it at each
//! start. A peer makes a [`Key`], and uses a token to get its credentials with [`enrol()`]. Each
//! then binds one [`Endpoint`], on which it both accepts and dials.
//!
//! The other end of a [`Connection`] always holds a key that our CA has signed, has a role that
//! allows the purpose, and is the party that was dialled. Revocation is not known
//! here: the coordinator checks its roster, and a peer serves only whom its instructions name.
//!
//! Only the coordinator's clock judges expiry, and only when a peer dials it for control. That dial
//! fails with [`NetError::Expired`], and [`Endpoint::renew`] gets a new certificate.

mod accept;
pub mod admin;
mod authority;
mod congestion;
mod connection;
mod credentials;
mod dial;
mod endpoint;
mod enrol;
mod error;
mod frames;
mod limits;
mod offload;
mod options;
mod probe;
mod socket;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod tls;
mod trust;
mod tuning;

pub use self::{
    accept::Accepted,
    authority::Authority,
    connection::Connection,
    credentials::{Credentials, Key},
    endpoint::Endpoint,
    enrol::{PendingEnrolment, enrol},
    error::NetError,
    frames::{FrameReader, FrameWriter, RemoteFeatures},
    options::Options,
    probe::{PROBE_PORT, Prober},
    socket::{Listen, SOCKET_BUFFER_BYTES, resolve},
};
