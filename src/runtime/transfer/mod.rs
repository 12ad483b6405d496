//! Moves chunks between two spools over one QUIC stream.
//!
//! The receiver calls [`fetch()`]. The sender calls [`read_request`], then [`PendingRequest::serve`]
//! or [`PendingRequest::refuse`]. Each side sends a keep-alive several times per `patience`, so a
//! slow partner is never taken for a dead one. Dropping a future aborts its transfer, and the
//! receiver keeps what it has verified. Once either has returned, its connection may be closed.

mod fetch;
mod serve;
mod throttle;

#[cfg(test)]
mod tests;

use std::time::Duration;

use tokio::time::timeout;

pub use fetch::{FetchError, fetch};
pub use serve::{PendingRequest, ServeError, read_request};
pub use throttle::Throttle;

/// How many keep-alives each side sends per `patience`.
const KEEP_ALIVES: u32 = 4;

/// Runs `work`, or returns `None` if it takes longer than `limit`.
///
/// The last part of the wait has a timer of its own: a process that was itself held up past the
/// limit gets to read its socket before it blames its partner.
async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = std::pin::pin!(work);
    let last = limit / 8;
    match timeout(limit - last, &mut work).await {
        Ok(done) => Some(done),
        Err(_) => timeout(last, work).await.ok(),
    }
}
