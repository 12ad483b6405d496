//! Noticing a network card that takes batches of packets (GSO) and loses them without an error.

use std::time::Duration;

use quinn::ConnectionStats;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The loss of fewer packets could be chance.
const FEWEST_LOST: u64 = 6;
/// A connection that has sent this many packets works, since one on such a card stalls earlier.
const PROOF_PACKETS: u64 = 500;

/// Completes once the connection is seen to lose every batch, and never if the connection works.
pub(super) async fn until_batches_vanish(connection: &quinn::Connection) {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let stats = connection.stats();
        if stats.path.sent_packets > PROOF_PACKETS {
            return std::future::pending().await;
        }
        if all_batches_are_lost(&stats) {
            return;
        }
    }
}

/// A packet counts as lost only once a later one has arrived, so a receiver that has died
/// is not mistaken for such a card.
fn all_batches_are_lost(stats: &ConnectionStats) -> bool {
    // The first packet of each batch is not counted, which allows for a batch still under way.
    let batched = stats.udp_tx.datagrams.saturating_sub(stats.udp_tx.ios);
    batched >= FEWEST_LOST && stats.path.lost_packets >= batched
}
