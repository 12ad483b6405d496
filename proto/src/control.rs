//! The control stream between a peer and its coordinator. The peer opens it and speaks first.

use serde::{Deserialize, Serialize};

use crate::{
    Account, Failure, Hash, Instructions, JobId, Mac, Moment, Party, Profile, Release, Span, Subnet,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromPeer {
    /// First on every stream.
    Hello(Box<Hello>),
    /// The answer to [`Order::Offer`].
    Holding { job: JobId, holding: Result<Holding, Failure> },
    /// The answer to [`Order::Instruct`] and [`Order::Standby`], and a heartbeat inside a window.
    Status { job: JobId, status: Status },
    /// A fetch failed. The peer keeps trying until it is told otherwise or gives up.
    Trouble { job: JobId, revision: u64, from: Party, kind: TroubleKind },
    /// Sent again on each new stream until [`ToPeer::Settled`] names its `serial`.
    Account { job: JobId, serial: u64, sent_at: Moment, account: Box<Account> },
    /// The peer is about to close the stream, and says when it will open the next by itself.
    Goodbye { farewell: Farewell, back_in: Option<Span> },
    /// The machine changed since the hello: another address, say, or a battery in use.
    Profile(Box<Profile>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToPeer {
    /// Follows the orders that answer a hello. The peer drops every job that is not listed.
    Welcome {
        jobs: Vec<JobId>,
        /// A magic packet was sent for it just now, so no person woke it.
        summoned: bool,
        /// How long this peer has taken to wake in earlier jobs, which it forgets when it restarts.
        wake_time: Option<Span>,
    },
    Order {
        job: JobId,
        sent_at: Moment,
        order: Order,
    },
    /// The account is stored.
    Settled {
        job: JobId,
        serial: u64,
    },
    /// Asks the peer to send a magic packet for a neighbour.
    Wake {
        mac: Mac,
        subnet: Subnet,
    },
    /// The coordinator will not work with this peer, for the reason given. The stream ends.
    Refused(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// Random for each start of the daemon. Tells a restart from a cloned disk.
    pub instance: u64,
    /// The daemon's version, for people.
    pub version: String,
    pub profile: Profile,
    /// Its wall clock as Unix time, so that a wrong one can be named.
    pub wall_clock: Moment,
    /// How long ago the machine resumed, if this is its first hello since.
    pub resumed_ago: Option<Span>,
    /// The jobs that it still knows of.
    pub jobs: Vec<JobId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Order {
    /// Asks what the peer holds under this release's name, and whether it would take it.
    Offer(Box<Release>),
    /// Stop any transfers and keep their chunks. With a time: be awake and reachable then.
    Standby {
        wake_at: Option<Moment>,
    },
    Instruct(Box<Instructions>),
    /// The job is over for this peer: stop, report, and delete what is unfinished.
    Dismiss,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// The release of that name which is published and intact.
    pub release: Option<Hash>,
    /// The root of an unfinished payload of that name, and how many of its chunks are held.
    pub partial: Option<(Hash, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Of the instructions that the peer follows; 0 without any.
    pub revision: u64,
    pub held_chunks: u64,
    pub activity: Activity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    /// Outside its windows. `next_in` is the time until the next one, if there is one.
    Resting { next_in: Option<Span> },
    /// Checking the chunks that it finds on its disk.
    Checking,
    /// In a window, with chunks to fetch.
    Fetching,
    /// In a window, with nothing to fetch just now: serving, publishing or installing.
    Holding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TroubleKind {
    /// No connection, or it broke.
    Unreachable,
    /// Connected, but nothing came.
    Silent,
    /// A chunk or its proof did not hash up to the root.
    Corrupt,
    /// The sender does not expect this receiver.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Farewell {
    /// Silent until its next window, but it answers when dialled.
    Silent,
    /// The machine is going to sleep.
    Sleeping,
    /// The daemon is stopping.
    Stopping,
}
