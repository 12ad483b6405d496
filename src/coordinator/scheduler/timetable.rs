//! What the booked rounds take of each link and host, and when there is room for another round.

use std::collections::BTreeMap;

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use crate::{
    coordinator::{context::Context, map::Map, round::Transfer},
    model::network::{Link, LinkKind},
};

/// The most that all rounds together may take of a resource. The margin covers rounding.
pub const FULL: f64 = 1.001;
/// Times are whole microseconds, so two windows that meet can overlap by a rounding error.
const ROUNDING: Span = Span(4);

/// Shares of resources over time.
#[derive(Clone, Default)]
pub struct Timetable(BTreeMap<Resource, Vec<(Window, f64)>>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Resource {
    Coordinator,
    Link(Link),
    SiteLink(u32),
    /// The peers that a site may have awake at once.
    Awake(u32),
    Sending(PeerId),
    Receiving(PeerId),
}

impl Timetable {
    /// Enters the transfers. With `one_at_a_time`, each takes the coordinator's link for itself.
    pub fn add(
        &mut self,
        cx: &Context,
        map: &Map,
        transfers: impl Iterator<Item = Transfer>,
        one_at_a_time: bool,
    ) {
        let site_rates = map.site_rates(cx);
        for Transfer { from, to, window, rate } in transfers {
            let (Some(sender), Some(receiver)) =
                (map.host(cx, from), map.host(cx, Party::Peer(to)))
            else {
                continue;
            };
            let mut take =
                |resource, share| self.0.entry(resource).or_default().push((window, share));
            match from {
                Party::Coordinator if one_at_a_time => take(Resource::Coordinator, 1.0),
                Party::Coordinator => take(Resource::Coordinator, rate / sender.upload),
                Party::Peer(peer) => take(Resource::Sending(peer), 1.0),
            }
            take(Resource::Receiving(to), 1.0);
            take(Resource::Awake(receiver.site), 1.0 / cx.settings.max_awake as f64);
            if let Some(cap) =
                site_rates.get(&receiver.site).filter(|_| sender.site != receiver.site)
            {
                take(Resource::SiteLink(receiver.site), rate / *cap);
            }
            for link in map.network.path(&sender, &receiver) {
                // An uplink of unknown rate is at least as fast as a port behind it.
                let capacity = match link.kind {
                    LinkKind::Medium => rate,
                    LinkKind::Up => map.network.rate_of(link).unwrap_or(sender.upload),
                    LinkKind::Down => map.network.rate_of(link).unwrap_or(receiver.download),
                };
                take(Resource::Link(link), rate / capacity);
            }
        }
    }

    /// The least delay, of at least `delay`, after which `wanted` fits beside what is entered here.
    pub fn first_fit(&self, wanted: &Self, mut delay: Span) -> Span {
        let contested = wanted
            .0
            .iter()
            .filter_map(|(resource, shares)| Some((steps(self.0.get(resource)?), steps(shares))));
        let contested: Vec<_> = contested.collect();
        loop {
            let before = delay;
            for (taken, wanted) in &contested {
                for (window, share) in wanted {
                    let (start, end) = (window.start + delay, window.end + delay);
                    let first = taken.partition_point(|(it, _)| it.end <= start + ROUNDING);
                    let during =
                        taken[first..].iter().take_while(|(it, _)| it.start + ROUNDING < end);
                    if let Some((clash, _)) = during.filter(|(_, load)| load + share > FULL).last()
                    {
                        delay = clash.end - window.start;
                    }
                }
            }
            if delay == before {
                return delay;
            }
        }
    }
}

/// The sum of the shares over time, as windows that do not overlap, in order.
fn steps(shares: &[(Window, f64)]) -> Vec<(Window, f64)> {
    let edges = shares.iter().flat_map(|(it, share)| [(it.start, 1, *share), (it.end, -1, -share)]);
    let mut edges: Vec<(Moment, i32, f64)> = edges.collect();
    edges.sort_by_key(|(at, ..)| *at);
    let (mut steps, mut open, mut load) = (Vec::new(), 0, 0.0);
    for pair in edges.windows(2) {
        let [(start, count, share), (end, ..)] = [pair[0], pair[1]];
        (open, load) = (open + count, load + share);
        if open > 0 && end - start > ROUNDING {
            steps.push((Window { start, end }, load));
        }
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(shares: &[(u64, u64, f64)]) -> Timetable {
        let at = |seconds| Moment(0) + Span::seconds(seconds);
        let shares =
            shares.iter().map(|&(from, to, it)| (Window { start: at(from), end: at(to) }, it));
        Timetable([(Resource::Coordinator, shares.collect())].into())
    }

    #[test]
    fn a_round_runs_beside_others_while_their_shares_fit() {
        let booked = table(&[(0, 10, 0.5), (5, 20, 0.25)]);
        assert_eq!(booked.first_fit(&table(&[(0, 30, 0.25)]), Span::ZERO), Span::ZERO);
        assert_eq!(booked.first_fit(&table(&[(0, 5, 0.5)]), Span::ZERO), Span::ZERO);
        assert_eq!(booked.first_fit(&table(&[(0, 6, 0.5)]), Span::ZERO), Span::seconds(10));
    }

    #[test]
    fn a_round_takes_the_first_gap_that_is_long_enough() {
        let booked = table(&[(0, 10, 1.0), (12, 20, 1.0), (25, 30, 1.0)]);
        assert_eq!(booked.first_fit(&table(&[(0, 2, 1.0)]), Span::ZERO), Span::seconds(10));
        assert_eq!(booked.first_fit(&table(&[(0, 3, 1.0)]), Span::ZERO), Span::seconds(20));
        assert_eq!(booked.first_fit(&table(&[(0, 6, 1.0)]), Span::seconds(1)), Span::seconds(30));
    }
}
