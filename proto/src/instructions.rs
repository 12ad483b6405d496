//! One peer's share of a schedule.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{BlockRun, Cut, Moment, Party, Payload, PeerId, Release, Span, Window};

/// All that a peer must do for one job. Later instructions replace earlier ones.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instructions {
    /// Grows with each change, so that the coordinator can tell which ones a status refers to.
    pub revision: u64,
    pub release: Release,
    pub payload: Payload,
    /// β: how many blocks the payload is cut into.
    pub blocks: u64,
    pub fetches: Vec<Fetch>,
    pub serves: Vec<Serve>,
    /// The peer stays on through a gap that is no longer than this.
    pub longest_wait: Span,
    /// How long a partner may be silent before it counts as gone.
    pub patience: Span,
    /// When the whole schedule should be over. A peer that has done its part is silent until then.
    pub schedule_end: Moment,
    /// When the peer must stop, finished or not.
    pub until: Option<Moment>,
}

/// Consecutive blocks from one sender. The receiver dials, and asks for those chunks that it lacks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    pub from: Party,
    /// Where the sender listens; empty for the coordinator.
    pub addresses: Vec<SocketAddr>,
    pub window: Window,
    /// In the order in which they are sent.
    pub runs: Vec<BlockRun>,
    /// Bit/s of payload not to exceed, for a link that others need too.
    pub max_rate: Option<u64>,
}

/// The sender's side of a [`Fetch`]: the only ground on which it serves anyone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serve {
    pub to: PeerId,
    pub window: Window,
    pub runs: Vec<BlockRun>,
}

impl Instructions {
    pub fn cut(&self) -> Cut {
        Cut { size: self.payload.size, blocks: self.blocks }
    }

    /// Moves every time in the instructions to the receiver's clock.
    pub fn rebase(&mut self, theirs: Moment, ours: Moment) {
        let fetches = self.fetches.iter_mut().map(|fetch| &mut fetch.window);
        for window in fetches.chain(self.serves.iter_mut().map(|serve| &mut serve.window)) {
            *window = window.rebased(theirs, ours);
        }
        self.schedule_end = self.schedule_end.rebased(theirs, ours);
        self.until = self.until.map(|until| until.rebased(theirs, ours));
    }
}
