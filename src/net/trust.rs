//! What a certificate proves: that the fleet's CA knows a key, and which role that key has.
//!
//! The role is the certificate's one DNS name. No clock is read here, since a peer's may say
//! anything. Every certificate is valid from [`VALID_FROM`], and is verified as of that moment.
//! Only the coordinator checks expiry, after the handshake.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use fdist_proto::{Hash, Party, PeerId};
use rcgen::PublicKeyData;
use rustls::{
    CertificateError, Error, RootCertStore,
    client::{verify_server_cert_signed_by_trust_anchor, verify_server_name},
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

use super::error::NetError;

pub const COORDINATOR_ROLE: &str = "coordinator.fdist.invalid";
pub const PEER_ROLE: &str = "peer.fdist.invalid";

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

/// The certificate of one fleet's CA, against which others are verified.
#[derive(Clone, Debug)]
pub struct Trust(Arc<RootCertStore>);

impl Trust {
    pub fn new(authority: &CertificateDer<'_>) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        roots.add(authority.clone())?;
        Ok(Self(Arc::new(roots)))
    }

    /// The party that `certificate` names, if this CA has signed it.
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

pub fn certificate_der(pem: &str) -> Result<CertificateDer<'static>, NetError> {
    CertificateDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| NetError::Credentials("a certificate is not valid PEM".into()))
}

pub fn peer_id(key: &impl PublicKeyData) -> PeerId {
    PeerId(Hash::of(&key.subject_public_key_info()))
}

/// Whom a certificate names. It proves nothing until its signature has been verified.
pub fn named_party(certificate: &ParsedCertificate<'_>) -> Option<Party> {
    let has_role = |role| {
        ServerName::try_from(role).is_ok_and(|name| verify_server_name(certificate, &name).is_ok())
    };
    if has_role(PEER_ROLE) {
        return Some(Party::Peer(PeerId(Hash::of(&certificate.subject_public_key_info()))));
    }
    has_role(COORDINATOR_ROLE).then_some(Party::Coordinator)
}
