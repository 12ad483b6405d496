//! The enrolment stream: the peer sends one [`EnrolRequest`], and gets one [`EnrolReply`].

use serde::{Deserialize, Serialize};

use crate::{PeerName, Secret};

/// The longest frame on an enrolment stream.
pub const MAX_ENROL_BYTES: usize = 4 << 10;

/// A peer's request for a certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EnrolRequest {
    /// A PEM signing request. Nothing in it counts but the public key.
    pub signing_request: String,
    /// The invitation of a new peer. `None` renews the certificate with which the peer has connected.
    pub invitation: Option<Invitation>,
}

/// What a peer that is not yet enrolled adds to its request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// The secret of its invite token.
    pub secret: Secret,
    /// The name that it wants to have.
    pub name: PeerName,
}

/// The coordinator's answer to an [`EnrolRequest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EnrolReply {
    /// The peer's certificate and the CA's, as PEM.
    Granted {
        /// The peer's new certificate.
        certificate: String,
        /// The CA's certificate.
        authority: String,
    },
    /// No certificate is issued.
    Refused(Refusal),
}

/// Why the coordinator issues no certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The token has no uses left.
    #[error("the invite token is used up; make another with `fdist invite`")]
    TokenUsed,
    /// The token's time has run out.
    #[error("the invite token has expired; make another with `fdist invite`")]
    TokenExpired,
    /// No invite has this secret.
    #[error("the coordinator does not know this invite token; make another with `fdist invite`")]
    TokenUnknown,
    /// A peer that is not revoked has the name already.
    #[error(
        "another peer has this name; choose another with --name, \
         or free it with `fdist peers revoke NAME`"
    )]
    NameTaken,
    /// The administrator has revoked this key.
    #[error("this peer was revoked; enrol it anew with --rejoin --join TOKEN")]
    Revoked,
    /// A renewal came from a key that was never enrolled.
    #[error("the coordinator does not know this peer; enrol it anew with --rejoin --join TOKEN")]
    PeerUnknown,
    /// The address has sent too many unknown tokens lately.
    #[error("too many wrong invite tokens came from this address; wait a minute")]
    TooManyAttempts,
    /// The signing request is invalid, or a renewal is for a key other than the connection's.
    #[error("the signing request is not valid")]
    BadRequest,
    /// The coordinator failed to store the enrolment or to sign the certificate.
    #[error("the coordinator could not record the enrolment; see its log")]
    Unavailable,
}
