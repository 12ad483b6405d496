//! The peer's end of the control stream: finding the coordinator, and one task per stream.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use fdist_proto::{
    CoordinatorMessage, Farewell, FromPeer, Hello, Moment, Party, PeerMessage, PowerState, Profile,
    Purpose, Span, ToPeer,
};
use tokio::{sync::mpsc, time::timeout};
use tracing::{debug, info, warn};

use super::{
    Input,
    attachment_feed::AttachmentFeed,
    disk::Disk,
    identity::{IDENTITY_FILE, Identity},
    list_feed::ListFeed,
    os_updates::{OsFeed, OsUpdates},
};
use crate::{
    config::PeerConfig,
    host::{Clock, Sleeper, SuspendGuard},
    net::{self, Connection, Endpoint, FrameWriter, NetError, RemoteFeatures},
    power::Need,
    runtime::{attachment::Switches, profile, task::blocking},
    store::state::StateDir,
};

/// This is short, so that a network link which has just come up gets a new handshake soon,
/// instead of waiting for an old one's next retransmission.
const DIAL_PATIENCE: Duration = Duration::from_secs(3);
const LOOKUP_WAIT: Duration = Duration::from_secs(2);
const GOODBYE_WAIT: Duration = Duration::from_millis(500);
/// How long a goodbye waits for a release list that is not ready yet.
const LIST_WAIT: Duration = Duration::from_millis(100);
/// A coordinator that leaves this many messages unread is treated as gone.
const BACKLOG: usize = 256;

/// All that a stream's task needs.
pub struct ControlClient {
    pub config: Arc<PeerConfig>,
    pub disk: Disk,
    pub os_updates: Arc<OsUpdates>,
    pub state: StateDir,
    pub identity: Identity,
    pub endpoint: Endpoint,
    pub sleeper: Sleeper,
    pub clock: Clock,
    pub instance: u64,
    pub inputs: mpsc::Sender<Input>,
    pub switches: Switches,
    pub history: Mutex<DialHistory>,
}

/// What earlier dials found out.
#[derive(Default)]
pub struct DialHistory {
    /// The address at which the coordinator last answered.
    last_good: Option<SocketAddr>,
    /// The addresses to which its names last resolved.
    resolved: Vec<SocketAddr>,
    /// The last reason for a failed dial, which is logged only once.
    last_error: Option<String>,
}

/// What a stream's task tells the loop.
pub enum ControlEvent {
    Opened(Box<Hello>, mpsc::Sender<Outgoing>),
    Message(CoordinatorMessage),
    Ended,
}

/// What the loop asks a stream's task to send.
pub enum Outgoing {
    Message(PeerMessage),
    /// A new description of the machine.
    Profile,
    /// A new report on its power.
    Power,
    /// The last message. `farewell` is `None` if it depends on whether the machine will sleep.
    /// The guard keeps the machine awake until the goodbye has been sent.
    Goodbye {
        farewell: Option<Farewell>,
        back_in: Option<Span>,
        wake_at: Option<Moment>,
        guard: Option<SuspendGuard>,
    },
}

impl ControlClient {
    /// Where to fetch from the coordinator.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let history = self.history();
        history.last_good.iter().chain(&history.resolved).copied().collect()
    }

    /// Runs one stream to its end: on the coordinator's connection if it dialled, else on a new one.
    pub async fn run(self: Arc<Self>, stream: u64, accepted: Option<Connection>) {
        let connection = match accepted {
            Some(connection) => Ok(connection),
            None => self.dial().await,
        };
        self.remember(&connection);
        if let Ok(connection) = connection
            && let Err(error) = self.run_stream(stream, connection).await
        {
            debug!("the control stream ended: {error}");
        }
        self.report(stream, ControlEvent::Ended).await;
    }

    fn remember(&self, outcome: &Result<Connection, NetError>) {
        let mut history = self.history();
        let last_error = outcome.as_ref().err().map(NetError::to_string);
        match outcome {
            Ok(connection) => {
                let address = connection.remote_address();
                if history.last_good.replace(address) != Some(address)
                    || history.last_error.is_some()
                {
                    info!(%address, "connected to the coordinator");
                }
            }
            Err(_) if last_error == history.last_error => {}
            Err(error) => warn!("cannot reach the coordinator, and will keep trying: {error}"),
        }
        history.last_error = last_error;
    }

    async fn dial(&self) -> Result<Connection, NetError> {
        let hosts = self
            .config
            .coordinator
            .as_ref()
            .map_or(&self.identity.coordinator[..], std::slice::from_ref);
        match timeout(LOOKUP_WAIT, net::resolve(hosts)).await {
            Ok(Ok(addresses)) => self.history().resolved = addresses,
            Ok(Err(error)) if self.addresses().is_empty() => return Err(error),
            // If the name server does not answer, an address that is already known is tried.
            _ => {}
        }
        let addresses = self.addresses();
        let dial =
            || self.endpoint.dial(Party::Coordinator, &addresses, Purpose::Control, DIAL_PATIENCE);
        match dial().await {
            Err(NetError::Expired) => {
                self.renew(&addresses).await?;
                dial().await
            }
            result => result,
        }
    }

    async fn renew(&self, addresses: &[SocketAddr]) -> Result<(), NetError> {
        let mut identity = self.identity.clone();
        identity.credentials = self.endpoint.renew(addresses).await?;
        let state = self.state.clone();
        match blocking(move || state.save(IDENTITY_FILE, &identity)).await {
            Ok(()) => info!("renewed this peer's certificate"),
            Err(error) => warn!("the renewed certificate will have to be renewed again: {error}"),
        }
        Ok(())
    }

    async fn run_stream(&self, stream: u64, connection: Connection) -> Result<(), NetError> {
        let (mut reader, writer) = connection.open_control().await?;
        self.sleeper.reachable(connection.remote_address().ip());
        let hello = Hello {
            instance: self.instance,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            profile: self.profile(&connection).await,
            wall_clock: self.clock.wall(),
            resumed_ago: None,
            jobs: Vec::new(),
        };
        let (sender, outgoing) = mpsc::channel(BACKLOG);
        self.report(stream, ControlEvent::Opened(Box::new(hello), sender)).await;
        let features = reader.remote_features();
        let read = async {
            while let Some(message) = reader.next().await? {
                match message {
                    CoordinatorMessage::Base(ToPeer::Welcome { wake_time: Some(time), .. }) => {
                        self.sleeper.recall_wake_time(time);
                    }
                    CoordinatorMessage::WakeAdvice(ref advice) => {
                        self.sleeper.advise(advice.clone())
                    }
                    CoordinatorMessage::WakeTest(test) => self.sleeper.test(test),
                    _ => {}
                }
                self.report(stream, ControlEvent::Message(message)).await;
            }
            Ok(())
        };
        let result = tokio::select! {
            biased;
            result = read => result,
            result = self.write(&connection, writer, features, outgoing) => result,
        };
        connection.close();
        result
    }

    /// Writes the queued messages in order, and after the hello each new attachment and release
    /// list.
    async fn write(
        &self,
        connection: &Connection,
        mut writer: FrameWriter,
        features: RemoteFeatures,
        mut outgoing: mpsc::Receiver<Outgoing>,
    ) -> Result<(), NetError> {
        // It is asked anew after each message, which is when it notices a shorter round trip.
        let mut attachments =
            AttachmentFeed::new(connection.clone(), features.clone(), &self.switches);
        let mut system = OsFeed::new(self.os_updates.clone(), features.clone());
        // Queued messages go on while the list is read, so a slow disk delays no heartbeat.
        let mut lists = ListFeed::new(self.disk.clone(), features);
        let mut has_greeted = false;
        loop {
            let next = tokio::select! {
                biased;
                // This comes first, so that the coordinator has it before any answer to a roll call.
                attachment = attachments.next(), if has_greeted => {
                    writer.send(&PeerMessage::Attachment(attachment)).await?;
                    continue;
                }
                // The result of an update must precede the account after which the machine sleeps.
                news = system.next(), if has_greeted => {
                    for message in &news {
                        writer.send(message).await?;
                    }
                    continue;
                }
                next = outgoing.recv() => next,
                news = lists.next(), if has_greeted => {
                    for message in &news {
                        writer.send(message).await?;
                    }
                    continue;
                }
            };
            match next {
                None => return Ok(()),
                Some(Outgoing::Message(mut message)) => {
                    if let PeerMessage::Base(FromPeer::Account { account, .. }) = &mut message {
                        account.sleeps_after &= self.sleeper.would_sleep(None).await;
                    }
                    if let PeerMessage::CopyReport(report) = &message {
                        lists.note(report);
                    }
                    writer.send(&message).await?;
                    if let PeerMessage::Base(FromPeer::Hello(_)) = message {
                        has_greeted = true;
                        writer.send(&PeerMessage::Power(self.sleeper.report(None).await)).await?;
                    }
                }
                Some(Outgoing::Power) => {
                    writer.send(&PeerMessage::Power(self.sleeper.report(None).await)).await?;
                }
                Some(Outgoing::Profile) => {
                    let profile = FromPeer::Profile(Box::new(self.profile(connection).await));
                    writer.send(&PeerMessage::Base(profile)).await?;
                }
                Some(Outgoing::Goodbye { farewell, back_in, wake_at, guard: _guard }) => {
                    let last_words = self.last_words(connection, farewell, back_in, wake_at).await;
                    let leave = async {
                        if has_greeted && let Ok(news) = timeout(LIST_WAIT, lists.pending()).await {
                            for message in &news {
                                writer.send(message).await?;
                            }
                        }
                        for message in &last_words {
                            writer.send(message).await?;
                        }
                        writer.finish().await;
                        Ok(())
                    };
                    return timeout(GOODBYE_WAIT, leave).await.unwrap_or(Ok(()));
                }
            }
        }
    }

    /// The goodbye, and before it the state that the machine will then be in.
    async fn last_words(
        &self,
        connection: &Connection,
        farewell: Option<Farewell>,
        back_in: Option<Span>,
        wake_at: Option<Moment>,
    ) -> Vec<PeerMessage> {
        let report =
            self.sleeper.report(farewell.is_none().then_some(Need::Rest { wake_at })).await;
        let stays_on = report.state == PowerState::On;
        let farewell =
            farewell.unwrap_or(if stays_on { Farewell::Silent } else { Farewell::Sleeping });
        let mut messages = Vec::new();
        // Only its profile can tell an old coordinator not to switch the machine on.
        if report.state == PowerState::Off && !report.unattended_boot {
            messages.push(FromPeer::Profile(Box::new(self.profile(connection).await)).into());
        }
        messages
            .extend([PeerMessage::Power(report), FromPeer::Goodbye { farewell, back_in }.into()]);
        messages
    }

    async fn profile(&self, connection: &Connection) -> Profile {
        let PeerConfig { host, sleep, .. } = &*self.config;
        let (abilities, listen) = (self.sleeper.abilities().await, self.endpoint.local_address());
        profile::describe(host, *sleep, abilities, listen, Some(connection.remote_address().ip()))
    }

    async fn report(&self, stream: u64, event: ControlEvent) {
        // This fails only while the daemon stops.
        let _ = self.inputs.send(Input::Control(stream, event)).await;
    }

    fn history(&self) -> std::sync::MutexGuard<'_, DialHistory> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
