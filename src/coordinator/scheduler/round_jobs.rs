//! The jobs whose payloads one round carries, for whatever concerns them all alike.

use fdist_proto::{JobId, Order, PeerId};

use super::{booking, parts::Parts};
use crate::{
    coordinator::{
        context::Context,
        job::{Members, Role},
        jobs::Jobs,
        map::Map,
    },
    model::{
        job::Fault,
        map::{Congestion, SurveyRecord},
    },
};

pub struct RoundJobs<'a> {
    pub jobs: &'a mut Jobs,
    pub parts: &'a Parts,
}

impl RoundJobs<'_> {
    /// The newest of the jobs, which is the last to finish.
    pub fn last(&self) -> Option<JobId> {
        self.parts.live().last().map(|item| item.job)
    }

    /// Calls `change` for each job, with its share of the round's bytes.
    pub fn for_each(&mut self, mut change: impl FnMut(&mut Members, f64)) {
        for item in self.parts.all() {
            if let Some(job) = self.jobs.get_mut(item.job).filter(|job| !job.has_ended()) {
                change(&mut job.members, self.parts.share(item));
            }
        }
    }

    pub fn may_relay(&self, peer: PeerId) -> bool {
        let own = self.parts.of_peer(peer);
        let mut jobs = own.iter().filter_map(|item| self.jobs.get(item.job));
        own.len() >= self.parts.live().count()
            && jobs.all(|job| job.members.retries.role(peer) == Role::Relay)
    }

    pub fn order(&mut self, cx: &mut Context, peer: PeerId, order: &Order) {
        for item in self.parts.of_peer(peer) {
            cx.order(peer, item.job, order.clone());
        }
    }

    pub fn add_fault(&mut self, fault: &Fault) {
        self.for_each(|members, share| {
            members.ledger.add_fault(Fault { cost: fault.cost * share, ..fault.clone() });
        });
    }

    pub fn add_congestion(&mut self, congestion: &Congestion) {
        self.for_each(|members, share| {
            let own = Congestion { cost: congestion.cost * share, ..congestion.clone() };
            members.ledger.job_mut().congestion.push(own);
        });
    }

    pub fn add_survey(&mut self, record: &SurveyRecord) {
        self.for_each(|members, _| members.ledger.job_mut().surveys.push(record.clone()));
    }

    pub fn book_map(&mut self, map: &Map) {
        self.for_each(|members, _| booking::book_map(&mut members.ledger, map));
    }
}
