//! The UDP packets that hosts send to each other in a survey.

use crate::{Hash, Span};

/// The bytes of a ping, and of its answer.
pub const PING_PAYLOAD_BYTES: usize = 1 + 4 + 4 + TAG_BYTES;
/// The bytes of a packet of load. Any path that carries QUIC carries it whole.
pub const LOAD_PAYLOAD_BYTES: usize = 1200;
/// A packet that only opens its sender's firewall to its receiver, who drops it.
pub const FIREWALL_OPENER: [u8; 1] = [0];

const PING_KIND: u8 = 1;
const ANSWER_KIND: u8 = 2;
const LOAD_KIND: u8 = 3;
const TAG_BYTES: usize = 16;

/// One packet of a survey. Its times are cut to 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe {
    /// Asks for an answer.
    Ping {
        /// A number that only the asker and the receiver of the ping know.
        id: u32,
    },
    /// Answers a ping.
    Answer {
        /// The ping's number.
        id: u32,
        /// The time from the ping's arrival to the sending of the answer.
        held: Span,
    },
    /// Fills the network.
    Load {
        /// The number of the step.
        step: u32,
        /// For how much longer the sender will send.
        left: Span,
    },
}

/// Writes and checks the packets of one survey.
#[derive(Clone)]
pub struct ProbeKey {
    key: [u8; 32],
    /// All load has this tag, so that no packet of it needs hashing.
    load_tag: [u8; TAG_BYTES],
}

impl ProbeKey {
    /// `key` is the one in [`SurveyOrder::Join`](crate::SurveyOrder::Join).
    pub fn new(Hash(key): Hash) -> Self {
        Self { key, load_tag: tag(&key, &[LOAD_KIND]) }
    }

    /// A whole ping or answer, or the start of a packet of load, whose rest is zeros.
    pub fn encode(&self, probe: Probe) -> [u8; PING_PAYLOAD_BYTES] {
        let (kind, number, time) = match probe {
            Probe::Ping { id } => (PING_KIND, id, Span::ZERO),
            Probe::Answer { id, held } => (ANSWER_KIND, id, held),
            Probe::Load { step, left } => (LOAD_KIND, step, left),
        };
        let mut packet = [kind; PING_PAYLOAD_BYTES];
        packet[1..5].copy_from_slice(&number.to_le_bytes());
        packet[5..9].copy_from_slice(&u32::try_from(time.0).unwrap_or(u32::MAX).to_le_bytes());
        let tag = if kind == LOAD_KIND { self.load_tag } else { tag(&self.key, &packet[..9]) };
        packet[9..].copy_from_slice(&tag);
        packet
    }

    /// `None` for anything that is not a packet of this survey.
    pub fn decode(&self, packet: &[u8]) -> Option<Probe> {
        let start = packet.first_chunk::<PING_PAYLOAD_BYTES>()?;
        let number = u32::from_le_bytes(*start[1..].first_chunk()?);
        let time = Span(u32::from_le_bytes(*start[5..].first_chunk()?).into());
        let probe = match (start[0], packet.len()) {
            (PING_KIND, PING_PAYLOAD_BYTES) => Probe::Ping { id: number },
            (ANSWER_KIND, PING_PAYLOAD_BYTES) => Probe::Answer { id: number, held: time },
            (LOAD_KIND, LOAD_PAYLOAD_BYTES) => Probe::Load { step: number, left: time },
            _ => return None,
        };
        // The comparison takes the same time wherever the tags differ.
        let expected = self.encode(probe);
        let difference = expected.iter().zip(start).fold(0, |all, (a, b)| all | (a ^ b));
        (difference == 0).then_some(probe)
    }
}

fn tag(key: &[u8; 32], bytes: &[u8]) -> [u8; TAG_BYTES] {
    let hash = blake3::keyed_hash(key, bytes);
    std::array::from_fn(|index| hash.as_bytes()[index])
}
