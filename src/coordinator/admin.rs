//! What the administrator can ask of the coordinator.

use std::collections::BTreeMap;

use fdist_proto::{Hash, JobId, Moment, PeerId, Release};

use super::{
    Coordinator, PreparedPayload,
    job::{Job, Preview},
    roster::Rejection,
};
use crate::{
    model::{
        admin::PeerChange,
        job::{JobSpec, Ledger},
        roster::{Learned, PeerRecord, PeerView},
        units::Rate,
    },
    plan::PlanError,
};

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error(
        "no peer is enrolled yet; get a token with `fdist invite`, then run `fdistd peer --join TOKEN` on each machine"
    )]
    NoPeers,
    #[error("no peer or group is called {0:?}; `fdist peers` lists them")]
    UnknownTarget(String),
    #[error("no peer is called {0:?}; `fdist peers` lists them")]
    UnknownPeer(String),
    #[error("job {0} has ended, or there is none; `fdist jobs` lists them")]
    NotOpen(JobId),
    #[error(transparent)]
    Plan(#[from] PlanError),
}

impl Coordinator {
    pub fn peers(&self, now: Moment) -> Vec<PeerView> {
        self.context.roster.views(now)
    }

    pub fn peer(&self, id: PeerId) -> Option<&PeerRecord> {
        self.context.roster.get(id)
    }

    /// Adds a peer that has just been stored. `formerly` is the identity that it used until now,
    /// which it may have shared with the machine that it was cloned from.
    pub fn enrolled(&mut self, record: PeerRecord, formerly: Option<PeerId>) {
        self.context.roster.add(record);
        if let Some(original) = formerly {
            self.context.roster.edit(original, |record| record.cloned = false);
        }
    }

    /// Applies the changes, and returns the names that match no peer.
    pub fn change(&mut self, changes: Vec<PeerChange>) -> Vec<String> {
        let roster = &mut self.context.roster;
        let by = |key: fn(&str) -> String| -> BTreeMap<_, _> {
            roster.records().map(|record| (key(record.name.as_str()), record.id)).collect()
        };
        let (exact, folded) = (by(str::to_owned), by(str::to_lowercase));
        let mut unmatched = Vec::new();
        for PeerChange { name, overrides: new, groups, forget } in changes {
            let Some(id) = exact.get(&name).or_else(|| folded.get(&name.to_lowercase())) else {
                unmatched.push(name);
                continue;
            };
            roster.edit(*id, |record| {
                let old = &mut record.overrides;
                (old.watts, old.mac) = (new.watts.or(old.watts), new.mac.or(old.mac));
                (old.site, old.zone) = (new.site.or(old.site.take()), new.zone.or(old.zone.take()));
                record.groups = groups.unwrap_or(std::mem::take(&mut record.groups));
                if forget {
                    (record.learned, record.cloned) = (Learned::default(), false);
                }
            });
        }
        unmatched
    }

    /// Stops working with a peer. The other peers get new instructions, so they stop serving it.
    pub fn revoke(&mut self, now: Moment, name: &str) -> Result<(), AdminError> {
        let cx = &mut self.context;
        cx.now = now;
        let found = cx.roster.records().find(|record| record.name.as_str() == name);
        let peer = found.ok_or_else(|| AdminError::UnknownPeer(name.to_owned()))?.id;
        cx.roster.edit(peer, |record| record.revoked = true);
        if let Some(stream) = cx.roster.stream(peer) {
            cx.reject(stream, Rejection::NotEnrolled);
        }
        cx.roster.disconnected(now, peer);
        for job in self.jobs.values_mut() {
            job.revoke(cx, peer);
        }
        self.advance();
        Ok(())
    }

    /// The peers that `--to` means.
    pub fn targets(&self, targets: &[String]) -> Result<Vec<PeerId>, AdminError> {
        let records = || self.context.roster.records();
        let means = |target: &String, record: &PeerRecord| {
            record.name.as_str() == target || record.groups.contains(target)
        };
        if records().next().is_none() {
            return Err(AdminError::NoPeers);
        }
        if let Some(unknown) =
            targets.iter().find(|target| !records().any(|record| means(target, record)))
        {
            return Err(AdminError::UnknownTarget(unknown.clone()));
        }
        let chosen = |record: &&PeerRecord| {
            targets.is_empty() || targets.iter().any(|target| means(target, record))
        };
        Ok(records().filter(chosen).map(|record| record.id).collect())
    }

    pub fn submit(&mut self, now: Moment, id: JobId, spec: JobSpec) -> Result<(), AdminError> {
        self.context.now = now;
        let job = Job::new(&self.context, id, &self.targets(&spec.targets)?, spec);
        self.jobs.insert(id, job);
        self.advance();
        Ok(())
    }

    /// The earlier releases that the targets are believed to hold, and the rate of each cohort.
    pub fn cohorts(&self, spec: &JobSpec) -> Result<BTreeMap<Option<Hash>, Rate>, AdminError> {
        Ok(self.start_preview(spec)?.cohorts(&self.context))
    }

    /// The ledger that the job would start with if every target were there.
    pub fn preview(
        &mut self,
        now: Moment,
        spec: &JobSpec,
        payloads: BTreeMap<Option<Hash>, PreparedPayload>,
    ) -> Result<Ledger, AdminError> {
        self.context.now = now;
        Ok(self.start_preview(spec)?.plan(&self.context, payloads)?)
    }

    pub fn cancel(&mut self, now: Moment, id: JobId) -> Result<(), AdminError> {
        self.context.now = now;
        let job =
            self.jobs.get_mut(&id).filter(|job| job.is_open()).ok_or(AdminError::NotOpen(id))?;
        job.cancel(&mut self.context);
        self.update_older(id);
        self.advance();
        Ok(())
    }

    /// Returns `None` once the job is over and its last changes have been taken.
    pub fn ledger(&self, id: JobId) -> Option<&Ledger> {
        self.jobs.get(&id).map(Job::ledger)
    }

    /// Whether the job is in its roll call, or waits for its payloads.
    pub fn is_planning(&self, id: JobId) -> bool {
        self.jobs.get(&id).is_some_and(Job::is_planning)
    }

    /// The releases that some peer may still be sent.
    pub fn releases_in_use(&self) -> Vec<Release> {
        let open = self.jobs.values().filter(|job| job.is_open());
        open.map(|job| job.ledger().job.spec.release.clone()).collect()
    }

    fn start_preview(&self, spec: &JobSpec) -> Result<Preview, AdminError> {
        Ok(Preview::new(&self.context, &self.targets(&spec.targets)?, spec.clone()))
    }
}
