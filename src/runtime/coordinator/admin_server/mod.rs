//! Answers the administrator. Each connection has a thread, which may block: on the client, on the
//! disk, and on the loop that owns the state machine.

mod jobs;
mod patching;
mod push;
mod take_back;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use fdist_proto::{HostPort, Moment, PeerId, ReleaseName, Span};
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, warn};

pub use self::patching::Patches;
use super::{Input, db_writer::SharedDb, night_end::NightEnd, payload_builder::PayloadBuilder};
use crate::{
    config::CoordinatorConfig,
    coordinator::{AdminError, Coordinator},
    host::Clock,
    model::{
        admin::{AdminReply, AdminRequest, Health, JobSummary, PushOptions},
        job::Ledger,
    },
    net::{Authority, admin},
    runtime::profile,
    store::db::Invite,
};

pub struct AdminServer {
    pub config: CoordinatorConfig,
    pub listen: SocketAddr,
    pub authority: Arc<Authority>,
    pub clock: Clock,
    pub db: SharedDb,
    pub payload_builder: PayloadBuilder,
    pub patches: Arc<Patches>,
    pub inputs: mpsc::Sender<Input>,
    /// Held from reading which releases are kept until the others are deleted.
    pub prune_lock: Mutex<()>,
    /// Whether a prune has been asked for and has not begun.
    pub prune_is_due: AtomicBool,
    /// Counts the jobs that have ended.
    pub ended_jobs: (Mutex<u64>, Condvar),
    pub night_end: Arc<NightEnd>,
}

/// The thread that accepts connections.
pub struct AcceptThread {
    thread: thread::JoinHandle<()>,
    state_dir: PathBuf,
}

/// Why a request failed. `usage` says that the request itself was wrong.
struct RequestError {
    message: String,
    usage: bool,
}

impl AdminServer {
    /// Serves the socket on threads of its own.
    pub fn open(self: &Arc<Self>, listener: admin::Listener) -> std::io::Result<AcceptThread> {
        let (admin_server, state_dir) = (self.clone(), self.config.state_dir.clone());
        let thread = thread::Builder::new().name("admin".into()).spawn(move || {
            loop {
                let (connection, admin_server) = (listener.accept(), admin_server.clone());
                if admin_server.inputs.is_closed() {
                    return;
                }
                let serve = |connection| {
                    thread::Builder::new().spawn(move || admin_server.serve(connection))
                };
                if let Err(error) = connection.and_then(serve) {
                    warn!("cannot answer fdist: {error}");
                    thread::sleep(Duration::from_millis(100));
                }
            }
        })?;
        Ok(AcceptThread { thread, state_dir })
    }

    /// Answers any request but a push. It blocks.
    fn answer(&self, request: AdminRequest) -> AdminReply {
        self.try_answer(request).unwrap_or_else(AdminReply::from)
    }

    pub fn job_ended(&self) {
        *self.ended_jobs.0.lock().unwrap_or_else(PoisonError::into_inner) += 1;
        self.ended_jobs.1.notify_all();
        self.patches.wake_worker();
        self.night_end.look_now();
    }

    /// Prunes in the background. Requests that come meanwhile share one more run.
    pub fn prune_soon(self: &Arc<Self>) {
        if !self.prune_is_due.swap(true, Ordering::SeqCst) {
            let admin_server = self.clone();
            tokio::task::spawn_blocking(move || admin_server.prune());
        }
    }

    fn serve(&self, mut connection: admin::AdminConnection) {
        let result = (|| {
            while let Some(request) = connection.read_request()? {
                match request {
                    request if request.pushed_name().is_some_and(ReleaseName::is_os_mirror) => {
                        let refusal =
                            "that name is for the mirrors of `fdist patch`; choose another";
                        connection.reply(&RequestError::usage(refusal).into())?;
                    }
                    AdminRequest::Push(push) if push.rollback => {
                        self.rollback_for_version_1(&push, &mut connection)?;
                    }
                    AdminRequest::Push(push) => {
                        self.push(push, PushOptions::default(), false, &mut connection)?
                    }
                    AdminRequest::PushWith(push, options) => {
                        self.push(push, options, false, &mut connection)?
                    }
                    AdminRequest::PushChanges(push, options) => {
                        self.push(push, options, true, &mut connection)?
                    }
                    request => {
                        let reply = self.answer(request);
                        // A stopping coordinator closes the connection and sends no refusal, since
                        // a client waits for a restart after the first and gives up after the second.
                        if self.inputs.is_closed() {
                            break;
                        }
                        connection.reply(&reply)?;
                    }
                }
            }
            Ok::<(), admin::Error>(())
        })();
        if let Err(error) = result {
            debug!("an administrator's connection ended: {error}");
        }
    }

    fn try_answer(&self, request: AdminRequest) -> Result<AdminReply, RequestError> {
        Ok(match request {
            AdminRequest::Invite { uses, ttl, groups } => self.invite(uses, ttl, groups, None)?,
            AdminRequest::InviteReplacement { name, ttl } => {
                let peer = self.change(move |coordinator, _| coordinator.peer_named(&name))?;
                self.invite(1, ttl, Vec::new(), Some(peer))?
            }
            AdminRequest::Invites => {
                AdminReply::Invites(self.db.blocking_lock().invites(self.clock.now())?)
            }
            AdminRequest::RevokeInvite { id } => self.revoke_invite(&id)?,
            AdminRequest::Peers => AdminReply::Peers(self.call(|it, now| it.peers(now, true))?),
            AdminRequest::PeersBrief => {
                AdminReply::Peers(self.call(|it, now| it.peers(now, false))?)
            }
            AdminRequest::Fleet => AdminReply::Fleet(self.call(|it, _| it.fleet())?),
            AdminRequest::Change(changes) => AdminReply::Changed {
                unmatched: self.change(|coordinator, now| Ok(coordinator.change(now, changes)))?,
            },
            AdminRequest::Rename { name, to } => {
                self.change(move |it, _| it.rename(&name, to)).map(|()| AdminReply::Done)?
            }
            AdminRequest::Revoke { name } => self
                .change(move |coordinator, now| coordinator.revoke(now, &name))
                .map(|()| AdminReply::Done)?,
            AdminRequest::Jobs => AdminReply::Jobs(self.jobs()?),
            AdminRequest::Job { job, wait } => {
                AdminReply::Job(self.await_end(self.resolve(job)?, wait)?)
            }
            AdminRequest::Ledger { job } => {
                AdminReply::Ledger(Box::new(self.read_ledger(self.resolve(job)?, Ledger::clone)?))
            }
            AdminRequest::Cancel { job } => {
                self.change(move |coordinator, now| coordinator.cancel(now, job))?;
                AdminReply::Job(self.read_ledger(job, summarise)?)
            }
            AdminRequest::Tariff => AdminReply::Tariff(self.config.tariff.clone()),
            AdminRequest::Rollback { push, release, soak } => {
                AdminReply::Rollback(self.rollback(&push, release, soak)?)
            }
            AdminRequest::Assign { push, release, hours } => {
                AdminReply::Job(self.assign(push, release, hours)?)
            }
            AdminRequest::Unassign { name, targets } => AdminReply::Assignments(
                self.change(move |it, now| it.unassign(now, &name, &targets))?,
            ),
            AdminRequest::Assignments => {
                AdminReply::Assignments(self.call(|it, _| it.assignments())?)
            }
            AdminRequest::Withdraw { name, targets } => {
                AdminReply::Withdrawal(self.withdraw(name, targets)?)
            }
            AdminRequest::Releases { name } => {
                let view = self.call(move |it, _| it.releases(name.as_ref()))?;
                AdminReply::Releases(view.map_err(RequestError::refusal)?)
            }
            AdminRequest::Network => AdminReply::Network(self.call(|it, _| it.network())?),
            AdminRequest::Survey => AdminReply::Network(self.change(Coordinator::survey)?),
            AdminRequest::Patch(request) => self.patcher().answer(request)?,
            AdminRequest::WakeTest { targets } => {
                AdminReply::WakeTests(self.change(move |it, now| it.test_waking(now, &targets))?)
            }
            AdminRequest::WakeTests => AdminReply::WakeTests(self.call(|it, _| it.wake_tests())?),
            AdminRequest::Health => {
                let (reply, answer) = oneshot::channel();
                AdminReply::Health(Health {
                    unsaved: self.wait_for(Input::Health(reply), answer)?,
                    night_end_failure: self.night_end.failure(),
                })
            }
            AdminRequest::History { peer } => AdminReply::History(self.history(peer)?),
            AdminRequest::Push(_)
            | AdminRequest::PushWith(..)
            | AdminRequest::PushChanges(..)
            | AdminRequest::Commit { .. }
            | AdminRequest::CommitSigned { .. } => {
                return Err(RequestError::usage("that request is out of turn"));
            }
        })
    }

    /// Runs `work` in the loop that owns the state machine.
    fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Coordinator, Moment) -> T + Send + 'static,
    ) -> Result<T, RequestError> {
        let (reply, answer) = oneshot::channel();
        self.wait_for(
            Input::Call(Box::new(move |coordinator, now| drop(reply.send(work(coordinator, now))))),
            answer,
        )
    }

    /// As [`Self::call`], and returns only once the change is stored.
    fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Coordinator, Moment) -> Result<T, AdminError> + Send + 'static,
    ) -> Result<T, RequestError> {
        let done = self.call(work)?.map_err(RequestError::refusal)?;
        self.flush().map(|()| done)
    }

    fn flush(&self) -> Result<(), RequestError> {
        let (reply, answer) = oneshot::channel();
        self.wait_for(Input::Flush(reply), answer)?.map_err(RequestError::failure)
    }

    fn wait_for<T>(&self, input: Input, answer: oneshot::Receiver<T>) -> Result<T, RequestError> {
        let answer =
            self.inputs.blocking_send(input).ok().and_then(|()| answer.blocking_recv().ok());
        answer.ok_or_else(|| {
            RequestError::failure("the coordinator is stopping; try again once it is back")
        })
    }

    fn invite(
        &self,
        uses: u64,
        ttl: Span,
        groups: Vec<String>,
        replaces: Option<PeerId>,
    ) -> Result<AdminReply, RequestError> {
        let token = self.authority.invite(self.addresses())?;
        let (secret_hash, expires) = (token.secret().hash(), self.clock.now() + ttl);
        self.db.blocking_lock().add_invite(&Invite {
            secret_hash,
            uses,
            expires,
            groups,
            replaces,
        })?;
        Ok(AdminReply::Token(token.reveal()))
    }

    fn revoke_invite(&self, id: &str) -> Result<AdminReply, RequestError> {
        let unknown = || format!("no invite has the id {id:?}; `fdist invite list` lists them");
        let was_known = self.db.blocking_lock().revoke_invite(id)?;
        was_known.then_some(AdminReply::Done).ok_or_else(|| RequestError::usage(unknown()))
    }

    fn addresses(&self) -> Vec<HostPort> {
        if !self.config.advertise.is_empty() {
            return self.config.advertise.clone();
        }
        let mut addresses = profile::addresses(self.listen);
        if addresses.is_empty() {
            addresses.push((Ipv4Addr::LOCALHOST, self.listen.port()).into());
        }
        addresses.into_iter().filter_map(|address| address.try_into().ok()).collect()
    }

    fn prune(&self) {
        let _one_at_a_time = self.prune_lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.prune_is_due.store(false, Ordering::SeqCst);
        let prune = || {
            let kept = self.call(|coordinator, _| coordinator.kept_releases())?;
            // The database should know first that the files go. If it cannot be written, they go
            // all the same, which may give it room.
            let stored = self.flush();
            self.payload_builder.release_store.prune(&kept)?;
            stored?;
            Ok::<(), RequestError>(self.db.blocking_lock().prune_jobs(self.config.keep_jobs)?)
        };
        if let Err(error) = prune()
            && !self.inputs.is_closed()
        {
            warn!("cannot clear old releases away: {}", error.message);
        }
    }
}

impl AcceptThread {
    /// Ends the thread, which removes the socket. The loop must have stopped taking inputs: the
    /// thread notices that when it is woken by the connection that is made here.
    pub fn stop(self) {
        if admin::Client::connect(&self.state_dir).is_ok() {
            drop(self.thread.join());
        }
    }
}

fn summarise(ledger: &Ledger) -> JobSummary {
    ledger.into()
}

impl RequestError {
    fn refusal(error: AdminError) -> Self {
        Self { message: error.to_string(), usage: !matches!(error, AdminError::NoPeers) }
    }

    fn usage(message: impl ToString) -> Self {
        Self { message: message.to_string(), usage: true }
    }

    fn failure(message: impl ToString) -> Self {
        Self { message: message.to_string(), usage: false }
    }
}

impl<E: std::error::Error> From<E> for RequestError {
    fn from(error: E) -> Self {
        Self::failure(error)
    }
}

impl From<RequestError> for AdminReply {
    fn from(RequestError { message, usage }: RequestError) -> Self {
        Self::Refused { message, usage }
    }
}
