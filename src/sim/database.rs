//! The simulated coordinator's database, which is all that survives its restart.

use std::collections::BTreeMap;

use fdist_proto::{JobId, PeerId};

use crate::{
    coordinator::Changes,
    model::{
        job::{JobState, Ledger},
        roster::PeerRecord,
    },
};

pub struct Database {
    pub peers: BTreeMap<PeerId, PeerRecord>,
    pub ledgers: BTreeMap<JobId, Ledger>,
}

impl Database {
    /// The ledgers that a starting coordinator loads.
    pub fn open_ledgers(&self) -> Vec<Ledger> {
        let is_open = |ledger: &&Ledger| JobState::OPEN.contains(&ledger.job.state);
        self.ledgers.values().filter(is_open).cloned().collect()
    }

    pub fn all_jobs_ended(&self) -> bool {
        self.ledgers.values().all(|ledger| ledger.job.state.has_ended())
    }

    pub fn store(&mut self, changes: Changes) {
        self.peers.extend(changes.peers.into_iter().map(|record| (record.id, record)));
        for job in changes.jobs {
            let members = self.ledgers.remove(&job.id).map(|it| it.members).unwrap_or_default();
            self.ledgers.insert(job.id, Ledger { job, members });
        }
        for (job, peer, member) in changes.members {
            if let Some(ledger) = self.ledgers.get_mut(&job) {
                ledger.members.insert(peer, member);
            }
        }
        for (job, peer, account) in changes.late_accounts {
            if let Some(ledger) = self.ledgers.get_mut(&job) {
                ledger.add_late_account(peer, account);
            }
        }
    }
}
