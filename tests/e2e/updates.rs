//! Folders, deltas, cohorts, targets, repairs, signatures, rollback and retention.

use std::{
    ffi::OsStr,
    fs::{self, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
    path::{Path, PathBuf},
};

use serde_json::Value;
use ssh_key::{LineEnding, PrivateKey, private::Ed25519Keypair};

use crate::support::{
    Fleet, json_with_status, list, row, text,
    trees::{SHARED_BYTES, bytes_below},
    wait_until,
};

/// A delta between two versions of the app is smaller than this.
const DELTA_BYTES: u64 = 1000;

#[test]
fn a_folder_arrives_as_it_is_and_replaces_the_earlier_one() {
    let fleet = Fleet::start(2, &[]);
    fleet.push(&fleet.app(1), &[]);
    let app = fleet.app(2);
    fs::create_dir(app.join("empty folder")).unwrap();
    fs::write(app.join(OsStr::from_bytes(b"-\xff\n\\*")), b"").unwrap();
    symlink("/nowhere", app.join("link")).unwrap();
    fs::set_permissions(app.join("version"), Permissions::from_mode(0o4750)).unwrap();
    UnixListener::bind(app.join("socket")).unwrap();

    let output = fleet.run(&["push", text(&app), "--json"]);
    json_with_status(&output, 0);
    let told = String::from_utf8(output.stderr).unwrap();
    assert!(told.contains("without its set-uid") && told.contains("is left out"), "{told}");
    fs::set_permissions(app.join("version"), Permissions::from_mode(0o750)).unwrap();
    fs::remove_file(app.join("socket")).unwrap();
    fleet.assert_all_have(&app);
    wait_until("only the spare lies beside it", || {
        fs::read_dir(&fleet.peers[0].dest).unwrap().count() == 2
    });
}

#[test]
fn peers_with_two_earlier_releases_or_none_converge_in_one_job() {
    let fleet = Fleet::start(6, &[]);
    fleet.push(&fleet.app(1), &["--to", "peer0", "--to", "peer1"]);
    fleet.push(&fleet.app(2), &["--to", "peer2", "--to", "peer3"]);
    let app = fleet.app(3);
    let report = fleet.push(&app, &[]);
    fleet.assert_all_have(&app);

    let mut rounds = Vec::from_iter(
        list(&report["rounds"]).iter().map(|round| (round["delta"] == true, round["peers"] == 2)),
    );
    rounds.sort();
    assert_eq!(rounds, [(false, true), (true, true), (true, true)], "{report:#}");
    assert_eq!(costs(&report), ["delta", "delta", "delta", "delta", "whole", "whole"]);
    assert!(report["coordinator_bytes_sent"].as_u64().unwrap() < SHARED_BYTES + 3 * DELTA_BYTES);
}

#[test]
fn a_push_repairs_lost_and_damaged_copies_and_sends_nothing_to_the_rest() {
    let fleet = Fleet::start(3, &[]);
    let damage = |peer: usize| fs::write(fleet.peers[peer].dest.join("app/version"), "X").unwrap();
    let app = fleet.app(1);
    fleet.push(&app, &[]);
    assert_eq!(costs(&fleet.push(&app, &[])), ["nothing"; 3]);

    damage(1);
    fs::remove_dir_all(&fleet.peers[2].dest).unwrap();
    assert_eq!(costs(&fleet.push(&app, &[])), ["nothing", "delta", "whole"]);
    fleet.assert_all_have(&app);

    damage(0);
    let app = fleet.app(2);
    assert_eq!(costs(&fleet.push(&app, &[])), ["delta"; 3]);
    fleet.assert_all_have(&app);
}

#[test]
fn a_file_that_only_became_executable_is_delivered_again() {
    let fleet = Fleet::start(1, &[]);
    let file = fleet.file("tool", 1000);
    for mode in [0o444, 0o755] {
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        fleet.push(&file, &[]);
        fleet.assert_all_have(&file);
    }
}

#[test]
fn a_push_reaches_only_its_groups_and_peers() {
    let mut fleet = Fleet::start(2, &[]);
    let token = fleet.invite(&["--group", "lab"]);
    fleet.add_peer("bench", &["--join", &token]);
    let app = fleet.app(1);
    fleet.push(&app, &["--to", "lab", "--to", "peer1"]);
    assert_eq!(Vec::from_iter(fleet.peers.iter().map(|peer| peer.has(&app))), [false, true, true]);

    let typo = fleet.run(&["push", text(&app), "--to", "lba"]);
    assert_eq!(typo.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&typo.stderr).contains("lba"), "{typo:?}");
}

#[test]
fn a_peer_that_missed_three_releases_fetches_only_the_newest() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.coordinator.args.retain(|arg| arg != "--patience" && arg != "30s");
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.peers[0].daemon.kill();
    let jobs = [1, 2, 3].map(|version| fleet.detach(&fleet.app(version), &[]));
    fleet.await_report(&jobs[2], "the peer is missed", |report| report["state"] == "partial");

    fleet.peers[0].daemon.restart();
    fleet.await_done(&jobs[2]);
    fleet.assert_all_have(&fleet.app(3));
    for job in &jobs[..2] {
        let report = fleet.await_done(job);
        assert_eq!(row(&report, "peer0")["state"], "superseded");
        assert_eq!(costs(&report), ["nothing"]);
    }
}

#[test]
fn a_peer_with_trusted_keys_publishes_only_what_they_signed() {
    let mut fleet = Fleet::start(1, &[]);
    let (ours, theirs) = (key(&fleet, 1), key(&fleet, 2));
    fleet.add_peer("careful", &["--trusted-keys", text(&ours.with_extension("pub"))]);
    let first = fleet.app(1);
    assert_eq!(fleet.push(&first, &["--sign", text(&ours)])["signed"], true);
    fleet.assert_all_have(&first);
    let modified = |root: &Path| root.join("version").metadata().unwrap().modified().unwrap();
    assert_eq!(modified(&fleet.peers[1].dest.join("app")), modified(&first));

    for (flags, reason) in [(&[][..], "not signed"), (&["--sign", text(&theirs)], "not a trusted")]
    {
        let report = fleet.push_with_status(&fleet.app(2), flags, 3);
        let error = row(&report, "careful")["error"].as_str().unwrap();
        assert!(error.contains(reason), "{error}");
        fleet.peers[0].assert_has(&fleet.app(2));
        fleet.peers[1].assert_has(&first);
    }

    fleet.push(&fleet.app(2), &["--sign", text(&ours)]);
    fleet.json(&["rollback", "app"]);
    fleet.assert_all_have(&first);
}

#[test]
fn rollback_pushes_the_release_before_as_a_delta() {
    let fleet = Fleet::start(2, &[]);
    let (first, second) = (fleet.app(1), fleet.app(2));
    fleet.push(&first, &[]);
    assert_eq!(fleet.run(&["rollback", "app"]).status.code(), Some(2));
    fleet.push(&second, &[]);
    fleet.push(&fleet.app(3), &["--dry-run"]);
    assert_eq!(costs(&fleet.json(&["rollback", "app"])), ["delta"; 2]);
    fleet.assert_all_have(&first);
}

#[test]
fn neither_side_keeps_more_than_it_was_told_to() {
    const SIZE: u64 = 400_000;
    let mut fleet = Fleet::empty(&["--keep-releases", "2"]);
    fleet.add_peers(1, &[]);
    for version in 0..5 {
        let file = fleet.file(&version.to_string(), SIZE as usize);
        let dry_run: &[&str] = if version == 4 { &["--dry-run"] } else { &[] };
        fleet.push(&file, &[&["--name", "image"], dry_run].concat());
    }
    let (release_store, peer) = (fleet.state_dir().join("library"), &fleet.peers[0]);
    wait_until("two releases are left", || bytes_below(&release_store) / SIZE == 2);
    wait_until("the peer has no payload", || bytes_below(&peer.state_dir) < SIZE / 4);
    wait_until("the peer has one release", || bytes_below(&peer.dest) == SIZE);
    fleet.json(&["rollback", "image"]);
    assert!(fs::read(peer.dest.join("image")).unwrap() == fs::read(fleet.path("2")).unwrap());
}

/// What each peer received of the app, in order of name.
fn costs(report: &Value) -> Vec<&'static str> {
    let cost = |peer: &Value| match peer["bytes_received"].as_u64().unwrap() {
        0 => "nothing",
        1..DELTA_BYTES => "delta",
        bytes if bytes.abs_diff(SHARED_BYTES) < DELTA_BYTES => "whole",
        bytes => panic!("{bytes} bytes: {report:#}"),
    };
    list(&report["peers"]).iter().map(cost).collect()
}

/// Writes a private key, with the public one beside it.
fn key(fleet: &Fleet, seed: u8) -> PathBuf {
    let key = PrivateKey::from(Ed25519Keypair::from_seed(&[seed; 32]));
    let path = fleet.path(&format!("key{seed}"));
    key.write_openssh_file(&path, LineEnding::LF).unwrap();
    key.public_key().write_openssh_file(&path.with_extension("pub")).unwrap();
    path
}

#[test]
fn a_release_is_rebuilt_while_it_arrives_and_a_cancel_leaves_nothing_of_that() {
    // The payload takes minutes, and its first files come within seconds.
    let fleet = Fleet::start(1, &["--max-rate", "8Mbit"]);
    let app = fleet.app(1);
    for index in 0..12 {
        fs::rename(fleet.file(&format!("{index}"), 8 << 20), app.join(index.to_string())).unwrap();
    }
    let (job, dest) = (fleet.detach(&app, &[]), &fleet.peers[0].dest);
    wait_until("part of it is built", || bytes_below(dest) > 1);
    assert!(bytes_below(dest) < 48 << 20 && !dest.join("app").exists());

    fleet.json(&["cancel", &job]);
    wait_until("that is gone", || fs::read_dir(dest).unwrap().next().is_none());
}
