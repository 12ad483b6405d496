//! Carries out a machine's decisions on uploads, at a peer and at the coordinator alike.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use fdist_proto::{JobId, PeerId, Request};
use tokio::{sync::oneshot, task::JoinSet, time::timeout};
use tracing::{debug, warn};

use super::transfer::{Asked, ServeError, Throttle, read_request};
use crate::{
    net::{Connection, Endpoint},
    peer::{TransferId, UploadAction},
    store::spool::Spool,
};

/// A connection is made for one request, and gets this long to bring it.
const REQUEST_WAIT: Duration = Duration::from_secs(10);

pub struct Uploader {
    endpoint: Endpoint,
    throttle: Throttle,
    next_id: u64,
    undecided: BTreeMap<TransferId, Box<Caller>>,
    running: BTreeMap<TransferId, Controls>,
    tasks: JoinSet<Option<Done>>,
}

pub enum UploadEvent {
    Asked { transfer: TransferId, from: PeerId, request: Request },
    Served { job: JobId, transfer: TransferId, bytes: u64, complete: bool },
}

struct Caller {
    connection: Connection,
    asked: Asked,
}

struct Controls {
    turn: Option<oneshot::Sender<()>>,
    /// Its drop aborts the upload.
    _abort: oneshot::Sender<()>,
}

enum Done {
    Read(PeerId, Box<Caller>),
    Served { job: JobId, transfer: TransferId, bytes: u64, complete: bool },
}

impl Uploader {
    pub fn new(endpoint: Endpoint, throttle: Throttle) -> Self {
        Self {
            endpoint,
            throttle,
            next_id: 0,
            undecided: BTreeMap::new(),
            running: BTreeMap::new(),
            tasks: JoinSet::new(),
        }
    }

    /// Waits in the background for the connection's request.
    pub fn listen(&mut self, connection: Connection) {
        self.tasks.spawn(async move {
            let from = connection.party().peer()?;
            let asked = timeout(REQUEST_WAIT, read_request(connection.quic())).await.ok()?.ok()?;
            Some(Done::Read(from, Box::new(Caller { connection, asked })))
        });
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> UploadEvent {
        loop {
            match self.tasks.join_next().await {
                None => std::future::pending().await,
                Some(Ok(None) | Err(_)) => {}
                Some(Ok(Some(Done::Read(from, caller)))) => {
                    self.next_id += 1;
                    let (transfer, request) =
                        (TransferId(self.next_id), caller.asked.request.clone());
                    self.undecided.insert(transfer, caller);
                    return UploadEvent::Asked { transfer, from, request };
                }
                Some(Ok(Some(Done::Served { job, transfer, bytes, complete }))) => {
                    self.running.remove(&transfer);
                    return UploadEvent::Served { job, transfer, bytes, complete };
                }
            }
        }
    }

    /// `spool_for` finds the payload that an accepted request means.
    pub fn apply(
        &mut self,
        action: UploadAction,
        spool_for: impl FnOnce(&Request) -> Option<Spool>,
    ) {
        match action {
            UploadAction::Refuse(transfer) => self
                .undecided
                .remove(&transfer)
                .into_iter()
                .for_each(|caller| caller.asked.refuse()),
            UploadAction::Grant(transfer) => {
                let turn =
                    self.running.get_mut(&transfer).and_then(|controls| controls.turn.take());
                let _ended_meanwhile = turn.map(|turn| turn.send(()));
            }
            UploadAction::Abort(transfer) => drop(self.running.remove(&transfer)),
            UploadAction::Accept { transfer, job, patience } => {
                let Some(caller) = self.undecided.remove(&transfer) else { return };
                let spool = spool_for(&caller.asked.request);
                let ((turn, turn_comes), (_abort, aborted)) =
                    (oneshot::channel(), oneshot::channel());
                self.running.insert(transfer, Controls { turn: Some(turn), _abort });
                let (endpoint, throttle) = (self.endpoint.clone(), self.throttle.clone());
                self.tasks.spawn(async move {
                    let sent = Arc::new(AtomicU64::new(0));
                    let Caller { connection, asked } = *caller;
                    let serve = async {
                        let (spool, patience) =
                            (spool.ok_or(ServeError::Refused)?, patience.into());
                        asked.serve(spool, throttle, patience, turn_comes, sent.clone()).await
                    };
                    let result = tokio::select! {
                        biased;
                        result = serve => result,
                        _ = aborted => Err(ServeError::Gone),
                        () = endpoint.until_offload_fails(&connection) => {
                            connection.close();
                            Err(ServeError::Gone)
                        }
                    };
                    let to = connection.remote_address();
                    match &result {
                        Ok(()) => {}
                        Err(ServeError::Disk(error)) => warn!(%job, "cannot serve: {error}"),
                        Err(error) => debug!(%job, %to, "an upload ended early: {error}"),
                    }
                    let (bytes, complete) = (sent.load(Ordering::Relaxed), result.is_ok());
                    Some(Done::Served { job, transfer, bytes, complete })
                });
            }
        }
    }
}
