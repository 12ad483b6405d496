//! What a round reports to its job.

use fdist_proto::{Party, PeerId};

use crate::model::{job::Fault, units::Rate};

#[derive(Debug, PartialEq)]
pub enum Finding {
    Fault(Fault),
    /// The peer is no longer in the round.
    Removed(PeerId, Removal),
    /// Other peers cannot connect to this peer, so it must not relay in this job.
    Unreachable(PeerId),
    /// This peer sent wrong bytes or none, so it must not relay in any job.
    Distrusted(PeerId),
    /// The rate that this host's link really carries.
    Measured(Party, Rate),
    /// The peer was blamed for being slow or stuck, but the cause was its sender.
    BlameMoved {
        peer: PeerId,
        sender: Party,
    },
    /// The coordinator has sent at this rate while no other transfer ran.
    ServerPeak(Rate),
    /// Many peers are slow, and no one host explains it.
    Congested,
    /// A peer that has no place on the map has begun a download that is long enough for a survey.
    Unplaced,
    /// The plan cannot be repaired in place.
    Broken,
}

/// Why a peer was taken out of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// It does not answer.
    Vanished,
    /// It answers, but must wait for another round.
    Deferred,
    /// A new plan leaves it to another round, through no fault of its own.
    Postponed,
    /// It cannot fetch from any other peer, so only the coordinator can serve it.
    Isolated,
}
