//! The transfers that a round has yet to finish, for those who plan around it.

use fdist_proto::{Moment, Party, PeerId, Window};

use super::topology::Topology;
use crate::model::units::Rate;

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: Party,
    pub to: PeerId,
    pub window: Window,
    pub rate: Rate,
}

/// A peer's last feed lasts until it has every chunk, however late it is.
pub fn to_peer(topology: &Topology, now: Moment, to: PeerId) -> impl Iterator<Item = Transfer> {
    let receiver = topology.active(to).filter(|it| topology.lacks_chunks(it));
    receiver.into_iter().flat_map(move |receiver| {
        let (last_end, rate) = (receiver.end(), receiver.rate);
        let has_begun = receiver.is_fetching() && receiver.progress.samples.has_begun();
        // A peer's count of chunks is as old as its last status.
        let since = if has_begun { receiver.progress.expected } else { receiver.start().max(now) };
        let finish = (since + topology.time_left(receiver, rate)).max(now);
        let is_measured = has_begun && topology.is_tree;
        let is_late = receiver.start() < now;
        receiver.feeds.iter().filter_map(move |feed| {
            let end = match feed.window.end {
                _ if is_measured => finish,
                end if end == last_end && is_late => end.max(finish),
                end => end,
            };
            let window = Window { start: feed.window.start.max(now).min(end), end };
            (end >= now).then_some(Transfer { from: feed.from, to, window, rate })
        })
    })
}
