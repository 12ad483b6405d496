//! The coordinator's end of the control streams: a task for each, and the dials that ask for one.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use fdist_proto::{CoordinatorMessage, FromPeer, Party, PeerId, PeerMessage, Purpose};
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};
use tracing::debug;

use super::Input;
use crate::{
    coordinator::{Event, StreamId},
    net::{Connection, Endpoint, NetError},
};

const DIAL_PATIENCE: Duration = Duration::from_secs(3);
const MAX_DIALS: usize = 1024;
/// How long a peer may take to open its stream.
const STREAM_WAIT: Duration = Duration::from_secs(30);
const FINISH_WAIT: Duration = Duration::from_secs(1);
/// A peer that leaves this many messages unread is disconnected. It is sent its orders again when
/// it returns.
const BACKLOG: usize = 4096;

pub struct ControlStreams {
    endpoint: Endpoint,
    inputs: mpsc::Sender<Input>,
    opened: u64,
    queues: BTreeMap<StreamId, mpsc::Sender<Box<CoordinatorMessage>>>,
    dialling: BTreeSet<PeerId>,
    dial_permits: Arc<Semaphore>,
}

impl ControlStreams {
    pub fn new(endpoint: Endpoint, inputs: mpsc::Sender<Input>) -> Self {
        let dial_permits = Arc::new(Semaphore::new(MAX_DIALS));
        Self {
            endpoint,
            inputs,
            opened: 0,
            queues: BTreeMap::new(),
            dialling: BTreeSet::new(),
            dial_permits,
        }
    }

    pub fn open(&mut self, connection: Connection) {
        let Some(peer) = connection.party().peer() else { return };
        // A dial that is still under way may be to an address that the peer has left. It must not
        // stand in for the next one.
        self.dialling.remove(&peer);
        self.opened += 1;
        let (stream, inputs) = (StreamId(self.opened), self.inputs.clone());
        let (queue, outgoing) = mpsc::channel(BACKLOG);
        self.queues.insert(stream, queue);
        tokio::spawn(async move {
            if let Err(error) = run_stream(stream, peer, &connection, outgoing, &inputs).await {
                debug!(address = %connection.remote_address(), "a control stream ended: {error}");
            }
            connection.close();
            drop(inputs.send(Input::Event(Event::Closed { stream, peer })).await);
        });
    }

    pub fn send(&mut self, stream: StreamId, message: CoordinatorMessage) {
        if self.queues.get(&stream).is_some_and(|queue| queue.try_send(Box::new(message)).is_err())
        {
            self.close(stream);
        }
    }

    /// Ends the stream once its queued messages have been sent.
    pub fn close(&mut self, stream: StreamId) {
        self.queues.remove(&stream);
    }

    pub fn dial(&mut self, peer: PeerId, addresses: Vec<SocketAddr>) {
        if !self.dialling.insert(peer) {
            return;
        }
        let (endpoint, inputs, permits) =
            (self.endpoint.clone(), self.inputs.clone(), self.dial_permits.clone());
        tokio::spawn(async move {
            let _permit = permits.acquire().await;
            let dial = Box::pin(endpoint.dial(
                Party::Peer(peer),
                &addresses,
                Purpose::Control,
                DIAL_PATIENCE,
            ));
            drop(inputs.send(Input::Dialled(peer, dial.await.ok())).await);
        });
    }

    pub fn dialled(&mut self, peer: PeerId, connection: Option<Connection>) {
        self.dialling.remove(&peer);
        if let Some(connection) = connection {
            self.open(connection);
        }
    }
}

async fn run_stream(
    stream: StreamId,
    peer: PeerId,
    connection: &Connection,
    mut outgoing: mpsc::Receiver<Box<CoordinatorMessage>>,
    inputs: &mpsc::Sender<Input>,
) -> Result<(), NetError> {
    let (mut reader, mut writer) =
        timeout(STREAM_WAIT, connection.accept_control()).await.or(Err(NetError::Closed))??;
    let read = async {
        while let Some(message) = reader.next().await? {
            let event = match message {
                PeerMessage::Base(FromPeer::Hello(hello)) => Event::Connected {
                    stream,
                    peer,
                    address: connection.remote_address(),
                    features: reader.remote_features().wait().await.clone(),
                    hello,
                },
                message => Event::Message { stream, peer, message },
            };
            inputs.send(Input::Event(event)).await.or(Err(NetError::Closed))?;
        }
        Ok(())
    };
    let write = async {
        while let Some(message) = outgoing.recv().await {
            // If the peer has left, its last messages may still be unread. The reader ends the
            // stream once it has them.
            if writer.send(&*message).await.is_err() {
                return std::future::pending().await;
            }
        }
        timeout(FINISH_WAIT, writer.finish()).await.or(Err(NetError::Closed))
    };
    tokio::select! {
        biased;
        result = read => result,
        result = write => result,
    }
}
