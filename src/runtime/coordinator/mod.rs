//! The coordinator daemon's loop.

mod admin_server;
mod calendar;
mod control;
mod db_writer;
mod load;
mod log;
mod night_end;
mod own_link;
mod payload_builder;
mod startup;

use std::{collections::BTreeMap, sync::Arc};

use fdist_proto::{Feature, Framed, Hash, JobId, Moment, PeerId, Refusal, ToPeer};
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, info, warn};

use self::{
    admin_server::AdminServer,
    control::ControlStreams,
    db_writer::{DbWriter, FlushReply},
    log::Log,
    startup::Started,
};
use super::{
    RunError, Stopped, Watchdog,
    attachment::Switches,
    http,
    task::blocking,
    transfer::Throttle,
    uploader::{UploadEvent, Uploader},
};
use crate::{
    config::CoordinatorConfig,
    coordinator::{Action, Base, Coordinator, Event, PreparedPayload, StreamId},
    host::{Timer, network, service},
    net::{Accepted, Connection, Endpoint, PendingEnrolment, Prober, admin},
    store::{db::Admission, spool::Spool},
};

const INPUT_BACKLOG: usize = 256;

struct Daemon {
    coordinator: Coordinator,
    admin_server: Arc<AdminServer>,
    control: ControlStreams,
    db_writer: DbWriter,
    uploader: Uploader,
    prober: Prober,
    endpoint: Endpoint,
    /// The payloads that are being served, by job and root hash.
    payloads: BTreeMap<(JobId, Hash), Spool>,
    log: Log,
}

/// What the daemon's tasks and threads hand to its loop.
pub enum Input {
    Event(Event),
    Dialled(PeerId, Option<Connection>),
    Prepared {
        job: JobId,
        base: Base,
        result: Result<(PreparedPayload, Spool), String>,
    },
    Call(Call),
    Flush(FlushReply),
    /// Asks why the database cannot be written, if that is so.
    Health(oneshot::Sender<Option<String>>),
}

type Call = Box<dyn FnOnce(&mut Coordinator, Moment) + Send>;

pub async fn run(config: CoordinatorConfig, mut stop: Stopped) -> Result<(), RunError> {
    let (inputs, mut incoming) = mpsc::channel(INPUT_BACKLOG);
    let Started { state, endpoint, coordinator, admin_server } =
        startup::start(config, inputs.clone())?;
    let (mut timer, mut watchdog) = (Timer::new(admin_server.clock.clone())?, Watchdog::new());
    let switches = Switches::follow(state.path(), endpoint.local_address());
    tokio::spawn(own_link::report(switches, endpoint.local_address(), inputs.clone()));
    let mut daemon = Daemon {
        coordinator,
        control: ControlStreams::new(endpoint.clone(), inputs),
        db_writer: DbWriter::new(admin_server.db.clone()),
        uploader: Uploader::new(endpoint.clone(), Throttle::new(admin_server.config.host.max_rate)),
        prober: Prober::new(endpoint.local_address().ip(), admin_server.config.host.max_rate),
        endpoint: endpoint.clone(),
        payloads: BTreeMap::new(),
        log: Log::new(admin_server.clock.now()),
        admin_server,
    };
    if let Some(address) = daemon.admin_server.config.http {
        http::start(address, state.path()).await?;
    }
    let accept_thread = daemon.admin_server.open(admin::Listener::bind(state.path())?)?;
    daemon.admin_server.start_patching()?;
    info!(
        address = %endpoint.local_address(),
        state = ?state.path(),
        "coordinator started; `fdist invite` makes a token for a peer"
    );
    if let Some(program) = daemon.admin_server.config.on_night_end.clone() {
        tokio::spawn(daemon.admin_server.night_end.clone().watch(program, state.clone()));
    }
    service::ready();

    loop {
        daemon.run_actions();
        tokio::select! {
            () = &mut stop => break,
            () = timer.until(daemon.coordinator.deadline()) => daemon.handle(Event::Tick),
            () = watchdog.ping() => {}
            Some(input) = incoming.recv() => {
                daemon.take(input);
                // Waiting inputs are handled before the next tick, so that a peer whose message
                // has already arrived is not taken for silent.
                for _ in 0..incoming.len() {
                    if let Ok(input) = incoming.try_recv() {
                        daemon.take(input);
                    }
                }
            }
            Some(accepted) = endpoint.accept() => daemon.receive(accepted),
            event = daemon.uploader.next() => daemon.upload(event),
            reply = daemon.prober.next() => daemon.handle(Event::Probed(reply)),
            acknowledgements = daemon.db_writer.written() => daemon.written(acknowledgements),
        }
    }
    service::stopping();
    drop(incoming);
    accept_thread.stop();
    daemon.admin_server.patches.stop();
    daemon.db_writer.finish(daemon.coordinator.take_changes()).await;
    endpoint.close().await;
    Ok(())
}

impl Daemon {
    fn handle(&mut self, event: Event) {
        self.coordinator.handle(self.admin_server.clock.now(), event);
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Event(Event::Message { stream, peer, message })
                if message.feature() == Some(Feature::OsUpdates) =>
            {
                let (patches, now) = (&self.admin_server.patches, self.admin_server.clock.wall());
                if self.coordinator.speaks_for(stream, peer)
                    && let Some(query) = patches.receive(now, peer, message)
                {
                    self.coordinator.query_os(peer, query);
                }
            }
            Input::Event(event) => {
                if let Event::Closed { stream, .. } = event {
                    self.control.close(stream);
                }
                self.handle(event);
            }
            Input::Dialled(peer, connection) => self.control.dialled(peer, connection),
            Input::Prepared { job, base, result } => {
                let wanted = self.coordinator.is_planning(job);
                let prepared = result.map(|(prepared, spool)| {
                    if wanted {
                        self.payloads.insert((job, prepared.payload.root), spool);
                    }
                    prepared
                });
                self.handle(Event::Prepared { job, base, prepared });
            }
            Input::Call(call) => call(&mut self.coordinator, self.admin_server.clock.now()),
            Input::Flush(reply) => self.db_writer.flush(reply),
            Input::Health(reply) => drop(reply.send(self.db_writer.error())),
        }
    }

    /// A transaction has ended. One that has failed brings no acknowledgements.
    fn written(&mut self, acknowledgements: Option<Vec<(StreamId, ToPeer)>>) {
        let Some(acknowledgements) = acknowledgements else { return self.coordinator.not_stored() };
        self.coordinator.stored();
        for (stream, acknowledgement) in acknowledgements {
            self.control.send(stream, acknowledgement.into());
        }
    }

    fn receive(&mut self, accepted: Accepted) {
        match accepted {
            Accepted::Control(connection) => self.control.open(connection),
            Accepted::Transfer(connection) => self.uploader.listen(connection),
            Accepted::Enrol(enrolment) => {
                tokio::spawn(enrol(self.admin_server.clone(), enrolment));
            }
        }
    }

    fn upload(&mut self, event: UploadEvent) {
        self.handle(match event {
            UploadEvent::Asked { transfer, from, request } => {
                Event::Asked { transfer, from, request }
            }
            UploadEvent::Served { job, transfer, bytes, complete } => {
                Event::Served { job, transfer, bytes, complete }
            }
        });
    }

    fn run_actions(&mut self) {
        while let Some(action) = self.coordinator.poll_action() {
            self.act(action);
        }
        if self.db_writer.is_due(&self.coordinator) {
            let changes = self.coordinator.take_changes();
            self.log.write(&changes, &self.coordinator);
            self.db_writer.write(changes);
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Send(stream, message) => self.control.send(stream, message),
            Action::Close(stream) => self.control.close(stream),
            Action::Dial { peer, addresses } => self.control.dial(peer, addresses),
            Action::Wake { mac, subnet } => match network::send_magic_packet(mac, subnet) {
                Ok(()) => debug!(%mac, "sent a magic packet"),
                Err(error) => debug!(%mac, "{error}"),
            },
            Action::Prepare(job, request) => {
                let (payload_builder, inputs) =
                    (self.admin_server.payload_builder.clone(), self.admin_server.inputs.clone());
                tokio::spawn(async move {
                    let base = request.base;
                    let result = blocking(move || payload_builder.prepare(&request)).await;
                    drop(inputs.send(Input::Prepared { job, base, result }).await);
                });
            }
            Action::Upload(action) => self
                .uploader
                .apply(action, |request| self.payloads.get(&(request.job, request.root)).cloned()),
            Action::Ended(job) => {
                self.payloads.retain(|(of, _), _| *of != job);
                self.admin_server.job_ended();
            }
            Action::Probe(order) => self.prober.order(order, self.endpoint.options().offload),
            Action::Prune => self.admin_server.prune_soon(),
        }
    }
}

/// Answers a request for a certificate. The state machine learns of a new peer before the
/// certificate is sent, so that the peer's first hello is not refused.
async fn enrol(admin_server: Arc<AdminServer>, enrolment: PendingEnrolment) {
    let (id, invitation, formerly, now) =
        (enrolment.id, enrolment.invitation.clone(), enrolment.formerly, admin_server.clock.now());
    let mut db = admin_server.db.clone().lock_owned().await;
    match blocking(move || db.admit(id, invitation.as_ref(), now)).await {
        Ok(Admission::Known) => {}
        Ok(Admission::New { record, replaces }) => {
            info!(name = ?record.name.as_str(), address = %enrolment.address, "enrolled a peer");
            let (known, is_known) = oneshot::channel::<()>();
            let introduce: Call = Box::new(move |coordinator, now| {
                coordinator.enrolled(now, *record, formerly, replaces);
                drop(known);
            });
            drop(admin_server.inputs.send(Input::Call(introduce)).await);
            drop(is_known.await);
        }
        Ok(Admission::Refused(refusal)) => {
            info!(address = %enrolment.address, "refused an enrolment: {refusal}");
            return enrolment.refuse(refusal);
        }
        Err(error) => {
            warn!("cannot enrol a peer: {error}");
            return enrolment.refuse(Refusal::Unavailable);
        }
    }
    enrolment.grant(&admin_server.authority, admin_server.clock.wall());
}
