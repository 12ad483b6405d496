//! Carries out a state machine's decisions on uploads, at a peer and at the coordinator alike.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use fdist_proto::{JobId, PeerId, Request, Span};
use tokio::{sync::oneshot, task::JoinSet, time::timeout};
use tracing::{debug, warn};

use super::{
    task,
    transfer::{PendingRequest, ServeError, Throttle, read_request},
};
use crate::{
    net::{Connection, Endpoint},
    peer::{TransferId, UploadAction},
    store::spool::Spool,
};

/// A connection is made for one request, which must arrive within this time.
const REQUEST_WAIT: Duration = Duration::from_secs(10);

pub struct Uploader {
    endpoint: Endpoint,
    throttle: Throttle,
    next_id: u64,
    undecided: BTreeMap<TransferId, Box<PendingUpload>>,
    running: BTreeMap<TransferId, Controls>,
    tasks: JoinSet<Option<TaskOutput>>,
}

pub enum UploadEvent {
    Asked { transfer: TransferId, from: PeerId, request: Request },
    Served { job: JobId, transfer: TransferId, bytes: u64, complete: bool },
}

/// A request on which the state machine has yet to decide.
struct PendingUpload {
    connection: Connection,
    pending: PendingRequest,
}

/// The means to steer an upload that was accepted.
struct Controls {
    /// Lets the upload start sending.
    turn: Option<oneshot::Sender<()>>,
    /// Dropping this aborts the upload.
    _abort: oneshot::Sender<()>,
}

/// What one of the uploader's tasks ends with.
enum TaskOutput {
    Read(PeerId, Box<PendingUpload>),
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
            let pending = timeout(REQUEST_WAIT, read_request(&connection)).await.ok()?.ok()?;
            Some(TaskOutput::Read(from, Box::new(PendingUpload { connection, pending })))
        });
    }

    /// Waits until a request has arrived or an upload has ended. Cancel-safe.
    pub async fn next(&mut self) -> UploadEvent {
        while let Some(joined) = self.tasks.join_next().await {
            match task::output(joined).await {
                None => {}
                Some(TaskOutput::Read(from, upload)) => {
                    self.next_id += 1;
                    let transfer = TransferId(self.next_id);
                    let request = upload.pending.request.clone();
                    self.undecided.insert(transfer, upload);
                    return UploadEvent::Asked { transfer, from, request };
                }
                Some(TaskOutput::Served { job, transfer, bytes, complete }) => {
                    self.running.remove(&transfer);
                    return UploadEvent::Served { job, transfer, bytes, complete };
                }
            }
        }
        std::future::pending().await
    }

    /// Carries out one decision. `spool_for` finds the payload that an accepted request asks for.
    pub fn apply(
        &mut self,
        action: UploadAction,
        spool_for: impl FnOnce(&Request) -> Option<Spool>,
    ) {
        match action {
            UploadAction::Refuse(transfer) => {
                if let Some(upload) = self.undecided.remove(&transfer) {
                    upload.pending.refuse();
                }
            }
            UploadAction::Accept { transfer, job, patience } => {
                if let Some(upload) = self.undecided.remove(&transfer) {
                    let spool = spool_for(&upload.pending.request);
                    self.start(transfer, job, *upload, spool, patience);
                }
            }
            UploadAction::Grant(transfer) => {
                if let Some(controls) = self.running.get_mut(&transfer)
                    && let Some(turn) = controls.turn.take()
                {
                    // This fails only if the upload has ended meanwhile.
                    let _ = turn.send(());
                }
            }
            UploadAction::Abort(transfer) => {
                self.running.remove(&transfer);
            }
        }
    }

    fn start(
        &mut self,
        transfer: TransferId,
        job: JobId,
        PendingUpload { connection, pending }: PendingUpload,
        spool: Option<Spool>,
        patience: Span,
    ) {
        let ((turn, granted), (_abort, aborted)) = (oneshot::channel(), oneshot::channel());
        self.running.insert(transfer, Controls { turn: Some(turn), _abort });
        let (endpoint, throttle) = (self.endpoint.clone(), self.throttle.clone());
        self.tasks.spawn(async move {
            let sent = Arc::new(AtomicU64::new(0));
            let serve = async {
                let spool = spool.ok_or(ServeError::Refused)?;
                pending.serve(spool, throttle, patience.into(), granted, sent.clone()).await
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
            Some(TaskOutput::Served { job, transfer, bytes, complete })
        });
    }
}
