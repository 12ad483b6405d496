//! Turns a push into a job: checks the request, stores the release, and waits for the commit that
//! brings its signature. Nothing is kept unless the commit comes.

use std::{
    collections::BTreeMap,
    sync::PoisonError,
    thread,
    time::{Duration, Instant},
};

use fdist_proto::{JobId, Release, ReleaseName, Span};
use tracing::info;

use super::{AdminServer, RequestError, summarise};
use crate::{
    coordinator::{Coordinator, NewPush, PlannedJob},
    model::{
        admin::{AdminReply, AdminRequest, JobSummary, Push, PushOptions},
        job::{JobSpec, Ledger},
        releases::{Hours, ReleaseNumber},
    },
    net::admin::{self, AdminConnection},
    runtime::coordinator::calendar,
};

/// How long the answer to a push for later waits for the plan, which says whether it fits.
const PLAN_WAIT: Duration = Duration::from_secs(20);
const PLAN_POLL: Duration = Duration::from_millis(20);

/// A push shares pieces with this many earlier releases of its name.
const SHARING_RELEASES: usize = 3;

impl AdminServer {
    /// `sends_changes` says that the command can leave out the pieces that are here already.
    pub(super) fn push(
        &self,
        push: Push,
        options: PushOptions,
        sends_changes: bool,
        connection: &mut AdminConnection,
    ) -> Result<(), admin::Error> {
        // What can be refused is refused before any byte is sent.
        let invited_groups = match self.check_targets(&push, options.assign) {
            Ok(invited_groups) => invited_groups,
            Err(error) => return connection.reply(&error.into()),
        };
        let release_store = &self.payload_builder.release_store;
        let intake = release_store.intake(&self.latest_kept(&push.name));
        connection.reply(&match sends_changes {
            true => AdminReply::ReadyForChanges(intake.known()),
            false => AdminReply::Ready,
        })?;
        let (release, attributes) = match intake.ingest(push.name.clone(), connection.reader()) {
            Ok(ingested) => ingested,
            Err(error) => {
                // The rest of the release's stream cannot be read as requests, so the connection ends here.
                connection.reply(&RequestError::from(error).into())?;
                return Err(admin::Error::Broken);
            }
        };
        let mut is_in_use = false;
        let result = await_commit(connection, &release).and_then(|[signature, of_digest]| {
            let spec = self.spec(&push, options.soak)(Release { signature, ..release.clone() });
            let new = NewPush { spec, user: push.user, assign: options.assign, invited_groups };
            // A dry run needs attributes for its payloads, but must not replace a release's own.
            let attributes =
                attributes.filter(|_| !(push.dry_run && release_store.has_attributes(&release)));
            let keep = |it| release_store.keep_attributes(&release, it, of_digest);
            let reply =
                attributes.map_or(Ok(()), keep).map_err(RequestError::from).and_then(|()| {
                    if push.dry_run {
                        self.dry_run(new).map(|ledger| AdminReply::Ledger(Box::new(ledger)))
                    } else {
                        self.submit(new).inspect(|_| is_in_use = true).map(AdminReply::Job)
                    }
                });
            connection.reply(&reply.unwrap_or_else(AdminReply::from))
        });
        // A prune that has read the kept releases before this push must end before the pin does.
        let pruning = self.prune_lock.lock().unwrap_or_else(PoisonError::into_inner);
        release_store.unpin(&release);
        drop(pruning);
        if !is_in_use {
            self.prune();
        }
        result
    }

    /// An assignment is a push of a release that is kept.
    pub(super) fn assign(
        &self,
        push: Push,
        number: Option<ReleaseNumber>,
        hours: Hours,
    ) -> Result<JobSummary, RequestError> {
        let invited_groups = self.check_targets(&push, Some(hours))?;
        let spec = self.spec(&push, Span::ZERO);
        let job = self.call(move |coordinator, now| {
            let spec = spec(coordinator.assignable(&push.name, number)?);
            coordinator
                .push(now, NewPush { spec, user: push.user, assign: Some(hours), invited_groups })
        })?;
        let job = job.map_err(RequestError::refusal)?;
        self.store_jobs(&[job])?;
        self.await_plan(job)
    }

    /// Gives the job that the request means for a release.
    pub(super) fn spec(
        &self,
        push: &Push,
        soak: Span,
    ) -> impl Fn(Release) -> JobSpec + Send + use<> {
        let nights = calendar::rebased(push.nights.clone(), self.clock.wall(), self.clock.now());
        let Push { targets, scheme, blocks, pilot, .. } = push.clone();
        move |release| {
            let (targets, nights) = (targets.clone(), nights.clone());
            JobSpec { targets, scheme, blocks, nights, pilot, soak, ..JobSpec::new(release) }
        }
    }

    /// The ledger that the job would start with. It makes the payloads, to learn their sizes.
    pub(super) fn preview(&self, job: PlannedJob) -> Result<Ledger, RequestError> {
        let (asked, mut payloads) = (job.clone(), BTreeMap::new());
        for request in self.call(move |coordinator, _| coordinator.payloads(&asked))? {
            let (prepared, _) =
                self.payload_builder.prepare(&request).map_err(RequestError::failure)?;
            payloads.insert(request.base, prepared);
        }
        let ledger = self.call(move |coordinator, now| coordinator.preview(now, job, payloads))?;
        ledger.map_err(RequestError::refusal)
    }

    /// Stores new jobs. If that fails they are cancelled, because a restart would forget them.
    pub(super) fn store_jobs(&self, jobs: &[JobId]) -> Result<(), RequestError> {
        let stored = self.flush();
        for &job in jobs {
            if stored.is_ok() {
                info!(%job, "submitted");
            } else {
                drop(self.call(move |coordinator, now| coordinator.cancel(now, job)));
            }
        }
        stored
    }

    /// The job's summary. For a job that runs later, this waits for the plan.
    pub(super) fn await_plan(&self, job: JobId) -> Result<JobSummary, RequestError> {
        let deadline = Instant::now() + PLAN_WAIT;
        let is_planning_ahead = move |coordinator: &mut Coordinator, _| {
            coordinator.is_planning(job)
                && coordinator.ledger(job).is_some_and(|it| !it.job.spec.nights.is_empty())
        };
        while Instant::now() < deadline && self.call(is_planning_ahead)? {
            thread::sleep(PLAN_POLL);
        }
        self.read_ledger(job, summarise)
    }

    /// The releases of this name that a push is most likely to share pieces with.
    pub(super) fn latest_kept(&self, name: &ReleaseName) -> Vec<Release> {
        let kept = self.call(|coordinator, _| coordinator.kept_releases()).unwrap_or_default();
        let kept = kept.into_iter().map(|(release, _)| release).filter(|it| it.name == *name);
        kept.rev().take(SHARING_RELEASES).collect()
    }

    /// Returns the groups that invites name, which an assignment may target too.
    fn check_targets(
        &self,
        push: &Push,
        assign: Option<Hours>,
    ) -> Result<Vec<String>, RequestError> {
        let invites = self.db.blocking_lock().invites(self.clock.now())?;
        let groups: Vec<_> = invites.into_iter().flat_map(|invite| invite.groups).collect();
        let (targets, invited) = (push.targets.clone(), assign.map(|_| groups.clone()));
        let checked =
            self.call(move |coordinator, _| coordinator.targets(&targets, invited.as_deref()))?;
        checked.map(|_| groups).map_err(RequestError::refusal)
    }

    fn dry_run(&self, push: NewPush) -> Result<Ledger, RequestError> {
        let planned = self.call(move |coordinator, _| coordinator.plan_push(&push))?;
        self.preview(planned.map_err(RequestError::refusal)?.1)
    }

    fn submit(&self, push: NewPush) -> Result<JobSummary, RequestError> {
        let job = self.call(move |coordinator, now| coordinator.push(now, push))?;
        let job = job.map_err(RequestError::refusal)?;
        self.store_jobs(&[job])?;
        self.await_plan(job)
    }
}

/// Shows the command the release, and returns the signatures that it commits with: that of the
/// release, and that of its digest.
pub(super) fn await_commit(
    connection: &mut AdminConnection,
    release: &Release,
) -> Result<[Option<String>; 2], admin::Error> {
    connection.reply(&AdminReply::Snapshot(release.clone()))?;
    match connection.read_request()? {
        Some(AdminRequest::Commit { signature }) => Ok([signature, None]),
        Some(AdminRequest::CommitSigned { signature, digest_signature }) => {
            Ok([Some(signature), Some(digest_signature)])
        }
        _ => Err(admin::Error::Broken),
    }
}
