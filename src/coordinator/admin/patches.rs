//! What `fdist patch` needs of the state machine: its peers, and jobs for the ones that it has chosen.

use fdist_proto::{CoordinatorMessage, Feature, JobId, Moment, OsQuery, PeerId};

use super::PlannedJob;
use crate::{
    coordinator::{Coordinator, StreamId},
    model::{catalog::Target, job::JobSpec},
};

impl Coordinator {
    /// Whether the stream is the peer's current one, and has not been refused.
    pub fn speaks_for(&self, stream: StreamId, peer: PeerId) -> bool {
        self.context.roster.stream(peer) == Some(stream)
    }

    /// The peers that can be asked about their systems without being dialled or woken.
    pub fn os_listeners(&self) -> Vec<PeerId> {
        let roster = &self.context.roster;
        let able = roster
            .records()
            .filter(|it| it.features.iter().any(|it| it.contains(Feature::OsUpdates)));
        able.map(|it| it.id).filter(|peer| roster.stream(*peer).is_some()).collect()
    }

    pub fn query_os(&mut self, peer: PeerId, query: OsQuery) {
        self.context.send(peer, CoordinatorMessage::OsQuery(query));
    }

    /// Starts a job that delivers a mirror to just these peers.
    pub fn deliver_mirror(
        &mut self,
        now: Moment,
        mut spec: JobSpec,
        user: Option<String>,
        peers: Vec<PeerId>,
    ) -> JobId {
        self.context.now = now;
        let (targets, _) = Target::parse(&spec.targets, self.context.roster.records(), &[]);
        let record = self.context.names.edit(&spec.release.name);
        spec.number = Some(record.add_release(&spec.release, user, Some(now)));
        let job = self.start_job(PlannedJob { spec, peers }, &targets, None);
        self.advance();
        job
    }

    /// Takes peers out of a job that has not served them.
    pub fn excuse(&mut self, now: Moment, job: JobId, peers: &[PeerId]) {
        self.context.now = now;
        self.with_job(job, |job, cx| job.supersede(cx, peers));
        self.advance();
    }
}
