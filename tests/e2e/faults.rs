//! Peers and the coordinator fail in the middle of a job.
//!
//! On a busy machine a healthy peer may be taken for a failed one too. So these tests check that
//! the faulty peer is blamed, but never that the others are not. What a fault costs the others is
//! tested on virtual time.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use fdist_proto::{Activity, FromPeer, Profile, Status, ToPeer, chunk_count};
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{
    Fleet,
    client::{self, Client},
    finish, json_with_status, list, row, text, wait_until,
};

const CHUNK: usize = 64 << 10;
const SIZE: usize = 48 * CHUNK;
/// At this rate, one copy takes six seconds.
const RATE: [&str; 2] = ["--max-rate", "4Mbit"];

fn impatient_fleet(peers: usize) -> Fleet {
    let mut fleet = Fleet::empty(&[&RATE[..], &["--patience", "2s"]].concat());
    fleet.add_peers(peers, &RATE);
    in_chain_order(fleet)
}

/// Sorts the peers by address, which is the order of a chain.
fn in_chain_order(mut fleet: Fleet) -> Fleet {
    let rows = fleet.json(&["peers"]);
    let address = |name: &str| {
        row(&rows, name)["address"].as_str().unwrap().parse::<std::net::SocketAddr>().unwrap()
    };
    fleet.peers.sort_by_key(|peer| address(&peer.name));
    fleet
}

fn spool(fleet: &Fleet, peer: usize, file: &str) -> PathBuf {
    fleet.peers[peer].state_dir.join("spool/1").join(file)
}

/// Waits until the peer has written this chunk.
fn await_chunk(fleet: &Fleet, peer: usize, original: &Path, chunk: usize) {
    let bytes =
        |path: &Path| Some(fs::read(path).ok()?.get(chunk * CHUNK..(chunk + 1) * CHUNK)?.to_vec());
    let wanted = bytes(original);
    wait_until("the chunk has come", || bytes(&spool(fleet, peer, "data")) == wanted);
}

fn blamed(report: &Value, name: &str) -> Vec<String> {
    let faults = list(&report["faults"]).iter().filter(|fault| fault["blame"] == name);
    faults.map(|fault| fault["kind"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn the_others_finish_without_a_killed_and_a_frozen_peer_which_catch_up_later() {
    let mut fleet = impatient_fleet(5);
    let file = fleet.file("update.img", SIZE);
    let job = fleet.detach(&file, &["--scheme", "chain"]);
    await_chunk(&fleet, 3, &file, 4);
    fleet.peers[1].daemon.kill();
    fleet.peers[3].daemon.signal(Signal::STOP);

    let report = fleet.await_report(&job, "the others have it", |report| {
        report["state"] == "partial" && report["counts"]["delivered"] == 3
    });
    for gone in [&fleet.peers[1], &fleet.peers[3]] {
        assert_eq!(row(&report, &gone.name)["state"], "missing");
        assert!(blamed(&report, &gone.name).contains(&"lost".into()), "{report:#}");
        assert!(!gone.dest.join("update.img").exists());
    }
    assert!(
        list(&report["faults"]).iter().any(|fault| fault["cost_joules"].as_f64() > Some(0.0)),
        "{report:#}"
    );

    fleet.peers[1].daemon.restart();
    fleet.peers[3].daemon.signal(Signal::CONT);
    fleet.await_done(&job);
    fleet.assert_all_hold(&file);
}

#[test]
fn the_papers_ring_is_planned_again_when_it_breaks() {
    let mut fleet = impatient_fleet(4);
    let file = fleet.file("update.img", SIZE / 2);
    let job = fleet.detach(&file, &["--scheme", "opt", "--blocks", "4"]);
    await_chunk(&fleet, 1, &file, 6);
    fleet.peers[1].daemon.kill();
    let report =
        fleet.await_report(&job, "the others have it", |report| report["counts"]["delivered"] == 3);
    assert_eq!(
        (&report["rounds"][0]["scheme"], &report["rounds"][1]["scheme"]),
        (&"opt".into(), &"chain".into())
    );
    for peer in [0, 2, 3] {
        fleet.peers[peer].assert_holds(&file);
    }
}

#[test]
fn a_push_returns_without_a_peer_that_is_off_which_then_gets_only_the_newest_release() {
    let mut fleet = Fleet::empty(&["--patience", "2s"]);
    fleet.add_peers(2, &[]);
    fleet.peers[1].daemon.kill();
    for size in [1000, 2000, 3000] {
        let report = fleet.push_with_status(&fleet.file("update.img", size), &[], 3);
        assert_eq!(row(&report, "peer1")["state"], "missing");
    }
    fleet.peers[1].daemon.restart();
    fleet.await_done("3");
    fleet.assert_all_hold(&fleet.path("update.img"));
    for older in ["1", "2"] {
        let peer = row(&fleet.json(&["report", older]), "peer1").clone();
        assert_eq!((&peer["state"], &peer["bytes_received"]), (&"superseded".into(), &0.into()));
    }
}

#[test]
fn after_a_power_cut_a_peer_finds_the_lost_chunks_and_fetches_only_what_it_lacks() {
    let mut fleet = Fleet::start(1, &RATE);
    let file = fleet.file("update.img", SIZE);
    let job = fleet.detach(&file, &[]);
    await_chunk(&fleet, 0, &file, 16);
    fleet.peers[0].daemon.kill();
    let data = File::options().write(true).open(spool(&fleet, 0, "data")).unwrap();
    data.write_all_at(&[0; CHUNK + 1], 3 * CHUNK as u64).unwrap();

    fleet.peers[0].daemon.restart();
    let report = fleet.await_done(&job);
    fleet.assert_all_hold(&file);
    // The report counts only what came after the restart, because the kill lost the account of the
    // open window.
    let fetched = report["peers"][0]["bytes_received"].as_u64().unwrap() as usize;
    assert!((2 * CHUNK..=SIZE - 12 * CHUNK).contains(&fetched), "{fetched}");
}

#[test]
fn a_job_and_its_waiting_push_outlive_a_killed_coordinator() {
    let mut fleet = Fleet::start(3, &RATE);
    let file = fleet.file("update.img", SIZE);
    let mut push = fleet.fdist(&["push", text(&file), "--scheme", "chain", "--json"]);
    let push = thread::spawn(move || finish(&mut push));
    await_chunk(&fleet, 0, &file, 16);
    fleet.coordinator.restart();

    let report = json_with_status(&push.join().unwrap(), 0);
    fleet.assert_all_hold(&file);
    assert!(list(&report["faults"]).iter().any(|fault| fault["kind"] == "restart"), "{report:#}");
    for peer in list(&report["peers"]) {
        assert!(peer["bytes_received"].as_u64().unwrap() as usize <= SIZE + 4 * CHUNK, "{peer}");
    }
}

#[test]
fn peers_go_on_without_the_coordinator_and_keep_their_reports_for_it() {
    // With a single block, the first peer has everything before the second starts.
    let mut fleet = in_chain_order(Fleet::start(3, &RATE));
    let file = fleet.file("update.img", SIZE / 3);
    let job = fleet.detach(&file, &["--scheme", "chain", "--blocks", "1"]);
    wait_until("the first peer has it", || fleet.peers[0].dest.join("update.img").exists());
    fleet.coordinator.kill();
    wait_until("the last peer has it", || fleet.peers[2].dest.join("update.img").exists());
    fleet.assert_all_hold(&file);

    fleet.coordinator.restart();
    fleet.await_report(&job, "every account is in", |report| {
        report["state"] == "done"
            && list(&report["peers"]).iter().all(|peer| peer["bytes_received"] == SIZE / 3)
    });
}

#[test]
fn a_peer_that_sends_wrong_bytes_is_named_and_relays_no_more() {
    let fleet = in_chain_order(Fleet::start(3, &RATE));
    let file = fleet.file("update.img", SIZE / 2);
    let job = fleet.detach(&file, &["--scheme", "chain", "--blocks", "1"]);
    // The peer checked the first chunk when it arrived, and passes it on only once it has all
    // chunks. So damage in between goes unnoticed until the receiver checks.
    await_chunk(&fleet, 0, &file, 0);
    let (corrupt_peer, data) =
        (&fleet.peers[0], File::options().write(true).open(spool(&fleet, 0, "data")).unwrap());
    data.write_all_at(b"rot", 100).unwrap();

    let report = fleet.await_done(&job);
    assert_eq!(blamed(&report, &corrupt_peer.name), ["corrupt"], "{report:#}");
    for peer in &fleet.peers[1..] {
        peer.assert_holds(&file);
    }

    let next = fleet.file("next.img", 4 * CHUNK);
    let report = fleet.push(&next, &["--scheme", "chain"]);
    fleet.assert_all_hold(&next);
    assert_eq!(row(&report, &corrupt_peer.name)["bytes_sent"], 0);
}

#[tokio::test]
async fn a_peer_that_stays_connected_and_sends_nothing_is_named_and_passed_over() {
    let mut fleet = Fleet::empty(&["--patience", "2s", "--zone", "a"]);
    fleet.add_peers(1, &["--link-rate", "100Mbit", "--zone", "a"]);
    let mute = Client::stranger(&fleet).enrolled("mute").await.unwrap();
    mute.listen().unwrap();
    // The planner lets the fastest and cheapest host send to slower ones, so this profile makes the
    // mute peer a sender.
    let profile = Profile { watts: 4.0, zone: Some("a".into()), ..client::profile() };
    let mut control = mute.hello(profile).await.unwrap();
    control.next::<ToPeer>().await.unwrap();
    let file = fleet.file("update.img", SIZE);
    let detached = fleet.detach(&file, &["--scheme", "chain"]);
    let (job, _, instructions) = control.instructions().await.unwrap();
    assert_eq!(instructions.serves.len(), 1, "{instructions:?}");

    let (revision, held_chunks) = (instructions.revision, chunk_count(instructions.payload.size));
    let status = Status { revision, held_chunks, activity: Activity::Holding };
    tokio::spawn(async move {
        while control.say(&FromPeer::Status { job, status }).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    });
    tokio::spawn(async move {
        let mut held_open = Vec::new();
        while let Some(caller) = mute.endpoint.accept().await {
            held_open.extend(caller.await);
        }
    });
    let outcome = tokio::task::spawn_blocking(move || {
        let delivered = |report: &Value| row(report, "peer0")["state"] == "delivered";
        let report = fleet.await_report(&detached, "the real peer has it", delivered);
        fleet.assert_all_hold(&file);
        report
    });
    let report = outcome.await.unwrap();
    assert!(blamed(&report, "mute").contains(&"silent".into()), "{report:#}");
}

#[test]
fn a_cancelled_job_publishes_nothing_and_leaves_nothing() {
    let fleet = Fleet::start(2, &["--max-rate", "1Mbit"]);
    let file = fleet.file("update.img", 4 * SIZE);
    let job = fleet.detach(&file, &["--scheme", "chain"]);
    await_chunk(&fleet, 0, &file, 0);
    fleet.json(&["cancel", &job]);
    for peer in &fleet.peers {
        wait_until("its spool is gone", || {
            fs::read_dir(peer.state_dir.join("spool")).unwrap().next().is_none()
        });
        assert_eq!(fs::read_dir(&peer.dest).unwrap().count(), 0);
    }
    let report = fleet.await_report(&job, "the cost is known", |report| {
        report["reported_joules"].as_f64() > Some(0.0)
    });
    assert_eq!(report["state"], "cancelled");
}
