//! The attachments of one control stream: one at its start, and another after each change.
//!
//! The feed ends with its stream, so a change never makes a silent peer dial.

use std::time::Duration;

use fdist_proto::{Attachment, Feature, Span};
use tokio::time::Instant;

use crate::{
    host::network::{self, Route},
    net::{Connection, RemoteFeatures},
    runtime::attachment::{LinkWatch, Switches, is_loopback, until},
};

/// A round trip below this is reported at once. A longer one may be due to a busy machine.
const SHORT: Duration = Duration::from_millis(5);
/// To time more round trips, the attachment is sent again at this interval, and at most this often.
const RETIMING: (Duration, u32) = (Duration::from_millis(250), 20);
/// A long round trip is believed after this many repeats, if the usual one is within this factor of
/// the least. A long path is that steady, and the wait for a busy machine is not.
const STEADY: (u32, f64) = (6, 1.3);

/// Its methods may be cancelled at any point.
pub struct AttachmentFeed {
    connection: Connection,
    features: RemoteFeatures,
    watch: LinkWatch,
    route: Option<Route>,
    repeats: u32,
    /// What was last sent, and when.
    last: Option<(Attachment, Instant)>,
}

impl AttachmentFeed {
    pub fn new(connection: Connection, features: RemoteFeatures, switches: &Switches) -> Self {
        let watch = switches.watch();
        let route = network::route(connection.remote_address().ip());
        Self { connection, features, watch, route, repeats: 0, last: None }
    }

    /// Waits for an attachment that is due, if the coordinator takes any.
    pub async fn next(&mut self) -> Attachment {
        if !self.features.wait().await.contains(Feature::Attachment) {
            return std::future::pending().await;
        }
        loop {
            if let Some(attachment) = self.pending() {
                return attachment;
            }
            let repeat_at = self.repeat_at();
            tokio::select! {
                () = self.watch.changed() => {
                    self.route = network::route(self.connection.remote_address().ip());
                }
                () = until(repeat_at) => {}
            }
        }
    }

    /// The attachment, if it differs from the last one or is due to be repeated.
    fn pending(&mut self) -> Option<Attachment> {
        let is_repeat = self.repeat_at().is_some_and(|at| at <= Instant::now());
        self.repeats += u32::from(is_repeat);
        let mut attachment = self.watch.attachment(self.route.as_ref()?);
        let last = self.last.as_ref().map(|(last, _)| last);
        let (least, usual) = self.connection.round_trips();
        let believed = believed_round_trip(least, usual, self.repeats).filter(|_| !self.is_local());
        attachment.round_trip = last.and_then(|last| last.round_trip).or(believed);
        if !is_repeat && last == Some(&attachment) {
            return None;
        }
        self.last = Some((attachment.clone(), Instant::now()));
        Some(attachment)
    }

    fn repeat_at(&self) -> Option<Instant> {
        let (last, sent) = self.last.as_ref().filter(|_| !self.is_local())?;
        (last.round_trip.is_none() && self.repeats < RETIMING.1).then(|| *sent + RETIMING.0)
    }

    fn is_local(&self) -> bool {
        is_loopback(self.connection.remote_address().ip())
    }
}

fn believed_round_trip(least: Duration, usual: Duration, repeats: u32) -> Option<Span> {
    let is_steady = repeats >= STEADY.0 && usual <= least.mul_f64(STEADY.1);
    (least < SHORT || is_steady).then(|| least.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_round_trip_is_believed_only_once_it_has_proved_steady() {
        let believed = |least, usual, repeats| {
            let [least, usual] = [least, usual].map(Duration::from_millis);
            believed_round_trip(least, usual, repeats).map(|span| span.0 / 1000)
        };
        assert_eq!(believed(1, 80, 0), Some(1));
        assert_eq!(believed(30, 31, 2), None);
        assert_eq!(believed(30, 90, 20), None);
        assert_eq!(believed(30, 31, 6), Some(30));
    }
}
