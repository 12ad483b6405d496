//! A push from request to job: check, snapshot, signature, commit. Until the commit nothing is kept.

use std::{
    collections::BTreeMap,
    sync::PoisonError,
    thread,
    time::{Duration, Instant},
};

use fdist_proto::{JobId, Moment, Release, Window};
use tracing::info;

use super::{Desk, Refusal, sum_up};
use crate::{
    coordinator::AdminError,
    model::{
        admin::{JobSummary, Push, Reply, Request},
        job::{JobSpec, Ledger},
    },
    net::admin::{self, Connection},
};

/// How long the answer to a push for later waits for the plan, which says whether it fits.
const PLAN_WAIT: Duration = Duration::from_secs(20);
const PLAN_POLL: Duration = Duration::from_millis(20);

impl Desk {
    pub(super) fn push(&self, push: Push, connection: &mut Connection) -> Result<(), admin::Error> {
        let kept = match self.check(&push) {
            Ok(kept) => kept,
            Err(refusal) => return connection.reply(&refusal.into()),
        };
        connection.reply(&Reply::Ready)?;
        let library = &self.depot.library;
        let release =
            match kept.map_or_else(|| library.ingest(push.name.clone(), connection.reader()), Ok) {
                Ok(release) => release,
                Err(error) => {
                    // What is left of the stream is no request, so the connection ends here.
                    connection.reply(&Refusal::from(error).into())?;
                    return Err(admin::Error::Broken);
                }
            };
        let ingested = !push.rollback;
        let mut committed = false;
        let result = connection.reply(&Reply::Snapshot(release.clone())).and_then(|()| {
            let Some(Request::Commit { signature }) = connection.read_request()? else {
                return Err(admin::Error::Broken);
            };
            let dry_run = push.dry_run;
            let spec = self.spec(
                push,
                Release { signature: signature.or(release.signature.clone()), ..release.clone() },
            );
            let reply = if dry_run {
                self.preview(spec).map(|ledger| Reply::Ledger(Box::new(ledger)))
            } else {
                self.submit(spec, &mut committed).map(Reply::Job)
            };
            connection.reply(&reply.unwrap_or_else(Reply::from))
        });
        if ingested && !committed {
            library.abandon(&release);
            self.prune();
        }
        result
    }

    /// Refuses what can be refused before any byte is sent, and finds the release of a rollback.
    fn check(&self, push: &Push) -> Result<Option<Release>, Refusal> {
        let targets = push.targets.clone();
        self.call(move |machine, _| machine.targets(&targets))?.map_err(refusal)?;
        if !push.rollback {
            return Ok(None);
        }
        let none = || {
            Refusal::usage(format!(
                "no earlier release called {:?} is kept; push the one that you want",
                push.name.as_str()
            ))
        };
        self.depot.library.previous(&push.name)?.ok_or_else(none).map(Some)
    }

    fn spec(&self, push: Push, release: Release) -> JobSpec {
        let (wall, now) = (self.clock.wall(), self.clock.now());
        let on_our_clock = |night: Window| match night.rebased(wall, now) {
            moved if night.end == Moment(u64::MAX) => Window { end: night.end, ..moved },
            moved => moved,
        };
        let Push { targets, scheme, blocks, nights, pilot, .. } = push;
        JobSpec {
            release,
            targets,
            scheme,
            blocks,
            nights: nights.into_iter().map(on_our_clock).collect(),
            pilot,
        }
    }

    fn preview(&self, spec: JobSpec) -> Result<Ledger, Refusal> {
        let asked = spec.clone();
        let mut cargoes = BTreeMap::new();
        for (base, rate) in
            self.call(move |machine, _| machine.cohorts(&asked))?.map_err(refusal)?
        {
            cargoes.insert(
                base,
                self.depot.prepare(&spec.release, base, rate).map_err(Refusal::failure)?.0,
            );
        }
        self.call(move |machine, now| machine.preview(now, &spec, cargoes))?.map_err(refusal)
    }

    fn submit(&self, spec: JobSpec, committed: &mut bool) -> Result<JobSummary, Refusal> {
        let (name, for_later) = (spec.release.name.clone(), !spec.nights.is_empty());
        let mut next_job = self.next_job.lock().unwrap_or_else(PoisonError::into_inner);
        let job = *next_job;
        self.depot.library.commit(&spec.release)?;
        *committed = true;
        self.call(move |machine, now| machine.submit(now, job, spec))?.map_err(refusal)?;
        *next_job = JobId(job.0 + 1);
        drop(next_job);
        if let Err(refusal) = self.flush() {
            // A job that a restart would forget is not taken on.
            drop(self.call(move |machine, now| machine.cancel(now, job)));
            return Err(refusal);
        }
        info!(%job, release = ?name.as_str(), "submitted");
        let deadline = Instant::now() + PLAN_WAIT;
        while for_later
            && Instant::now() < deadline
            && self.call(move |machine, _| machine.is_planning(job))?
        {
            thread::sleep(PLAN_POLL);
        }
        self.look_at(job, sum_up)
    }
}

fn refusal(error: AdminError) -> Refusal {
    match error {
        AdminError::NoPeers => Refusal::failure(error),
        _ => Refusal::usage(error),
    }
}
