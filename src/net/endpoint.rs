//! A daemon's one UDP socket, on which it both accepts and dials.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use fdist_proto::{CloseCode, Party, Purpose};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout, timeout_at},
};
use tracing::warn;

use super::{
    Accepted, Connection, Credentials, Key, Listen, NetError, accept,
    credentials::Identity,
    dial,
    enrol::Petition,
    limits::lock,
    offload,
    socket::{self, SOCKET_BUFFER_BYTES},
    tls::{self, Expected},
    tuning,
};

/// Clones share one endpoint. It stops accepting when the last is dropped.
#[derive(Clone)]
pub struct Endpoint(Arc<Shared>);

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether to hand the network card several packets at once (GSO).
    pub offload: bool,
    /// Past either limit, callers are refused.
    pub max_connections: usize,
    pub max_handshakes: usize,
}

struct Shared {
    quic: quinn::Endpoint,
    address: SocketAddr,
    options: Mutex<Options>,
    identity: Mutex<Arc<Identity>>,
    accepted: tokio::sync::Mutex<mpsc::Receiver<Accepted>>,
}

impl Options {
    /// Room for 10,000 peers that each hold two connections.
    pub fn coordinator(offload: bool) -> Self {
        Self { offload, max_connections: 24_000, max_handshakes: 2048 }
    }

    pub fn peer(offload: bool) -> Self {
        Self { offload, max_connections: 512, max_handshakes: 128 }
    }
}

impl Endpoint {
    /// Must be called on a tokio runtime.
    pub fn bind(
        listen: Listen,
        credentials: &Credentials,
        options: Options,
    ) -> Result<Self, NetError> {
        let identity = Identity::new(credentials)?;
        let (socket, buffer_bytes) = socket::bind(listen)?;
        if buffer_bytes < SOCKET_BUFFER_BYTES {
            warn!(
                "the socket's buffer holds only {buffer_bytes} bytes, which slows a gigabit link; \
                 set net.core.rmem_max and net.core.wmem_max to {SOCKET_BUFFER_BYTES}"
            );
        }
        let address = socket::local_address(&socket);
        let server = server_config(&identity, options)?;
        let quic = socket::endpoint(socket, endpoint_config(&credentials.key), Some(server))?;
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(accept::run(quic.clone(), identity.party, options, sender));
        let (identity, options) = (Mutex::new(Arc::new(identity)), Mutex::new(options));
        Ok(Self(Arc::new(Shared { quic, address, options, identity, accepted: receiver.into() })))
    }

    /// With the port that was picked. Its IP is unspecified if it listens on all addresses.
    pub fn local_address(&self) -> SocketAddr {
        self.0.address
    }

    /// The next caller that has passed every check. Cancel-safe.
    pub async fn accept(&self) -> Option<Accepted> {
        self.0.accepted.lock().await.recv().await
    }

    /// Connects to `party` and nobody else, at whichever address answers first within `patience`.
    ///
    /// A transfer connection also ends after `patience` without a sign of life. Cancel-safe.
    pub async fn dial(
        &self,
        party: Party,
        addresses: &[SocketAddr],
        purpose: Purpose,
        patience: Duration,
    ) -> Result<Connection, NetError> {
        let patience = patience.min(tuning::MAX_PATIENCE);
        let deadline = Instant::now() + patience;
        let identity = self.identity();
        let expected = Expected::Party(identity.trust.clone(), party);
        let mut config =
            quinn::ClientConfig::new(tls::client(Some(&identity), expected, purpose.alpn())?);
        config.transport_config(tuning::dialling(purpose, patience, self.options().offload));
        let quic = dial::race(&self.0.quic, config, addresses, patience).await?;
        if purpose == Purpose::Control {
            // In TLS 1.3 the dialler is done before the other side has seen its certificate.
            let silent = |_| NetError::NoAnswer(vec![socket::canonical(quic.remote_address())]);
            timeout_at(deadline, quic.accept_uni()).await.map_err(silent)??;
        }
        Ok(Connection::new(quic, party, None))
    }

    /// Gets a new certificate for the same key from the coordinator, and uses it from now on.
    pub async fn renew(&self, addresses: &[SocketAddr]) -> Result<Credentials, NetError> {
        let identity = self.identity();
        let petition = Petition {
            authority: identity.credentials.authority()?,
            key: &identity.credentials.key,
            shown: Some(&identity),
            invitation: None,
        };
        let credentials = petition.send(&self.0.quic, addresses).await?;
        let renewed = Identity::new(&credentials)?;
        self.0.quic.set_server_config(Some(server_config(&renewed, self.options())?));
        *lock(&self.0.identity) = Arc::new(renewed);
        Ok(credentials)
    }

    /// Completes if the card turns out to lose every batch of packets on `connection`, which is then
    /// of no use. Later connections send their packets one by one. Cancel-safe.
    pub async fn until_offload_fails(&self, connection: &Connection) {
        offload::until_batches_vanish(connection.quic()).await;
        if std::mem::take(&mut lock(&self.0.options).offload) {
            warn!(
                "batches of packets get lost, so from now on they are sent one by one; \
                 if this comes after every start, set no-offload"
            );
            if let Ok(server) = server_config(&self.identity(), self.options()) {
                self.0.quic.set_server_config(Some(server));
            }
        }
    }

    /// Closes every connection for good, and gives the last packets a moment to leave.
    pub async fn close(&self) {
        self.0.quic.close((CloseCode::Done as u32).into(), &[]);
        let _still_draining = timeout(Duration::from_millis(250), self.0.quic.wait_idle()).await;
    }

    fn options(&self) -> Options {
        *lock(&self.0.options)
    }

    fn identity(&self) -> Arc<Identity> {
        lock(&self.0.identity).clone()
    }
}

/// With these two keys unchanged, a restarted daemon resets its old connections at their first
/// packet, and nobody waits for a time-out.
fn endpoint_config(key: &Key) -> quinn::EndpointConfig {
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, &key.derive("fdist 1 stateless reset"));
    let [a, b, c, d, e, f, g, h, ..] = key.derive("fdist 1 connection ids");
    let id_key = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
    let mut config = quinn::EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    // The default, one reset in 20 ms, would take minutes to reach a large fleet.
    config.min_reset_interval(Duration::ZERO);
    config
}

fn server_config(identity: &Identity, options: Options) -> Result<quinn::ServerConfig, NetError> {
    let mut config = quinn::ServerConfig::with_crypto(tls::server(identity)?);
    config
        .transport_config(tuning::accepting(options.offload))
        .max_incoming(4 * options.max_handshakes)
        .incoming_buffer_size(16 << 10)
        .incoming_buffer_size_total(4 << 20);
    Ok(config)
}
