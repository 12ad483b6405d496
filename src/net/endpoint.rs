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
    accept::{self, Accepted},
    connection::Connection,
    credentials::{Credentials, Key, ParsedCredentials},
    dial,
    enrol::EnrolClient,
    error::NetError,
    limits::lock,
    offload,
    options::Options,
    socket::{self, Listen, SOCKET_BUFFER_BYTES},
    tls::{self, Expected},
    tuning,
};

/// Clones share one endpoint. It stops accepting when the last is dropped.
#[derive(Clone)]
pub struct Endpoint(Arc<EndpointState>);

struct EndpointState {
    quic: quinn::Endpoint,
    address: SocketAddr,
    options: Mutex<Options>,
    credentials: Mutex<Arc<ParsedCredentials>>,
    accepted: tokio::sync::Mutex<mpsc::Receiver<Accepted>>,
}

impl Endpoint {
    /// Opens the socket and starts accepting. It must be called on a tokio runtime.
    pub fn bind(
        listen: Listen,
        credentials: &Credentials,
        options: Options,
    ) -> Result<Self, NetError> {
        let parsed = ParsedCredentials::new(credentials)?;
        let (socket, buffer_bytes) = socket::bind(listen)?;
        if buffer_bytes < SOCKET_BUFFER_BYTES {
            warn!(
                "the socket's buffer holds only {buffer_bytes} bytes, which slows a gigabit link; \
                 set net.core.rmem_max and net.core.wmem_max to {SOCKET_BUFFER_BYTES}"
            );
        }
        let address = socket::local_address(&socket);
        let server = server_config(&parsed, options)?;
        let quic = socket::endpoint(socket, endpoint_config(&credentials.key), Some(server))?;
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(accept::run(quic.clone(), parsed.party, options, sender));
        let (credentials, options) = (Mutex::new(Arc::new(parsed)), Mutex::new(options));
        Ok(Self(Arc::new(EndpointState {
            quic,
            address,
            options,
            credentials,
            accepted: receiver.into(),
        })))
    }

    /// The socket's address and port. The IP is unspecified if it listens on all addresses.
    pub fn local_address(&self) -> SocketAddr {
        self.0.address
    }

    /// The next incoming connection that has passed every check. Cancel-safe.
    pub async fn accept(&self) -> Option<Accepted> {
        self.0.accepted.lock().await.recv().await
    }

    /// Connects to `party` and nobody else, at whichever address answers first within `patience`.
    ///
    /// A transfer connection also ends when nothing arrives for `patience`. Cancel-safe.
    pub async fn dial(
        &self,
        party: Party,
        addresses: &[SocketAddr],
        purpose: Purpose,
        patience: Duration,
    ) -> Result<Connection, NetError> {
        let patience = patience.min(tuning::MAX_PATIENCE);
        let deadline = Instant::now() + patience;
        let parsed = self.credentials();
        let expected = Expected::Party(parsed.trust.clone(), party);
        let mut config =
            quinn::ClientConfig::new(tls::client(Some(&parsed), expected, tls::alpns(purpose))?);
        config.transport_config(tuning::dialling(purpose, patience, self.options().offload));
        let quic = dial::race(&self.0.quic, config, addresses, patience).await?;
        if purpose == Purpose::Control {
            // In TLS 1.3 the dialler's handshake ends before the other side has seen its
            // certificate, so it waits for the empty stream that says that it was accepted.
            let silent = |_| NetError::NoAnswer(vec![socket::canonical(quic.remote_address())]);
            timeout_at(deadline, quic.accept_uni()).await.map_err(silent)??;
        }
        Connection::new(quic, party, None)
    }

    /// Gets a new certificate for the same key from the coordinator, and uses it from now on.
    pub async fn renew(&self, addresses: &[SocketAddr]) -> Result<Credentials, NetError> {
        let parsed = self.credentials();
        let enrol_client = EnrolClient {
            authority: parsed.credentials.authority()?,
            key: &parsed.credentials.key,
            shown: Some(&parsed),
            invitation: None,
        };
        let credentials = enrol_client.send(&self.0.quic, addresses).await?;
        let renewed = ParsedCredentials::new(&credentials)?;
        self.0.quic.set_server_config(Some(server_config(&renewed, self.options())?));
        *lock(&self.0.credentials) = Arc::new(renewed);
        Ok(credentials)
    }

    /// Completes if the network card turns out to lose every batch of packets on `connection`,
    /// which is then of no use. Later connections send their packets one by one. Cancel-safe.
    pub async fn until_offload_fails(&self, connection: &Connection) {
        offload::until_batches_vanish(connection.quic()).await;
        if std::mem::take(&mut lock(&self.0.options).offload) {
            warn!(
                "batches of packets get lost, so from now on they are sent one by one; \
                 if this comes after every start, set no-offload"
            );
            if let Ok(server) = server_config(&self.credentials(), self.options()) {
                self.0.quic.set_server_config(Some(server));
            }
        }
    }

    /// Closes every connection for good, and gives the last packets a moment to leave.
    pub async fn close(&self) {
        self.0.quic.close((CloseCode::Done as u32).into(), &[]);
        let _still_draining = timeout(Duration::from_millis(250), self.0.quic.wait_idle()).await;
    }

    /// The options in force. `offload` is off once it has been seen to fail.
    pub fn options(&self) -> Options {
        *lock(&self.0.options)
    }

    fn credentials(&self) -> Arc<ParsedCredentials> {
        lock(&self.0.credentials).clone()
    }
}

/// Derives QUIC's reset key and connection ID key from the daemon's own, so that they survive a
/// restart. The daemon then resets its old connections at once, and nobody waits for a time-out.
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

fn server_config(
    parsed: &ParsedCredentials,
    options: Options,
) -> Result<quinn::ServerConfig, NetError> {
    let mut config = quinn::ServerConfig::with_crypto(tls::server(parsed)?);
    config
        .transport_config(tuning::accepting(options.offload))
        .max_incoming(4 * options.max_handshakes)
        .incoming_buffer_size(16 << 10)
        .incoming_buffer_size_total(4 << 20);
    Ok(config)
}
