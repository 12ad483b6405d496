//! Endpoints of one fleet on loopback, for tests.

use std::time::SystemTime;

use fdist_proto::{Moment, Party, Span};

use super::{Authority, Credentials, Endpoint, Key, Listen, Options, authority::SigningRequest};

pub fn now() -> Moment {
    Moment::default() + Span::from(SystemTime::UNIX_EPOCH.elapsed().unwrap())
}

pub fn coordinator(authority: &Authority) -> Endpoint {
    bind(&authority.credentials(now()).unwrap())
}

pub fn peer(authority: &Authority) -> (Endpoint, Party) {
    let credentials = peer_credentials(authority, now());
    (bind(&credentials), credentials.party().unwrap())
}

pub fn peer_credentials(authority: &Authority, issued: Moment) -> Credentials {
    let key = Key::generate().unwrap();
    let request = SigningRequest::parse(&key.signing_request().unwrap()).unwrap();
    let certificate = authority.issue(&request, issued).unwrap();
    Credentials { key, certificate, authority: authority.certificate().into() }
}

pub fn bind(credentials: &Credentials) -> Endpoint {
    Endpoint::bind(Listen::At(([127, 0, 0, 1], 0).into()), credentials, Options::peer(true))
        .unwrap()
}
