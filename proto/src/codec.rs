//! Bounded encoding and framing. The only module that knows bincode.
//!
//! A frame is a little-endian `u32` length followed by that many bytes.

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{DeserializeOwned, Error as _},
};

/// The longest frame body that any side sends or accepts.
pub const MAX_FRAME_BYTES: usize = 4 << 20;

/// The length of a frame's header.
pub const HEADER_BYTES: usize = 4;

/// bincode charges a one-byte varint as eight, so its limit must lie well above the frame's.
const DECODED_LIMIT: usize = 8 * MAX_FRAME_BYTES;

/// Why bytes could not be turned into a message, or a message into bytes.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum CodecError {
    /// The message is longer than its stream allows.
    #[error("a message of {length} bytes exceeds the limit of {limit}")]
    TooLong {
        /// The message's length in bytes.
        length: usize,
        /// The most bytes that are allowed.
        limit: usize,
    },
    /// The bytes are not a valid message, for the reason given.
    #[error("malformed message: {0}")]
    Malformed(String),
}

/// Encodes `message` without a header.
pub fn encode<T: Serialize>(message: &T) -> Result<Vec<u8>, CodecError> {
    let body = bincode::serde::encode_to_vec(message, config())
        .map_err(|error| CodecError::Malformed(error.to_string()))?;
    within(body.len(), MAX_FRAME_BYTES)?;
    Ok(body)
}

/// Decodes a message that fills `body` exactly.
pub fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T, CodecError> {
    within(body.len(), MAX_FRAME_BYTES)?;
    // Borrowing checks a string's claimed length against the input before anything is allocated.
    let (message, used) = bincode::serde::borrow_decode_from_slice(body, config())
        .map_err(|error| CodecError::Malformed(error.to_string()))?;
    match body.len() - used {
        0 => Ok(message),
        extra => Err(CodecError::Malformed(format!("{extra} bytes left over"))),
    }
}

/// Encodes `message` behind its header.
pub fn frame<T: Serialize>(message: &T) -> Result<Vec<u8>, CodecError> {
    with_header(&encode(message)?)
}

/// Puts a frame's length before its body.
pub(crate) fn with_header(body: &[u8]) -> Result<Vec<u8>, CodecError> {
    let length = within(body.len(), MAX_FRAME_BYTES)? as u32;
    Ok([&length.to_le_bytes(), body].concat())
}

/// Reads a header, refusing a body longer than `limit`.
pub fn body_length(header: [u8; HEADER_BYTES], limit: usize) -> Result<usize, CodecError> {
    within(u32::from_le_bytes(header) as usize, limit.min(MAX_FRAME_BYTES))
}

/// Reads a number, refusing NaN and infinity, which would spoil every sum and cannot be stored.
pub(crate) fn finite<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let number = f64::deserialize(deserializer)?;
    if number.is_finite() { Ok(number) } else { Err(D::Error::custom("a number is not finite")) }
}

fn within(length: usize, limit: usize) -> Result<usize, CodecError> {
    if length > limit {
        return Err(CodecError::TooLong { length, limit });
    }
    Ok(length)
}

fn config() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<DECODED_LIMIT>()
}
