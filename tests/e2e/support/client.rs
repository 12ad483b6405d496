//! A client for wire version 2, written from `proto/README.md`. It does only what its test says.

use std::{
    error::Error,
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use fdist_proto::{
    EnrolReply, EnrolRequest, FromPeer, Hello, Holding, Instructions, Invitation, JobId, Moment,
    Order, Profile, Purpose, Request, SleepMode, Span, ToPeer, Token, WireVersion, codec,
};
use quinn::{
    Connection, Endpoint, RecvStream, SendStream,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, Issuer, KeyPair};
use rustls::{
    RootCertStore,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use serde::de::DeserializeOwned;

use super::Fleet;

pub const COORDINATOR: &str = "coordinator.fdist.invalid";
pub const PEER: &str = "peer.fdist.invalid";

/// The kinds of frame in wire version 2.
pub const FEATURES_KIND: u16 = 0;
pub const BASE_KIND: u16 = 1;
pub const RELEASE_LIST_KIND: u16 = 2;

pub type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

#[derive(Clone)]
pub struct Client {
    pub endpoint: Endpoint,
    pub coordinator: SocketAddr,
    /// What it shows when it dials.
    pub certificate: Option<Arc<CertifiedKey>>,
    /// Bytes that it writes at the start of each stream that it opens.
    pub preamble: Vec<u8>,
    roots: Arc<RootCertStore>,
    token: Token,
}

/// One stream, on a connection of its own.
pub struct Stream {
    pub connection: Connection,
    pub send: SendStream,
    pub receive: RecvStream,
}

impl Client {
    /// Knows the fleet's CA and its token, and has no certificate.
    pub fn stranger(fleet: &Fleet) -> Self {
        let authority = super::read_json(&fleet.state_dir().join("authority.json"));
        let mut roots = RootCertStore::empty();
        roots.add(der(authority["state"]["certificate"].as_str().unwrap())).unwrap();
        let token: Token = fleet.token.parse().unwrap();
        let coordinator = token.addresses()[0].as_str().to_socket_addrs().unwrap().next().unwrap();
        Self {
            endpoint: loopback(),
            coordinator,
            certificate: None,
            preamble: Vec::new(),
            roots: roots.into(),
            token,
        }
    }

    /// Has a certificate with the coordinator's role, which it signs with the fleet's own CA.
    pub fn as_coordinator(fleet: &Fleet) -> Outcome<Self> {
        let authority = super::read_json(&fleet.state_dir().join("authority.json"));
        let [ca, ca_key] =
            ["certificate", "key"].map(|key| authority["state"][key].as_str().unwrap());
        let issuer = Issuer::from_ca_cert_pem(ca, KeyPair::from_pem(ca_key)?)?;
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let mut params = CertificateParams::new([COORDINATOR.to_owned()])?;
        params.not_before = rcgen::date_time_ymd(1970, 1, 2);
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let chain = vec![params.signed_by(&key, &issuer)?.der().clone(), der(ca)];
        let key = ring::sign::any_supported_type(&PrivateKeyDer::from(key))?;
        Ok(Self {
            certificate: Some(CertifiedKey::new(chain, key).into()),
            ..Self::stranger(fleet)
        })
    }

    pub async fn enrolled(&self, name: &str) -> Outcome<Self> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let request = EnrolRequest {
            signing_request: CertificateParams::default().serialize_request(&key)?.pem()?,
            invitation: Some(Invitation {
                secret: self.token.secret().clone(),
                name: name.parse()?,
            }),
        };
        let mut stream = self.open(self.coordinator, COORDINATOR, Purpose::Enrol, &request).await?;
        let certificate = match stream.next().await? {
            EnrolReply::Granted { certificate, .. } => vec![der(&certificate)],
            EnrolReply::Refused(refusal) => return Err(refusal.into()),
        };
        let key = ring::sign::any_supported_type(&PrivateKeyDer::from(key))?;
        Ok(Self { certificate: Some(CertifiedKey::new(certificate, key).into()), ..self.clone() })
    }

    /// From now on it accepts connections, with the certificate that it has.
    pub fn listen(&self) -> Outcome<()> {
        let own = self.certificate.clone().ok_or("not enrolled")?;
        let mut tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(own)));
        tls.alpn_protocols = Purpose::ALL.map(|purpose| WireVersion::V2.alpn(purpose)).into();
        let crypto = Arc::new(QuicServerConfig::try_from(tls)?);
        self.endpoint.set_server_config(Some(quinn::ServerConfig::with_crypto(crypto)));
        Ok(())
    }

    /// Opens a control stream.
    pub async fn hello(&self, profile: Profile) -> Outcome<Stream> {
        self.open(self.coordinator, COORDINATOR, Purpose::Control, &hello(profile)).await
    }

    /// Opens a transfer stream.
    pub async fn fetch(&self, from: SocketAddr, role: &str, request: &Request) -> Outcome<Stream> {
        self.open(from, role, Purpose::Transfer, request).await
    }

    /// Dials, opens a stream and sends its first message. On a control stream it first announces
    /// that it has no features.
    pub async fn open(
        &self,
        address: SocketAddr,
        role: &str,
        purpose: Purpose,
        first: &impl serde::Serialize,
    ) -> Outcome<Stream> {
        let connection = self.dial(address, role, purpose).await?;
        let (send, receive) = connection.open_bi().await?;
        let mut stream = Stream { connection, send, receive };
        stream.send.write_all(&self.preamble).await?;
        if purpose == Purpose::Control {
            stream.send.write_all(&features(&[])).await?;
        }
        stream.say(first).await?;
        Ok(stream)
    }

    pub async fn dial(
        &self,
        address: SocketAddr,
        role: &str,
        purpose: Purpose,
    ) -> Outcome<Connection> {
        let builder = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots.clone());
        let mut tls = match self.certificate.clone() {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        tls.alpn_protocols = vec![WireVersion::V2.alpn(purpose)];
        tls.resumption = rustls::client::Resumption::disabled();
        let keep_alive_millis = if purpose == Purpose::Transfer { 500 } else { 20_000 };
        let mut transport = quinn::TransportConfig::default();
        transport
            .initial_rtt(Duration::from_millis(100))
            .max_idle_timeout(Some(Duration::from_secs(60).try_into()?))
            .keep_alive_interval(Some(Duration::from_millis(keep_alive_millis)));
        let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
        config.transport_config(transport.into());
        Ok(self.endpoint.connect_with(config, address, role)?.await?)
    }
}

impl Stream {
    /// Waits for the stream that the other side opens.
    pub async fn accept(connection: Connection) -> Outcome<Self> {
        let (send, receive) = connection.accept_bi().await?;
        Ok(Self { connection, send, receive })
    }

    /// Sends a message of version 1.
    pub async fn say(&mut self, message: &impl serde::Serialize) -> Outcome<()> {
        Ok(self.send.write_all(&frame(BASE_KIND, &codec::encode(message)?)).await?)
    }

    /// The next message of version 1. Frames of other kinds are skipped.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Outcome<T> {
        loop {
            if let (BASE_KIND, bytes) = self.next_frame().await? {
                return Ok(codec::decode(&bytes)?);
            }
        }
    }

    /// The kind and the bytes of the next frame.
    pub async fn next_frame(&mut self) -> Outcome<(u16, Vec<u8>)> {
        let mut header = [0; codec::HEADER_BYTES];
        self.receive.read_exact(&mut header).await?;
        let mut body = vec![0; codec::body_length(header, codec::MAX_FRAME_BYTES)?];
        self.receive.read_exact(&mut body).await?;
        let (kind, bytes) = body.split_first_chunk().ok_or("a frame names no kind")?;
        Ok((u16::from_le_bytes(*kind), bytes.to_vec()))
    }

    /// Answers offers with "I hold nothing" until instructions come.
    pub async fn instructions(&mut self) -> Outcome<(JobId, Moment, Instructions)> {
        loop {
            match self.next().await? {
                ToPeer::Order { job, order: Order::Offer(_), .. } => {
                    self.say(&FromPeer::Holding { job, holding: Ok(Holding::default()) }).await?;
                }
                ToPeer::Order { job, sent_at, order: Order::Instruct(instructions) } => {
                    return Ok((job, sent_at, *instructions));
                }
                _ => {}
            }
        }
    }

    /// How many bytes come before the stream ends, in whatever way.
    pub async fn drain(&mut self) -> usize {
        let mut bytes = 0;
        while let Ok(Some(chunk)) = self.receive.read_chunk(usize::MAX, true).await {
            bytes += chunk.bytes.len();
        }
        bytes
    }
}

pub fn frame(kind: u16, bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32 + 2).to_le_bytes()[..], &kind.to_le_bytes(), bytes].concat()
}

/// The frame that announces these features.
pub fn features(names: &[&str]) -> Vec<u8> {
    frame(FEATURES_KIND, &codec::encode(&names).unwrap())
}

#[allow(deprecated, reason = "the daemons use ring too")]
pub fn provider() -> Arc<CryptoProvider> {
    let kx_groups = vec![ring::kx_group::X25519];
    CryptoProvider { kx_groups, ..ring::default_provider() }.into()
}

pub fn loopback() -> Endpoint {
    Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap()
}

pub fn hello(profile: Profile) -> FromPeer {
    FromPeer::Hello(Box::new(Hello {
        instance: 1,
        version: "test".into(),
        profile,
        wall_clock: Moment(0),
        resumed_ago: None,
        jobs: Vec::new(),
    }))
}

/// An ordinary idle machine.
pub fn profile() -> Profile {
    Profile {
        watts: 70.0,
        sleep_watts: 3.0,
        block_joules: 0.001,
        switch_time: Span::ZERO,
        switch_time_declared: true,
        link_rate: Some(1_000_000_000),
        download_rate: None,
        max_rate: None,
        site: None,
        zone: None,
        sleep: SleepMode::Idle,
        can_sleep: false,
        wake_on_lan: false,
        spare_battery: false,
        interface: None,
        addresses: Vec::new(),
    }
}

fn der(pem: &str) -> CertificateDer<'static> {
    CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()
}
