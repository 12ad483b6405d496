//! QUIC and certificates.
