//! Builds the catalog from what version 1 stored: the ledgers of its jobs, the list of kept releases
//! of each name, and the hashes that each peer was last known to hold.

use std::collections::BTreeSet;

use fdist_proto::{Hash, Outcome, PeerId, Release, ReleaseName};

use super::{Copies, Names, history};
use crate::{
    coordinator::Changes,
    model::{
        admin::JobSummary,
        catalog::{PushRecord, Target},
        copy::{Arrival, Held},
        job::{JobState, Ledger, MemberState},
        releases::ReleaseStatus,
        roster::PeerRecord,
    },
};

pub struct Import {
    peers: Vec<PeerRecord>,
    /// The peers that are not revoked.
    enrolled: BTreeSet<PeerId>,
    names: Names,
    copies: Copies,
    changes: Changes,
}

impl Import {
    /// `unexplained` are the kept releases that no stored job has pushed, oldest first. Their jobs
    /// were pruned, so they are older than all others.
    pub fn new(peers: Vec<PeerRecord>, unexplained: &[Release]) -> Self {
        let mut names = Names::new(Vec::new());
        for release in unexplained {
            names.edit(&release.name).add_release(release, None, None);
        }
        let enrolled = peers.iter().filter(|peer| !peer.revoked).map(|peer| peer.id).collect();
        Self {
            peers,
            enrolled,
            names,
            copies: Copies::new(Vec::new()),
            changes: Changes::default(),
        }
    }

    /// Takes one job. They must come oldest first.
    pub fn add(&mut self, mut ledger: Ledger) {
        let (targets, _unknown) = Target::parse(&ledger.job.spec.targets, self.peers.iter(), &[]);
        let (id, release) = (ledger.job.id, ledger.job.spec.release.clone());
        let record = self.names.edit(&release.name);
        let number = record.add_release(&release, None, Some(ledger.job.submitted));
        let was_released = has_passed_pilots(&ledger);
        ledger.job.spec.number = Some(number);
        ledger.job.begun = ledger.job.state != JobState::Scheduled || was_released;
        ledger.job.released = was_released;
        let mut push = PushRecord::new(number, targets, None);
        let is_open = ledger.is_open();
        push.update(&ledger, ReleaseStatus::of_job(&ledger.job, is_open));
        record.pushes.insert(id, push);

        let (record, arrival) = (&*record, Arrival { push: Some(id), release: number });
        for (peer, member) in ledger.members.iter().filter(|(peer, _)| self.enrolled.contains(peer))
        {
            let account = &member.host.account;
            self.copies.edit(*peer, &release.name, |copy| {
                copy.pushes.insert(id);
                let is_delivered = member.state == MemberState::Delivered;
                // Version 1 did not call a peer delivered if its account came after a cancel.
                if account.outcome == Some(Outcome::Published)
                    || is_delivered && !member.already_held
                {
                    copy.published(id, arrival, release.hash);
                    copy.install = account.install.as_ref().map(|install| install.status);
                    copy.unconfirmed = !is_delivered;
                } else if is_delivered && copy.held.is_none_or(|held| held.hash != release.hash) {
                    copy.found(Some(Held {
                        hash: release.hash,
                        release: Some(number),
                        altered: false,
                    }));
                }
                history::shorten(Some(record), copy);
            });
        }
        self.changes.closed.extend((!is_open).then(|| JobSummary::from(&ledger)));
        self.changes.jobs.push(ledger.job);
    }

    /// All that must be stored. `kept` are the releases whose files version 1 has kept.
    pub fn finish(mut self, kept: &[Release]) -> Changes {
        for name in self.names.all().map(|record| record.name.clone()).collect::<Vec<_>>() {
            let record = self.names.edit(&name);
            record.releases.values_mut().for_each(|release| release.kept = false);
            for release in kept.iter().filter(|release| release.name == name) {
                record.add_release(release, None, None);
            }
        }
        for mut peer in std::mem::take(&mut self.peers) {
            let mut hashes = std::mem::take(&mut peer.releases);
            let known = self.copies.of_peer(peer.id).map(|(name, _)| name);
            let names: BTreeSet<_> = known.chain(hashes.keys()).cloned().collect();
            for name in names.iter().filter(|_| !peer.revoked) {
                self.settle(&peer, name, hashes.remove(name));
            }
            self.changes.peers.push(peer);
        }
        Changes {
            names: self.names.take_changed(),
            copies: self.copies.take_changed(),
            ..self.changes
        }
    }

    /// The roster has the last word, except on a release that a late account had told of.
    fn settle(&mut self, peer: &PeerRecord, name: &ReleaseName, hash: Option<Hash>) {
        let record = self.names.get(name);
        let release = hash.and_then(|hash| record?.latest_with_hash(hash));
        self.copies.edit(peer.id, name, |copy| {
            if !copy.unconfirmed && copy.held.map(|held| held.hash) != hash {
                copy.found(hash.map(|hash| Held { hash, release, altered: false }));
            }
        });
    }
}

fn has_passed_pilots(ledger: &Ledger) -> bool {
    let mut others = ledger.members.values().filter(|member| !member.pilot);
    matches!(ledger.job.state, JobState::Done | JobState::Partial)
        || others.any(|member| member.state == MemberState::Delivered && !member.already_held)
}
