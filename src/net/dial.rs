//! Reaching one party that may be at any of several addresses.

use std::{net::SocketAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};

use super::{NetError, socket::canonical};

/// The most addresses that one dial tries.
const MAX_ADDRESSES: usize = 16;

/// The head start that each address has over the next.
const STAGGER: Duration = Duration::from_millis(25);

/// The first handshake to succeed. Failing that, what some host answered says more than silence.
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
    let attempt = async |address, turn: u32| {
        if turn > 0 {
            sleep(STAGGER * turn).await;
        }
        // Fails at once for an address that this socket cannot send to. The name is never used.
        Some(endpoint.connect_with(config.clone(), address, "fdist").ok()?.await)
    };
    let mut attempts = FuturesUnordered::new();
    for (address, turn) in distinct.iter().zip(0..) {
        attempts.push(attempt(*address, turn));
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
