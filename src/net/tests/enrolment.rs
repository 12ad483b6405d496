use fdist_proto::{Moment, Refusal, Span, Token};

use super::*;
use crate::net::{enrol::EnrolClient, limits::MAX_WRONG_TOKENS};

#[tokio::test]
async fn a_token_with_a_host_name_gives_credentials_that_work() {
    let authority = Authority::create().unwrap();
    let server = coordinator(&authority);
    let host = format!("localhost:{}", server.local_address().port());
    let token = authority.invite(vec![host.parse().unwrap()]).unwrap();
    let grant = async {
        let enrolment = enrolment(&server).await;
        assert_eq!(&enrolment.invitation.as_ref().unwrap().secret, token.secret());
        let id = enrolment.id;
        enrolment.grant(&authority, now());
        id
    };
    let (credentials, id) = tokio::join!(join(&token, None), grant);
    let peer = bind(&credentials.unwrap());
    let _connection = dial(&peer, Party::Coordinator, &server, Purpose::Control).await.unwrap();
    assert_eq!(accept(&server).await.party(), Party::Peer(id));
}

#[tokio::test]
async fn the_secret_goes_only_to_the_tokens_coordinator() {
    let authority = Authority::create().unwrap();
    let foreign = coordinator(&Authority::create().unwrap());
    for host in [foreign, peer(&authority).0] {
        let result = join(&invite(&authority, &host), None).await;
        assert!(matches!(result, Err(NetError::OtherFleet)), "{result:?}");
    }
}

#[tokio::test]
async fn a_rejoining_peer_proves_who_it_was() {
    let authority = Authority::create().unwrap();
    let server = coordinator(&authority);
    let token = invite(&authority, &server);
    let ours = peer_credentials(&authority, now());
    let foreign = peer_credentials(&Authority::create().unwrap(), now());
    for (old, expected) in [(&ours, ours.party().unwrap().peer()), (&foreign, None)] {
        let grant = async {
            let enrolment = enrolment(&server).await;
            assert_eq!(enrolment.formerly, expected);
            enrolment.grant(&authority, now());
        };
        tokio::join!(join(&token, Some(old)), grant).0.unwrap();
    }
}

#[tokio::test]
async fn an_expired_certificate_is_renewed_without_a_token() {
    let authority = Authority::create().unwrap();
    let server = coordinator(&authority);
    let old = peer_credentials(&authority, now() - Span::seconds(400 * 24 * 3600));
    let peer = bind(&old);
    let refused = dial(&peer, Party::Coordinator, &server, Purpose::Control).await;
    assert!(matches!(refused, Err(NetError::Expired)), "{refused:?}");

    let grant = async {
        let enrolment = enrolment(&server).await;
        assert_eq!((&enrolment.invitation, enrolment.formerly), (&None, None));
        enrolment.grant(&authority, now());
    };
    let addresses = [server.local_address()];
    let (new, ()) = tokio::join!(peer.renew(&addresses), grant);
    assert_eq!(new.unwrap().party().unwrap(), old.party().unwrap());
    dial(&peer, Party::Coordinator, &server, Purpose::Control).await.unwrap();
}

#[tokio::test]
async fn a_peers_clock_judges_no_certificate() {
    let authority = Authority::create().unwrap();
    let (peer, _) = peer(&authority);
    for issued in [Moment(0), now() + Span::seconds(3650 * 24 * 3600)] {
        let server = bind(&authority.credentials(issued).unwrap());
        dial(&peer, Party::Coordinator, &server, Purpose::Control).await.unwrap();
        let other = peer_credentials(&authority, issued);
        dial(&peer, other.party().unwrap(), &bind(&other), Purpose::Transfer).await.unwrap();
    }
}

#[tokio::test]
async fn only_the_holder_of_a_certificate_renews_it() {
    let authority = Authority::create().unwrap();
    let server = coordinator(&authority);
    let other = ParsedCredentials::new(&peer_credentials(&authority, now())).unwrap();
    let client = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    for shown in [None, Some(&other)] {
        let (authority, key) = (authority.fingerprint().unwrap(), &Key::generate().unwrap());
        let enrol_client = EnrolClient { authority, key, shown, invitation: None };
        let result = enrol_client.send(&client, &[server.local_address()]).await;
        assert!(matches!(result, Err(NetError::Refused(Refusal::BadRequest))), "{result:?}");
    }
}

#[tokio::test]
async fn guessing_tokens_is_cut_short() {
    let authority = Authority::create().unwrap();
    let server = coordinator(&authority);
    let token = invite(&authority, &server);
    for _ in 0..MAX_WRONG_TOKENS {
        let refuse = async { enrolment(&server).await.refuse(Refusal::TokenUnknown) };
        let (result, ()) = tokio::join!(join(&token, None), refuse);
        assert!(matches!(result, Err(NetError::Refused(Refusal::TokenUnknown))), "{result:?}");
    }
    assert!(matches!(join(&token, None).await, Err(NetError::Refused(Refusal::TooManyAttempts))));
}

fn invite(authority: &Authority, host: &Endpoint) -> Token {
    authority.invite(vec![host.local_address().try_into().unwrap()]).unwrap()
}

async fn join(token: &Token, formerly: Option<&Credentials>) -> Result<Credentials, NetError> {
    let addresses = resolve(token.addresses()).await?;
    enrol(token, &addresses, &Key::generate()?, &"lab-1".parse().unwrap(), formerly).await
}

async fn enrolment(server: &Endpoint) -> PendingEnrolment {
    match server.accept().await.unwrap() {
        Accepted::Enrol(enrolment) => enrolment,
        other => panic!("unexpected {other:?}"),
    }
}
