//! A transfer stream: the receiver sends one [`Request`], the sender answers with pieces.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Hash, JobId};

/// The most ranges that one request may hold.
pub const MAX_REQUEST_RANGES: usize = 4096;

/// The longest request frame.
pub const MAX_REQUEST_BYTES: usize = 128 << 10;

/// A receiver's request for chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The job that the transfer belongs to.
    pub job: JobId,
    /// The root hash of the payload.
    pub root: Hash,
    /// The chunks, in the order in which they are to be sent.
    pub chunks: Vec<Range<u64>>,
    /// Bit/s of payload not to exceed.
    pub max_rate: Option<u64>,
}

/// The byte before each piece of the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Piece {
    /// Nothing follows. The sender is alive, but lacks the next chunk or is busy with an earlier run.
    Wait = 0,
    /// The next chunk's proof follows, then its bytes.
    Chunk = 1,
    /// The sender's instructions do not name this receiver for these chunks. The stream ends.
    Refused = 2,
}

impl Piece {
    /// The piece that this byte announces, if any.
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Wait, Self::Chunk, Self::Refused].into_iter().find(|piece| *piece as u8 == byte)
    }
}

/// The bytes that the receiver sends after its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Receipt {
    /// The receiver is alive and reading.
    Reading = 0,
    /// It has verified every chunk that it asked for. The sender ends the stream in answer.
    Complete = 1,
}

impl Receipt {
    /// The receipt that this byte stands for, if any.
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Reading, Self::Complete].into_iter().find(|receipt| *receipt as u8 == byte)
    }
}
