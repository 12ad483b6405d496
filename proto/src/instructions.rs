//! One peer's share of a schedule.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{BlockRun, Cut, Moment, Party, Payload, PeerId, Release, Span, Window};

/// All that a peer must do for one job. Later instructions replace earlier ones.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instructions {
    /// Grows with each change, so that the coordinator can tell which ones a status refers to.
    pub revision: u64,
    /// What the peer must publish.
    pub release: Release,
    /// The bytes that it fetches and builds the release from.
    pub payload: Payload,
    /// β: how many blocks the payload is cut into.
    pub blocks: u64,
    /// What it receives, from whom and when.
    pub fetches: Vec<Fetch>,
    /// What it sends, to whom and when.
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
    /// The sender.
    pub from: Party,
    /// Where the sender listens; empty for the coordinator.
    pub addresses: Vec<SocketAddr>,
    /// When the transfer is planned to run.
    pub window: Window,
    /// The blocks, in the order in which they are sent.
    pub runs: Vec<BlockRun>,
    /// Bit/s of payload not to exceed, so that others can share the link.
    pub max_rate: Option<u64>,
}

/// The sender's side of a [`Fetch`]. A peer serves only what a `Serve` names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serve {
    /// The receiver.
    pub to: PeerId,
    /// When the transfer is planned to run.
    pub window: Window,
    /// The blocks that the receiver may ask for.
    pub runs: Vec<BlockRun>,
}

impl Instructions {
    /// How the payload is divided into blocks.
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
