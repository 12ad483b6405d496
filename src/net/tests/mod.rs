//! Real QUIC on loopback.

mod connections;
mod enrolment;
mod frames;
mod trust;

use std::{net::SocketAddr, time::Duration};

use fdist_proto::{Party, Purpose};

use super::{
    credentials::ParsedCredentials,
    testing::*,
    tls::{self, Expected},
    *,
};

/// So long that only a fault runs into it.
const PATIENCE: Duration = Duration::from_secs(30);

async fn dial(
    from: &Endpoint,
    party: Party,
    to: &Endpoint,
    purpose: Purpose,
) -> Result<Connection, NetError> {
    from.dial(party, &[to.local_address()], purpose, PATIENCE).await
}

async fn accept(endpoint: &Endpoint) -> Connection {
    match endpoint.accept().await.unwrap() {
        Accepted::Control(connection) | Accepted::Transfer(connection) => connection,
        Accepted::Enrol(enrolment) => panic!("unexpected {enrolment:?}"),
    }
}

/// Dials as a client that does not keep to the protocol.
async fn dial_bare(
    shown: Option<&Credentials>,
    expected: Expected,
    alpns: Vec<Vec<u8>>,
    to: SocketAddr,
) -> Result<quinn::Connection, NetError> {
    let shown = shown.map(|credentials| ParsedCredentials::new(credentials).unwrap());
    let config = quinn::ClientConfig::new(tls::client(shown.as_ref(), expected, alpns)?);
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    super::dial::race(&endpoint, config, &[to], PATIENCE).await
}

fn expecting(authority: &Authority, party: Party) -> Expected {
    Expected::Party(
        ParsedCredentials::new(&authority.credentials(now()).unwrap()).unwrap().trust,
        party,
    )
}
