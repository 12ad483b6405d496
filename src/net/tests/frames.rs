use std::{future::poll_fn, pin::pin};

use fdist_proto::{
    CoordinatorMessage, Farewell, Features, Framed, FromPeer, JobId, PeerMessage, ReleaseList,
    ToPeer,
    WireVersion::{self, V1, V2},
    codec::{self, CodecError},
};
use futures_util::FutureExt;
use quinn::{RecvStream, SendStream};

use super::*;

/// A frame of kind 0xffff with one byte in it.
const UNKNOWN: [u8; 7] = [3, 0, 0, 0, 0xff, 0xff, 7];

/// A control connection whose dialling end is driven byte by byte.
struct RawControl {
    dialled: quinn::Connection,
    accepted: Connection,
    _server: Endpoint,
}

impl RawControl {
    async fn new(version: WireVersion) -> Self {
        let authority = Authority::create().unwrap();
        let (server, shown) = (coordinator(&authority), peer_credentials(&authority, now()));
        let expected = expecting(&authority, Party::Coordinator);
        let alpns = vec![version.alpn(Purpose::Control)];
        let dialled = dial_bare(Some(&shown), expected, alpns, server.local_address()).await;
        Self { dialled: dialled.unwrap(), accepted: accept(&server).await, _server: server }
    }

    async fn open_with(&self, bytes: &[u8]) -> (SendStream, RecvStream) {
        let (mut send, receive) = self.dialled.open_bi().await.unwrap();
        send.write_all(bytes).await.unwrap();
        (send, receive)
    }
}

fn goodbye() -> PeerMessage {
    FromPeer::Goodbye { farewell: Farewell::Silent, back_in: None }.into()
}

fn frame(version: WireVersion, message: &impl Framed) -> Vec<u8> {
    version.frame(message).unwrap().unwrap()
}

#[tokio::test]
async fn either_side_dials_for_control_and_the_peer_writes_without_waiting() {
    let authority = Authority::create().unwrap();
    let (server, (peer, id)) = (coordinator(&authority), peer(&authority));
    let outbound = dial(&peer, Party::Coordinator, &server, Purpose::Control).await.unwrap();
    let inbound = dial(&server, id, &peer, Purpose::Control).await.unwrap();
    let pairs = [(outbound, accept(&server).await), (accept(&peer).await, inbound)];
    for (at_peer, at_server) in pairs {
        assert_eq!((at_peer.party(), at_server.party()), (Party::Coordinator, id));
        let (mut peer_reader, mut peer_writer) = at_peer.open_control().await.unwrap();
        peer_writer.send(&goodbye()).now_or_never().expect("it waits for nothing").unwrap();

        let (mut reader, mut writer) = at_server.accept_control().await.unwrap();
        assert_eq!(reader.expect::<PeerMessage>().await.unwrap(), goodbye());
        assert_eq!(*reader.remote_features().wait().await, Features::all());

        let long = CoordinatorMessage::from(ToPeer::Refused("x".repeat(1 << 20)));
        let write = async {
            writer.send(&long).await.unwrap();
            writer.finish().await;
        };
        let read = async {
            assert_eq!(peer_reader.next().await.unwrap().as_ref(), Some(&long));
            assert_eq!(peer_reader.next::<CoordinatorMessage>().await.unwrap(), None);
        };
        tokio::join!(write, read);
    }
}

#[tokio::test]
async fn a_message_is_written_only_if_its_feature_was_announced() {
    let list = PeerMessage::ReleaseList(ReleaseList::default());
    let (all, none) = (frame(V2, &Features::all()), frame(V2, &Features::default()));
    for (version, announcement, expected) in [
        (V1, Vec::new(), Vec::new()),
        (V2, none, all.clone()),
        (V2, all.clone(), [all, frame(V2, &list)].concat()),
    ] {
        let control = RawControl::new(version).await;
        let goodbye_frame = frame(version, &goodbye());
        let (_send, mut receive) =
            control.open_with(&[announcement, goodbye_frame.clone()].concat()).await;
        let (mut reader, mut writer) = control.accepted.accept_control().await.unwrap();
        // The write starts first, so it has to wait until the reader has seen the announcement.
        let (written, read) = tokio::join!(writer.send(&list), reader.expect::<PeerMessage>());
        written.and(read).unwrap();
        writer.send(&goodbye()).await.unwrap();
        writer.finish().await;
        assert_eq!(receive.read_to_end(1000).await.unwrap(), [expected, goodbye_frame].concat());
    }
}

#[tokio::test]
async fn a_message_before_the_features_is_refused() {
    let control = RawControl::new(V2).await;
    let _stream = control.open_with(&frame(V2, &goodbye())).await;
    let (mut reader, _) = control.accepted.accept_control().await.unwrap();
    let error = reader.next::<PeerMessage>().await.unwrap_err();
    assert!(error.to_string().contains("before the features"), "{error}");
}

#[tokio::test]
async fn unknown_frames_are_skipped_and_each_lets_other_tasks_run() {
    const FLOOD: usize = 1000;
    let control = RawControl::new(V2).await;
    let features = frame(V2, &Features::all());
    let bytes = [UNKNOWN.to_vec(), features, UNKNOWN.repeat(FLOOD), frame(V2, &goodbye())];
    let (mut send, _receive) = control.open_with(&bytes.concat()).await;
    send.finish().unwrap();
    send.stopped().await.unwrap();

    // Every byte has arrived, so the reader gives the thread up only where it chooses to.
    let (mut reader, _) = control.accepted.accept_control().await.unwrap();
    let (mut read, mut polls) = (pin!(reader.expect::<PeerMessage>()), 0);
    let message = poll_fn(|context| {
        polls += 1;
        read.as_mut().poll(context)
    });
    assert_eq!(message.await.unwrap(), goodbye());
    assert!(polls > FLOOD, "{polls} polls");
}

#[tokio::test]
async fn a_cancelled_read_loses_nothing_and_a_long_frame_is_refused() {
    let control = RawControl::new(V1).await;
    let settled = ToPeer::Settled { job: JobId(1), serial: 300 };
    let frame = codec::frame(&settled).unwrap();
    let (mut send, _receive) = control.open_with(&frame[..6]).await;
    let mut reader = FrameReader::new(control.accepted.accept_stream().await.unwrap().1, V1, 100);
    assert!(reader.next::<CoordinatorMessage>().now_or_never().is_none());
    send.write_all(&[&frame[6..], &101_u32.to_le_bytes()].concat()).await.unwrap();
    assert_eq!(reader.expect::<CoordinatorMessage>().await.unwrap(), settled.into());
    let too_long = reader.next::<CoordinatorMessage>().await;
    assert!(matches!(too_long, Err(NetError::Codec(CodecError::TooLong { length: 101, .. }))));
}
