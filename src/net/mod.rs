//! QUIC and certificates. Nothing here reads or writes a file, but for the socket in [`admin`].
//!
//! The coordinator makes an [`Authority`] once, and takes its [`Credentials`] from it at each
//! start. A peer makes a [`Key`], and trades a token for its credentials with [`enrol()`]. Each
//! then binds one [`Endpoint`], on which it both accepts and dials.
//!
//! What always holds of a [`Connection`]: its other end holds a key that our CA has signed, its
//! role allows the purpose, and it is the very party that was dialled. Revocation is not known
//! here: the coordinator checks its roster, and a peer serves only whom its instructions name.
//!
//! Only the coordinator's clock judges expiry, and only when a peer dials it for control. That dial
//! fails with [`NetError::Expired`], and [`Endpoint::renew`] mends it.

mod accept;
pub mod admin;
mod authority;
mod connection;
mod credentials;
mod dial;
mod endpoint;
mod enrol;
mod error;
mod frames;
mod limits;
mod offload;
mod socket;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod tls;
mod tuning;

pub use self::{
    accept::Accepted,
    authority::Authority,
    connection::Connection,
    credentials::{Credentials, Key},
    endpoint::{Endpoint, Options},
    enrol::{Applicant, enrol},
    error::NetError,
    frames::{FrameReader, FrameWriter},
    socket::{Listen, SOCKET_BUFFER_BYTES, resolve},
};
