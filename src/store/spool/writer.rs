//! Writes received chunks to disk and syncs them in the background, on tokio's blocking threads.

use std::{
    sync::{Arc, PoisonError},
    time::Duration,
};

use tokio::task::spawn_blocking;

use super::{Arrival, Shared, SpoolState};

/// The most chunks that may wait for the disk. They take 16 MiB, which covers a disk stall of 130
/// ms at 1 Gbit/s.
const MAX_UNWRITTEN: usize = 256;

/// How many written chunks stay in memory, for a receiver that is only just behind.
const KEPT_CHUNKS: usize = 16;

/// How long the writer gathers chunks. Waking it for each would cost more than the writing.
const GATHER: Duration = Duration::from_millis(10);

/// Write-back starts after this many chunks (8 MiB), so that the last sync has little left to do.
const SYNC_CHUNKS: u64 = 128;

/// Queues `arrival` and returns true, unless the queue is full.
pub(super) fn enqueue(shared: &Arc<Shared>, state: &mut SpoolState, arrival: &Arrival) -> bool {
    // A chunk that is held already is not written again, because the file may be published by now.
    if state.held.held_from(arrival.index) > 0 {
        return true;
    }
    if state.unwritten >= MAX_UNWRITTEN {
        shared.wake_writer.notify_one();
        return false;
    }
    state.recent.push_back(arrival.clone());
    state.unwritten += 1;
    if !std::mem::replace(&mut state.writing, true) {
        let shared = shared.clone();
        spawn_blocking(move || write_behind(&shared));
    }
    true
}

fn write_behind(shared: &Arc<Shared>) {
    while let Some(batch) = next_batch(shared) {
        if let Err(failure) = batch.iter().try_for_each(|arrival| shared.files.write(arrival)) {
            return shared.fail(failure);
        }
        let mut state = shared.state();
        for arrival in &batch {
            state.held.insert(arrival.index..arrival.index + 1);
        }
        state.unwritten -= batch.len();
        state.written += batch.len() as u64;
        let stale = (state.recent.len() - state.unwritten).saturating_sub(KEPT_CHUNKS);
        state.recent.drain(..stale);
        if !state.syncing && state.written - state.synced >= SYNC_CHUNKS {
            (state.syncing, state.synced) = (true, state.written);
            let shared = shared.clone();
            spawn_blocking(move || {
                if shared.sync().is_ok() {
                    shared.state().syncing = false;
                }
            });
        }
        drop(state);
        shared.changed.notify_waiters();
    }
}

/// Returns the chunks to write next, or `None` if the stream has paused. In that case the next
/// arrival starts a new writer.
fn next_batch(shared: &Shared) -> Option<Vec<Arrival>> {
    let mut state = shared.state();
    if state.unwritten == 0 {
        state = shared
            .wake_writer
            .wait_timeout(state, GATHER)
            .unwrap_or_else(PoisonError::into_inner)
            .0;
    }
    state.writing = state.unwritten > 0;
    let first = state.recent.len() - state.unwritten;
    state.writing.then(|| state.recent.range(first..).cloned().collect())
}
