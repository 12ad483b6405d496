//! Whom a handshake accepts.
//!
//! A handshake never reads a clock, since a peer's may say anything. Every certificate is valid
//! from [`VALID_FROM`], and is verified as of that moment. Expiry is judged afterwards, by the
//! coordinator alone. Sessions are never resumed, so each connection proves its key anew.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use fdist_proto::{Hash, Party, Purpose};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{CryptoProvider, ring, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{
        NoServerSessionStorage, ParsedCertificate,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::SingleCertAndKey,
    version::TLS13,
};

use super::{
    NetError,
    credentials::{Identity, named_party},
};

/// The start of every certificate's validity, as Unix time.
pub const VALID_FROM: Duration = Duration::from_secs(24 * 3600);

/// AES-128 comes first, as the cheapest cipher per byte. Keys are agreed with X25519 alone: the
/// default, P-384, costs several times all the rest of a handshake.
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    use ring::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256];
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, which docs/security.md states"
    )]
    let defaults = ring::default_provider();
    Arc::new(CryptoProvider { cipher_suites, kx_groups: vec![ring::kx_group::X25519], ..defaults })
});

/// One fleet's CA.
#[derive(Clone, Debug)]
pub struct Trust(Arc<RootCertStore>);

/// Who must answer a dial.
#[derive(Debug)]
pub enum Expected {
    Party(Trust, Party),
    /// The coordinator of the CA with this fingerprint.
    CoordinatorOf(Hash),
}

impl Trust {
    pub fn new(authority: &CertificateDer<'_>) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        roots.add(authority.clone())?;
        Ok(Self(Arc::new(roots)))
    }

    /// Whom the CA vouches for with `certificate`.
    pub fn verify(&self, certificate: &CertificateDer<'_>) -> Result<Party, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let at = UnixTime::since_unix_epoch(VALID_FROM);
        let algorithms = PROVIDER.signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.0, &[], at, algorithms)
            .ok()
            .and_then(|()| named_party(&parsed))
            .ok_or(CertificateError::UnknownIssuer.into())
    }
}

pub fn server(identity: &Identity) -> Result<Arc<QuicServerConfig>, NetError> {
    let verifier = Callers { trust: identity.trust.clone(), own: identity.party };
    let mut config = rustls::ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(Arc::new(verifier))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified.clone())));
    config.alpn_protocols = Purpose::ALL.map(Purpose::alpn).into();
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config.try_into().map_err(NetError::credentials)?))
}

pub fn client(
    identity: Option<&Identity>,
    expected: Expected,
    alpn: Vec<u8>,
) -> Result<Arc<QuicClientConfig>, NetError> {
    let builder = rustls::ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(expected));
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
            identity.certified.clone(),
        ))),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![alpn];
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    Ok(Arc::new(config.try_into().map_err(NetError::credentials)?))
}

/// The methods that both of rustls's verifier traits share.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls13_signature(message, certificate, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Expected {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (found, wanted) = match self {
            Self::Party(trust, party) => (trust.verify(leaf)?, *party),
            Self::CoordinatorOf(fingerprint) => {
                let authority = chain.iter().find(|der| Hash::of(der) == *fingerprint);
                let trust = Trust::new(authority.ok_or(CertificateError::UnknownIssuer)?)?;
                (trust.verify(leaf)?, Party::Coordinator)
            }
        };
        if found != wanted {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

/// Accepts the fleet's certificates. The coordinator also accepts none, for enrolment.
#[derive(Debug)]
struct Callers {
    trust: Trust,
    own: Party,
}

impl ClientCertVerifier for Callers {
    fn client_auth_mandatory(&self) -> bool {
        self.own != Party::Coordinator
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.trust.verify(leaf).map(|_| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
