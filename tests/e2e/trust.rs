//! What a stranger, and a peer that breaks the rules, can get.

use std::{fs, os::unix::fs::PermissionsExt};

use fdist_proto::{
    Account, Direction, FromPeer, JobId, Metered, Moment, Order, Outcome, Party, Profile, Purpose,
    Span, ToPeer, Token, TransferRecord, Window,
};

use crate::support::{
    Fleet,
    client::{self, COORDINATOR, Client, PEER, Stream},
    files_under, finish, read_json, row, text,
    underway::{SIZE, Underway, brings_a_chunk},
};

#[tokio::test]
async fn only_the_peer_that_is_named_gets_the_release() {
    let job = Underway::start().await;
    let stranger = Client::stranger(&job.fleet);
    let outsider = stranger.enrolled("outsider").await.unwrap();
    let mut foreigner = stranger.clone();
    let other_fleet = Fleet::empty(&[]);
    foreigner.certificate = Client::stranger(&other_fleet).enrolled("x").await.unwrap().certificate;

    for (host, role) in [(job.relay, PEER), (stranger.coordinator, COORDINATOR)] {
        for client in [&stranger, &foreigner] {
            assert_eq!(bytes_from(client.fetch(host, role, &job.request).await).await, 0);
        }
        let mut refused = outsider.fetch(host, role, &job.request).await.unwrap();
        assert!(!brings_a_chunk(&mut refused).await, "{role} served an outsider");
    }
    for client in [&stranger, &foreigner] {
        assert_eq!(bytes_from(client.hello(client::profile()).await).await, 0);
    }
    let mut served = job.member.fetch(job.relay, PEER, &job.request).await.unwrap();
    assert!(brings_a_chunk(&mut served).await);
}

#[tokio::test]
async fn a_revoked_peer_is_cut_off_also_at_other_peers() {
    let mut job = Underway::start().await;
    let mut live = job.member.fetch(job.relay, PEER, &job.request).await.unwrap();
    assert!(brings_a_chunk(&mut live).await);

    // This runs on another thread, so that the member goes on acknowledging what it is sent.
    let mut revoke = job.fleet.fdist(&["peers", "revoke", "member"]);
    let revoked = tokio::task::spawn_blocking(move || finish(&mut revoke));
    assert!(revoked.await.unwrap().status.success());
    assert!(live.drain().await < SIZE / 2, "the transfer ran on");
    while !matches!(job.control.next().await.unwrap(), ToPeer::Refused(_)) {}
    for (host, role) in [(job.relay, PEER), (job.member.coordinator, COORDINATOR)] {
        let mut again = job.member.fetch(host, role, &job.request).await.unwrap();
        assert!(!brings_a_chunk(&mut again).await, "{role} served a revoked peer");
    }
    let mut again = job.member.hello(client::profile()).await.unwrap();
    assert!(matches!(again.next().await.unwrap(), ToPeer::Refused(_)));
}

#[tokio::test]
async fn a_peer_cannot_instruct_another() {
    let job = Underway::start().await;
    let order = ToPeer::Order { job: job.request.job, sent_at: Moment(0), order: Order::Dismiss };
    assert_eq!(
        bytes_from(job.member.open(job.relay, PEER, Purpose::Control, &order).await).await,
        0
    );
    let mut served = job.member.fetch(job.relay, PEER, &job.request).await.unwrap();
    assert!(brings_a_chunk(&mut served).await, "the relay left its job");
}

#[tokio::test]
async fn an_oversized_frame_ends_its_connection_and_nothing_else() {
    let fleet = Fleet::start(1, &[]);
    let client = Client::stranger(&fleet).enrolled("noisy").await.unwrap();
    let mut control = client.hello(client::profile()).await.unwrap();
    control.send.write_all(&u32::MAX.to_le_bytes()).await.unwrap();
    let end = control.connection.closed().await;
    assert!(matches!(end, quinn::ConnectionError::ApplicationClosed(_)), "{end:?}");
    fleet.push(&fleet.file("app", 1000), &["--to", "peer0"]);
}

#[tokio::test]
async fn absurd_figures_from_one_peer_wreck_neither_the_plan_nor_the_totals() {
    let fleet = Fleet::start(2, &[]);
    let stranger = Client::stranger(&fleet);
    let huge = Profile {
        watts: f64::MAX,
        sleep_watts: f64::MIN,
        block_joules: f64::MAX,
        link_rate: Some(u64::MAX),
        spare_battery: true,
        ..client::profile()
    };
    let mut control = stranger.enrolled("liar").await.unwrap().hello(huge).await.unwrap();
    control.next::<ToPeer>().await.unwrap();
    let file = fleet.file("app", 200_000);
    let job = fleet.detach(&file, &[]);
    control.instructions().await.unwrap();

    let forever = Window { start: Moment(0), end: Moment(u64::MAX) };
    let transfer = |direction| TransferRecord {
        direction,
        partner: Party::Coordinator,
        window: forever,
        bytes: u64::MAX,
        complete: true,
    };
    let account = Box::new(Account {
        windows: vec![forever; 1000],
        transfers: [Direction::Sent, Direction::Received]
            .repeat(100)
            .into_iter()
            .map(transfer)
            .collect(),
        suspended: Span(u64::MAX),
        suspended_before: Span(u64::MAX),
        estimated_joules: f64::MAX,
        metered: Some(Metered { joules: f64::MAX, source: "x".repeat(100_000) }),
        outcome: Some(Outcome::Published),
        ..Account::default()
    });
    let sent_at = Moment(1 << 50);
    let message =
        FromPeer::Account { job: JobId(job.parse().unwrap()), serial: 1, sent_at, account };
    control.say(&message).await.unwrap();
    while !matches!(control.next().await.unwrap(), ToPeer::Settled { .. }) {}

    let is_delivered = |name, report: &_| row(report, name)["state"] == "delivered";
    let report = fleet.await_report(&job, "all have reported", |report| {
        ["peer0", "peer1", "liar"].iter().all(|name| is_delivered(name, report))
    });
    fleet.assert_all_hold(&file);
    // No machine is believed to draw more than 5 kW, and this test gives up within minutes.
    for total in ["predicted_joules", "reported_joules", "actual_joules"] {
        assert!((0.0..5e6).contains(&report[total].as_f64().unwrap()), "{total}: {report:#}");
    }
    assert!(report["makespan_seconds"].as_f64().unwrap() < 1000.0, "{report:#}");
    assert!(row(&report, "liar")["bytes_sent"].as_u64().unwrap() < 1 << 40, "{report:#}");
    assert_eq!(report["matches_model"], false);
}

#[test]
fn a_releases_name_cannot_leave_the_destination() {
    let fleet = Fleet::start(1, &[]);
    let file = fleet.file("app", 10);
    let outside = fleet.path("outside");
    for name in ["../outside", text(&outside), "..", "a/b", ".fdist-x", ""] {
        let output = fleet.run(&["push", text(&file), "--name", name]);
        assert_eq!(output.status.code(), Some(2), "{name:?}: {output:?}");
    }
    assert_eq!(fleet.json(&["jobs"]), serde_json::json!([]));
}

#[test]
fn keys_are_private_and_no_secret_is_logged_or_stored() {
    let fleet = Fleet::start(1, &["--log-level", "trace"]);
    fleet.push(&fleet.file("app", 10), &[]);
    let peer = &fleet.peers[0];
    let authority = read_json(&fleet.state_dir().join("authority.json"));
    let identity = read_json(&peer.state_dir.join("identity.json"));
    let keys = [
        &authority["state"]["key"],
        &authority["state"]["coordinator_key"],
        &identity["state"]["credentials"]["key"],
    ];
    let keys = keys.map(|pem| pem.as_str().unwrap().lines().nth(1).unwrap().to_owned());
    let secret = fleet.token.parse::<Token>().unwrap().secret().0;
    let secrets =
        [fleet.token.clone().into_bytes(), format!("{secret:?}").into_bytes(), secret.to_vec()];

    let mut key_files = Vec::new();
    for path in files_under(&fleet.path("")) {
        let Ok(bytes) = fs::read(&path) else { continue };
        let holds = |part: &[u8]| bytes.windows(part.len()).any(|window| window == part);
        assert!(!secrets.iter().any(|secret| holds(secret)), "{path:?} holds the token");
        if keys.iter().any(|key| holds(key.as_bytes())) {
            assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{path:?}");
            key_files.push(path);
        }
    }
    assert_eq!(
        key_files,
        [fleet.state_dir().join("authority.json"), peer.state_dir.join("identity.json")]
    );
}

/// The bytes that an attempt brings, whether it is turned away in the handshake or after it.
async fn bytes_from(attempt: client::Outcome<Stream>) -> usize {
    match attempt {
        Ok(mut stream) => stream.drain().await,
        Err(_) => 0,
    }
}
