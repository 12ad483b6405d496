//! Turns a push into a job: checks the request, stores the release, and waits for the commit that
//! brings its signature. Nothing is kept unless the commit comes.

use std::{
    collections::BTreeMap,
    sync::PoisonError,
    thread,
    time::{Duration, Instant},
};

use fdist_proto::{JobId, Moment, Release, Window};
use tracing::info;

use super::{AdminServer, RequestError, summarise};
use crate::{
    coordinator::AdminError,
    model::{
        admin::{AdminReply, AdminRequest, JobSummary, Push},
        job::{JobSpec, Ledger},
    },
    net::admin::{self, AdminConnection},
};

/// How long the answer to a push for later waits for the plan, which says whether it fits.
const PLAN_WAIT: Duration = Duration::from_secs(20);
const PLAN_POLL: Duration = Duration::from_millis(20);

impl AdminServer {
    pub(super) fn push(
        &self,
        push: Push,
        connection: &mut AdminConnection,
    ) -> Result<(), admin::Error> {
        let kept = match self.check(&push) {
            Ok(kept) => kept,
            Err(error) => return connection.reply(&error.into()),
        };
        connection.reply(&AdminReply::Ready)?;
        let release_store = &self.payload_builder.release_store;
        let release = match kept
            .map_or_else(|| release_store.ingest(push.name.clone(), connection.reader()), Ok)
        {
            Ok(release) => release,
            Err(error) => {
                // The rest of the release's stream cannot be read as requests, so the connection ends here.
                connection.reply(&RequestError::from(error).into())?;
                return Err(admin::Error::Broken);
            }
        };
        let ingested = !push.rollback;
        let mut committed = false;
        let result = connection.reply(&AdminReply::Snapshot(release.clone())).and_then(|()| {
            let Some(AdminRequest::Commit { signature }) = connection.read_request()? else {
                return Err(admin::Error::Broken);
            };
            let dry_run = push.dry_run;
            let spec = self.spec(
                push,
                Release { signature: signature.or(release.signature.clone()), ..release.clone() },
            );
            let reply = if dry_run {
                self.preview(spec).map(|ledger| AdminReply::Ledger(Box::new(ledger)))
            } else {
                self.submit(spec, &mut committed).map(AdminReply::Job)
            };
            connection.reply(&reply.unwrap_or_else(AdminReply::from))
        });
        if ingested && !committed {
            release_store.abandon(&release);
            self.prune();
        }
        result
    }

    /// Refuses what can be refused before any byte is sent, and finds the release of a rollback.
    fn check(&self, push: &Push) -> Result<Option<Release>, RequestError> {
        let targets = push.targets.clone();
        self.call(move |coordinator, _| coordinator.targets(&targets))?.map_err(request_error)?;
        if !push.rollback {
            return Ok(None);
        }
        let none = || {
            RequestError::usage(format!(
                "no earlier release called {:?} is kept; push the one that you want",
                push.name.as_str()
            ))
        };
        self.payload_builder.release_store.previous(&push.name)?.ok_or_else(none).map(Some)
    }

    fn spec(&self, push: Push, release: Release) -> JobSpec {
        let (wall, now) = (self.clock.wall(), self.clock.now());
        let on_our_clock = |night: Window| match night.rebased(wall, now) {
            moved if night.end == Moment(u64::MAX) => Window { end: night.end, ..moved },
            moved => moved,
        };
        let Push { targets, scheme, blocks, nights, pilot, .. } = push;
        JobSpec {
            targets,
            scheme,
            blocks,
            nights: nights.into_iter().map(on_our_clock).collect(),
            pilot,
            ..JobSpec::new(release)
        }
    }

    fn preview(&self, spec: JobSpec) -> Result<Ledger, RequestError> {
        let asked = spec.clone();
        let mut payloads = BTreeMap::new();
        for (base, rate) in
            self.call(move |coordinator, _| coordinator.cohorts(&asked))?.map_err(request_error)?
        {
            payloads.insert(
                base,
                self.payload_builder
                    .prepare(&spec.release, base, rate)
                    .map_err(RequestError::failure)?
                    .0,
            );
        }
        self.call(move |coordinator, now| coordinator.preview(now, &spec, payloads))?
            .map_err(request_error)
    }

    fn submit(&self, spec: JobSpec, committed: &mut bool) -> Result<JobSummary, RequestError> {
        let (name, for_later) = (spec.release.name.clone(), !spec.nights.is_empty());
        let mut next_job = self.next_job.lock().unwrap_or_else(PoisonError::into_inner);
        let job = *next_job;
        self.payload_builder.release_store.commit(&spec.release)?;
        *committed = true;
        self.call(move |coordinator, now| coordinator.submit(now, job, spec))?
            .map_err(request_error)?;
        *next_job = JobId(job.0 + 1);
        drop(next_job);
        if let Err(error) = self.flush() {
            // The job could not be stored, so it is cancelled: a restart would forget it.
            drop(self.call(move |coordinator, now| coordinator.cancel(now, job)));
            return Err(error);
        }
        info!(%job, release = ?name.as_str(), "submitted");
        let deadline = Instant::now() + PLAN_WAIT;
        while for_later
            && Instant::now() < deadline
            && self.call(move |coordinator, _| coordinator.is_planning(job))?
        {
            thread::sleep(PLAN_POLL);
        }
        self.read_ledger(job, summarise)
    }
}

fn request_error(error: AdminError) -> RequestError {
    match error {
        AdminError::NoPeers => RequestError::failure(error),
        _ => RequestError::usage(error),
    }
}
