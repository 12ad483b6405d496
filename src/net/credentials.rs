//! Keys and certificates, as values that the runtime stores.

use std::{fmt, sync::Arc};

use fdist_proto::{Hash, Party};
use rcgen::{CertificateParams, KeyPair};
use rustls::{pki_types::PrivateKeyDer, sign::CertifiedKey};
use serde::{Deserialize, Serialize};

use super::{
    error::NetError,
    trust::{PROVIDER, Trust, certificate_der},
};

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
pub(super) struct ParsedCredentials {
    pub credentials: Credentials,
    pub party: Party,
    pub certified: Arc<CertifiedKey>,
    pub trust: Trust,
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
    /// The party that they identify. Fails if key, certificate and CA do not belong together.
    pub fn party(&self) -> Result<Party, NetError> {
        Ok(ParsedCredentials::new(self)?.party)
    }

    /// The fingerprint of the fleet's CA, as in its tokens.
    pub fn authority(&self) -> Result<Hash, NetError> {
        Ok(Hash::of(&certificate_der(&self.authority)?))
    }
}

impl ParsedCredentials {
    pub fn new(credentials: &Credentials) -> Result<Self, NetError> {
        let leaf = certificate_der(&credentials.certificate)?;
        let authority = certificate_der(&credentials.authority)?;
        let trust = Trust::new(&authority)?;
        let party = trust.verify(&leaf)?;
        // A peer that enrols knows only the CA's fingerprint, so the coordinator shows the CA too.
        let chain = match party {
            Party::Coordinator => vec![leaf, authority],
            Party::Peer(_) => vec![leaf],
        };
        let key = PrivateKeyDer::from(credentials.key.pair()?);
        let certified = Arc::new(CertifiedKey::from_der(chain, key, &PROVIDER)?);
        Ok(Self { credentials: credentials.clone(), party, certified, trust })
    }
}
