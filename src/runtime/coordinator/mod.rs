//! The coordinator daemon's loop.

mod clerk;
mod depot;
mod desk;
mod links;
mod startup;

use std::{collections::BTreeMap, sync::Arc};

use fdist_proto::{Hash, JobId, Moment, PeerId, Refusal};
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, info, warn};

use self::{
    clerk::{Clerk, Flushed},
    desk::Desk,
    links::Links,
    startup::Started,
};
use super::{
    RunError, Stopped, Watchdog, blocking, http,
    transfer::Throttle,
    uploader::{UploadEvent, Uploader},
};
use crate::{
    config::CoordinatorConfig,
    coordinator::{Action, Cargo, Coordinator, Event},
    host::{Timer, network, service},
    model::job::{JobRecord, JobState},
    net::{Accepted, Applicant, Connection, admin},
    store::{db::Admission, spool::Spool},
};

const INPUT_BACKLOG: usize = 256;

struct Daemon {
    machine: Coordinator,
    desk: Arc<Desk>,
    links: Links,
    clerk: Clerk,
    uploader: Uploader,
    /// By job and root.
    payloads: BTreeMap<(JobId, Hash), Spool>,
    /// For each open job, the state and the number of faults that the log has shown.
    logged: BTreeMap<JobId, (JobState, usize)>,
}

/// What the daemon's tasks and threads hand to its loop.
pub enum Input {
    Event(Event),
    Dialled(PeerId, Option<Connection>),
    Prepared { job: JobId, base: Option<Hash>, result: Result<(Cargo, Spool), String> },
    Call(Call),
    Flush(Flushed),
}

type Call = Box<dyn FnOnce(&mut Coordinator, Moment) + Send>;

pub async fn run(config: CoordinatorConfig, mut stop: Stopped) -> Result<(), RunError> {
    let (inputs, mut incoming) = mpsc::channel(INPUT_BACKLOG);
    let Started { state, endpoint, machine, desk } = startup::start(config, inputs.clone())?;
    let (mut timer, mut watchdog) = (Timer::new(desk.clock.clone())?, Watchdog::new());
    let mut daemon = Daemon {
        machine,
        links: Links::new(endpoint.clone(), inputs),
        clerk: Clerk::new(desk.db.clone()),
        uploader: Uploader::new(endpoint.clone(), Throttle::new(desk.config.host.max_rate)),
        payloads: BTreeMap::new(),
        logged: BTreeMap::new(),
        desk,
    };
    if let Some(address) = daemon.desk.config.http {
        http::start(address, state.path()).await?;
    }
    let socket = daemon.desk.open(admin::Listener::bind(state.path())?)?;
    info!(
        address = %endpoint.local_address(),
        state = ?state.path(),
        "coordinator started; `fdist invite` makes a token for a peer"
    );
    service::ready();

    loop {
        daemon.carry_out();
        tokio::select! {
            () = &mut stop => break,
            () = timer.until(daemon.machine.deadline()) => daemon.handle(Event::Tick),
            () = watchdog.ping() => {}
            Some(input) = incoming.recv() => {
                daemon.take(input);
                // All that has come is heard before a deadline may pass judgement.
                for _ in 0..incoming.len() {
                    incoming.try_recv().into_iter().for_each(|input| daemon.take(input));
                }
            }
            Some(caller) = endpoint.accept() => daemon.receive(caller),
            event = daemon.uploader.next() => daemon.upload(event),
            receipts = daemon.clerk.written() => {
                receipts.into_iter().for_each(|(link, receipt)| daemon.links.send(link, receipt));
            }
        }
    }
    service::stopping();
    drop(incoming);
    socket.close();
    daemon.clerk.finish(daemon.machine.take_changes()).await;
    endpoint.close().await;
    Ok(())
}

impl Daemon {
    fn handle(&mut self, event: Event) {
        self.machine.handle(self.desk.clock.now(), event);
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Event(event) => {
                if let Event::Closed { link, .. } = event {
                    self.links.close(link);
                }
                self.handle(event);
            }
            Input::Dialled(peer, connection) => self.links.dialled(peer, connection),
            Input::Prepared { job, base, result } => {
                let wanted = self.machine.is_planning(job);
                let cargo = result.map(|(cargo, spool)| {
                    self.payloads.extend(wanted.then_some(((job, cargo.payload.root), spool)));
                    cargo
                });
                self.handle(Event::Prepared { job, base, cargo });
            }
            Input::Call(call) => call(&mut self.machine, self.desk.clock.now()),
            Input::Flush(reply) => self.clerk.flush(reply),
        }
    }

    fn receive(&mut self, caller: Accepted) {
        match caller {
            Accepted::Control(connection) => self.links.open(connection),
            Accepted::Transfer(connection) => self.uploader.listen(connection),
            Accepted::Enrol(applicant) => drop(tokio::spawn(enrol(self.desk.clone(), applicant))),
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

    fn carry_out(&mut self) {
        while let Some(action) = self.machine.poll_action() {
            self.act(action);
        }
        if self.clerk.is_due(&self.machine) {
            let changes = self.machine.take_changes();
            changes.jobs.iter().for_each(|job| self.log(job));
            self.clerk.write(changes);
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Send(link, message) => self.links.send(link, message),
            Action::Close(link) => self.links.close(link),
            Action::Dial { peer, addresses } => self.links.dial(peer, addresses),
            Action::Wake { mac, subnet } => match network::send_magic_packet(mac, subnet) {
                Ok(()) => debug!(%mac, "sent a magic packet"),
                Err(error) => debug!(%mac, "{error}"),
            },
            Action::Prepare { job, release, base, rate } => {
                let (depot, inputs) = (self.desk.depot.clone(), self.desk.inputs.clone());
                tokio::spawn(async move {
                    let result = blocking(move || depot.prepare(&release, base, rate)).await;
                    drop(inputs.send(Input::Prepared { job, base, result }).await);
                });
            }
            Action::Upload(action) => self
                .uploader
                .apply(action, |request| self.payloads.get(&(request.job, request.root)).cloned()),
            Action::Ended(job) => {
                self.payloads.retain(|(of, _), _| *of != job);
                self.desk.job_ended();
            }
        }
    }

    fn log(&mut self, job: &JobRecord) {
        let before = self.logged.insert(job.id, (job.state, job.faults.len()));
        for fault in job.faults.iter().skip(before.map_or(job.faults.len(), |(_, faults)| faults)) {
            let peer = fault.blame.peer().and_then(|peer| self.machine.peer(peer));
            let blame = peer.map_or("the coordinator", |peer| peer.name.as_str());
            warn!(job = %job.id, ?blame, "fault: {:?}", fault.kind);
        }
        if before.map(|(state, _)| state) != Some(job.state) {
            info!(job = %job.id, note = job.note.as_deref(), "{:?}", job.state);
        }
        if job.state.has_ended() {
            self.logged.remove(&job.id);
        }
    }
}

/// The machine knows a new peer before the peer has its certificate.
async fn enrol(desk: Arc<Desk>, applicant: Applicant) {
    let (id, invitation, formerly, now) =
        (applicant.id, applicant.invitation.clone(), applicant.formerly, desk.clock.now());
    let mut db = desk.db.clone().lock_owned().await;
    match blocking(move || db.admit(id, invitation.as_ref(), now)).await {
        Ok(Admission::Known) => {}
        Ok(Admission::New(record)) => {
            info!(name = ?record.name.as_str(), address = %applicant.address, "enrolled a peer");
            let (known, is_known) = oneshot::channel::<()>();
            let introduce: Call = Box::new(move |machine, _| {
                machine.enrolled(*record, formerly);
                drop(known);
            });
            drop(desk.inputs.send(Input::Call(introduce)).await);
            drop(is_known.await);
        }
        Ok(Admission::Refused(refusal)) => {
            info!(address = %applicant.address, "refused an enrolment: {refusal}");
            return applicant.refuse(refusal);
        }
        Err(error) => {
            warn!("cannot enrol a peer: {error}");
            return applicant.refuse(Refusal::Unavailable);
        }
    }
    applicant.grant(&desk.authority, desk.clock.wall());
}
