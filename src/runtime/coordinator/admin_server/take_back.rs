//! Answers `fdist rollback` and `fdist withdraw`.

use std::{
    thread,
    time::{Duration, Instant},
};

use fdist_proto::{ReleaseName, Span};

use super::{AdminServer, RequestError, push::await_commit};
use crate::{
    coordinator::NewRollback,
    model::{
        admin::{AdminReply, Push, RollbackView, WithdrawalView},
        releases::ReleaseNumber,
    },
    net::admin::{self, AdminConnection},
};

/// How long the answer to a withdrawal waits for the peers that are online.
const REMOVAL_WAIT: Duration = Duration::from_secs(30);
const REMOVAL_POLL: Duration = Duration::from_millis(100);

impl AdminServer {
    pub(super) fn rollback(
        &self,
        push: &Push,
        release: Option<ReleaseNumber>,
        soak: Span,
    ) -> Result<RollbackView, RequestError> {
        let request = self.rollback_request(push, release, soak);
        if push.dry_run {
            let planned = self.call(move |coordinator, _| coordinator.plan_rollback(&request))?;
            let (mut view, jobs) = planned.map_err(RequestError::refusal)?;
            for (entry, job) in view.returns.iter_mut().zip(jobs) {
                entry.plan = Some(Box::new(self.preview(job)?));
            }
            return Ok(view);
        }
        let started = self.call(move |coordinator, now| coordinator.rollback(now, &request))?;
        let (mut view, jobs) = started.map_err(RequestError::refusal)?;
        self.store_jobs(&jobs)?;
        for (entry, job) in view.returns.iter_mut().zip(jobs) {
            entry.job = Some(self.await_plan(job)?);
        }
        Ok(view)
    }

    /// A command of version 1 asks for a rollback in the steps of a push, and follows only one job.
    /// It gets the first, which has the most peers.
    pub(super) fn rollback_for_version_1(
        &self,
        push: &Push,
        connection: &mut AdminConnection,
    ) -> Result<(), admin::Error> {
        let request = self.rollback_request(push, None, Span::ZERO);
        let planned = self.call(move |coordinator, _| coordinator.plan_rollback(&request));
        let jobs = match planned.and_then(|planned| planned.map_err(RequestError::refusal)) {
            Ok((_, jobs)) => jobs,
            Err(error) => return connection.reply(&error.into()),
        };
        connection.reply(&AdminReply::Ready)?;
        await_commit(connection, &jobs.first().ok_or(admin::Error::Broken)?.spec.release)?;
        let first = match self.rollback(push, None, Span::ZERO) {
            Ok(view) => view.returns.into_iter().next(),
            Err(error) => return connection.reply(&error.into()),
        };
        let reply =
            first.and_then(|it| it.job.map(AdminReply::Job).or(it.plan.map(AdminReply::Ledger)));
        connection.reply(&reply.ok_or(admin::Error::Broken)?)
    }

    pub(super) fn withdraw(
        &self,
        name: ReleaseName,
        targets: Vec<String>,
    ) -> Result<WithdrawalView, RequestError> {
        let asked = name.clone();
        let holders =
            self.call(move |coordinator, now| coordinator.withdraw(now, &asked, &targets))?;
        let holders = holders.map_err(RequestError::refusal)?;
        // The files go first, because a withdrawal is how a full disk gets room for the database.
        self.prune();
        self.flush()?;
        let deadline = Instant::now() + REMOVAL_WAIT;
        loop {
            let (name, holders) = (name.clone(), holders.clone());
            let (view, is_under_way) =
                self.call(move |coordinator, now| coordinator.withdrawal(now, &name, &holders))?;
            if !is_under_way || Instant::now() >= deadline {
                return Ok(view);
            }
            thread::sleep(REMOVAL_POLL);
        }
    }

    fn rollback_request(
        &self,
        push: &Push,
        release: Option<ReleaseNumber>,
        soak: Span,
    ) -> NewRollback {
        NewRollback {
            name: push.name.clone(),
            targets: push.targets.clone(),
            release,
            has_pilot: push.pilot.is_some(),
            spec: Box::new(self.spec(push, soak)),
        }
    }
}
