//! The peer's end of the control stream: finding the coordinator, and one task per stream.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use fdist_proto::{
    Farewell, FromPeer, Hello, Moment, Party, Profile, Purpose, Span, ToPeer,
    codec::MAX_FRAME_BYTES,
};
use tokio::{sync::mpsc, time::timeout};
use tracing::{debug, info, warn};

use super::{
    Input,
    identity::{IDENTITY_FILE, Identity},
};
use crate::{
    config::PeerConfig,
    host::{Clock, Sleeper, SuspendGuard},
    net::{self, Connection, Endpoint, FrameReader, FrameWriter, NetError},
    runtime::{blocking, profile},
    store::state::StateDir,
};

/// Short, so that a link which has just come up is not kept waiting by a handshake's back-off.
const DIAL_PATIENCE: Duration = Duration::from_secs(3);
const LOOKUP_WAIT: Duration = Duration::from_secs(2);
const GOODBYE_WAIT: Duration = Duration::from_millis(500);
/// A coordinator that leaves this many messages unread is treated as gone.
const BACKLOG: usize = 256;

/// All that a stream's task needs.
pub struct Control {
    pub config: Arc<PeerConfig>,
    pub state: StateDir,
    pub identity: Identity,
    pub endpoint: Endpoint,
    pub sleeper: Sleeper,
    pub clock: Clock,
    pub instance: u64,
    pub inputs: mpsc::Sender<Input>,
    pub memory: Mutex<Memory>,
}

#[derive(Default)]
pub struct Memory {
    /// Where the coordinator last was, then where its names last led.
    last_good: Option<SocketAddr>,
    resolved: Vec<SocketAddr>,
    /// The last reason for a failed dial, which is logged only once.
    complaint: Option<String>,
}

/// What a stream's task tells the loop. Each carries the number of its stream.
pub enum LinkEvent {
    Opened(Box<Hello>, mpsc::Sender<Outgoing>),
    Message(ToPeer),
    Ended,
}

pub enum Outgoing {
    Message(FromPeer),
    /// Describes the machine anew.
    Profile,
    /// `farewell` is `None` if it depends on whether the machine will sleep. The guard keeps the
    /// machine up until the goodbye is out.
    Goodbye {
        farewell: Option<Farewell>,
        back_in: Option<Span>,
        wake_at: Option<Moment>,
        guard: Option<SuspendGuard>,
    },
}

impl Control {
    /// Where to fetch from the coordinator.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let memory = self.memory();
        memory.last_good.iter().chain(&memory.resolved).copied().collect()
    }

    /// Runs one stream to its end: on the coordinator's connection if it dialled, else on a new one.
    pub async fn run(self: Arc<Self>, link: u64, accepted: Option<Connection>) {
        let connection = match accepted {
            Some(connection) => Ok(connection),
            None => self.dial().await,
        };
        self.remember(&connection);
        if let Ok(connection) = connection
            && let Err(error) = self.converse(link, connection).await
        {
            debug!("the control stream ended: {error}");
        }
        self.tell(link, LinkEvent::Ended).await;
    }

    fn remember(&self, outcome: &Result<Connection, NetError>) {
        let mut memory = self.memory();
        let complaint = outcome.as_ref().err().map(NetError::to_string);
        match outcome {
            Ok(connection) => {
                let address = connection.remote_address();
                if memory.last_good.replace(address) != Some(address) || memory.complaint.is_some()
                {
                    info!(%address, "connected to the coordinator");
                }
            }
            Err(_) if complaint == memory.complaint => {}
            Err(error) => warn!("cannot reach the coordinator, and will keep trying: {error}"),
        }
        memory.complaint = complaint;
    }

    async fn dial(&self) -> Result<Connection, NetError> {
        let hosts = self
            .config
            .coordinator
            .as_ref()
            .map_or(&self.identity.coordinator[..], std::slice::from_ref);
        match timeout(LOOKUP_WAIT, net::resolve(hosts)).await {
            Ok(Ok(addresses)) => self.memory().resolved = addresses,
            Ok(Err(error)) if self.addresses().is_empty() => return Err(error),
            // A name server that is not back yet need not keep the peer from a known address.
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

    async fn converse(&self, link: u64, connection: Connection) -> Result<(), NetError> {
        let (send, receive) = connection.open_stream().await?;
        self.sleeper.reachable();
        let hello = Hello {
            instance: self.instance,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            profile: self.profile(&connection).await,
            wall_clock: self.clock.wall(),
            resumed_ago: None,
            jobs: Vec::new(),
        };
        let (sender, outgoing) = mpsc::channel(BACKLOG);
        self.tell(link, LinkEvent::Opened(Box::new(hello), sender)).await;
        let mut reader = FrameReader::new(receive, MAX_FRAME_BYTES);
        let read = async {
            while let Some(message) = reader.next().await? {
                if let ToPeer::Welcome { wake_time: Some(wake_time), .. } = message {
                    self.sleeper.recall_wake_time(wake_time);
                }
                self.tell(link, LinkEvent::Message(message)).await;
            }
            Ok(())
        };
        let result = tokio::select! {
            biased;
            result = read => result,
            result = self.write(&connection, FrameWriter::new(send), outgoing) => result,
        };
        connection.close();
        result
    }

    async fn write(
        &self,
        connection: &Connection,
        mut writer: FrameWriter,
        mut outgoing: mpsc::Receiver<Outgoing>,
    ) -> Result<(), NetError> {
        while let Some(next) = outgoing.recv().await {
            match next {
                Outgoing::Message(mut message) => {
                    if let FromPeer::Account { account, .. } = &mut message {
                        account.sleeps_after &= self.sleeper.would_sleep(None).await;
                    }
                    writer.send(&message).await?;
                }
                Outgoing::Profile => {
                    writer
                        .send(&FromPeer::Profile(Box::new(self.profile(connection).await)))
                        .await?
                }
                Outgoing::Goodbye { farewell, back_in, wake_at, guard: _guard } => {
                    let farewell = match farewell {
                        Some(farewell) => farewell,
                        None if self.sleeper.would_sleep(wake_at).await => Farewell::Sleeping,
                        None => Farewell::Silent,
                    };
                    let say = async {
                        writer.send(&FromPeer::Goodbye { farewell, back_in }).await?;
                        writer.finish().await;
                        Ok(())
                    };
                    return timeout(GOODBYE_WAIT, say).await.unwrap_or(Ok(()));
                }
            }
        }
        Ok(())
    }

    async fn profile(&self, connection: &Connection) -> Profile {
        let PeerConfig { host, sleep, .. } = &*self.config;
        let (abilities, listen) = (self.sleeper.abilities().await, self.endpoint.local_address());
        profile::describe(host, *sleep, abilities, listen, Some(connection.remote_address().ip()))
    }

    async fn tell(&self, link: u64, event: LinkEvent) {
        // Fails only while the daemon stops.
        let _ = self.inputs.send(Input::Link(link, event)).await;
    }

    fn memory(&self) -> std::sync::MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
