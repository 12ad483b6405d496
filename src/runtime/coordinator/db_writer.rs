//! Writes the machine's changes to the database, one transaction at a time and behind the loop's back.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fdist_proto::{Account, JobId, PeerId, ToPeer};
use tokio::sync::{Mutex, oneshot};
use tracing::error;

use crate::{
    coordinator::{Changes, Coordinator, LinkId},
    runtime::blocking,
    store::db::{self, Db, DbError},
};

const RETRY: Duration = Duration::from_secs(2);

pub type SharedDb = Arc<Mutex<Db>>;
pub type Flushed = oneshot::Sender<Result<(), String>>;

pub struct DbWriter {
    db: SharedDb,
    /// Those who wait for the next transaction.
    waiting: Vec<Flushed>,
    writing: Option<tokio::task::JoinHandle<Batch>>,
    /// What a failed transaction left, to go in with the next.
    unsaved: Option<Batch>,
}

#[derive(Default)]
struct Batch {
    records: db::Changes,
    late_accounts: Vec<(JobId, PeerId, Account)>,
    receipts: Vec<(LinkId, ToPeer)>,
    failed: bool,
}

impl DbWriter {
    pub fn new(db: SharedDb) -> Self {
        Self { db, waiting: Vec::new(), writing: None, unsaved: None }
    }

    /// Answers once all that the machine holds now is stored.
    pub fn flush(&mut self, reply: Flushed) {
        self.waiting.push(reply);
    }

    /// Whether a transaction should start.
    pub fn is_due(&self, coordinator: &Coordinator) -> bool {
        self.writing.is_none()
            && (coordinator.has_changes() || !self.waiting.is_empty() || self.unsaved.is_some())
    }

    pub fn write(&mut self, changes: Changes) {
        let mut batch = self.unsaved.take().unwrap_or_default();
        batch.add(changes);
        let (db, waiting) = (self.db.clone(), std::mem::take(&mut self.waiting));
        self.writing = Some(tokio::spawn(async move {
            let mut db = db.lock_owned().await;
            let (mut batch, result) = blocking(move || {
                let result = batch.store(&mut db).map_err(|error| error.to_string());
                (batch, result)
            })
            .await;
            if let (Err(error), false) = (&result, batch.failed) {
                error!("the job goes on, but a restart now would lose its progress: {error}");
            }
            batch.failed = result.is_err();
            waiting.into_iter().for_each(|reply| drop(reply.send(result.clone())));
            if batch.failed {
                tokio::time::sleep(RETRY).await;
            }
            batch
        }));
    }

    /// Waits for the transaction under way, and returns the receipts that may now be sent. Cancel-safe.
    pub async fn written(&mut self) -> Vec<(LinkId, ToPeer)> {
        let Some(writing) = &mut self.writing else { return std::future::pending().await };
        let mut batch = writing.await.unwrap_or_default();
        self.writing = None;
        if batch.failed {
            // A peer that gets no receipt sends its account again.
            batch.receipts.clear();
            self.unsaved = Some(batch);
            return Vec::new();
        }
        batch.receipts
    }

    /// Stores all that is left.
    pub async fn finish(mut self, changes: Changes) {
        if self.writing.is_some() {
            self.written().await;
        }
        self.write(changes);
        self.written().await;
    }
}

impl Batch {
    fn add(&mut self, changes: Changes) {
        let records = &mut self.records;
        merge(&mut records.peers, changes.peers, |peer| peer.id);
        merge(&mut records.jobs, changes.jobs, |job| job.id);
        merge(&mut records.members, changes.members, |(job, peer, _)| (*job, *peer));
        merge(&mut self.late_accounts, changes.late_accounts, |(job, peer, _)| (*job, *peer));
        self.receipts.extend(changes.receipts);
    }

    fn store(&self, db: &mut Db) -> Result<(), DbError> {
        let db::Changes { peers, jobs, members } = &self.records;
        if !(peers.is_empty() && jobs.is_empty() && members.is_empty()) {
            db.save(&self.records)?;
        }
        let mut late = db::Changes::default();
        for accounts in self.late_accounts.chunk_by(|a, b| a.0 == b.0) {
            let Some(mut ledger) = db.ledger(accounts[0].0)? else { continue };
            for (job, peer, account) in accounts {
                if let Some(mut member) = ledger.members.remove(peer) {
                    member.host.account = account.clone();
                    late.members.push((*job, *peer, member));
                }
            }
        }
        if late.members.is_empty() { Ok(()) } else { db.save(&late) }
    }
}

/// Leaves the newest record of each key, in the keys' order.
fn merge<T, K: Ord>(old: &mut Vec<T>, new: Vec<T>, key: impl Fn(&T) -> K) {
    let newest: BTreeMap<K, T> =
        old.drain(..).chain(new).map(|record| (key(&record), record)).collect();
    old.extend(newest.into_values());
}
