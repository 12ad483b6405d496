//! Reading the ledgers of several jobs, for reports that book each wake once.

use super::{Client, Error};
use crate::model::{
    admin::{AdminReply, AdminRequest, JobSummary},
    job::Ledger,
};

impl Client {
    /// The ledgers of the jobs that are `wanted`, without any that is cleared away meanwhile.
    pub fn ledgers(&mut self, wanted: impl Fn(&JobSummary) -> bool) -> Result<Vec<Ledger>, Error> {
        let AdminReply::Jobs(jobs) = self.ask(&AdminRequest::Jobs)? else { return Ok(Vec::new()) };
        let mut ledgers = Vec::new();
        for summary in jobs.into_iter().filter(wanted) {
            match self.ask(&AdminRequest::Ledger { job: Some(summary.job) }) {
                Ok(AdminReply::Ledger(ledger)) => ledgers.push(*ledger),
                Ok(_) | Err(Error::Refused { usage: true, .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(ledgers)
    }

    /// The ledgers of the jobs with which this one may have shared a wake.
    pub fn ledgers_beside(&mut self, ledger: &Ledger) -> Result<Vec<Ledger>, Error> {
        let own = JobSummary::from(ledger);
        self.ledgers(|other| own.ran_beside(other))
    }
}
