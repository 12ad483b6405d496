//! Checks that every peer receives every block exactly once, and sends only blocks that it already
//! holds in full.

use super::{Traffic, Violation, rounding};
use crate::model::{
    fleet::{Fleet, HostIndex},
    schedule::{Run, Schedule},
};

pub(super) fn check(
    fleet: &Fleet,
    schedule: &Schedule,
    traffic: &Traffic,
) -> Result<(), Violation> {
    let mut received = Vec::new();
    for host in fleet.peers() {
        received.clear();
        received.extend_from_slice(traffic.received.of(host));
        received.sort_by_key(|run| lowest(run));
        check_complete(host, &received, schedule.blocks)?;
        for sent in traffic.sent.of(host) {
            check_held(sent, &received)?;
        }
    }
    Ok(())
}

fn check_complete(host: HostIndex, received: &[&Run], blocks: u64) -> Result<(), Violation> {
    let mut next = 0;
    for run in received {
        match lowest(run) {
            block if block < next => return Err(Violation::Repeated { host, block }),
            block if block > next => break,
            _ => next += run.count,
        }
    }
    if next < blocks { Err(Violation::Missing { host, block: next }) } else { Ok(()) }
}

/// Checks that each block of `sent` has arrived before it leaves. Within a pair of runs, both times
/// are linear in the block number, so it is enough to check the first and last block that they
/// share.
fn check_held(sent: &Run, received: &[&Run]) -> Result<(), Violation> {
    let first = received.partition_point(|run| highest(run) < lowest(sent));
    for source in received[first..].iter().take_while(|run| lowest(run) <= highest(sent)) {
        for block in [lowest(sent).max(lowest(source)), highest(sent).min(highest(source))] {
            let arrives = source.slot(block.abs_diff(source.first_block) + 1);
            let leaves = sent.slot(block.abs_diff(sent.first_block));
            if leaves < arrives - rounding(sent.end_slot()) {
                return Err(Violation::NotHeld { host: sent.from, block });
            }
        }
    }
    Ok(())
}

fn lowest(run: &Run) -> u64 {
    run.first_block.min(run.block(run.count - 1))
}

fn highest(run: &Run) -> u64 {
    lowest(run) + run.count - 1
}
