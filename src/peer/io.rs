//! The inputs and outputs of the peer's state machine.

use std::net::SocketAddr;

use fdist_proto::{
    ChunkSet, CoordinatorMessage, Failure, Hash, Hello, Install, JobId, Mac, Moment, Party,
    Payload, PeerId, PeerMessage, Release, ReleaseName, Request, SetAside, Span, Subnet,
    SurveyOrder, SurveyReply, TroubleKind, Withdrawn,
};

use super::{Journal, TransferId, UploadAction};
use crate::power::Need;

#[derive(Debug)]
pub enum Event {
    /// The deadline has passed.
    Tick,
    /// A control stream is open, whoever dialled, and replaces any other. The state machine fills in
    /// the hello's jobs.
    Connected(Box<Hello>),
    /// The control stream ended, or the dial failed.
    Disconnected,
    Message(CoordinatorMessage),
    /// Another peer asks for chunks.
    Asked {
        transfer: TransferId,
        from: PeerId,
        request: Request,
    },
    Job(JobId, JobEvent),
    /// The answer to [`Action::Withdraw`].
    Withdrawn(Withdrawn),
    /// The answer to [`Action::Probe`].
    Probed(SurveyReply),
    /// The answer to [`Action::Reboot`], if the machine does not reboot. It says why.
    NoReboot(String),
    /// The machine is about to suspend, whoever asked it to.
    Suspending,
    Resumed {
        slept: Span,
    },
}

#[derive(Debug)]
pub enum JobEvent {
    /// The intact release of the offered name, if there is one.
    Inspected(Result<Option<Hash>, Failure>),
    /// The chunks found on disk for the payload with this root.
    Opened {
        root: Hash,
        held: Result<ChunkSet, Failure>,
    },
    /// The chunks verified so far. The runtime sends this before each tick and each `Fetched`.
    Progress(ChunkSet),
    /// A fetch has ended, whether it was completed or aborted.
    Fetched {
        fetch: u64,
        bytes: u64,
        result: Result<(), FetchFailure>,
    },
    /// An upload that was accepted has ended, whether it was completed or aborted.
    Served {
        transfer: TransferId,
        bytes: u64,
        complete: bool,
    },
    /// These were moved out of the way. The runtime sends this just before `Published`.
    SetAside(Vec<SetAside>),
    Published(Result<(), Failure>),
    /// The machine, in the boot with this number, must reboot for the install. The runtime sends this
    /// just before `Installed`.
    NeedsReboot {
        boot: u64,
    },
    /// The install has ended. It holds `None` if the peer has no on-delivery program.
    Installed(Option<Install>),
}

#[derive(Debug)]
pub enum FetchFailure {
    Trouble(TroubleKind),
    Local(Failure),
    Aborted,
}

#[derive(Debug)]
pub enum Action {
    /// Dials the coordinator. The answer is [`Event::Connected`] or [`Event::Disconnected`].
    Dial,
    /// Drops the control stream, or the attempt to open one, with no goodbye and no event in answer.
    HangUp,
    /// Says goodbye and closes the stream, then answers with [`Event::Disconnected`].
    Leave {
        back_in: Option<Span>,
        wake_at: Option<Moment>,
        suspending: bool,
    },
    Send(PeerMessage),
    /// The coordinator will not work with this peer.
    Refused(String),
    /// Finds out which intact release lies under the offered name.
    Inspect {
        job: JobId,
        release: Release,
    },
    /// Opens the job's spool for this payload, in place of any other.
    Open {
        job: JobId,
        release: Release,
        payload: Payload,
    },
    Fetch {
        job: JobId,
        fetch: u64,
        from: Party,
        addresses: Vec<SocketAddr>,
        request: Request,
        patience: Span,
    },
    AbortFetch(u64),
    Upload(UploadAction),
    Publish {
        job: JobId,
        release: Release,
        payload: Payload,
    },
    /// Runs the on-delivery program. The runtime first waits until the journal is on disk, so that
    /// the program never runs twice.
    Install {
        job: JobId,
        name: ReleaseName,
    },
    /// Waits for the install that an earlier daemon has started. The answer is the same.
    ResumeInstall {
        job: JobId,
        name: ReleaseName,
    },
    /// Reboots the machine once the journal is on disk, if it may and can be back `by` then.
    Reboot {
        by: Option<Moment>,
    },
    /// Removes what was published under this name.
    Withdraw(ReleaseName),
    /// The peer's part in a survey. Every `Join` is followed by a `Leave`, before the next `Join`.
    Probe(SurveyOrder),
    /// One of the job's windows opened or closed.
    Window {
        job: JobId,
        open: bool,
    },
    /// Deletes the job's spool.
    Forget(JobId),
    Save(Journal),
    Need(Need),
    /// It was the coordinator that woke the machine.
    WokenByPacket,
    Wake {
        mac: Mac,
        subnet: Subnet,
    },
}
