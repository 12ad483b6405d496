//! What a daemon makes of its configuration, its port and its state folder when it starts.

use std::{fs, net::UdpSocket, path::Path};

use crate::support::{
    Daemon, Fleet, assert_refused, copy_folder, fdistd, files_under, finish, row, text,
};

/// State folders as version 1 wrote them, after one push. Their keys belong to no real fleet.
const PINNED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-1");

#[test]
fn a_wrong_start_gets_one_message_and_its_status() {
    let dir = tempfile::tempdir().unwrap();
    let [config, missing, state] =
        ["fdist.toml", "missing", "state"].map(|name| dir.path().join(name));
    fs::write(&config, "watts = 50\nmax-rat = '1Gbit'\n").unwrap();
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (args, status, expected) in [
        (
            &["peer", "--config", text(&config)][..],
            2,
            "line 2: unknown key `max-rat`; did you mean `max-rate`?",
        ),
        (&["coordinator", "--config", text(&missing)], 2, "missing: cannot read it"),
        (&["peer", "--join-file", text(&missing)], 2, "missing: cannot read it"),
        (&["peer"], 2, "get a token with `fdist invite`"),
        (&["coordinator", "--listen", &taken], 1, "is in use; stop the program that has it"),
    ] {
        let output = finish(fdistd().args(args).args(["--state-dir", text(&state)]));
        assert_refused(&output, status, expected);
    }
}

#[test]
fn a_second_daemon_on_a_state_folder_is_refused_and_disturbs_nothing() {
    let fleet = Fleet::start(1, &[]);
    for daemon in [&fleet.coordinator, &fleet.peers[0].daemon] {
        let holder = format!("another fdistd (process {}) is using", daemon.pid().as_raw_nonzero());
        assert_refused(&finish(fdistd().args(&daemon.args)), 1, &holder);
    }
    fleet.push_until_done("app");
}

#[test]
fn a_damaged_newer_or_lost_file_is_named_and_never_overwritten() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.push_until_done("first");
    fleet.peers[0].daemon.stop();
    fleet.coordinator.stop();
    let (coordinator, peer) = ((&fleet.coordinator, fleet.state_dir()), &fleet.peers[0]);
    let peer = (&peer.daemon, peer.state_dir.clone());
    let newer = br#"{"version": 2, "state": null}"#;
    for ((daemon, dir), name, bytes, expected) in [
        (&coordinator, "authority.json", &b"{\"vers"[..], "is damaged"),
        (&coordinator, "authority.json", newer, "has version 2"),
        (&coordinator, "coordinator.db", &[0x55; 5000], "is damaged"),
        (&coordinator, "coordinator.db", b"", "is missing or empty"),
        (&peer, "identity.json", b"", "is damaged"),
        (&peer, "identity.json", newer, "has version 2"),
        (&peer, "journal.json", &[0; 100], "is damaged"),
    ] {
        let path = dir.join(name);
        assert_start_is_refused(daemon, &path, Some(bytes), &format!("{name} {expected}"));
    }
    assert_start_is_refused(
        coordinator.0,
        &coordinator.1.join("authority.json"),
        None,
        "restore it from a backup",
    );

    let identity = peer.1.join("identity.json");
    let bad_key = fs::read_to_string(&identity).unwrap().replacen(
        "PRIVATE KEY-----\\nM",
        "PRIVATE KEY-----\\nA",
        1,
    );
    assert_start_is_refused(
        peer.0,
        &identity,
        Some(bad_key.as_bytes()),
        "identity.json is damaged",
    );

    fleet.coordinator.restart();
    fleet.peers[0].daemon.restart();
    fleet.await_coordinator();
    fleet.push_until_done("second");
}

#[test]
fn a_backup_brings_the_coordinator_back_at_another_address() {
    let mut fleet = Fleet::start(2, &[]);
    let first = fleet.push_until_done("first");
    let backup = fleet.path("backup");
    fleet.coordinator.stop();
    copy_folder(&fleet.state_dir(), &backup);
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.push_until_done("after-the-backup");

    fleet.coordinator.kill();
    fs::remove_dir_all(fleet.state_dir()).unwrap();
    fs::remove_file(backup.join("port.json")).unwrap();
    fs::rename(&backup, fleet.state_dir()).unwrap();
    restart_on_a_new_port(&mut fleet);
    assert_eq!(fleet.json(&["report", "1"])["size_bytes"], first["size_bytes"]);
    // The restored coordinator never saw job 2, so it gives that number out again.
    assert_eq!(fleet.push_until_done("after-the-restore")["job"], 2);
}

/// `REPIN=1 cargo test --test e2e version_1` writes the fixture anew.
#[test]
fn the_state_folders_of_version_1_are_still_understood() {
    let mut fleet = Fleet::start(1, &[]);
    let peer = &fleet.peers[0];
    let folders = [
        (fleet.state_dir(), "coordinator"),
        (peer.state_dir.clone(), "peer"),
        (peer.dest.clone(), "dest"),
    ];
    let folders = folders.map(|(live, name)| (live, Path::new(PINNED).join(name)));
    let is_repinning = std::env::var_os("REPIN").is_some();
    let file = fleet.path("notes.txt");
    fs::write(&file, "The first release.\n").unwrap();
    if is_repinning {
        fleet.push(&file, &[]);
    }
    fleet.peers[0].daemon.stop();
    fleet.coordinator.stop();
    for (live, pinned) in folders {
        if is_repinning {
            let _absent = fs::remove_dir_all(&pinned);
            copy_folder(&live, &pinned);
            for path in files_under(&pinned) {
                if path.ends_with("lock") || path.ends_with("port.json") {
                    fs::remove_file(path).unwrap();
                }
            }
        }
        fs::remove_dir_all(&live).unwrap();
        copy_folder(&pinned, &live);
    }

    let args = &mut fleet.peers[0].daemon.args;
    let join = args.iter().position(|word| word == "--join").unwrap();
    args.drain(join..join + 2);
    restart_on_a_new_port(&mut fleet);
    assert_eq!(row(&fleet.json(&["report", "1"]), "peer0")["state"], "delivered");
    fleet.assert_all_hold(&file);
    fs::write(&file, "The second release.\n").unwrap();
    assert_eq!(fleet.push(&file, &[])["job"], 2);
    fleet.assert_all_hold(&file);
}

/// Starts `daemon` with `bytes` in place of the file, and then puts the file back.
fn assert_start_is_refused(daemon: &Daemon, path: &Path, bytes: Option<&[u8]>, expected: &str) {
    let sound = fs::read(path).unwrap();
    bytes.map_or_else(|| fs::remove_file(path), |bytes| fs::write(path, bytes)).unwrap();
    assert_refused(&finish(fdistd().args(&daemon.args)), 1, expected);
    assert_eq!(fs::read(path).ok().as_deref(), bytes, "{path:?} was written to");
    fs::write(path, sound).unwrap();
}

/// Starts the coordinator, and then the peers with its address.
fn restart_on_a_new_port(fleet: &mut Fleet) {
    for peer in &mut fleet.peers {
        peer.daemon.kill();
    }
    fleet.coordinator.restart();
    fleet.await_coordinator();
    let token: fdist_proto::Token = fleet.invite(&[]).parse().unwrap();
    for peer in &mut fleet.peers {
        peer.daemon.args.extend(["--coordinator".into(), token.addresses()[0].to_string()]);
        peer.daemon.restart();
    }
    fleet.await_online(fleet.peers.iter().map(|peer| peer.name.as_str()));
}
