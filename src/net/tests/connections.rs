use fdist_proto::codec::{self, CodecError};
use futures_util::FutureExt;

use super::*;
use crate::net::limits::MAX_CONNECTIONS_PER_PARTY;

#[tokio::test]
async fn either_side_dials_for_control_and_the_peer_speaks_first() {
    let authority = Authority::create().unwrap();
    let (hub, (peer, id)) = (coordinator(&authority), peer(&authority));
    let outbound = dial(&peer, Party::Coordinator, &hub, Purpose::Control).await.unwrap();
    let inbound = dial(&hub, id, &peer, Purpose::Control).await.unwrap();
    for (at_peer, at_hub) in [(outbound, accept(&hub).await), (accept(&peer).await, inbound)] {
        assert_eq!((at_peer.party(), at_hub.party()), (Party::Coordinator, id));
        let long = "x".repeat(1 << 20);
        let mut writer = FrameWriter::new(at_peer.open_stream().await.unwrap().0);
        let write = async {
            writer.send(&long).await.unwrap();
            writer.finish().await;
        };
        let read = async {
            let mut reader = FrameReader::new(at_hub.accept_stream().await.unwrap().1, 2 << 20);
            assert_eq!(reader.expect::<String>().await.unwrap(), long);
            assert_eq!(reader.next::<String>().await.unwrap(), None);
        };
        tokio::join!(write, read);
    }
}

#[tokio::test]
async fn a_cancelled_read_loses_nothing_and_a_long_frame_is_refused() {
    let authority = Authority::create().unwrap();
    let (hub, (peer, _)) = (coordinator(&authority), peer(&authority));
    let connection = dial(&peer, Party::Coordinator, &hub, Purpose::Transfer).await.unwrap();
    let (mut send, _) = connection.open_stream().await.unwrap();
    let frame = codec::frame(&"hello").unwrap();
    send.write_all(&frame[..6]).await.unwrap();
    let mut reader = FrameReader::new(accept(&hub).await.accept_stream().await.unwrap().1, 100);
    assert!(reader.next::<String>().now_or_never().is_none());
    send.write_all(&[&frame[6..], &101_u32.to_le_bytes()].concat()).await.unwrap();
    assert_eq!(reader.expect::<String>().await.unwrap(), "hello");
    let too_long = reader.next::<String>().await;
    assert!(matches!(too_long, Err(NetError::Codec(CodecError::TooLong { length: 101, .. }))));
}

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
async fn another_wire_version_gets_a_clear_message() {
    let authority = Authority::create().unwrap();
    let hub = coordinator(&authority);
    let expected = expecting(&authority, Party::Coordinator);
    let newer = dial_bare(None, expected, b"fdist-enrol/2".into(), hub.local_address()).await;
    assert!(matches!(newer, Err(NetError::Version)), "{newer:?}");
}

#[tokio::test]
async fn connections_past_a_limit_are_refused_at_once() {
    let authority = Authority::create().unwrap();
    let options = Options { max_connections: 1, ..Options::peer(true) };
    let listen = Listen::At(([127, 0, 0, 1], 0).into());
    let small = Endpoint::bind(listen, &authority.credentials(now()).unwrap(), options).unwrap();
    let (hub, (greedy, _), (modest, _)) =
        (coordinator(&authority), peer(&authority), peer(&authority));
    let control = async |from, to| dial(from, Party::Coordinator, to, Purpose::Control).await;

    let _only = control(&greedy, &small).await.unwrap();
    assert!(matches!(control(&modest, &small).await, Err(NetError::Busy)));

    let mut held = Vec::new();
    for _ in 0..MAX_CONNECTIONS_PER_PARTY {
        held.push((control(&greedy, &hub).await.unwrap(), accept(&hub).await));
    }
    assert!(matches!(control(&greedy, &hub).await, Err(NetError::Busy)));
    control(&modest, &hub).await.unwrap();
    held.pop();
    control(&greedy, &hub).await.unwrap();
}
