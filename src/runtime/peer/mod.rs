//! The peer daemon's loop.

mod actions;
mod attachment_feed;
mod control;
mod disk;
pub mod identity;
mod installs;
mod list_feed;
pub mod os_updates;
pub mod power;
mod state_writer;
mod streaming_unpack;
mod verifier;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fdist_proto::{
    CoordinatorMessage, CopyReport, Failure, Farewell, Hash, Install, JobId, Moment, PeerMessage,
    PeerName, Release, SetAside, Withdrawn,
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
};
use tracing::{info, warn};

use self::{
    control::{ControlClient, ControlEvent, Outgoing},
    disk::{Disk, JOURNAL_FILE},
    os_updates::OsUpdates,
    state_writer::StateWriter,
    streaming_unpack::StreamingUnpack,
    verifier::Verifier,
};
use super::{
    RunError, Stopped, Watchdog,
    attachment::Switches,
    random,
    transfer::Throttle,
    uploader::{UploadEvent, Uploader},
};
use crate::{
    config::{PEER_PORT, PeerConfig},
    host::{Clock, Meter, PowerEvent, SuspendGuard, System, Timer, service, supervisor::Installs},
    net::{Accepted, Connection, Endpoint, Listen, Options, Prober},
    peer::{Event, JobEvent, Journal, Peer},
    power::Memory,
    store::{
        spool::Spool,
        state::{Access, StateDir},
    },
};

const INPUT_BACKLOG: usize = 64;
const STOP_WAIT: Duration = Duration::from_secs(1);

struct Daemon {
    peer: Peer,
    control: Arc<ControlClient>,
    disk: Disk,
    journal_writer: StateWriter<Journal>,
    power_writer: StateWriter<Memory>,
    installs: Installs,
    /// The number of this boot.
    boot: u64,
    verifier: Verifier,
    control_task: Option<ControlTask>,
    streams_opened: u64,
    spools: BTreeMap<JobId, Spool>,
    /// The release and the base of each job whose payload is a pack.
    packs: BTreeMap<JobId, (Release, Option<Hash>)>,
    /// The release that is being unpacked as it arrives, for the job that last fetched a pack.
    streaming_unpack: Option<(JobId, StreamingUnpack)>,
    meters: BTreeMap<JobId, Meter>,
    /// The running fetches. Dropping a sender aborts its fetch.
    fetches: BTreeMap<u64, oneshot::Sender<()>>,
    download_throttle: Throttle,
    uploader: Uploader,
    prober: Prober,
    /// Delays a suspend. It is handed on with the goodbye, or dropped if none is sent.
    suspend_guard: Option<SuspendGuard>,
    /// When the machine last resumed, if no hello has reported that yet.
    resumed: Option<Moment>,
    /// The name that the coordinator last gave for this peer.
    enrolled_name: Option<PeerName>,
}

/// The task that dials the coordinator and runs one control stream. Dropping it closes the stream.
struct ControlTask {
    number: u64,
    handle: JoinHandle<()>,
    outgoing: Option<mpsc::Sender<Outgoing>>,
}

/// What the daemon's tasks hand back to its loop.
pub enum Input {
    Control(u64, ControlEvent),
    Opened(JobId, Hash, Result<Spool, Failure>),
    Inspected(JobId, Result<Option<Hash>, Failure>, CopyReport),
    Published(JobId, Result<(), Failure>, Vec<SetAside>, CopyReport),
    Job(JobId, JobEvent),
    /// An install has ended, and the machine may have to reboot for it.
    Installed {
        job: JobId,
        install: Install,
        needs_reboot: bool,
    },
    Withdrawn(Withdrawn),
    /// The machine does not reboot, for this reason.
    NoReboot(String),
}

pub async fn run(config: PeerConfig, mut stop: Stopped) -> Result<(), RunError> {
    let state = StateDir::open(&config.state_dir, Access::Passable)?;
    let mut journal: Journal = state.load(JOURNAL_FILE)?.unwrap_or_default();
    let (identity, is_new) = tokio::select! {
        identity = identity::establish(&state, &config) => identity?,
        () = &mut stop => return Ok(()),
    };
    if is_new {
        journal = Journal::default();
        state.remove(JOURNAL_FILE)?;
    }
    let disk = Disk::open(&state, &config, &journal)?;
    let listen = config.listen.map_or(Listen::PortOrFree(PEER_PORT), Listen::At);
    let endpoint =
        Endpoint::bind(listen, &identity.credentials, Options::peer(config.host.offload))?;
    let clock = Clock::new();
    let (sleeper, mut power, power_writer) = power::start(&config, &state, &clock)?;
    let boot = System::real().boot(&clock).id;
    let (inputs, mut incoming) = mpsc::channel(INPUT_BACKLOG);
    let (mut timer, mut watchdog) = (Timer::new(clock.clone())?, Watchdog::new());
    let (instance, max_rate, config) = (random(), config.host.max_rate, Arc::new(config));
    info!(address = %endpoint.local_address(), dest = ?config.dest, "peer started");
    let mut daemon = Daemon {
        peer: Peer::new(clock.now(), journal, instance, boot),
        disk: disk.clone(),
        journal_writer: StateWriter::start(state.clone(), JOURNAL_FILE, "this job's progress"),
        power_writer,
        installs: Installs::new(state.path()),
        boot,
        verifier: Verifier::start(disk.clone(), config.verify_interval.into()),
        control_task: None,
        streams_opened: 0,
        spools: BTreeMap::new(),
        packs: BTreeMap::new(),
        streaming_unpack: None,
        meters: BTreeMap::new(),
        fetches: BTreeMap::new(),
        download_throttle: Throttle::new(max_rate),
        uploader: Uploader::new(endpoint.clone(), Throttle::new(max_rate)),
        prober: Prober::new(endpoint.local_address().ip(), max_rate),
        suspend_guard: None,
        resumed: None,
        enrolled_name: None,
        control: Arc::new(ControlClient {
            os_updates: OsUpdates::start(config.clone(), state.clone(), is_new).await?,
            config,
            switches: Switches::follow(state.path(), endpoint.local_address()),
            disk,
            state,
            identity,
            endpoint: endpoint.clone(),
            sleeper,
            clock,
            instance,
            inputs,
            history: Default::default(),
        }),
    };
    service::ready();

    loop {
        while let Some(action) = daemon.peer.poll_action() {
            daemon.act(action);
        }
        daemon.suspend_guard = None;
        tokio::select! {
            () = &mut stop => break,
            () = timer.until(daemon.peer.deadline()) => daemon.handle_with_progress(Event::Tick),
            () = watchdog.ping() => {}
            Some(input) = incoming.recv() => daemon.take(input),
            Some(event) = power.recv() => daemon.power(event),
            Some(accepted) = endpoint.accept() => daemon.receive(accepted),
            event = daemon.uploader.next() => daemon.upload(event),
            reply = daemon.prober.next() => daemon.handle(Event::Probed(reply)),
        }
    }
    service::stopping();
    drop(incoming);
    daemon.stop().await;
    endpoint.close().await;
    Ok(())
}

impl Daemon {
    fn handle(&mut self, event: Event) {
        self.peer.handle(self.control.clock.now(), event);
    }

    /// Reports each spool's progress before the event, so that a fetch which the event starts
    /// does not ask for chunks that have already arrived.
    fn handle_with_progress(&mut self, event: Event) {
        for job in self.spools.keys().copied().collect::<Vec<_>>() {
            self.note_progress(job);
        }
        self.handle(event);
    }

    fn note_progress(&mut self, job: JobId) {
        if let Some(held) = self.spools.get(&job).map(Spool::held) {
            self.handle(Event::Job(job, JobEvent::Progress(held)));
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Control(number, event) => self.control_event(number, event),
            Input::Opened(job, root, spool) => {
                let held =
                    spool.map(|spool| self.spools.entry(job).insert_entry(spool).get().held());
                self.handle(Event::Job(job, JobEvent::Opened { root, held }));
            }
            // A report goes ahead of the answer or the failure, because it decides the next payload.
            Input::Inspected(job, found, report) => {
                self.send(Outgoing::Message(PeerMessage::CopyReport(report)));
                self.handle(Event::Job(job, JobEvent::Inspected(found)));
            }
            Input::Published(job, result, set_aside, report) => {
                self.send(Outgoing::Message(PeerMessage::CopyReport(report)));
                if !set_aside.is_empty() {
                    self.handle(Event::Job(job, JobEvent::SetAside(set_aside)));
                }
                self.handle(Event::Job(job, JobEvent::Published(result)));
            }
            Input::Installed { job, install, needs_reboot } => {
                if needs_reboot {
                    self.handle(Event::Job(job, JobEvent::NeedsReboot { boot: self.boot }));
                }
                self.handle(Event::Job(job, JobEvent::Installed(Some(install))));
            }
            Input::NoReboot(why) => self.handle(Event::NoReboot(why)),
            Input::Withdrawn(answer) => self.handle(Event::Withdrawn(answer)),
            Input::Job(job, event) => {
                if let JobEvent::Fetched { fetch, .. } = &event {
                    self.fetches.remove(fetch);
                    self.note_progress(job);
                }
                self.handle(Event::Job(job, event));
            }
        }
    }

    fn control_event(&mut self, number: u64, event: ControlEvent) {
        let Some(task) = self.control_task.as_mut().filter(|task| task.number == number) else {
            return;
        };
        match event {
            ControlEvent::Opened(mut hello, outgoing) => {
                task.outgoing = Some(outgoing);
                hello.resumed_ago = self.resumed.take().map(|at| self.control.clock.now() - at);
                self.handle(Event::Connected(hello));
            }
            ControlEvent::Message(CoordinatorMessage::Name(name)) => self.compare_name(name),
            ControlEvent::Message(CoordinatorMessage::OsQuery(it)) => {
                self.control.os_updates.query(it)
            }
            ControlEvent::Message(message) => self.handle_with_progress(Event::Message(message)),
            ControlEvent::Ended => {
                self.control_task = None;
                self.handle(Event::Disconnected);
            }
        }
    }

    /// Warns, once and not on every stream, that the configured name is not the one in use.
    fn compare_name(&mut self, enrolled: PeerName) {
        if let Some(configured) = &self.control.config.name
            && *configured != enrolled
            && self.enrolled_name.as_ref() != Some(&enrolled)
        {
            let (old, new) = (enrolled.as_str(), configured.as_str());
            warn!(
                "--name {new:?} is ignored, because this peer is enrolled as {old:?}; to rename \
                 it, run `fdist peers rename {old:?} {new:?}` on the coordinator"
            );
        }
        self.enrolled_name = Some(enrolled);
    }

    fn power(&mut self, event: PowerEvent) {
        match event {
            PowerEvent::Suspending(guard) => {
                self.suspend_guard = Some(guard);
                self.handle(Event::Suspending);
            }
            PowerEvent::Resumed { slept } => {
                self.resumed = (slept.0 > 0).then(|| self.control.clock.now());
                self.handle(Event::Resumed { slept });
            }
            PowerEvent::Changed => self.send(Outgoing::Profile),
            PowerEvent::ReportDue => self.send(Outgoing::Power),
            PowerEvent::Save(memory) => self.power_writer.save(*memory),
        }
    }

    fn receive(&mut self, accepted: Accepted) {
        match accepted {
            Accepted::Control(connection) => self.open_control(Some(connection)),
            Accepted::Transfer(connection) => self.uploader.listen(connection),
            Accepted::Enrol(_) => {}
        }
    }

    fn upload(&mut self, event: UploadEvent) {
        self.handle(match event {
            UploadEvent::Asked { transfer, from, request } => {
                Event::Asked { transfer, from, request }
            }
            UploadEvent::Served { job, transfer, bytes, complete } => {
                Event::Job(job, JobEvent::Served { transfer, bytes, complete })
            }
        });
    }

    fn open_control(&mut self, accepted: Option<Connection>) {
        self.streams_opened += 1;
        let number = self.streams_opened;
        let handle = tokio::spawn(self.control.clone().run(number, accepted));
        self.control_task = Some(ControlTask { number, handle, outgoing: None });
    }

    /// Queues a message. It may be lost with its stream, since the state machine repeats on the
    /// next stream whatever still matters.
    fn send(&mut self, outgoing: Outgoing) {
        if let Some(task) = &mut self.control_task
            && task.outgoing.as_ref().is_some_and(|queue| queue.try_send(outgoing).is_err())
        {
            self.control_task = None;
            self.handle(Event::Disconnected);
        }
    }

    async fn stop(&mut self) {
        // Its thread waits for more chunks, and would hold up the end of the process.
        self.streaming_unpack = None;
        if let Some(memory) = self.control.sleeper.stop().await {
            self.power_writer.save(memory);
        }
        self.send(Outgoing::Goodbye {
            farewell: Some(Farewell::Stopping),
            back_in: None,
            wake_at: None,
            guard: None,
        });
        if let Some(task) = self.control_task.as_mut().filter(|task| task.outgoing.is_some()) {
            let _too_late = tokio::time::timeout(STOP_WAIT, &mut task.handle).await;
        }
        self.journal_writer.flushed().await;
        self.power_writer.flushed().await;
    }
}

impl Drop for ControlTask {
    fn drop(&mut self) {
        self.handle.abort();
    }
}
