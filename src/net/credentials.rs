//! Keys and certificates, as values that the runtime stores.
//!
//! A certificate says two things: that our CA knows this key, and the key's role. The role is its
//! one DNS name.

use std::{fmt, sync::Arc};

use fdist_proto::{Hash, Party, PeerId};
use rcgen::{CertificateParams, KeyPair, PublicKeyData};
use rustls::{
    client::verify_server_name,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};
use serde::{Deserialize, Serialize};

use super::{NetError, tls};

pub(super) const COORDINATOR_ROLE: &str = "coordinator.fdist.invalid";
pub(super) const PEER_ROLE: &str = "peer.fdist.invalid";

/// A private key, as PEM. It is never shown.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(String);

/// All that a daemon needs to prove who it is and to recognise its fleet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub(super) key: Key,
    pub(super) certificate: String,
    pub(super) authority: String,
}

/// [`Credentials`], parsed and checked against each other.
pub(super) struct Identity {
    pub credentials: Credentials,
    pub party: Party,
    pub certified: Arc<CertifiedKey>,
    pub trust: tls::Trust,
}

impl Key {
    pub fn generate() -> Result<Self, NetError> {
        Ok(Self(KeyPair::generate_for(&rcgen::PKCS_ED25519)?.serialize_pem()))
    }

    pub(super) fn pair(&self) -> Result<KeyPair, NetError> {
        Ok(KeyPair::from_pem(&self.0)?)
    }

    pub(super) fn signing_request(&self) -> Result<String, NetError> {
        Ok(CertificateParams::default().serialize_request(&self.pair()?)?.pem()?)
    }

    /// A secret for `context` that lasts as long as the key, and says nothing about it.
    pub(super) fn derive(&self, context: &str) -> [u8; 32] {
        blake3::derive_key(context, self.0.as_bytes())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Credentials {
    /// Whose they are. Fails if key, certificate and CA do not belong together.
    pub fn party(&self) -> Result<Party, NetError> {
        Ok(Identity::new(self)?.party)
    }

    /// The fingerprint of the fleet's CA, as in its tokens.
    pub fn authority(&self) -> Result<Hash, NetError> {
        Ok(Hash::of(&certificate_der(&self.authority)?))
    }
}

impl Identity {
    pub fn new(credentials: &Credentials) -> Result<Self, NetError> {
        let leaf = certificate_der(&credentials.certificate)?;
        let authority = certificate_der(&credentials.authority)?;
        let trust = tls::Trust::new(&authority)?;
        let party = trust.verify(&leaf)?;
        // A peer that enrols knows only the CA's fingerprint, so the coordinator shows the CA too.
        let chain = match party {
            Party::Coordinator => vec![leaf, authority],
            Party::Peer(_) => vec![leaf],
        };
        let key = PrivateKeyDer::from(credentials.key.pair()?);
        let certified = Arc::new(CertifiedKey::from_der(chain, key, &tls::PROVIDER)?);
        Ok(Self { credentials: credentials.clone(), party, certified, trust })
    }
}

pub(super) fn certificate_der(pem: &str) -> Result<CertificateDer<'static>, NetError> {
    CertificateDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| NetError::Credentials("a certificate is not valid PEM".into()))
}

pub(super) fn peer_id(key: &impl PublicKeyData) -> PeerId {
    PeerId(Hash::of(&key.subject_public_key_info()))
}

/// Whom a certificate names. It proves nothing until its signature has been verified.
pub(super) fn named_party(certificate: &ParsedCertificate<'_>) -> Option<Party> {
    let has_role = |role| {
        ServerName::try_from(role).is_ok_and(|name| verify_server_name(certificate, &name).is_ok())
    };
    if has_role(PEER_ROLE) {
        return Some(Party::Peer(PeerId(Hash::of(&certificate.subject_public_key_info()))));
    }
    has_role(COORDINATOR_ROLE).then_some(Party::Coordinator)
}
