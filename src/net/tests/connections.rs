use fdist_proto::WireVersion;

use super::*;
use crate::net::limits::MAX_CONNECTIONS_PER_PARTY;

#[tokio::test]
async fn the_address_that_works_is_used() {
    let authority = Authority::create().unwrap();
    let [(from, _), (other, _), (to, id)] = [(); 3].map(|()| peer(&authority));
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap();
    let addresses = ["[::1]:0".parse().unwrap(), silent, other.local_address(), to.local_address()];
    let connection = from.dial(id, &addresses, Purpose::Transfer, PATIENCE).await.unwrap();
    assert_eq!(connection.remote_address(), to.local_address());

    let error = from.dial(id, &[silent], Purpose::Transfer, Duration::from_millis(50)).await;
    assert!(matches!(error, Err(NetError::NoAnswer(tried)) if tried == [silent]));
}

#[tokio::test]
async fn a_taken_port_is_named_or_avoided() {
    let credentials = Authority::create().unwrap().credentials(now()).unwrap();
    let first = bind(&credentials);
    let port = first.local_address().port();
    let listen = |listen| Endpoint::bind(listen, &credentials, Options::peer(true));
    assert!(matches!(listen(Listen::Port(port)), Err(NetError::PortInUse(_))));
    assert_ne!(listen(Listen::PortOrFree(port)).unwrap().local_address().port(), port);
}

#[tokio::test]
async fn the_newest_shared_version_is_used_whatever_order_the_dialler_offers() {
    use WireVersion::{V1, V2};
    let authority = Authority::create().unwrap();
    let (server, shown) = (coordinator(&authority), peer_credentials(&authority, now()));
    for purpose in [Purpose::Control, Purpose::Transfer] {
        let [v1, v2, v3] = [V1.alpn(purpose), V2.alpn(purpose), b"fdist-control/3".to_vec()];
        for (offered, agreed) in [(vec![v1.clone()], V1), (vec![v3, v1, v2], V2)] {
            let expected = expecting(&authority, Party::Coordinator);
            let dialled = dial_bare(Some(&shown), expected, offered, server.local_address()).await;
            assert_eq!(accept(&server).await.version(), agreed, "{dialled:?}");
        }
        let dialled = dial(&bind(&shown), Party::Coordinator, &server, purpose).await.unwrap();
        assert_eq!((dialled.version(), accept(&server).await.version()), (V2, V2));
    }
}

#[tokio::test]
async fn without_a_shared_version_the_error_says_which_side_to_upgrade() {
    let authority = Authority::create().unwrap();
    let (server, expected) = (coordinator(&authority), expecting(&authority, Party::Coordinator));
    let only_newer = vec![b"fdist-enrol/3".into()];
    let error = dial_bare(None, expected, only_newer, server.local_address()).await.unwrap_err();
    assert!(error.to_string().ends_with("upgrade fdist on this machine"), "{error}");
}

#[tokio::test]
async fn an_endpoint_that_is_stopping_is_not_said_to_have_too_many_connections() {
    let authority = Authority::create().unwrap();
    let (server, (client, _)) = (coordinator(&authority), peer(&authority));
    server.close().await;
    let error = dial(&client, Party::Coordinator, &server, Purpose::Control).await.unwrap_err();
    assert!(error.to_string().contains("it is stopping or restarting"), "{error}");
}

#[tokio::test]
async fn connections_past_a_limit_are_refused_at_once() {
    let authority = Authority::create().unwrap();
    let options = Options { max_connections: 1, ..Options::peer(true) };
    let listen = Listen::At(([127, 0, 0, 1], 0).into());
    let small = Endpoint::bind(listen, &authority.credentials(now()).unwrap(), options).unwrap();
    let (server, (greedy, _), (modest, _)) =
        (coordinator(&authority), peer(&authority), peer(&authority));
    let control = async |from, to| dial(from, Party::Coordinator, to, Purpose::Control).await;

    let _only = control(&greedy, &small).await.unwrap();
    assert!(matches!(control(&modest, &small).await, Err(NetError::Busy)));

    let mut held = Vec::new();
    for _ in 0..MAX_CONNECTIONS_PER_PARTY {
        held.push((control(&greedy, &server).await.unwrap(), accept(&server).await));
    }
    assert!(matches!(control(&greedy, &server).await, Err(NetError::TooManyConnections)));
    control(&modest, &server).await.unwrap();
    held.pop();
    control(&greedy, &server).await.unwrap();
}
