//! Reading the ledgers of several jobs, for reports that book each wake once.

use fdist_proto::Span;

use super::{Client, Error};
use crate::model::{
    admin::{AdminReply, AdminRequest, JobSummary},
    job::Ledger,
    patch::{PatchRequest, Run, RunChoice},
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

    /// The runs of `fdist patch` that have started any of these jobs, as far as they are kept.
    pub fn patch_runs<'a>(
        &mut self,
        ledgers: impl IntoIterator<Item = &'a Ledger>,
    ) -> Result<Vec<Run>, Error> {
        let mut runs = Vec::<Run>::new();
        for job in ledgers.into_iter().map(|ledger| &ledger.job) {
            if !job.spec.release.name.is_os_mirror()
                || runs.iter().any(|it| it.jobs.contains_key(&job.id))
            {
                continue;
            }
            let request = PatchRequest::Run { run: RunChoice::OfJob(job.id), wait: Span::ZERO };
            match self.ask(&AdminRequest::Patch(request)) {
                Ok(AdminReply::PatchRun(run)) => runs.push(*run),
                Ok(_) | Err(Error::Refused { usage: true, .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(runs)
    }

    /// The ledgers of the jobs with which this one may have shared a wake.
    pub fn ledgers_beside(&mut self, ledger: &Ledger) -> Result<Vec<Ledger>, Error> {
        let own = JobSummary::from(ledger);
        self.ledgers(|other| own.ran_beside(other))
    }
}
