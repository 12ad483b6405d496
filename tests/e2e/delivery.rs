//! A file reaches every peer, by the scheme that was asked for.

use std::{fs, thread};

use serde_json::Value;

use crate::support::{Fleet, fdist, finish, json_with_status, list, text};

const CHUNK: usize = 64 << 10;

fn assert_clean(report: &Value, size: usize) {
    assert_eq!(
        (&report["state"], &report["size_bytes"]),
        (&"done".into(), &size.into()),
        "{report:#}"
    );
    assert_eq!(list(&report["faults"]), [] as [Value; 0]);
    for peer in list(&report["peers"]) {
        assert_eq!(
            (&peer["state"], &peer["bytes_received"]),
            (&"delivered".into(), &size.into()),
            "{peer}"
        );
    }
}

#[test]
fn opt_delivers_with_fewer_as_many_and_more_blocks_than_peers() {
    let fleet = Fleet::start(5, &[]);
    let size = 24 * CHUNK;
    for blocks in [3, 5, 12] {
        let file = fleet.file(&format!("in-{blocks}-blocks"), size);
        let report = fleet.push(&file, &["--scheme", "opt", "--blocks", &blocks.to_string()]);
        fleet.assert_all_hold(&file);
        assert_clean(&report, size);
        assert_eq!((&report["scheme"], &report["blocks"]), (&"opt".into(), &blocks.into()));
        if blocks >= 5 {
            assert_eq!(report["coordinator_bytes_sent"], size);
        }
    }
}

#[test]
fn each_scheme_really_runs() {
    let mut fleet = Fleet::empty(&["--link-rate", "100Mbit"]);
    fleet.add_peers(3, &["--link-rate", "100Mbit", "--download-rate", "200Mbit"]);
    let size = 12 * CHUNK;
    for (scheme, blocks, copies) in
        [("chain", "6", 1), ("opt-k2", "12", 1), ("serial", "1", 3), ("parallel", "1", 3)]
    {
        let file = fleet.file(scheme, size);
        let report = fleet.push(&file, &["--scheme", scheme, "--blocks", blocks]);
        fleet.assert_all_hold(&file);
        assert_clean(&report, size);
        assert_eq!(
            (&report["scheme"], &report["coordinator_bytes_sent"]),
            (&scheme.into(), &(copies * size).into())
        );
    }
}

#[test]
fn awkward_sizes_arrive_whole() {
    let fleet = Fleet::start(4, &[]);
    for size in [0, 1, 3, CHUNK, 5 * CHUNK + 17] {
        for scheme in ["auto", "opt", "chain"] {
            let file = fleet.file(&format!("{scheme}-{size}"), size);
            assert_clean(&fleet.push(&file, &["--scheme", scheme]), size);
            fleet.assert_all_hold(&file);
        }
    }
}

#[test]
fn one_peer_gets_the_file_under_the_hash_that_b3sum_prints() {
    let fleet = Fleet::start(1, &[]);
    let file = fleet.file("update.img", 9 * CHUNK + 1);
    let report = fleet.push(&file, &[]);
    fleet.assert_all_hold(&file);
    assert_eq!(report["hash"], blake3::hash(&fs::read(&file).unwrap()).to_hex().as_str());
    assert_eq!(fs::read_dir(&fleet.peers[0].dest).unwrap().count(), 1);
}

#[test]
fn sixty_four_peers_get_one_copy_between_them() {
    let fleet = Fleet::start(64, &[]);
    let file = fleet.file("update.img", 64 * CHUNK / 2);
    let report = fleet.push(&file, &["--scheme", "chain"]);
    fleet.assert_all_hold(&file);
    assert_clean(&report, 32 * CHUNK);
    assert_eq!(report["coordinator_bytes_sent"], 32 * CHUNK);

    let file = fleet.file("other.img", 8 * CHUNK);
    assert_clean(&fleet.push(&file, &["--scheme", "opt"]), 8 * CHUNK);
    fleet.assert_all_hold(&file);
}

#[test]
fn a_second_push_replaces_the_first() {
    let fleet = Fleet::start(3, &[]);
    for size in [4 * CHUNK, 3 * CHUNK] {
        let file = fleet.file("update.img", size);
        fleet.push(&file, &[]);
        fleet.assert_all_hold(&file);
    }
}

#[test]
fn two_pushes_at_once_take_turns() {
    let fleet = Fleet::start(3, &["--max-rate", "8Mbit"]);
    let files = ["first", "second"].map(|name| fleet.file(name, 12 * CHUNK));
    let first = fleet.detach(&files[0], &[]);
    // While one peer is frozen, the first job cannot end.
    fleet.peers[0].daemon.signal(rustix::process::Signal::STOP);
    let second = thread::scope(|scope| {
        let push = scope.spawn(|| fleet.push(&files[1], &[]));
        fleet.await_report("2", "the second job is queued", |report| report["state"] == "queued");
        assert!(fleet.peers.iter().all(|peer| !peer.dest.join("second").exists()));
        fleet.peers[0].daemon.signal(rustix::process::Signal::CONT);
        push.join().unwrap()
    });
    assert_clean(&fleet.json(&["report", &first]), 12 * CHUNK);
    assert_clean(&second, 12 * CHUNK);
    for file in &files {
        fleet.assert_all_hold(file);
    }
}

#[test]
fn no_transfer_beats_the_rate_cap() {
    let mut fleet = Fleet::empty(&[]);
    fleet.add_peer("capped", &["--max-rate", "1MB/s"]);
    let report = fleet.push(&fleet.file("update.img", 1_000_000), &[]);
    assert!(report["peers"][0]["awake_seconds"].as_f64().unwrap() > 0.95, "{report:#}");
}

#[test]
fn the_demo_delivers_and_leaves_nothing_behind() {
    let (dir, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let file = dir.path().join("notes.txt");
    fs::write(&file, "the same line\n".repeat(100)).unwrap();
    let output = finish(
        fdist().args(["demo", text(&file), "--peers", "3", "--json"]).env("TMPDIR", scratch.path()),
    );
    let report = json_with_status(&output, 0);
    assert_eq!((&report["state"], list(&report["peers"]).len()), (&"done".into(), 3));
    assert!(String::from_utf8_lossy(&output.stderr).contains("All 3 copies"));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}
