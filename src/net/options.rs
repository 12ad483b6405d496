//! The settings of an endpoint, which differ between the two daemons.

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether to hand the network card several packets at once (GSO).
    pub offload: bool,
    /// With this many connections open, new ones are refused.
    pub max_connections: usize,
    /// With this many handshakes under way, new ones are refused.
    pub max_handshakes: usize,
}

impl Options {
    /// The limits allow for 10,000 peers that each hold two connections.
    pub fn coordinator(offload: bool) -> Self {
        Self { offload, max_connections: 24_000, max_handshakes: 2048 }
    }

    pub fn peer(offload: bool) -> Self {
        Self { offload, max_connections: 512, max_handshakes: 128 }
    }
}
