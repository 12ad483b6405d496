//! Keeping the waves of a large round apart when one of them is late.

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{participant::Participant, topology::Topology};

/// While the coordinator is late with one receiver, this delays its later receivers and all peers
/// downstream of them. They would otherwise wake and wait.
pub fn keep_apart(topology: &mut Topology, now: Moment, patience: Span) {
    if topology.is_tree
        && let Some((peers, delay)) = later_waves(topology, now, patience)
    {
        topology.delay(&peers, delay);
    }
}

/// The peers that are about to start too early, and by how much.
fn later_waves(topology: &Topology, now: Moment, patience: Span) -> Option<(Vec<PeerId>, Span)> {
    // The head of a wave is the peer that the coordinator itself serves.
    let head_window = |participant: &Participant| -> Option<Window> {
        let feed = participant.feeds.first().filter(|feed| feed.from == Party::Coordinator)?;
        topology.lacks_chunks(participant).then_some(feed.window)
    };
    let heads = || topology.due_soon().filter_map(|(_, it)| Some((it, head_window(it)?)));
    let begun = heads().filter(|(head, _)| head.progress.samples.has_begun());
    let (current, window) = begun.max_by_key(|(_, window)| window.end)?;
    let follows = |head: &Participant| {
        !head.progress.samples.has_begun()
            && head_window(head).is_some_and(|later| later.start + Span::millis(1) >= window.end)
    };
    let next_start = heads().filter(|(head, _)| follows(head)).map(|(_, it)| it.start).min()?;
    let free_at = now + topology.time_left(current, current.rate);
    (now + patience >= next_start && free_at > next_start + patience).then(|| {
        let later = topology.dependants(Party::Coordinator).filter(|(_, head)| follows(head));
        (later.flat_map(|(head, _)| topology.subtree(head)).collect(), free_at - next_start)
    })
}
