//! How long peers take to publish and to install: measuring it, and predicting the next time.

use std::collections::BTreeMap;

use fdist_proto::{Account, InstallStatus, JobId, Moment, Outcome, PeerId, Span};

use crate::{
    coordinator::{PreparedPayload, context::Context, job::TrackedLedger},
    model::{
        copy::{PublishTime, Timings},
        job::Work,
    },
};

/// An estimate that is shorter than this says too little to scale a measurement by.
const SHORTEST_ESTIMATE: Span = Span::millis(50);

/// Times the peers by when their messages arrive, which works for a peer of any version.
#[derive(Default)]
pub struct WorkTimer(BTreeMap<PeerId, PeerWork>);

#[derive(Default)]
struct PeerWork {
    /// When its last install ended. A release that waited for that was not being published meanwhile.
    free_at: Moment,
    steps: BTreeMap<JobId, (Step, Moment)>,
}

#[derive(Clone, Copy)]
enum Step {
    Publishing(PreparedPayload),
    Installing,
}

impl WorkTimer {
    /// The peer has said that it holds the whole payload, and has not published it.
    pub fn received(&mut self, now: Moment, peer: PeerId, job: JobId, prepared: PreparedPayload) {
        let steps = &mut self.0.entry(peer).or_default().steps;
        steps.entry(job).or_insert((Step::Publishing(prepared), now));
    }

    /// The peer has been out of reach, so its next messages may be late.
    pub fn forget(&mut self, peer: PeerId) {
        self.0.remove(&peer);
    }

    /// Enters what the account shows in the job's ledger, and in what is known of the peer's copy.
    pub fn handle_account(
        &mut self,
        cx: &mut Context,
        ledger: &mut TrackedLedger,
        peer: PeerId,
        account: &Account,
    ) {
        let (now, job, name) = (cx.now, ledger.job().id, ledger.release().name.clone());
        let Some(own) = self.0.get_mut(&peer).filter(|_| account.outcome.is_some()) else { return };
        let Some((step, since)) = own.steps.remove(&job) else { return };
        let Some(member) = ledger.member_mut(peer) else { return };
        if account.outcome != Some(Outcome::Published) {
            return;
        }
        let (work, mut timings) = (&mut member.host.work, cx.copies.get(peer, &name).timings);
        let status = account.install.as_ref().map(|install| install.status);
        match (step, status) {
            (Step::Publishing(prepared), _) => {
                let took = now - since.max(own.free_at);
                work.publish = Some(took);
                *slot(&mut timings, prepared) =
                    Some(PublishTime { took, estimate: prepared.rebuild });
                own.steps.insert(job, (Step::Installing, now));
            }
            (Step::Installing, Some(InstallStatus::Running)) => {
                own.steps.insert(job, (step, since));
            }
            (Step::Installing, status) => {
                own.free_at = now;
                work.install = status.map(|_| now - since);
                // An install that has failed says nothing about the next.
                if status.is_none_or(InstallStatus::succeeded) {
                    timings.install = work.install;
                }
            }
        }
        cx.copies.edit(peer, &name, |copy| copy.timings = timings);
    }
}

/// The work that a peer should have after its last chunk. `estimate` is the time to publish, for a peer
/// that has never had such a payload under this name.
pub fn predict(mut timings: Timings, prepared: PreparedPayload, estimate: Span) -> Work {
    let learned = slot(&mut timings, prepared).map(|PublishTime { took, estimate }| {
        let amounts =
            [prepared.rebuild, estimate].map(|it| it.max(SHORTEST_ESTIMATE).as_secs_f64());
        Span::from_secs_f64(took.as_secs_f64() * amounts[0] / amounts[1])
    });
    Work {
        planned_publish: learned.unwrap_or(estimate),
        is_learned: learned.is_some(),
        planned_install: timings.install.unwrap_or_default(),
        ..Work::default()
    }
}

fn slot(timings: &mut Timings, prepared: PreparedPayload) -> &mut Option<PublishTime> {
    if prepared.payload.base().is_some() { &mut timings.delta } else { &mut timings.full }
}
