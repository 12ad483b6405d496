//! Writes the state machine's changes to the database in the background, one transaction at a time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fdist_proto::{JobId, PeerId, Reboot, ToPeer};
use tokio::sync::{Mutex, oneshot};
use tracing::error;

use crate::{
    coordinator::{Changes, Coordinator, StreamId},
    model::job::LateReport,
    runtime::task::{self, blocking},
    store::db::{self, Db, DbError},
};

const RETRY: Duration = Duration::from_secs(2);

pub type SharedDb = Arc<Mutex<Db>>;
pub type FlushReply = oneshot::Sender<Result<(), String>>;

pub struct DbWriter {
    db: SharedDb,
    /// The callers of [`Self::flush`] that wait for the next transaction.
    waiting: Vec<FlushReply>,
    writing: Option<tokio::task::JoinHandle<Transaction>>,
    /// The changes of a failed transaction, which are added to the next one.
    unsaved: Option<Transaction>,
    /// Why the last transaction failed, if it did.
    error: Option<String>,
}

#[derive(Default)]
struct Transaction {
    records: db::Records,
    late_reports: Vec<(JobId, PeerId, LateReport)>,
    acknowledgements: Vec<(StreamId, ToPeer)>,
    /// Why it could not be stored the last time.
    error: Option<String>,
}

impl DbWriter {
    pub fn new(db: SharedDb) -> Self {
        Self { db, waiting: Vec::new(), writing: None, unsaved: None, error: None }
    }

    /// Why the database cannot be written, if that is so.
    pub fn error(&self) -> Option<String> {
        self.error.clone()
    }

    /// Answers once all that the state machine holds now is stored.
    pub fn flush(&mut self, reply: FlushReply) {
        self.waiting.push(reply);
    }

    /// Whether a transaction should start.
    pub fn is_due(&self, coordinator: &Coordinator) -> bool {
        self.writing.is_none()
            && (coordinator.has_changes() || !self.waiting.is_empty() || self.unsaved.is_some())
    }

    pub fn write(&mut self, changes: Changes) {
        let mut transaction = self.unsaved.take().unwrap_or_default();
        // A failed transaction is repeated after a pause, unless a caller is waiting for it.
        let pause = (transaction.error.is_some() && self.waiting.is_empty()).then_some(RETRY);
        transaction.add(changes);
        let (db, waiting) = (self.db.clone(), std::mem::take(&mut self.waiting));
        self.writing = Some(tokio::spawn(async move {
            if let Some(pause) = pause {
                tokio::time::sleep(pause).await;
            }
            let mut db = db.lock_owned().await;
            let (mut transaction, result) = blocking(move || {
                let result = transaction.store(&mut db).map_err(|error| error.to_string());
                (transaction, result)
            })
            .await;
            if let Err(error) = &result
                && transaction.error.is_none()
            {
                error!(
                    "the coordinator goes on, but a restart now would lose what has happened since: {error}"
                );
            }
            transaction.error = result.clone().err();
            for reply in waiting {
                // This fails only if the caller has stopped waiting.
                let _ = reply.send(result.clone());
            }
            transaction
        }));
    }

    /// Waits for the transaction under way, and returns the acknowledgements that may now be sent,
    /// or `None` if it has failed. It is cancel-safe.
    pub async fn written(&mut self) -> Option<Vec<(StreamId, ToPeer)>> {
        let Some(writing) = &mut self.writing else { return std::future::pending().await };
        let mut transaction = task::output(writing.await).await;
        self.writing = None;
        self.error.clone_from(&transaction.error);
        if self.error.is_some() {
            // A peer that gets no acknowledgement sends its account again.
            transaction.acknowledgements.clear();
            self.unsaved = Some(transaction);
            return None;
        }
        Some(transaction.acknowledgements)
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

impl Transaction {
    fn add(&mut self, changes: Changes) {
        let records = &mut self.records;
        merge(&mut records.peers, changes.peers, |peer| peer.id);
        merge(&mut records.jobs, changes.jobs, |job| job.id);
        merge(&mut records.members, changes.members, |(job, peer, _)| (*job, *peer));
        merge(&mut records.closed, changes.closed, |summary| summary.job);
        merge(&mut records.names, changes.names, |record| record.name.clone());
        merge(&mut records.copies, changes.copies, |(peer, name, _)| (*peer, name.clone()));
        records.network = changes.network.or(records.network.take());
        merge(&mut self.late_reports, changes.late_reports, |(job, peer, report)| {
            let kind = match report {
                LateReport::SetAside(_) => 0,
                LateReport::Reboot(_, Reboot::Pending) => 1,
                LateReport::Reboot(..) => 2,
                LateReport::Account(_) => 3,
                LateReport::LeftOn(_) => 4,
            };
            (*job, *peer, kind)
        });
        self.acknowledgements.extend(changes.acknowledgements);
    }

    fn store(&self, db: &mut Db) -> Result<(), DbError> {
        if self.records != db::Records::default() {
            db.save(&self.records)?;
        }
        let mut late = db::Records::default();
        for reports in self.late_reports.chunk_by(|a, b| a.0 == b.0) {
            let Some(mut ledger) = db.ledger(reports[0].0)? else { continue };
            let state = ledger.job.state;
            for (job, peer, report) in reports {
                ledger.add_late_report(*peer, report.clone());
                if let Some(member) = ledger.members.get(peer) {
                    late.members.push((*job, *peer, Some(member.clone())));
                }
            }
            late.closed.push((&ledger).into());
            if ledger.job.state != state {
                late.jobs.push(ledger.job);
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
