//! The TLS settings of both ends: which certificates a handshake accepts, and which ALPNs it offers.
//!
//! Sessions are never resumed, so each connection proves its key anew.

use std::sync::Arc;

use fdist_proto::{Hash, Party, Purpose, WireVersion};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::verify_tls13_signature,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{
        NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::SingleCertAndKey,
    version::TLS13,
};

use super::{
    credentials::ParsedCredentials,
    error::NetError,
    trust::{PROVIDER, Trust},
};

/// Who must answer a dial.
#[derive(Debug)]
pub enum Expected {
    Party(Trust, Party),
    /// The coordinator of the CA with this fingerprint.
    CoordinatorOf(Hash),
}

/// The ALPNs of a purpose, newest first. The server picks the first of its own that the client offers.
pub fn alpns(purpose: Purpose) -> Vec<Vec<u8>> {
    WireVersion::ALL.iter().map(|version| version.alpn(purpose)).collect()
}

pub fn server(credentials: &ParsedCredentials) -> Result<Arc<QuicServerConfig>, NetError> {
    let verifier = ClientVerifier { trust: credentials.trust.clone(), own: credentials.party };
    let mut config = rustls::ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(Arc::new(verifier))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(credentials.certified.clone())));
    config.alpn_protocols = Purpose::ALL.into_iter().flat_map(alpns).collect();
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config.try_into().map_err(NetError::credentials)?))
}

pub fn client(
    credentials: Option<&ParsedCredentials>,
    expected: Expected,
    alpns: Vec<Vec<u8>>,
) -> Result<Arc<QuicClientConfig>, NetError> {
    let builder = rustls::ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(expected));
    let mut config = match credentials {
        Some(credentials) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
            credentials.certified.clone(),
        ))),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = alpns;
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

/// Accepts the fleet's certificates. The coordinator also accepts a client without one, for enrolment.
#[derive(Debug)]
struct ClientVerifier {
    trust: Trust,
    own: Party,
}

impl ClientCertVerifier for ClientVerifier {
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
