//! The simulated coordinator's database, which is all that survives its restart.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, PeerId, ReleaseName};

use crate::{
    coordinator::{Changes, Stored},
    model::{
        catalog::NameRecord, copy::CopyRecord, job::Ledger, map::NetworkRecord, roster::PeerRecord,
    },
};

#[derive(Clone, Default)]
pub struct Database {
    pub peers: BTreeMap<PeerId, PeerRecord>,
    pub names: BTreeMap<ReleaseName, NameRecord>,
    pub copies: BTreeMap<(PeerId, ReleaseName), CopyRecord>,
    pub ledgers: BTreeMap<JobId, Ledger>,
    pub closed: BTreeSet<JobId>,
    pub network: NetworkRecord,
}

impl Database {
    /// What a starting coordinator loads.
    pub fn load(&self) -> Stored {
        let open = self.ledgers.values().filter(|ledger| !self.closed.contains(&ledger.job.id));
        let copies = self.copies.iter().map(|((peer, name), it)| (*peer, name.clone(), it.clone()));
        Stored {
            peers: self.peers.values().cloned().collect(),
            names: self.names.values().cloned().collect(),
            copies: copies.collect(),
            ledgers: open.cloned().collect(),
            next_job: JobId(self.ledgers.len() as u64 + 1),
            network: self.network.clone(),
        }
    }

    /// The intact releases that the peer last said it holds.
    #[cfg(test)]
    pub fn held_by(&self, peer: PeerId) -> BTreeMap<ReleaseName, fdist_proto::Hash> {
        let copies = self.copies.iter().filter(|((owner, _), _)| *owner == peer);
        copies.filter_map(|((_, name), copy)| Some((name.clone(), copy.intact()?.hash))).collect()
    }

    pub fn all_jobs_ended(&self) -> bool {
        self.ledgers.values().all(|ledger| ledger.job.state.has_ended())
    }

    pub fn store(&mut self, changes: Changes) {
        self.names.extend(changes.names.into_iter().map(|record| (record.name.clone(), record)));
        self.closed.extend(changes.closed.iter().map(|summary| summary.job));
        if let Some(network) = changes.network {
            self.network = network;
        }
        for (peer, name, copy) in changes.copies {
            match copy {
                Some(copy) => self.copies.insert((peer, name), copy),
                None => self.copies.remove(&(peer, name)),
            };
        }
        self.peers.extend(changes.peers.into_iter().map(|record| (record.id, record)));
        for job in changes.jobs {
            let members = self.ledgers.remove(&job.id).map(|it| it.members).unwrap_or_default();
            self.ledgers.insert(job.id, Ledger { job, members });
        }
        for (job, peer, member) in changes.members {
            if let Some(ledger) = self.ledgers.get_mut(&job) {
                match member {
                    Some(member) => ledger.members.insert(peer, member),
                    None => ledger.members.remove(&peer),
                };
            }
        }
        for (job, peer, report) in changes.late_reports {
            if let Some(ledger) = self.ledgers.get_mut(&job) {
                ledger.add_late_report(peer, report);
            }
        }
    }
}
