//! What all jobs share: the time, the settings, the roster, the measured network, the catalog, the
//! bookings, and the ways to reach a peer.

use fdist_proto::{CoordinatorMessage, JobId, Moment, Order, PeerId, ReleaseName, ToPeer};

use super::{
    Settings,
    bookings::Bookings,
    catalog::{
        Copies, Names,
        standing::{self, Wanted},
    },
    io::{Action, StreamId},
    measured::MeasuredTree,
    outbox::Outbox,
    roster::{Rejection, Roster},
    wake::Waker,
};

pub(super) struct Context {
    pub now: Moment,
    pub settings: Settings,
    pub roster: Roster,
    pub measured: MeasuredTree,
    pub names: Names,
    pub copies: Copies,
    pub bookings: Bookings,
    pub waker: Waker,
    pub outbox: Outbox,
    /// The last revision of any instructions. It starts at the time of day in microseconds, so that
    /// no revision repeats after a restart.
    revision: u64,
}

impl Context {
    pub fn new(
        now: Moment,
        settings: Settings,
        roster: Roster,
        measured: MeasuredTree,
        names: Names,
        copies: Copies,
    ) -> Self {
        Self {
            now,
            settings,
            roster,
            measured,
            names,
            copies,
            bookings: Bookings::default(),
            waker: Waker::new(now),
            outbox: Outbox::default(),
            revision: now.0,
        }
    }

    /// What the peer should hold under the name.
    pub fn wanted(&self, name: &ReleaseName, peer: PeerId) -> Wanted {
        let known = self.names.get(name).zip(self.roster.get(peer));
        let copy = self.copies.get(peer, name);
        known.map_or(Wanted::Anything, |(name, peer)| standing::wanted(name, peer, copy))
    }

    pub fn next_revision(&mut self) -> u64 {
        self.revision += 1;
        self.revision
    }

    /// Sends the message if the peer is connected, and says whether it is.
    pub fn send(&mut self, peer: PeerId, message: impl Into<CoordinatorMessage>) -> bool {
        let Some(stream) = self.roster.stream(peer) else { return false };
        self.outbox.send(stream, message);
        true
    }

    /// Sends one of the job's orders if the peer is connected, and says whether it is.
    pub fn order(&mut self, peer: PeerId, job: JobId, order: Order) -> bool {
        self.send(peer, ToPeer::Order { job, sent_at: self.now, order })
    }

    /// Tells the peer what is known about waking it, if it is connected.
    pub fn advise(&mut self, peer: PeerId) {
        if let Some(advice) = self.roster.get(peer).map(|it| self.waker.advice(self.now, it)) {
            self.send(peer, CoordinatorMessage::WakeAdvice(advice));
        }
    }

    /// Asks the peer to open a control stream, if any address of it is known.
    pub fn dial(&mut self, peer: PeerId) {
        let addresses = self.roster.addresses(peer);
        if !addresses.is_empty() {
            self.outbox.push(Action::Dial { peer, addresses });
        }
    }

    /// Closes the stream of a peer that does not answer. If it is there after all, it dials again.
    pub fn disconnect(&mut self, peer: PeerId) {
        if let Some(stream) = self.roster.stream(peer) {
            self.outbox.push(Action::Close(stream));
            self.roster.disconnected(self.now, peer);
        }
    }

    /// Tells the peer on this stream why the coordinator will not work with it, and closes the stream.
    pub fn reject(&mut self, stream: StreamId, rejection: Rejection) {
        self.outbox.send(stream, ToPeer::Refused(rejection.to_string()));
        self.outbox.push(Action::Close(stream));
    }
}
