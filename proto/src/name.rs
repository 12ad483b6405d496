//! Names that have been checked, also when they come off the wire.
//!
//! A name may hold markup or terminal escapes: whoever shows one escapes it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::OS_MIRROR_NAME;

/// The longest name of a peer or a release, in bytes.
pub const MAX_NAME_BYTES: usize = 255;

/// Names in a destination folder that start with this belong to the daemon.
pub const RESERVED_PREFIX: &str = ".fdist";

/// What a peer is called: any non-empty text without NUL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PeerName(String);

/// What a release is called: exactly one path component, so it cannot leave the destination.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ReleaseName(String);

/// Why a text cannot be a name.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum BadName {
    /// It is empty, is too long or holds a NUL.
    #[error("a name has 1 to {MAX_NAME_BYTES} bytes and no NUL")]
    Length,
    /// It is not a single path component.
    #[error("a release's name is one file name: no '/', and neither '.' nor '..'")]
    Path,
    /// It starts with [`RESERVED_PREFIX`].
    #[error("names that start with '{RESERVED_PREFIX}' are reserved; choose another")]
    Reserved,
}

impl TryFrom<String> for PeerName {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains('\0') {
            return Err(BadName::Length);
        }
        Ok(Self(text))
    }
}

impl TryFrom<String> for ReleaseName {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        let PeerName(text) = text.try_into()?;
        if text.contains('/') || text == "." || text == ".." {
            return Err(BadName::Path);
        }
        if text.starts_with(RESERVED_PREFIX) {
            return Err(BadName::Reserved);
        }
        Ok(Self(text))
    }
}

impl ReleaseName {
    /// The name [`OS_MIRROR_NAME`].
    pub fn os_mirror() -> Self {
        Self(OS_MIRROR_NAME.to_owned())
    }

    /// Whether a release of this name goes to apt, and never to the on-delivery program.
    pub fn is_os_mirror(&self) -> bool {
        self.0 == OS_MIRROR_NAME
    }
}

macro_rules! text_of {
    ($($name:ident),*) => {$(
        impl $name {
            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = BadName;

            fn from_str(text: &str) -> Result<Self, BadName> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    )*};
}

text_of!(PeerName, ReleaseName);
