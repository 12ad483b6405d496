//! Invite tokens: all that a new peer needs to find its coordinator, trust it and be let in.

use std::{fmt, str::FromStr};

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use crate::{Hash, HostPort, codec};

/// The longest token, as text.
pub const MAX_TOKEN_BYTES: usize = 4096;

/// The most addresses in a token.
pub const MAX_TOKEN_ADDRESSES: usize = 8;

const PREFIX: &str = "fdist";
const VERSION: u32 = 1;
const CHECKSUM_BYTES: usize = 4;

/// An invitation. It has no `Display`, so that it cannot slip into a log: see [`Token::reveal`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    addresses: Vec<HostPort>,
    authority: Hash,
    secret: Secret,
}

/// What proves that a peer was invited. The coordinator keeps only its hash.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub [u8; 16]);

/// Why a text is not a token. No message repeats the text.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum BadToken {
    /// The text does not start as a token does.
    #[error("this is not an invite token; `fdist invite` on the coordinator prints one")]
    Foreign,
    /// The text starts as a token does, but its encoding or its checksum is wrong.
    #[error("the invite token is cut short or mistyped; copy all of it again")]
    Damaged,
    /// The token has this format version, which is newer than the one that this crate reads.
    #[error("the invite token has version {0}, and this fdistd reads {VERSION}; upgrade fdistd")]
    Newer(u32),
    /// The token names no address of a coordinator.
    #[error("an invite token needs an address; start the coordinator with --advertise HOST:PORT")]
    NoAddress,
}

impl Token {
    /// A token with the first [`MAX_TOKEN_ADDRESSES`] of `addresses`. Fails if there is none.
    pub fn new(
        mut addresses: Vec<HostPort>,
        authority: Hash,
        secret: Secret,
    ) -> Result<Self, BadToken> {
        if addresses.is_empty() {
            return Err(BadToken::NoAddress);
        }
        addresses.truncate(MAX_TOKEN_ADDRESSES);
        Ok(Self { addresses, authority, secret })
    }

    /// Where the coordinator listens, best first.
    pub fn addresses(&self) -> &[HostPort] {
        &self.addresses
    }

    /// The fingerprint of the coordinator's CA: the hash of its certificate's DER.
    pub fn authority(&self) -> Hash {
        self.authority
    }

    /// The secret that the peer shows when it enrols.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// The text to hand to a peer, secret included.
    pub fn reveal(&self) -> String {
        let mut bytes = codec::encode(&(&self.addresses, self.authority, &self.secret))
            .expect("a few short addresses fit in a frame");
        bytes.extend(checksum(&bytes));
        format!("{PREFIX}{VERSION}_{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }
}

impl FromStr for Token {
    type Err = BadToken;

    /// Ignores case and white space, which mail and terminals add when they wrap a line.
    fn from_str(text: &str) -> Result<Self, BadToken> {
        let visible = text.chars().filter(|c| !c.is_whitespace() && *c != '\u{feff}');
        let text = visible.take(MAX_TOKEN_BYTES).collect::<String>().to_ascii_lowercase();
        let (version, body) = text
            .strip_prefix(PREFIX)
            .and_then(|rest| rest.split_once('_'))
            .ok_or(BadToken::Foreign)?;
        match version.parse() {
            Ok(VERSION) => {}
            Ok(newer) if newer > VERSION => return Err(BadToken::Newer(newer)),
            _ => return Err(BadToken::Foreign),
        }
        let bytes = BASE32_NOPAD
            .decode(body.to_ascii_uppercase().as_bytes())
            .map_err(|_| BadToken::Damaged)?;
        let (fields, _) = bytes
            .split_last_chunk()
            .filter(|(fields, sum)| checksum(fields) == **sum)
            .ok_or(BadToken::Damaged)?;
        let (addresses, authority, secret) =
            codec::decode(fields).map_err(|_| BadToken::Damaged)?;
        Self::new(addresses, authority, secret)
    }
}

impl Secret {
    /// The hash under which the coordinator stores the invite.
    pub fn hash(&self) -> Hash {
        Hash::of(&self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let [a, b, c, d, ..] = Hash::of(bytes).0;
    [a, b, c, d]
}
