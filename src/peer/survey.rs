//! Which survey the peer takes part in. The runtime sends the probes.
//!
//! The runtime is told to leave every survey that it was told to join, and hears of no other.

use fdist_proto::{JobId, Moment, PeerMessage, SURVEY_LEASE, SurveyId, SurveyOrder, SurveyReply};

use super::{Action, Outbox};

#[derive(Default)]
pub(super) struct Survey {
    joined: Option<Joined>,
}

#[derive(Clone, Copy)]
struct Joined {
    id: SurveyId,
    /// The job that was paused for it.
    job: Option<JobId>,
    expires: Moment,
}

impl Survey {
    pub fn id(&self) -> Option<SurveyId> {
        self.joined.map(|joined| joined.id)
    }

    pub fn job(&self) -> Option<JobId> {
        self.joined?.job
    }

    /// When the peer leaves the survey, unless another order comes first.
    pub fn deadline(&self) -> Option<Moment> {
        self.joined.map(|joined| joined.expires)
    }

    pub fn join(&mut self, now: Moment, id: SurveyId, job: Option<JobId>) {
        self.joined = Some(Joined { id, job, expires: now + SURVEY_LEASE });
    }

    /// Passes an order for the current survey to the runtime.
    pub fn relay(&mut self, now: Moment, order: SurveyOrder, out: &mut Outbox) {
        if let Some(joined) = self.joined.as_mut().filter(|joined| joined.id == order.survey()) {
            joined.expires = now + SURVEY_LEASE;
            out.push(Action::Probe(order));
        }
    }

    /// Passes the runtime's reply to the coordinator, unless its survey is over.
    pub fn reply(&self, reply: SurveyReply, out: &mut Outbox) {
        if self.id() == Some(reply.survey()) {
            out.push(Action::Send(PeerMessage::Survey(reply)));
        }
    }

    /// Ends the survey, if there is one, and returns the job that was paused for it.
    pub fn leave(&mut self, out: &mut Outbox) -> Option<JobId> {
        let joined = self.joined.take()?;
        out.push(Action::Probe(SurveyOrder::Leave(joined.id)));
        joined.job
    }
}
