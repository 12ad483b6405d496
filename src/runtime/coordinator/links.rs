//! The coordinator's end of the control streams: a task for each, and the dials that ask for one.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use fdist_proto::{FromPeer, Party, PeerId, Purpose, ToPeer, codec::MAX_FRAME_BYTES};
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};
use tracing::debug;

use super::Input;
use crate::{
    coordinator::{Event, LinkId},
    net::{Connection, Endpoint, FrameReader, FrameWriter, NetError},
};

const DIAL_PATIENCE: Duration = Duration::from_secs(3);
const MAX_DIALS: usize = 1024;
const HELLO_WAIT: Duration = Duration::from_secs(30);
const FINISH_WAIT: Duration = Duration::from_secs(1);
/// A peer that leaves this many messages unread is dropped. It is told everything again when it returns.
const BACKLOG: usize = 4096;

pub struct Links {
    endpoint: Endpoint,
    inputs: mpsc::Sender<Input>,
    opened: u64,
    queues: BTreeMap<LinkId, mpsc::Sender<Box<ToPeer>>>,
    dialling: BTreeSet<PeerId>,
    dial_turns: Arc<Semaphore>,
}

impl Links {
    pub fn new(endpoint: Endpoint, inputs: mpsc::Sender<Input>) -> Self {
        let dial_turns = Arc::new(Semaphore::new(MAX_DIALS));
        Self {
            endpoint,
            inputs,
            opened: 0,
            queues: BTreeMap::new(),
            dialling: BTreeSet::new(),
            dial_turns,
        }
    }

    pub fn open(&mut self, connection: Connection) {
        let Some(peer) = connection.party().peer() else { return };
        self.opened += 1;
        let (link, inputs) = (LinkId(self.opened), self.inputs.clone());
        let (queue, outgoing) = mpsc::channel(BACKLOG);
        self.queues.insert(link, queue);
        tokio::spawn(async move {
            if let Err(error) = converse(link, peer, &connection, outgoing, &inputs).await {
                debug!(address = %connection.remote_address(), "a control stream ended: {error}");
            }
            connection.close();
            drop(inputs.send(Input::Event(Event::Closed { link, peer })).await);
        });
    }

    pub fn send(&mut self, link: LinkId, message: ToPeer) {
        if self.queues.get(&link).is_some_and(|queue| queue.try_send(Box::new(message)).is_err()) {
            self.close(link);
        }
    }

    /// The stream ends once what is queued has gone out.
    pub fn close(&mut self, link: LinkId) {
        self.queues.remove(&link);
    }

    pub fn dial(&mut self, peer: PeerId, addresses: Vec<SocketAddr>) {
        if !self.dialling.insert(peer) {
            return;
        }
        let (endpoint, inputs, turns) =
            (self.endpoint.clone(), self.inputs.clone(), self.dial_turns.clone());
        tokio::spawn(async move {
            let _turn = turns.acquire().await;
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
        connection.into_iter().for_each(|connection| self.open(connection));
    }
}

async fn converse(
    link: LinkId,
    peer: PeerId,
    connection: &Connection,
    mut outgoing: mpsc::Receiver<Box<ToPeer>>,
    inputs: &mpsc::Sender<Input>,
) -> Result<(), NetError> {
    let (send, receive) =
        timeout(HELLO_WAIT, connection.accept_stream()).await.or(Err(NetError::Closed))??;
    let (mut reader, mut writer) =
        (FrameReader::new(receive, MAX_FRAME_BYTES), FrameWriter::new(send));
    let read = async {
        while let Some(message) = reader.next::<FromPeer>().await? {
            let event = match message {
                FromPeer::Hello(hello) => Event::Connected {
                    link,
                    peer,
                    address: connection.remote_address(),
                    features: Default::default(),
                    hello,
                },
                message => Event::Message { link, peer, message: message.into() },
            };
            inputs.send(Input::Event(event)).await.or(Err(NetError::Closed))?;
        }
        Ok(())
    };
    let write = async {
        while let Some(message) = outgoing.recv().await {
            // A peer that has left may still have its last words waiting to be read.
            if writer.send(&message).await.is_err() {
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
