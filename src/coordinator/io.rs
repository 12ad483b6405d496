//! The inputs and outputs of the coordinator's state machine.

use std::net::SocketAddr;

use fdist_proto::{
    Account, CoordinatorMessage, Features, Hash, Hello, JobId, Mac, Payload, PeerId, PeerMessage,
    Release, Request, Span, Subnet, ToPeer,
};

use crate::{
    model::{
        job::{JobRecord, Member},
        roster::PeerRecord,
        units::Rate,
    },
    peer::{TransferId, UploadAction},
};

/// One control stream. The runtime numbers them in the order in which they open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId(pub u64);

#[derive(Debug)]
pub enum Event {
    /// The deadline has passed.
    Tick,
    /// A peer has opened a control stream, and said hello on it.
    Connected {
        stream: StreamId,
        peer: PeerId,
        /// Where the connection comes from.
        address: SocketAddr,
        /// What the peer announced. A peer that speaks wire version 1 has no features.
        features: Features,
        hello: Box<Hello>,
    },
    /// A message that follows the hello.
    Message { stream: StreamId, peer: PeerId, message: PeerMessage },
    /// The control stream has ended.
    Closed { stream: StreamId, peer: PeerId },
    /// The answer to [`Action::Prepare`]. An error is a text for the administrator.
    Prepared { job: JobId, base: Option<Hash>, prepared: Result<PreparedPayload, String> },
    /// A peer asks for chunks.
    Asked { transfer: TransferId, from: PeerId, request: Request },
    /// An upload that was accepted has ended, whether it was completed or aborted.
    Served { job: JobId, transfer: TransferId, bytes: u64, complete: bool },
}

/// A payload that is ready to be served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PreparedPayload {
    pub payload: Payload,
    /// How long a peer needs to build the release from it.
    pub rebuild: Span,
}

#[derive(Debug)]
pub enum Action {
    Send(StreamId, CoordinatorMessage),
    /// Closes the stream once what was sent on it has arrived.
    Close(StreamId),
    /// Asks a silent peer to open a control stream.
    Dial {
        peer: PeerId,
        addresses: Vec<SocketAddr>,
    },
    /// Sends a magic packet, if the coordinator is on that subnet.
    Wake {
        mac: Mac,
        subnet: Subnet,
    },
    /// Makes the payload for peers that hold `base` and receive at `rate`.
    Prepare {
        job: JobId,
        release: Release,
        base: Option<Hash>,
        rate: Rate,
    },
    Upload(UploadAction),
    /// The job has ended, so its payloads may be closed. A partial job can run again later.
    Ended(JobId),
}

/// What must be written to the database, in one transaction.
#[derive(Debug, Default)]
pub struct Changes {
    pub peers: Vec<PeerRecord>,
    pub jobs: Vec<JobRecord>,
    pub members: Vec<(JobId, PeerId, Member)>,
    /// Accounts for jobs that are over, which the state machine no longer holds.
    pub late_accounts: Vec<(JobId, PeerId, Account)>,
    /// Acknowledgements of accounts. They may be sent only once the rest is stored.
    pub acknowledgements: Vec<(StreamId, ToPeer)>,
}
