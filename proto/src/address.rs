//! Where a coordinator can be found.

use std::{fmt, net::SocketAddr, str::FromStr};

use serde::{Deserialize, Serialize};

/// The longest host name that the DNS allows.
const MAX_HOST_BYTES: usize = 253;

/// A host name or an IP address, and a port other than 0: `server:7460`, `[fd00::1]:7460`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort(String);

/// The text is not a [`HostPort`].
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error(
    "expected a host and a port that other machines can dial, \
     such as depot.example.com:7460, 10.0.0.5:7460 or [fd00::5]:7460"
)]
pub struct BadHostPort;

impl HostPort {
    /// The text, as `HOST:PORT`.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for HostPort {
    type Error = BadHostPort;

    fn try_from(text: String) -> Result<Self, BadHostPort> {
        let (host, port) = text.rsplit_once(':').ok_or(BadHostPort)?;
        let has_port = port.len() <= 5 && port.parse::<u16>().is_ok_and(|port| port != 0);
        let has_host = match text.parse::<SocketAddr>() {
            Ok(address) => !address.ip().is_unspecified(),
            Err(_) => is_host_name(host),
        };
        if has_port && has_host && host.len() <= MAX_HOST_BYTES {
            Ok(Self(text))
        } else {
            Err(BadHostPort)
        }
    }
}

impl TryFrom<SocketAddr> for HostPort {
    type Error = BadHostPort;

    fn try_from(address: SocketAddr) -> Result<Self, BadHostPort> {
        address.to_string().try_into()
    }
}

impl FromStr for HostPort {
    type Err = BadHostPort;

    fn from_str(text: &str) -> Result<Self, BadHostPort> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn is_host_name(host: &str) -> bool {
    // Digits and dots alone are a mistyped IPv4 address.
    host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        && !host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}
