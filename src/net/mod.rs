//! QUIC and certificates.

pub mod admin;
