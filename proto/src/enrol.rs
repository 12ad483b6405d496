//! The enrolment stream: the peer sends one [`EnrolRequest`], and gets one [`EnrolReply`].

use serde::{Deserialize, Serialize};

use crate::{PeerName, Secret};

/// The longest frame on an enrolment stream.
pub const MAX_ENROL_BYTES: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EnrolRequest {
    /// A PEM signing request. Nothing in it counts but the public key.
    pub signing_request: String,
    /// `None` renews the certificate with which the peer has connected.
    pub invitation: Option<Invitation>,
}

/// What a new peer brings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub secret: Secret,
    pub name: PeerName,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EnrolReply {
    /// The peer's certificate and the CA's, as PEM.
    Granted {
        certificate: String,
        authority: String,
    },
    Refused(Refusal),
}

/// Why the coordinator issues no certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the invite token is used up; make another with `fdist invite`")]
    TokenUsed,
    #[error("the invite token has expired; make another with `fdist invite`")]
    TokenExpired,
    #[error("the coordinator does not know this invite token; make another with `fdist invite`")]
    TokenUnknown,
    #[error(
        "another peer has this name; choose another with --name, \
         or free it with `fdist peers revoke NAME`"
    )]
    NameTaken,
    #[error("this peer was revoked; enrol it anew with --rejoin --join TOKEN")]
    Revoked,
    #[error("the coordinator does not know this peer; enrol it anew with --rejoin --join TOKEN")]
    PeerUnknown,
    #[error("too many wrong invite tokens came from this address; wait a minute")]
    TooManyAttempts,
    #[error("the signing request is not valid")]
    BadRequest,
    #[error("the coordinator could not record the enrolment; see its log")]
    Unavailable,
}
