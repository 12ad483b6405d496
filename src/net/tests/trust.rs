use rcgen::{BasicConstraints, CertificateParams, IsCa};

use super::*;
use crate::net::{
    authority::SigningRequest,
    trust::{COORDINATOR_ROLE, certificate_der},
};

#[tokio::test]
async fn a_stranger_and_another_fleets_peer_get_nothing() {
    let authority = Authority::create().unwrap();
    let foreigner = peer_credentials(&Authority::create().unwrap(), now());
    for (host, party) in [(coordinator(&authority), Party::Coordinator), peer(&authority)] {
        for purpose in [Purpose::Control, Purpose::Transfer] {
            for shown in [None, Some(&foreigner)] {
                let expected = expecting(&authority, party);
                let error =
                    match dial_bare(shown, expected, tls::alpns(purpose), host.local_address())
                        .await
                    {
                        Ok(connection) => connection.closed().await.into(),
                        Err(error) => error,
                    };
                assert!(matches!(error, NetError::Forbidden | NetError::OtherFleet), "{error:?}");
            }
        }
        let (honest, id) = peer(&authority);
        let _connection = dial(&honest, party, &host, Purpose::Transfer).await.unwrap();
        assert_eq!(accept(&host).await.party(), id, "the first client to be accepted");
    }
}

#[tokio::test]
async fn a_peer_can_pose_neither_as_the_coordinator_nor_as_another_peer() {
    let authority = Authority::create().unwrap();
    let [(victim, victim_id), (impostor, _), (_, absent)] = [(); 3].map(|()| peer(&authority));
    for party in [Party::Coordinator, absent] {
        let answered = dial(&victim, party, &impostor, Purpose::Transfer).await;
        assert!(matches!(answered, Err(NetError::OtherParty)), "{answered:?}");
    }
    let instructing = dial(&impostor, victim_id, &victim, Purpose::Control).await;
    assert!(matches!(instructing, Err(NetError::Forbidden)), "{instructing:?}");

    let foreign = coordinator(&Authority::create().unwrap());
    let answered = dial(&victim, Party::Coordinator, &foreign, Purpose::Control).await;
    assert!(matches!(answered, Err(NetError::OtherFleet)), "{answered:?}");
}

#[test]
fn a_signing_request_obtains_neither_a_ca_nor_another_role() {
    let (authority, key) = (Authority::create().unwrap(), Key::generate().unwrap());
    let mut wishes = CertificateParams::new([COORDINATOR_ROLE.to_owned()]).unwrap();
    wishes.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let pem = wishes.serialize_request(&key.pair().unwrap()).unwrap().pem().unwrap();
    let request = SigningRequest::parse(&pem).unwrap();
    let certificate = authority.issue(&request, now()).unwrap();

    let der = certificate_der(&certificate).unwrap();
    let (_, parsed) = x509_parser::parse_x509_certificate(&der).unwrap();
    assert!(!parsed.is_ca());
    assert_eq!(parsed.subject_alternative_name().unwrap().unwrap().value.general_names.len(), 1);
    let credentials = Credentials { key, certificate, authority: authority.certificate().into() };
    assert_eq!(credentials.party().unwrap(), Party::Peer(request.id()));
}

#[test]
fn a_certificate_is_useless_without_its_key() {
    let stolen = peer_credentials(&Authority::create().unwrap(), now());
    assert!(Credentials { key: Key::generate().unwrap(), ..stolen }.party().is_err());
}

#[test]
fn debugging_output_shows_no_secret() {
    let authority = Authority::create().unwrap();
    let token = authority.invite(vec!["depot:1".parse().unwrap()]).unwrap();
    let shown = format!("{authority:?} {:?} {token:?}", authority.credentials(now()));
    assert!(!shown.contains("PRIVATE KEY") && !shown.contains(&format!("{:?}", token.secret().0)));
}
