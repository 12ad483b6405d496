//! The inputs and outputs of the coordinator's state machine.

use std::net::SocketAddr;

use fdist_proto::{
    Attachment, CoordinatorMessage, ExtentSet, Features, Hash, Hello, JobId, Mac, Payload, PeerId,
    PeerMessage, Release, ReleaseName, Request, Span, Subnet, SurveyOrder, SurveyReply, ToPeer,
};

use crate::{
    model::{
        admin::JobSummary,
        catalog::NameRecord,
        copy::CopyRecord,
        job::{JobRecord, LateReport, Ledger, Member},
        map::NetworkRecord,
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
    Prepared { job: JobId, base: Base, prepared: Result<PreparedPayload, String> },
    /// A peer asks for chunks.
    Asked { transfer: TransferId, from: PeerId, request: Request },
    /// An upload that was accepted has ended, whether it was completed or aborted.
    Served { job: JobId, transfer: TransferId, bytes: u64, complete: bool },
    /// How the coordinator's own machine is attached. It comes at the start, and after each change.
    Attached(Attachment),
    /// The answer to [`Action::Probe`].
    Probed(SurveyReply),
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
    Prepare(JobId, Box<PayloadRequest>),
    Upload(UploadAction),
    /// The coordinator's own part in a survey.
    Probe(SurveyOrder),
    /// The job has ended, so its payloads may be closed. A partial job can run again later.
    Ended(JobId),
    /// The files of a release, or the ledger of a job, may no longer be needed.
    Prune,
}

/// What decides a peer's payload. Peers with the same base can share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Base {
    /// The earlier release that the payload draws on, if any.
    pub release: Option<Hash>,
    /// The hash of the attributes that it came with.
    pub attributes: Option<Hash>,
    /// If the peers lack parts of it, a number that differs for each set of such parts.
    pub missing: Option<usize>,
    /// Whether the peers read packs that carry attributes.
    pub reads_attributes: bool,
}

/// Asks for the payload for peers that hold `base` and receive at `rate`.
#[derive(Clone, Debug)]
pub struct PayloadRequest {
    pub release: Release,
    pub base: Base,
    /// The release of `base`, if its files are kept.
    pub earlier: Option<Release>,
    /// The parts of it that the payload must not draw on.
    pub missing: ExtentSet,
    pub rate: Rate,
}

/// What a coordinator starts from.
#[derive(Debug)]
pub struct Stored {
    pub peers: Vec<PeerRecord>,
    pub names: Vec<NameRecord>,
    pub copies: Vec<(PeerId, ReleaseName, CopyRecord)>,
    /// The ledgers of the jobs that are not closed.
    pub ledgers: Vec<Ledger>,
    pub next_job: JobId,
    pub network: NetworkRecord,
}

/// What must be written to the database, in one transaction.
#[derive(Debug, Default)]
pub struct Changes {
    pub peers: Vec<PeerRecord>,
    pub jobs: Vec<JobRecord>,
    /// `None` stands for a peer that has left the job.
    pub members: Vec<(JobId, PeerId, Option<Member>)>,
    /// The jobs that can never run again.
    pub closed: Vec<JobSummary>,
    pub names: Vec<NameRecord>,
    /// `None` stands for a copy of which nothing is left to know.
    pub copies: Vec<(PeerId, ReleaseName, Option<CopyRecord>)>,
    pub network: Option<NetworkRecord>,
    /// Reports on closed jobs that the state machine no longer holds.
    pub late_reports: Vec<(JobId, PeerId, LateReport)>,
    /// Acknowledgements of accounts. They may be sent only once the rest is stored.
    pub acknowledgements: Vec<(StreamId, ToPeer)>,
}
