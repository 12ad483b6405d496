//! Reaching one party that may be at any of several addresses.

use std::{net::SocketAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};

use super::{error::NetError, socket::canonical};

/// The most addresses that one dial tries.
const MAX_ADDRESSES: usize = 16;

/// The delay between trying one address and trying the next.
const STAGGER: Duration = Duration::from_millis(25);

/// Tries all addresses, and returns the first connection whose handshake succeeds.
///
/// If none does, an error that some host answered with is returned in preference to a time-out.
pub async fn race(
    endpoint: &quinn::Endpoint,
    config: quinn::ClientConfig,
    addresses: &[SocketAddr],
    patience: Duration,
) -> Result<quinn::Connection, NetError> {
    let mut distinct = Vec::new();
    for address in addresses.iter().copied().map(canonical) {
        if distinct.len() < MAX_ADDRESSES && !distinct.contains(&address) {
            distinct.push(address);
        }
    }
    let attempt = async |address, index: u32| {
        if index > 0 {
            sleep(STAGGER * index).await;
        }
        // This fails at once for an address that the socket cannot send to. The server name is
        // required by quinn, but is neither sent nor checked.
        Some(endpoint.connect_with(config.clone(), address, "fdist").ok()?.await)
    };
    let mut attempts = FuturesUnordered::new();
    for (address, index) in distinct.iter().zip(0..) {
        attempts.push(attempt(*address, index));
    }
    let mut answer = None;
    let first = timeout(patience, async {
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Some(Ok(connection)) => return Some(connection),
                Some(Err(quinn::ConnectionError::TimedOut)) | None => {}
                Some(Err(error)) => answer = Some(error.into()),
            }
        }
        None
    });
    let first = first.await.ok().flatten();
    first.ok_or_else(|| answer.unwrap_or(NetError::NoAnswer(distinct)))
}
