//! Real daemons are sent what only a newer release would know, and carry on.
//!
//! `tests/compat` covers the other direction, with the programs of the first release.

use std::{net::SocketAddr, time::Duration};

use fdist_proto::{
    EnrolReply, EnrolRequest, Feature, FromPeer, Hash, JobId, Moment, Order, Purpose, Refusal,
    Release, ReleaseKind, Request, ToPeer, chunk_count, codec,
};
use serde_json::json;
use tokio::{task::spawn_blocking, time::timeout};

use crate::support::{
    Fleet, ask_socket,
    client::{
        self, BASE_KIND, COORDINATOR, Client, FEATURES_KIND, PEER, RELEASE_LIST_KIND, Stream,
        features, frame,
    },
    row,
    underway::{Underway, brings_a_chunk},
};

/// Two frames of kinds that no release has. One of them is empty.
fn unknown_frames() -> Vec<u8> {
    [frame(0xfffe, b"from a later release"), frame(0xffff, b"")].concat()
}

#[tokio::test]
async fn a_coordinator_skips_unknown_frames_and_features_on_every_kind_of_stream() {
    let fleet = Fleet::empty(&[]);
    let mut stranger = Client::stranger(&fleet);
    stranger.preamble = unknown_frames();
    let mut newer = stranger.enrolled("newer").await.unwrap();

    // A second announcement, which the client adds by itself, is skipped like an unknown frame.
    let known = Feature::ALL.iter().map(|feature| feature.name());
    let announced: Vec<_> = ["teleport"].into_iter().chain(known).collect();
    newer.preamble = [features(&announced), unknown_frames()].concat();
    let mut control = newer.hello(client::profile()).await.unwrap();
    assert_eq!(control.next_frame().await.unwrap().0, FEATURES_KIND);
    assert!(matches!(control.next().await.unwrap(), ToPeer::Welcome { .. }));
    assert_eq!(row(&fleet.json(&["peers"]), "newer")["missing_features"], json!([]));

    control.send.write_all(&unknown_frames()).await.unwrap();
    fleet.detach(&fleet.file("app", 100_000), &[]);
    let (job, _, instructions) = control.instructions().await.unwrap();
    let payload = instructions.payload;
    let chunks = std::iter::once(0..chunk_count(payload.size)).collect();
    let request = Request { job, root: payload.root, chunks, max_rate: None };
    newer.preamble = unknown_frames();
    let mut transfer = newer.fetch(newer.coordinator, COORDINATOR, &request).await.unwrap();
    assert!(brings_a_chunk(&mut transfer).await);
}

#[tokio::test]
async fn a_peer_skips_unknown_frames_and_features_on_its_control_stream() {
    let mut fleet = Fleet::start(1, &[]);
    let address = peer_address(&fleet);
    fleet.coordinator.stop();
    let newer = Client::as_coordinator(&fleet).unwrap();
    for (announced, expected_lists) in [(&["teleport", "release-list"][..], 1), (&["teleport"], 0)]
    {
        let connection = newer.dial(address, PEER, Purpose::Control).await.unwrap();
        let mut control = Stream::accept(connection).await.unwrap();
        // The hello comes although nothing has been sent to the peer yet.
        assert_eq!(control.next_frame().await.unwrap().0, FEATURES_KIND);
        assert!(matches!(control.next().await.unwrap(), FromPeer::Hello(_)));
        let start = [unknown_frames(), features(announced), unknown_frames()].concat();
        control.send.write_all(&start).await.unwrap();

        let mut lists = 0;
        for job in [1, 2].map(|job| JobId(10 * expected_lists + job)) {
            control.say(&offer(job)).await.unwrap();
            lists += lists_until_holding(&mut control, job).await;
        }
        assert_eq!(lists, expected_lists, "{announced:?}");
    }
}

#[tokio::test]
async fn a_peer_skips_unknown_frames_before_a_request_for_chunks() {
    let mut job = Underway::start().await;
    job.member.preamble = unknown_frames();
    let mut transfer = job.member.fetch(job.relay, PEER, &job.request).await.unwrap();
    assert!(brings_a_chunk(&mut transfer).await);
}

#[tokio::test]
async fn a_peer_skips_unknown_frames_before_the_answer_to_its_enrolment() {
    let mut fleet = Fleet::empty(&[]);
    let newer = Client::as_coordinator(&fleet).unwrap();
    newer.listen().unwrap();
    let address = newer.endpoint.local_addr().unwrap().to_string();
    fleet.spawn_peer("late", &["--coordinator", &address]);

    let connection = newer.endpoint.accept().await.unwrap().await.unwrap();
    let mut enrolment = Stream::accept(connection).await.unwrap();
    enrolment.next::<EnrolRequest>().await.unwrap();
    enrolment.send.write_all(&unknown_frames()).await.unwrap();
    enrolment.say(&EnrolReply::Refused(Refusal::NameTaken)).await.unwrap();
    let log = spawn_blocking(move || {
        fleet.peers[0].daemon.await_exit();
        fleet.peers[0].daemon.log()
    });
    let log = log.await.unwrap();
    assert!(log.contains("another peer has this name"), "{log}");
}

#[tokio::test]
async fn endless_unknown_frames_hold_up_no_job_and_keep_no_enrolment_open() {
    let fleet = Fleet::start(1, &[]);
    let stranger = Client::stranger(&fleet);
    let connection = stranger.dial(stranger.coordinator, COORDINATOR, Purpose::Enrol).await;
    let (mut send, _receive) = connection.unwrap().open_bi().await.unwrap();
    let flood = async {
        let frames = frame(0xffff, b"").repeat(10_000);
        while send.write_all(&frames).await.is_ok() {}
    };
    let push = spawn_blocking(move || {
        fleet.push_until_done("app");
        fleet
    });
    timeout(Duration::from_secs(120), flood).await.expect("the coordinator ends the connection");
    push.await.unwrap().await_coordinator();
}

#[test]
fn a_coordinator_asks_to_be_upgraded_for_a_request_that_it_does_not_know() {
    let fleet = Fleet::empty(&[]);
    let reply = ask_socket(&fleet, &json!({ "Teleport": { "to": "mars" } }));
    let advice = reply["Refused"]["message"].as_str().unwrap();
    assert!(advice.contains("Teleport") && advice.contains("upgrade fdistd"), "{advice}");
    assert_eq!(fleet.json(&["jobs"]), json!([]));
}

fn peer_address(fleet: &Fleet) -> SocketAddr {
    row(&fleet.json(&["peers"]), "peer0")["address"].as_str().unwrap().parse().unwrap()
}

fn offer(job: JobId) -> ToPeer {
    let (name, hash) = ("app".parse().unwrap(), Hash::of(b"app"));
    let release = Release { name, kind: ReleaseKind::Folder, hash, size: 1, signature: None };
    ToPeer::Order { job, sent_at: Moment(0), order: Order::Offer(release.into()) }
}

/// Reads until the peer has answered the job's offer, and counts the release lists on the way.
async fn lists_until_holding(control: &mut Stream, wanted: JobId) -> u64 {
    let mut lists = 0;
    loop {
        let (kind, bytes) = control.next_frame().await.unwrap();
        lists += u64::from(kind == RELEASE_LIST_KIND);
        if kind == BASE_KIND
            && matches!(codec::decode(&bytes), Ok(FromPeer::Holding { job, .. }) if job == wanted)
        {
            return lists;
        }
    }
}
