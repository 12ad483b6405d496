//! The requests for chunks that no job has accepted yet.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, PeerId, Request, Span};

use super::{Action, Outbox, TransferId, UploadAction, job::Job};

/// How long a request waits for instructions that may still be on their way here.
const WAIT: Span = Span::millis(500);
const MOST_REQUESTS: usize = 64;

#[derive(Default)]
pub(super) struct EarlyRequests(Vec<EarlyRequest>);

struct EarlyRequest {
    transfer: TransferId,
    from: PeerId,
    request: Request,
    expires: Moment,
}

impl EarlyRequests {
    pub fn add(&mut self, now: Moment, transfer: TransferId, from: PeerId, request: Request) {
        self.0.push(EarlyRequest { transfer, from, request, expires: now + WAIT });
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Moment> {
        self.0.iter().map(|early| early.expires)
    }

    /// Hands each request to its job if that expects it, and refuses those that have waited enough.
    pub fn answer(&mut self, now: Moment, jobs: &mut BTreeMap<JobId, Job>, out: &mut Outbox) {
        let too_many = self.0.len() > MOST_REQUESTS;
        self.0.retain(|EarlyRequest { transfer, from, request, expires }| {
            let refuse = too_many || now >= *expires;
            // New instructions usually end a pause, and the request may be meant for those.
            let job = jobs.get_mut(&request.job).filter(|job| refuse || !job.is_paused());
            if job.is_some_and(|job| job.admit(*transfer, *from, request, out)) {
                return false;
            }
            if refuse {
                out.push(Action::Upload(UploadAction::Refuse(*transfer)));
            }
            !refuse
        });
    }
}
