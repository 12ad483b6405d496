//! Both sides of an enrolment.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use fdist_proto::{
    EnrolReply, EnrolRequest, Hash, Invitation, MAX_ENROL_BYTES, Moment, PeerId, PeerName, Purpose,
    Refusal, Token, WireVersion,
};
use tokio::time::timeout;
use tracing::error;

use super::{
    authority::{Authority, SigningRequest},
    connection::negotiated,
    credentials::{Credentials, Key, ParsedCredentials},
    dial,
    error::NetError,
    frames::{FrameReader, FrameWriter},
    limits::WrongTokens,
    socket::{self, Listen, canonical},
    tls::{self, Expected},
    tuning,
};

/// How long either side waits for the other, at each step.
const PATIENCE: Duration = Duration::from_secs(10);

/// A request for a certificate that awaits its answer. The peer has shown that it holds the key.
#[derive(Debug)]
pub struct PendingEnrolment {
    /// The identity that the certificate would prove.
    pub id: PeerId,
    /// The token's secret and the wanted name, or `None` for a renewal.
    pub invitation: Option<Invitation>,
    /// The identity that it gives up for this one. It has proved that it holds that key too.
    pub formerly: Option<PeerId>,
    pub address: SocketAddr,
    request: SigningRequest,
    responder: Responder,
}

/// What the coordinator needs in order to answer a request.
#[derive(Debug)]
struct Responder {
    connection: quinn::Connection,
    writer: FrameWriter,
    wrong_tokens: WrongTokens,
}

/// Uses a token to get credentials from the coordinator that listens at `addresses`.
///
/// Store `key` first: with the same key, a retry after a lost reply costs no second use of the
/// token. `formerly` is the identity that a machine gives up when it rejoins.
pub async fn enrol(
    token: &Token,
    addresses: &[SocketAddr],
    key: &Key,
    name: &PeerName,
    formerly: Option<&Credentials>,
) -> Result<Credentials, NetError> {
    let formerly = formerly
        .filter(|old| old.authority().is_ok_and(|fleet| fleet == token.authority()))
        .and_then(|old| ParsedCredentials::new(old).ok());
    let invitation = Invitation { secret: token.secret().clone(), name: name.clone() };
    let (socket, _) = socket::bind(Listen::Port(0))?;
    let endpoint = socket::endpoint(socket, quinn::EndpointConfig::default(), None)?;
    let enrol_client = EnrolClient {
        authority: token.authority(),
        key,
        shown: formerly.as_ref(),
        invitation: Some(invitation),
    };
    enrol_client.send(&endpoint, addresses).await
}

/// The peer's side of an enrolment or a renewal.
pub(super) struct EnrolClient<'a> {
    pub authority: Hash,
    pub key: &'a Key,
    /// The certificate to connect with.
    pub shown: Option<&'a ParsedCredentials>,
    pub invitation: Option<Invitation>,
}

impl EnrolClient<'_> {
    pub async fn send(
        self,
        endpoint: &quinn::Endpoint,
        addresses: &[SocketAddr],
    ) -> Result<Credentials, NetError> {
        let expected = Expected::CoordinatorOf(self.authority);
        let mut config = quinn::ClientConfig::new(tls::client(
            self.shown,
            expected,
            tls::alpns(Purpose::Enrol),
        )?);
        config.transport_config(tuning::dialling(Purpose::Enrol, PATIENCE, false));
        // The handshake has checked the CA's fingerprint before the secret leaves.
        let connection = dial::race(endpoint, config, addresses, PATIENCE).await?;
        let (version, _) = negotiated(&connection)?;
        let request = EnrolRequest {
            signing_request: self.key.signing_request()?,
            invitation: self.invitation,
        };
        let exchange = async {
            let (send, receive) = connection.open_bi().await?;
            FrameWriter::new(send, version).send(&request).await?;
            FrameReader::new(receive, version, MAX_ENROL_BYTES).expect().await
        };
        let silent = |_| NetError::NoAnswer(vec![canonical(connection.remote_address())]);
        match timeout(PATIENCE, exchange).await.map_err(silent)?? {
            EnrolReply::Refused(refusal) => Err(refusal.into()),
            EnrolReply::Granted { certificate, authority } => {
                let credentials = Credentials { key: self.key.clone(), certificate, authority };
                if credentials.authority()? != self.authority {
                    return Err(NetError::OtherFleet);
                }
                credentials.party().map(|_| credentials)
            }
        }
    }
}

impl PendingEnrolment {
    /// Sends the certificate, in the background.
    pub fn grant(self, authority: &Authority, now: Moment) {
        match authority.issue(&self.request, now) {
            Ok(certificate) => {
                let authority = authority.certificate().to_owned();
                tokio::spawn(self.responder.send(EnrolReply::Granted { certificate, authority }));
            }
            Err(cause) => {
                error!("cannot issue a certificate: {cause}");
                self.refuse(Refusal::Unavailable);
            }
        }
    }

    /// Sends the refusal, in the background. An unknown token counts against the address.
    pub fn refuse(self, refusal: Refusal) {
        if refusal == Refusal::TokenUnknown {
            self.responder.wrong_tokens.record(self.address.ip(), Instant::now());
        }
        tokio::spawn(self.responder.send(EnrolReply::Refused(refusal)));
    }

    /// Reads a client's request. `proven` is the identity in its certificate, if it showed one.
    pub(super) async fn read(
        connection: quinn::Connection,
        version: WireVersion,
        proven: Option<PeerId>,
        wrong_tokens: WrongTokens,
    ) -> Result<Self, NetError> {
        let address = canonical(connection.remote_address());
        let (send, receive) = connection.accept_bi().await?;
        let EnrolRequest { signing_request, invitation } =
            FrameReader::new(receive, version, MAX_ENROL_BYTES).expect().await?;
        let responder =
            Responder { connection, writer: FrameWriter::new(send, version), wrong_tokens };
        let request = if invitation.is_some()
            && !responder.wrong_tokens.allows(address.ip(), Instant::now())
        {
            Err(Refusal::TooManyAttempts)
        } else {
            SigningRequest::parse(&signing_request)
                .ok()
                .filter(|request| invitation.is_some() || proven == Some(request.id()))
                .ok_or(Refusal::BadRequest)
        };
        match request {
            Ok(request) => {
                let id = request.id();
                let formerly = proven.filter(|old| *old != id);
                Ok(Self { id, invitation, formerly, address, request, responder })
            }
            Err(refusal) => {
                responder.send(EnrolReply::Refused(refusal)).await;
                Err(refusal.into())
            }
        }
    }
}

impl Responder {
    async fn send(mut self, reply: EnrolReply) {
        // The peer closes the connection once it has read the reply. If the reply is lost, the
        // peer asks again.
        let _lost = timeout(PATIENCE, async {
            if self.writer.send(&reply).await.is_ok() {
                self.connection.closed().await;
            }
        })
        .await;
    }
}
