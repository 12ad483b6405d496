//! A test in the coordinator's place, which sees exactly what a real peer sends.

use std::net::SocketAddr;

use fdist_proto::{CoordinatorMessage, Feature, Framed, PeerMessage, Purpose};

use super::{
    Fleet, GIVE_UP,
    client::{Client, PEER, Stream, features, frame},
    row,
};

/// A control stream with the fleet's first peer.
pub struct StandIn {
    stream: Stream,
}

impl StandIn {
    /// Stops the real coordinator, and returns the address of the first peer. From now on that peer
    /// keeps its address when it restarts.
    pub fn take_over(fleet: &mut Fleet) -> SocketAddr {
        let peers = fleet.json(&["peers"]);
        let address = row(&peers, &fleet.peers[0].name)["address"].as_str().unwrap();
        fleet.coordinator.stop();
        for arg in fleet.peers[0].daemon.args.iter_mut().filter(|arg| *arg == "127.0.0.1:0") {
            *arg = address.to_owned();
        }
        address.parse().unwrap()
    }

    /// Dials the peer, announces every feature, and reads its hello. No welcome is sent, so the
    /// peer stays connected for half a minute even if it wants to be silent.
    pub async fn connect(fleet: &Fleet, address: SocketAddr) -> Self {
        let client = Client::as_coordinator(fleet).unwrap();
        let connection = client.dial(address, PEER, Purpose::Control).await.unwrap();
        let mut stream = Stream::accept(connection).await.unwrap();
        let names: Vec<_> = Feature::ALL.iter().map(|feature| feature.name()).collect();
        stream.send.write_all(&features(&names)).await.unwrap();
        stream.next::<fdist_proto::FromPeer>().await.unwrap();
        Self { stream }
    }

    pub async fn send(&mut self, message: CoordinatorMessage) {
        let bytes = frame(message.kind(), &message.encode().unwrap());
        self.stream.send.write_all(&bytes).await.unwrap();
    }

    /// Skips messages until `pick` takes one.
    pub async fn expect<T>(&mut self, mut pick: impl FnMut(PeerMessage) -> Option<T>) -> T {
        let picked = async {
            loop {
                let (kind, bytes) = self.stream.next_frame().await.unwrap();
                if let Some(picked) = PeerMessage::decode(kind, &bytes).unwrap().and_then(&mut pick)
                {
                    return picked;
                }
            }
        };
        tokio::time::timeout(GIVE_UP, picked).await.expect("the peer never sent it")
    }
}
