//! Decides which handshakes may begin, and which connections are handed to the runtime.
//!
//! A client holds one of a fixed number of permits from its first packet until the runtime takes
//! its connection over. That bounds the memory that clients without a certificate can use.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use fdist_proto::{CloseCode, Party, Purpose};
use rustls::{pki_types::CertificateDer, server::ParsedCertificate};
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};
use tracing::debug;

use super::{
    connection::{Connection, close, negotiated},
    enrol::PendingEnrolment,
    error::NetError,
    limits::{ConnectionCounts, WrongTokens},
    options::Options,
    trust::named_party,
    tuning::TRANSFER_WINDOW,
};

/// How long a client may take over its handshake and, when it enrols, its request.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// An incoming connection that has passed every check, by its purpose.
#[derive(Debug)]
pub enum Accepted {
    /// A peer asks for a certificate. Only the coordinator accepts this.
    Enrol(PendingEnrolment),
    /// A control connection between the coordinator and a peer.
    Control(Connection),
    /// A peer wants to fetch chunks.
    Transfer(Connection),
}

#[derive(Clone)]
struct Acceptor {
    own: Party,
    counts: ConnectionCounts,
    wrong_tokens: WrongTokens,
}

/// Accepts connections until the endpoint closes, or nobody is left to receive them.
pub(super) async fn run(
    endpoint: quinn::Endpoint,
    own: Party,
    options: Options,
    accepted: mpsc::Sender<Accepted>,
) {
    let acceptor =
        Acceptor { own, counts: ConnectionCounts::default(), wrong_tokens: WrongTokens::default() };
    let permits = Arc::new(Semaphore::new(options.max_handshakes));
    loop {
        let incoming = tokio::select! {
            Some(incoming) = endpoint.accept() => incoming,
            () = accepted.closed() => return,
        };
        let has_room = endpoint.open_connections() < options.max_connections;
        let Some(permit) = permits.clone().try_acquire_owned().ok().filter(|_| has_room) else {
            incoming.refuse();
            continue;
        };
        // Under load, a client must first show that it receives at its address, so that forged
        // packets can take only half of the permits.
        if permits.available_permits() < options.max_handshakes / 2 && incoming.may_retry() {
            let _cannot_fail = incoming.retry();
            continue;
        }
        let (acceptor, accepted) = (acceptor.clone(), accepted.clone());
        tokio::spawn(async move {
            let from = incoming.remote_address();
            match timeout(HANDSHAKE_TIME, acceptor.admit(incoming)).await {
                Ok(Ok(connection)) => drop(accepted.send(connection).await),
                Ok(Err(error)) => debug!(%from, "refused a connection: {error}"),
                Err(_) => debug!(%from, "a client took too long over its handshake"),
            }
            drop(permit);
        });
    }
}

impl Acceptor {
    async fn admit(&self, incoming: quinn::Incoming) -> Result<Accepted, NetError> {
        let quic = incoming.await?;
        let certificate = certificate(&quic);
        let party = certificate
            .as_ref()
            .and_then(|der| named_party(&ParsedCertificate::try_from(der).ok()?));
        let refuse = |code, error| {
            close(&quic, code);
            error
        };
        let counted = |party| match self.counts.acquire(party) {
            Some(permit) => Connection::new(quic.clone(), party, Some(permit)),
            None => Err(refuse(CloseCode::Busy, NetError::TooManyConnections)),
        };
        let (version, purpose) = negotiated(&quic)?;
        match (purpose, party, self.own) {
            (Purpose::Enrol, _, Party::Coordinator) => {
                let proven = party.and_then(Party::peer);
                PendingEnrolment::read(quic.clone(), version, proven, self.wrong_tokens.clone())
                    .await
                    .map(Accepted::Enrol)
            }
            (Purpose::Control, Some(Party::Peer(_)), Party::Coordinator)
                if certificate.as_ref().is_none_or(has_expired) =>
            {
                Err(refuse(CloseCode::Expired, NetError::Expired))
            }
            (Purpose::Control, Some(party @ Party::Peer(_)), Party::Coordinator)
            | (Purpose::Control, Some(party @ Party::Coordinator), Party::Peer(_)) => {
                let connection = counted(party)?;
                // An empty stream tells the dialler that it was accepted.
                drop(quic.open_uni().await?);
                Ok(Accepted::Control(connection))
            }
            (Purpose::Transfer, Some(party @ Party::Peer(_)), _) => {
                quic.set_send_window(TRANSFER_WINDOW.into());
                counted(party).map(Accepted::Transfer)
            }
            _ => Err(refuse(CloseCode::Forbidden, NetError::Forbidden)),
        }
    }
}

/// The client's certificate, which the handshake has verified.
fn certificate(connection: &quinn::Connection) -> Option<CertificateDer<'static>> {
    connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?.into_iter().next()
}

fn has_expired(certificate: &CertificateDer<'_>) -> bool {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    !x509_parser::parse_x509_certificate(certificate)
        .is_ok_and(|(_, parsed)| parsed.validity().not_after.timestamp() >= now as i64)
}
