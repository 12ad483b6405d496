//! Carries out what the peer's state machine asks for.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use fdist_proto::{
    Account, Encoding, Failure, Farewell, FromPeer, JobId, Party, Payload, PeerMessage, Purpose,
    Release, ReleaseName, Request, Span, TroubleKind, Withdrawn,
};
use tokio::sync::oneshot;
use tracing::{debug, error, info, warn};

use super::{
    Daemon, Input, control::Outgoing, disk::disk_failure, streaming_unpack::StreamingUnpack,
};
use crate::{
    host::{Meter, Sysfs, network, service},
    peer::{Action, FetchFailure, JobEvent},
    power::Need,
    runtime::{
        profile::DEFAULT_SWITCH_TIME,
        transfer::{FetchError, fetch},
    },
};

impl Daemon {
    pub(super) fn act(&mut self, action: Action) {
        match action {
            // The coordinator may have dialled meanwhile.
            Action::Dial if self.control_task.is_some() => {}
            Action::Dial => self.open_control(None),
            Action::HangUp => self.control_task = None,
            Action::Leave { back_in, wake_at, suspending } => {
                let (farewell, guard) =
                    (suspending.then_some(Farewell::Sleeping), self.suspend_guard.take());
                self.send(Outgoing::Goodbye { farewell, back_in, wake_at, guard });
            }
            Action::Send(mut message) => {
                if let PeerMessage::Base(FromPeer::Account { job, account, .. }) = &mut message {
                    self.add_joules(*job, account);
                }
                self.send(Outgoing::Message(message));
            }
            Action::Refused(reason) => {
                error!("the coordinator refuses this peer: {}", reason.escape_debug())
            }
            Action::Inspect { job, release } => self.inspect(job, release),
            Action::Open { job, release, payload } => self.open_spool(job, release, payload),
            Action::Fetch { job, fetch, from, addresses, request, patience } => {
                let addresses =
                    if from == Party::Coordinator { self.control.addresses() } else { addresses };
                self.start_fetch(job, fetch, from, addresses, request, patience);
                self.unpack_streaming(job);
            }
            Action::AbortFetch(fetch) => {
                self.fetches.remove(&fetch);
            }
            Action::Upload(action) => {
                self.uploader.apply(action, |request| self.spools.get(&request.job).cloned())
            }
            Action::Publish { job, release, payload } => self.publish(job, release, payload),
            Action::Install { job, name } => self.install(job, name, false),
            Action::ResumeInstall { job, name } => self.install(job, name, true),
            Action::Reboot { by } => self.reboot(by),
            Action::Withdraw(name) => self.withdraw(name),
            Action::Probe(order) => {
                self.prober.order(order, self.control.endpoint.options().offload)
            }
            Action::Window { job, open: true } => {
                self.control.sleeper.works_on(job);
                self.meters.entry(job).or_insert_with(|| Meter::new(&Sysfs::system())).start()
            }
            Action::Window { job, open: false } => {
                if let Some(meter) = self.meters.get_mut(&job) {
                    meter.stop();
                }
            }
            Action::Forget(job) => {
                self.close_spool(job);
                self.meters.remove(&job);
                tokio::spawn(self.disk.clone().remove_spool(job));
            }
            Action::Save(journal) => self.journal_writer.save(journal),
            Action::Need(need) => self.need(need),
            Action::WokenByPacket => self.control.sleeper.woken_by_packet(),
            Action::Wake { mac, subnet } => {
                if let Err(error) = network::send_magic_packet(mac, subnet) {
                    warn!(%mac, "cannot wake a neighbour: {error}");
                }
            }
        }
    }

    pub(super) fn spawn(&self, work: impl Future<Output = Input> + Send + 'static) {
        let inputs = self.control.inputs.clone();
        tokio::spawn(async move { drop(inputs.send(work.await).await) });
    }

    fn inspect(&self, job: JobId, release: Release) {
        let disk = self.disk.clone();
        self.spawn(async move {
            let name = release.name.clone();
            let found = log_failure(job, disk.clone().inspect(release).await);
            Input::Inspected(job, found, disk.report(name).await)
        });
    }

    fn open_spool(&mut self, job: JobId, release: Release, payload: Payload) {
        info!(%job, release = ?release.name.as_str(), bytes = payload.size, "has instructions");
        self.close_spool(job);
        if let Encoding::Pack { base } = payload.encoding {
            self.packs.insert(job, (release.clone(), base));
        }
        let disk = self.disk.clone();
        self.spawn(async move {
            let spool = disk.open_spool(job, release, payload).await;
            Input::Opened(job, payload.root, log_failure(job, spool))
        });
    }

    fn publish(&mut self, job: JobId, release: Release, payload: Payload) {
        let Some(spool) = self.spools.get(&job).cloned() else { return };
        let (disk, streaming_unpack) = (self.disk.clone(), self.take_unpack(job));
        self.spawn(async move {
            let name = release.name.clone();
            let (result, set_aside) =
                disk.clone().publish(spool, release, payload, streaming_unpack).await;
            Input::Published(job, log_failure(job, result), set_aside, disk.report(name).await)
        });
    }

    fn withdraw(&self, name: ReleaseName) {
        let disk = self.disk.clone();
        self.spawn(async move {
            let result = disk.withdraw(name.clone()).await;
            if let Err(failure) = &result {
                warn!(release = ?name.as_str(), "cannot withdraw it: {}", failure.detail);
            }
            Input::Withdrawn(Withdrawn { name, result })
        });
    }

    fn close_spool(&mut self, job: JobId) {
        self.spools.remove(&job);
        self.packs.remove(&job);
        self.take_unpack(job);
    }

    fn unpack_streaming(&mut self, job: JobId) {
        if self.streaming_unpack.as_ref().is_none_or(|(current, _)| *current != job)
            && let Some((spool, (release, base))) = self.spools.get(&job).zip(self.packs.get(&job))
        {
            let streaming_unpack =
                self.disk.clone().unpack_streaming(spool.clone(), release.clone(), *base);
            self.streaming_unpack = Some((job, streaming_unpack));
        }
    }

    fn take_unpack(&mut self, job: JobId) -> Option<StreamingUnpack> {
        self.streaming_unpack
            .take_if(|(current, _)| *current == job)
            .map(|(_, streaming_unpack)| streaming_unpack)
    }

    fn start_fetch(
        &mut self,
        job: JobId,
        id: u64,
        from: Party,
        addresses: Vec<SocketAddr>,
        request: Request,
        patience: Span,
    ) {
        let (endpoint, throttle) = (self.control.endpoint.clone(), self.download_throttle.clone());
        let spool = self.spools.get(&job).cloned();
        let (abort, aborted) = oneshot::channel();
        self.fetches.insert(id, abort);
        self.spawn(async move {
            let bytes = Arc::new(AtomicU64::new(0));
            let transfer = async {
                let spool = spool.ok_or(FetchFailure::Aborted)?;
                let connection = endpoint
                    .dial(from, &addresses, Purpose::Transfer, patience.into())
                    .await
                    .map_err(|error| {
                        debug!(%job, "cannot reach a sender: {error}");
                        FetchFailure::Trouble(TroubleKind::Unreachable)
                    })?;
                let result =
                    fetch(&connection, request, spool, throttle, patience.into(), bytes.clone())
                        .await;
                connection.close();
                result.map_err(|error| {
                    let sender = connection.remote_address();
                    match error {
                        FetchError::Trouble(TroubleKind::Refused) => {
                            debug!(%job, %sender, "{error}")
                        }
                        _ => warn!(%job, %sender, "{error}"),
                    }
                    match error {
                        FetchError::Trouble(kind) => FetchFailure::Trouble(kind),
                        FetchError::Disk(error) => FetchFailure::Local(disk_failure(error)),
                    }
                })
            };
            let result = tokio::select! {
                biased;
                result = transfer => result,
                _ = aborted => Err(FetchFailure::Aborted),
            };
            Input::Job(
                job,
                JobEvent::Fetched { fetch: id, bytes: bytes.load(Ordering::Relaxed), result },
            )
        });
    }

    fn need(&self, need: Need) {
        let status = match need {
            Need::Awake { .. } => "working on a job",
            Need::Rest { wake_at: None } | Need::Free { wake_at: None } => "idle",
            Need::Rest { .. } | Need::Free { .. } => "waiting for its window",
        };
        service::status(status);
        self.verifier.set_job_at_work(matches!(need, Need::Awake { .. }));
        self.control.sleeper.need(need);
    }

    fn add_joules(&self, job: JobId, account: &mut Account) {
        let host = &self.control.config.host;
        let switching = host.switch_time.unwrap_or(DEFAULT_SWITCH_TIME) * 2;
        let awake: Span = account.windows.iter().map(|window| window.length() + switching).sum();
        account.estimated_joules = (host.watts.0 - host.sleep_watts.0) * awake.as_secs_f64();
        account.metered = self.meters.get(&job).and_then(Meter::read);
    }
}

fn log_failure<T>(job: JobId, result: Result<T, Failure>) -> Result<T, Failure> {
    result.inspect_err(|failure| warn!(%job, "{}", failure.detail))
}
