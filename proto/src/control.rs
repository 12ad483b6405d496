//! The control stream between a peer and its coordinator. The peer opens it and speaks first.

use serde::{Deserialize, Serialize};

use crate::{
    Account, Failure, Hash, Instructions, JobId, Mac, Moment, Party, Profile, Release, Span, Subnet,
};

/// A peer's messages in version 1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromPeer {
    /// The first message on every stream.
    Hello(Box<Hello>),
    /// The answer to [`Order::Offer`].
    Holding {
        /// The job whose offer this answers.
        job: JobId,
        /// What the peer holds, or why it cannot take the release.
        holding: Result<Holding, Failure>,
    },
    /// The answer to [`Order::Instruct`] and [`Order::Standby`], and a heartbeat inside a window.
    Status {
        /// The job that the status is about.
        job: JobId,
        /// How far the peer has come.
        status: Status,
    },
    /// A fetch failed. The peer keeps trying until it is told otherwise or gives up.
    Trouble {
        /// The job that the fetch belongs to.
        job: JobId,
        /// The revision of the instructions that named the fetch.
        revision: u64,
        /// The sender of the failed fetch.
        from: Party,
        /// How the fetch failed.
        kind: TroubleKind,
    },
    /// The peer's measurements, repeated on each new stream until [`ToPeer::Settled`] names them.
    Account {
        /// The job that the account is about.
        job: JobId,
        /// Grows with each account of the job, so that the coordinator can acknowledge a given one.
        serial: u64,
        /// The peer's clock when it sent this message.
        sent_at: Moment,
        /// What the peer has measured so far.
        account: Box<Account>,
    },
    /// The peer is about to close the stream, and says when it will open the next by itself.
    Goodbye {
        /// Why the peer closes the stream.
        farewell: Farewell,
        /// The time until it dials again, or `None` if it has no such plan.
        back_in: Option<Span>,
    },
    /// The machine changed since the hello: another address, say, or a battery in use.
    Profile(Box<Profile>),
}

/// A coordinator's messages in version 1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToPeer {
    /// Follows the orders that answer a hello. The peer drops every job that is not listed.
    Welcome {
        /// The jobs that the peer still takes part in.
        jobs: Vec<JobId>,
        /// A magic packet was sent for it just now, so no person woke it.
        summoned: bool,
        /// How long this peer has taken to wake in earlier jobs, which it forgets when it restarts.
        wake_time: Option<Span>,
    },
    /// Tells the peer what to do about one job.
    Order {
        /// The job that the order is about.
        job: JobId,
        /// The coordinator's clock when it sent this message.
        sent_at: Moment,
        /// What the peer must do.
        order: Order,
    },
    /// The account is stored.
    Settled {
        /// The job of the stored account.
        job: JobId,
        /// The serial number of the stored account.
        serial: u64,
    },
    /// Asks the peer to send a magic packet for a neighbour.
    Wake {
        /// The address of the neighbour's network card.
        mac: Mac,
        /// The subnet on which to broadcast the packet.
        subnet: Subnet,
    },
    /// The coordinator will not work with this peer, for the reason given. The stream ends.
    Refused(String),
}

/// How a peer introduces itself on a control stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// A random number for each start of the daemon, which tells a restart from a cloned disk.
    pub instance: u64,
    /// The daemon's version, which is only shown and never compared.
    pub version: String,
    /// The description of its machine.
    pub profile: Profile,
    /// Its wall clock as Unix time, so that a wrong one can be named.
    pub wall_clock: Moment,
    /// How long ago the machine resumed, if this is its first hello since.
    pub resumed_ago: Option<Span>,
    /// The jobs that it still knows of.
    pub jobs: Vec<JobId>,
}

/// What a coordinator tells a peer to do about one job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Order {
    /// Asks what the peer holds under this release's name, and whether it would take it.
    Offer(Box<Release>),
    /// Tells the peer to stop its transfers and keep their chunks.
    Standby {
        /// When the peer must be awake and reachable.
        wake_at: Option<Moment>,
    },
    /// Gives the peer its fetches and serves, in place of any earlier ones.
    Instruct(Box<Instructions>),
    /// The job is over for this peer: stop, report, and delete what is unfinished.
    Dismiss,
}

/// What a peer has under the name of an offered release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// The release of that name which is published and intact.
    pub release: Option<Hash>,
    /// The root of an unfinished payload of that name, and how many of its chunks are held.
    pub partial: Option<(Hash, u64)>,
}

/// How far a peer has come with a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The revision of the instructions that the peer follows, or 0 if it has none.
    pub revision: u64,
    /// How many verified chunks of the payload it holds.
    pub held_chunks: u64,
    /// What it is doing now.
    pub activity: Activity,
}

/// What a peer is doing for a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    /// It is outside its windows.
    Resting {
        /// The time until its next window, if it has one.
        next_in: Option<Span>,
    },
    /// It is checking the chunks that it finds on its disk.
    Checking,
    /// It is in a window, with chunks to fetch.
    Fetching,
    /// It is in a window, with nothing to fetch just now: serving, publishing or installing.
    Holding,
}

/// How a fetch failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TroubleKind {
    /// No connection could be made, or it broke.
    Unreachable,
    /// The connection was made, but nothing came.
    Silent,
    /// A chunk or its proof did not hash up to the root.
    Corrupt,
    /// The sender does not expect this receiver.
    Refused,
}

/// Why a peer closes its control stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Farewell {
    /// It sends nothing until its next window, but answers when dialled.
    Silent,
    /// The machine is going to sleep.
    Sleeping,
    /// The daemon is stopping.
    Stopping,
}
