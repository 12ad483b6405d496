//! Reading jobs, which are in the state machine while they are open and in the database afterwards.

use std::{
    collections::BTreeMap,
    sync::PoisonError,
    time::{Duration, Instant},
};

use fdist_proto::{JobId, PeerId, Span};

use super::{AdminServer, RequestError, summarise};
use crate::model::{admin::JobSummary, job::Ledger};

const LONGEST_WAIT: Span = Span::seconds(60);
const JOBS_IN_HISTORY: usize = 40;

impl AdminServer {
    pub(super) fn resolve(&self, job: Option<JobId>) -> Result<JobId, RequestError> {
        job.map_or_else(|| self.call(|coordinator, _| coordinator.latest_job()), Ok)
    }

    /// Reads a job's ledger from the state machine, or else from the database.
    pub(super) fn read_ledger<T: Send + 'static>(
        &self,
        job: JobId,
        read: fn(&Ledger) -> T,
    ) -> Result<T, RequestError> {
        if let Some(found) = self.call(move |coordinator, _| coordinator.ledger(job).map(read))? {
            return Ok(found);
        }
        self.db.blocking_lock().ledger(job)?.as_ref().map(read).ok_or_else(|| match job {
            JobId(0) => {
                RequestError::usage("there is no job yet; start one with `fdist push PATH`")
            }
            _ => RequestError::usage(format!("there is no job {job}; `fdist jobs` lists them")),
        })
    }

    pub(super) fn await_end(&self, job: JobId, wait: Span) -> Result<JobSummary, RequestError> {
        let (deadline, (ended_jobs, ended)) =
            (Instant::now() + Duration::from(wait.min(LONGEST_WAIT)), &self.ended_jobs);
        loop {
            let lock = || ended_jobs.lock().unwrap_or_else(PoisonError::into_inner);
            let before = *lock();
            let summary = self.read_ledger(job, summarise)?;
            let left = deadline.saturating_duration_since(Instant::now());
            if summary.state.has_ended() || left.is_zero() {
                return Ok(summary);
            }
            drop(ended.wait_timeout_while(lock(), left, |ended_jobs| *ended_jobs == before));
        }
    }

    /// The state machine is asked first, because it forgets a job only once that is stored.
    pub(super) fn jobs(&self) -> Result<Vec<JobSummary>, RequestError> {
        let in_memory = self.call(|coordinator, _| coordinator.summaries())?;
        let closed = self.db.blocking_lock().closed_jobs()?;
        let jobs: BTreeMap<_, _> =
            closed.into_iter().chain(in_memory).map(|it| (it.job, it)).collect();
        Ok(jobs.into_values().collect())
    }

    pub(super) fn history(&self, peer: PeerId) -> Result<Vec<Ledger>, RequestError> {
        let in_memory = self.call(move |coordinator, _| coordinator.history(peer))?;
        let stored = self.db.blocking_lock().history(peer, JOBS_IN_HISTORY)?;
        let jobs = stored.into_iter().chain(in_memory).map(|ledger| (ledger.job.id, ledger));
        let mut ledgers = Vec::from_iter(BTreeMap::from_iter(jobs).into_values());
        Ok(ledgers.split_off(ledgers.len().saturating_sub(JOBS_IN_HISTORY)))
    }
}
