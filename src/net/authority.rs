//! The coordinator's certificate authority.

use std::time::Duration;

use fdist_proto::{Hash, HostPort, Moment, PeerId, Secret, Token};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyUsagePurpose, PublicKey, PublicKeyData,
};
use serde::{Deserialize, Serialize};

use super::{
    credentials::{Credentials, Key},
    error::NetError,
    trust::{COORDINATOR_ROLE, PEER_ROLE, VALID_FROM, certificate_der, peer_id},
};

/// How long a certificate lasts, by the coordinator's clock.
pub const CERTIFICATE_LIFETIME: Duration = Duration::from_secs(90 * 24 * 3600);

/// The fleet's root of trust. Whoever holds this value can put software on every peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    key: Key,
    certificate: String,
    coordinator_key: Key,
}

/// A public key whose holder has signed a request for a certificate.
#[derive(Debug)]
pub struct SigningRequest(PublicKey);

impl Authority {
    pub fn create() -> Result<Self, NetError> {
        let key = Key::generate()?;
        let mut params = params("fdist authority")?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let certificate = params.self_signed(&key.pair()?)?.pem();
        Ok(Self { key, certificate, coordinator_key: Key::generate()? })
    }

    pub fn fingerprint(&self) -> Result<Hash, NetError> {
        Ok(Hash::of(&certificate_der(&self.certificate)?))
    }

    /// The coordinator's own credentials, newly issued. They need no storing.
    pub fn credentials(&self, now: Moment) -> Result<Credentials, NetError> {
        let certificate = self.sign(&self.coordinator_key.pair()?, COORDINATOR_ROLE, now)?;
        let key = self.coordinator_key.clone();
        let credentials = Credentials { key, certificate, authority: self.certificate.clone() };
        credentials.party().map(|_| credentials)
    }

    /// A token with a new secret, for a coordinator that listens at `addresses`.
    pub fn invite(&self, addresses: Vec<HostPort>) -> Result<Token, NetError> {
        Ok(Token::new(addresses, self.fingerprint()?, Secret(random()?))?)
    }

    /// A peer's certificate, as PEM.
    pub fn issue(&self, request: &SigningRequest, now: Moment) -> Result<String, NetError> {
        self.sign(&request.0, PEER_ROLE, now)
    }

    pub(super) fn certificate(&self) -> &str {
        &self.certificate
    }

    fn sign(&self, key: &impl PublicKeyData, role: &str, now: Moment) -> Result<String, NetError> {
        let mut params = params(role)?;
        params.subject_alt_names = vec![rcgen::SanType::DnsName(role.try_into()?)];
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let expiry = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_micros(now.0);
        params.not_after = expiry + CERTIFICATE_LIFETIME;
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, self.key.pair()?)?;
        Ok(params.signed_by(key, &issuer)?.pem())
    }
}

impl SigningRequest {
    /// Checks the signature and keeps only the key, since the rest could ask for a CA or another role.
    pub fn parse(pem: &str) -> Result<Self, NetError> {
        Ok(Self(CertificateSigningRequestParams::from_pem(pem)?.public_key))
    }

    pub fn id(&self) -> PeerId {
        peer_id(&self.0)
    }
}

fn params(name: &str) -> Result<CertificateParams, NetError> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(random::<16>()?.to_vec().into());
    params.not_before = rcgen::date_time_ymd(1970, 1, 1) + VALID_FROM;
    Ok(params)
}

fn random<const N: usize>() -> Result<[u8; N], NetError> {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    Ok(bytes.map_err(|_| NetError::Credentials("the system has no randomness".into()))?.expose())
}
