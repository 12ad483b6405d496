//! What a QUIC connection is for, and why it was closed.

/// The first wire version, which every daemon speaks. See [`WireVersion`](crate::WireVersion).
pub const WIRE_VERSION: u32 = 1;

/// What a connection is for. Its ALPN names this, together with the wire version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A peer asks the coordinator for a certificate.
    Enrol,
    /// Orders and reports, between the coordinator and a peer. Either may dial.
    Control,
    /// A peer fetches chunks from the host that it dials.
    Transfer,
}

/// The application's error code in a `CONNECTION_CLOSE` frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum CloseCode {
    /// The connection has served its purpose.
    Done = 0,
    /// The dialler's certificate, or its lack of one, does not allow this purpose.
    Forbidden = 1,
    /// The dialler's certificate has expired by the coordinator's clock, and must be renewed.
    Expired = 2,
    /// The dialler holds too many connections.
    Busy = 3,
}

impl Purpose {
    /// Every purpose.
    pub const ALL: [Self; 3] = [Self::Enrol, Self::Control, Self::Transfer];

    /// The ALPN of this purpose in wire version 1.
    pub fn alpn(self) -> Vec<u8> {
        self.alpn_of_version(WIRE_VERSION)
    }

    /// The purpose that an ALPN of wire version 1 names.
    pub fn from_alpn(alpn: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|purpose| purpose.alpn() == alpn)
    }

    pub(crate) fn alpn_of_version(self, version: u32) -> Vec<u8> {
        let name = match self {
            Self::Enrol => "enrol",
            Self::Control => "control",
            Self::Transfer => "transfer",
        };
        format!("fdist-{name}/{version}").into_bytes()
    }
}

impl CloseCode {
    /// The close code with this number, if there is one.
    pub fn from_code(code: u64) -> Option<Self> {
        let all = [Self::Done, Self::Forbidden, Self::Expired, Self::Busy];
        all.into_iter().find(|known| *known as u64 == code)
    }
}
