//! A peer's way from the coordinator's offer of a release to its answer.
//!
//! No answer rests on a look at the disk that overlapped with a change under the offered name.

use fdist_proto::{Failure, Hash, Moment, Release, ReleaseName};

/// The intact release that lies under the offered name, if there is one.
pub type Found = Result<Option<Hash>, Failure>;

#[derive(Default)]
pub struct Offer {
    /// The release that was last offered.
    release: Option<Release>,
    state: State,
    inspection: Inspection,
}

#[derive(Default)]
enum State {
    #[default]
    None,
    Unanswered,
    Inspected(Found),
    /// The peer has answered, and stays reachable for the orders that follow.
    Answered {
        at: Moment,
    },
}

/// The runtime's look at the disk.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Inspection {
    #[default]
    None,
    Running,
    /// It is running, but its result will be of no use.
    Outdated,
}

impl Offer {
    pub fn name(&self) -> Option<&ReleaseName> {
        self.release.as_ref().map(|release| &release.name)
    }

    /// Whether the peer has yet to find out what to answer.
    pub fn is_unanswered(&self) -> bool {
        matches!(self.state, State::Unanswered)
    }

    pub fn answered_at(&self) -> Option<Moment> {
        if let State::Answered { at } = self.state { Some(at) } else { None }
    }

    pub fn offered(&mut self, release: Release) {
        self.release = Some(release);
        self.state = State::Unanswered;
    }

    /// Other orders have come, so no answer is wanted.
    pub fn close(&mut self) {
        self.state = State::None;
    }

    /// What lies under the offered name is being changed, so any finding so far is void.
    pub fn outdate(&mut self) {
        if self.inspection == Inspection::Running {
            self.inspection = Inspection::Outdated;
        }
        if matches!(self.state, State::Inspected(_)) {
            self.state = State::Unanswered;
        }
    }

    /// The release for which an inspection must be started now, if any.
    pub fn start_inspection(&mut self) -> Option<Release> {
        if !self.is_unanswered() || self.inspection != Inspection::None {
            return None;
        }
        self.inspection = Inspection::Running;
        self.release.clone()
    }

    /// Takes the result of an inspection, and says whether it still holds.
    pub fn inspected(&mut self, found: &Found) -> bool {
        let holds = std::mem::take(&mut self.inspection) == Inspection::Running;
        if holds && self.is_unanswered() {
            self.state = State::Inspected(found.clone());
        }
        holds
    }

    /// The answer to send now, if one is ready.
    pub fn take_answer(&mut self, now: Moment) -> Option<Found> {
        let State::Inspected(found) = &self.state else { return None };
        let found = found.clone();
        self.state = State::Answered { at: now };
        Some(found)
    }
}
