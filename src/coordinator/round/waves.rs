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

/// Delays the waves of these peers until none starts before `free_at`, or before the end of the one
/// before it. The gaps between them take up the delay, since a peer whose time has moved wakes twice.
pub fn put_behind(topology: &mut Topology, peers: &[PeerId], mut free_at: Moment) {
    let timed = |peer: &PeerId| topology.get(*peer).map(|it| (it.start(), it.end(), *peer));
    let mut timed: Vec<_> = peers.iter().filter_map(timed).collect();
    timed.sort();
    let mut timed = timed.into_iter().peekable();
    while let Some((start, mut end, first)) = timed.next_if(|(start, ..)| *start < free_at) {
        let mut wave = vec![first];
        while let Some((_, own_end, peer)) = timed.next_if(|(start, ..)| *start < end) {
            wave.push(peer);
            end = end.max(own_end);
        }
        topology.delay(&wave, free_at - start);
        free_at = end + (free_at - start);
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
