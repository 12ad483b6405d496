//! The attachments of one control stream: one at its start, and another after each change.
//!
//! The feed ends with its stream, so a change never makes a silent peer dial.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use fdist_proto::{Attachment, Feature, Span};
use tokio::time::Instant;

use crate::{
    host::network::{self, Route},
    net::{Connection, RemoteFeatures},
    runtime::attachment::{LinkWatch, Switches, is_loopback, until},
};

/// A round trip is reported again once it has fallen by this much.
const NOTABLE_FALL: Span = Span::millis(2);

/// When a round trip that could still fall is looked at again, counted from the stream's start.
/// QUIC's search for the path's MTU brings new samples at first, and later its keep-alives do.
const SECOND_LOOKS: [Duration; 4] = [
    Duration::from_millis(250),
    Duration::from_secs(2),
    Duration::from_secs(25),
    Duration::from_secs(65),
];

/// The number of connections whose round trips are remembered.
const REMEMBERED: usize = 4;

/// Its methods may be cancelled at any point.
pub struct AttachmentFeed {
    connection: Connection,
    features: RemoteFeatures,
    watch: LinkWatch,
    route: Option<Route>,
    round_trips: RoundTrips,
    opened: Instant,
    last: Option<Attachment>,
}

/// The least round trips of the latest connections. When a whole fleet wakes at once, every sample
/// of a short connection may have waited for the coordinator, so earlier ones count too.
#[derive(Clone, Default)]
pub struct RoundTrips(Arc<Mutex<VecDeque<RoundTrip>>>);

struct RoundTrip {
    /// When its stream was opened, which tells one connection from another.
    opened: Instant,
    /// The local and the remote address.
    ends: [IpAddr; 2],
    least: Span,
}

impl AttachmentFeed {
    pub fn new(
        connection: Connection,
        features: RemoteFeatures,
        switches: &Switches,
        round_trips: RoundTrips,
    ) -> Self {
        let watch = switches.watch();
        let route = network::route(connection.remote_address().ip());
        Self { connection, features, watch, route, round_trips, opened: Instant::now(), last: None }
    }

    /// Waits for an attachment that differs from the last one, if the coordinator takes any.
    pub async fn next(&mut self) -> Attachment {
        if !self.features.wait().await.contains(Feature::Attachment) {
            return std::future::pending().await;
        }
        loop {
            if let Some(attachment) = self.pending() {
                return attachment;
            }
            let round_trip = self.last.as_ref().and_then(|last| last.round_trip);
            let mut looks = SECOND_LOOKS.into_iter().map(|after| self.opened + after);
            let look = looks.find(|at| *at > Instant::now() && round_trip > Some(NOTABLE_FALL));
            tokio::select! {
                () = self.watch.changed() => {
                    self.route = network::route(self.connection.remote_address().ip());
                }
                () = until(look) => {}
            }
        }
    }

    /// The attachment, if it differs notably from the last one.
    fn pending(&mut self) -> Option<Attachment> {
        let (route, remote) = (self.route.as_ref()?, self.connection.remote_address().ip());
        let mut attachment = self.watch.attachment(route);
        if !is_loopback(remote) {
            let (ends, least) =
                ([route.address, remote], self.connection.least_round_trip().into());
            attachment.round_trip =
                Some(self.round_trips.least(RoundTrip { opened: self.opened, ends, least }));
        }
        if self.last.as_ref().is_some_and(|last| !differs_notably(last, &attachment)) {
            return None;
        }
        self.last = Some(attachment.clone());
        Some(attachment)
    }
}

impl RoundTrips {
    /// Notes the current connection's round trip, and returns the least between the same addresses.
    fn least(&self, current: RoundTrip) -> Span {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.retain(|earlier| earlier.ends == current.ends && earlier.opened != current.opened);
        known.truncate(REMEMBERED - 1);
        let least = known.iter().map(|earlier| earlier.least).fold(current.least, Span::min);
        known.push_front(current);
        least
    }
}

fn differs_notably(last: &Attachment, now: &Attachment) -> bool {
    let round_trips = last.round_trip.zip(now.round_trip);
    (last.medium, &last.switch) != (now.medium, &now.switch)
        || round_trips.is_some_and(|(last, now)| last.0.abs_diff(now.0) >= NOTABLE_FALL.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_connection_is_outweighed_by_a_recent_one_between_the_same_addresses() {
        let (round_trips, start) = (RoundTrips::default(), Instant::now());
        let least = |connection, local: u8, millis| {
            let opened = start + Duration::from_secs(connection);
            let ends = [[192, 0, 2, local].into(), [192, 0, 2, 1].into()];
            round_trips.least(RoundTrip { opened, ends, least: Span::millis(millis) }).0 / 1000
        };
        assert_eq!([least(0, 7, 40), least(0, 7, 1)], [40, 1]);
        assert_eq!([1, 1, 2, 3, 4].map(|connection| least(connection, 7, 30)), [1, 1, 1, 1, 30]);
        assert_eq!(least(5, 8, 50), 50);
    }

    #[test]
    fn a_round_trip_is_reported_again_only_after_a_notable_fall() {
        let at = |micros| Attachment { round_trip: Some(Span(micros)), ..Attachment::default() };
        assert!(!differs_notably(&at(900), &at(100)));
        assert!(differs_notably(&at(26_000), &at(300)));
        let tunnel = Attachment { medium: fdist_proto::Medium::Tunnel, ..at(900) };
        assert!(differs_notably(&at(900), &tunnel));
    }
}
