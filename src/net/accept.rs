//! The door: which handshakes begin, and which connections the runtime gets to see.
//!
//! A caller holds one of a fixed number of places from its first packet until the runtime takes it
//! over, so strangers can cost only so much memory.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use fdist_proto::{CloseCode, Party, Purpose};
use quinn::crypto::rustls::HandshakeData;
use rustls::{pki_types::CertificateDer, server::ParsedCertificate};
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};
use tracing::debug;

use super::{
    Applicant, Connection, NetError, Options,
    connection::close,
    credentials::named_party,
    limits::{Guesses, Seats},
    tuning::TRANSFER_WINDOW,
};

/// How long a caller may take over its handshake and, when it enrols, its request.
const ADMISSION_TIME: Duration = Duration::from_secs(10);

/// A caller, by what it came for.
#[derive(Debug)]
pub enum Accepted {
    /// Only at the coordinator.
    Enrol(Applicant),
    /// At the coordinator, a peer; at a peer, the coordinator.
    Control(Connection),
    /// Always a peer.
    Transfer(Connection),
}

#[derive(Clone)]
struct Acceptor {
    own: Party,
    seats: Seats,
    guesses: Guesses,
}

/// Admits callers until the endpoint closes, or nobody is left to receive them.
pub(super) async fn run(
    endpoint: quinn::Endpoint,
    own: Party,
    options: Options,
    accepted: mpsc::Sender<Accepted>,
) {
    let acceptor = Acceptor { own, seats: Seats::default(), guesses: Guesses::default() };
    let places = Arc::new(Semaphore::new(options.max_handshakes));
    loop {
        let incoming = tokio::select! {
            Some(incoming) = endpoint.accept() => incoming,
            () = accepted.closed() => return,
        };
        let has_room = endpoint.open_connections() < options.max_connections;
        let Some(place) = places.clone().try_acquire_owned().ok().filter(|_| has_room) else {
            incoming.refuse();
            continue;
        };
        // Under load, a caller must first show that it receives at its address. So forged packets
        // can take only half of the places.
        if places.available_permits() < options.max_handshakes / 2 && incoming.may_retry() {
            let _cannot_fail = incoming.retry();
            continue;
        }
        let (acceptor, accepted) = (acceptor.clone(), accepted.clone());
        tokio::spawn(async move {
            let from = incoming.remote_address();
            match timeout(ADMISSION_TIME, acceptor.admit(incoming)).await {
                Ok(Ok(caller)) => drop(accepted.send(caller).await),
                Ok(Err(error)) => debug!(%from, "turned a caller away: {error}"),
                Err(_) => debug!(%from, "a caller took too long to say who it is"),
            }
            drop(place);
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
        let turn_away = |code, error| {
            close(&quic, code);
            error
        };
        let seated = |party| match self.seats.take(party) {
            Some(seat) => Ok(Connection::new(quic.clone(), party, Some(seat))),
            None => Err(turn_away(CloseCode::Busy, NetError::Busy)),
        };
        match (purpose(&quic), party, self.own) {
            (Some(Purpose::Enrol), _, Party::Coordinator) => {
                let proven = party.and_then(Party::peer);
                Applicant::read(quic.clone(), proven, self.guesses.clone())
                    .await
                    .map(Accepted::Enrol)
            }
            (Some(Purpose::Control), Some(Party::Peer(_)), Party::Coordinator)
                if certificate.as_ref().is_none_or(has_expired) =>
            {
                Err(turn_away(CloseCode::Expired, NetError::Expired))
            }
            (Some(Purpose::Control), Some(party @ Party::Peer(_)), Party::Coordinator)
            | (Some(Purpose::Control), Some(party @ Party::Coordinator), Party::Peer(_)) => {
                let connection = seated(party)?;
                // An empty stream tells the dialler that it was let in.
                drop(quic.open_uni().await?);
                Ok(Accepted::Control(connection))
            }
            (Some(Purpose::Transfer), Some(party @ Party::Peer(_)), _) => {
                quic.set_send_window(TRANSFER_WINDOW.into());
                seated(party).map(Accepted::Transfer)
            }
            _ => Err(turn_away(CloseCode::Forbidden, NetError::Forbidden)),
        }
    }
}

/// The caller's certificate, which the handshake has verified.
fn certificate(connection: &quinn::Connection) -> Option<CertificateDer<'static>> {
    connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?.into_iter().next()
}

fn purpose(connection: &quinn::Connection) -> Option<Purpose> {
    Purpose::from_alpn(&connection.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?)
}

fn has_expired(certificate: &CertificateDer<'_>) -> bool {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    !x509_parser::parse_x509_certificate(certificate)
        .is_ok_and(|(_, parsed)| parsed.validity().not_after.timestamp() >= now as i64)
}
