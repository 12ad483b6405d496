//! A peer's way from the coordinator's offer of a release to its answer.

use fdist_proto::{Failure, Hash, Moment};

/// The intact release that lies under the offered name, if there is one.
pub type Found = Result<Option<Hash>, Failure>;

pub enum OfferState {
    None,
    /// The runtime is looking at the disk.
    Inspecting,
    Inspected(Found),
    /// The peer has answered, and stays reachable for the orders that follow.
    Answered {
        at: Moment,
    },
}

impl OfferState {
    pub fn is_inspecting(&self) -> bool {
        matches!(self, Self::Inspecting)
    }

    /// Takes an offer, and says whether an inspection must be started for it.
    pub fn offered(&mut self) -> bool {
        !std::mem::replace(self, Self::Inspecting).is_inspecting()
    }

    /// The result is dropped if other orders have come since the offer.
    pub fn inspected(&mut self, found: Found) {
        if self.is_inspecting() {
            *self = Self::Inspected(found);
        }
    }

    /// The answer to send now, if one is ready.
    pub fn take_answer(&mut self, now: Moment) -> Option<Found> {
        let Self::Inspected(found) = self else { return None };
        let found = found.clone();
        *self = Self::Answered { at: now };
        Some(found)
    }
}
