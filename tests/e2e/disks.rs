//! Disks that fail, and sources that change during a push.
//!
//! A limit on the size of a daemon's files stands in for a full disk. The tests with real full and
//! read-only file systems mount them, so they need a mount namespace of their own:
//!
//!     unshare --map-root-user --mount cargo test --test e2e disks -- --ignored

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::Value;

use crate::support::{
    Daemon, Fleet,
    archive::{Deb, deb},
    http::get,
    list, row,
    systems::{SECURITY, Site},
    text,
    trees::bytes_below,
    wait_until,
};

const MEGABYTE: usize = 1_000_000;
const SLOW: [&str; 2] = ["--max-rate", "8Mbit"];

#[test]
fn a_peer_without_room_says_so_keeps_its_release_and_is_repaired_later() {
    let fleet = Fleet::start(3, &[]);
    let first = fleet.app(1);
    fleet.push(&first, &[]);
    // The first peer has no room for the payload. The second has room for that, but not for the
    // unpacked release.
    let second = fleet.app(2);
    fs::write(second.join("zeros"), vec![0; 2 * MEGABYTE]).unwrap();
    fs::rename(fleet.file("more", 200_000), second.join("more")).unwrap();
    limit_files(&fleet.peers[0].daemon, Some(100_000));
    limit_files(&fleet.peers[1].daemon, Some(MEGABYTE));

    let report = fleet.push_with_status(&second, &["--scheme", "chain"], 3);
    for peer in &fleet.peers[..2] {
        assert_failed(&report, &peer.name, "too large");
        peer.assert_has(&first);
        assert_eq!(fs::read_dir(&peer.dest).unwrap().count(), 1);
        limit_files(&peer.daemon, None);
    }
    fleet.peers[2].assert_has(&second);
    fleet.push(&second, &[]);
    fleet.assert_all_have(&second);
}

#[test]
fn a_relay_whose_disk_fails_midway_does_not_strand_the_peers_behind_it() {
    let fleet = Fleet::start(3, &SLOW);
    let file = fleet.file("image", 2 * MEGABYTE);
    let job = fleet.detach(&file, &["--scheme", "chain"]);
    wait_until("all have made room", || {
        fleet.peers.iter().all(|peer| bytes_below(&peer.state_dir) > 2 * MEGABYTE as u64)
    });
    // Only the last peer of a chain does not relay, so at least one of these two is a relay.
    for peer in &fleet.peers[..2] {
        limit_files(&peer.daemon, Some(100_000));
    }

    let report = fleet.await_report(&job, "the job ends", |report| report["state"] == "partial");
    for peer in &fleet.peers[..2] {
        assert_failed(&report, &peer.name, "too large");
        assert_eq!(bytes_below(&peer.dest), 0);
        let blamed = |fault: &Value| fault["kind"] == "disk" && fault["blame"] == *peer.name;
        assert!(list(&report["faults"]).iter().any(blamed), "{report:#}");
    }
    fleet.peers[2].assert_holds(&file);
}

#[test]
fn a_coordinator_without_room_refuses_the_push_and_keeps_nothing_of_it() {
    let fleet = Fleet::start(1, &[]);
    limit_files(&fleet.coordinator, Some(2 * MEGABYTE));
    assert_refused(&fleet.run(&["push", text(&fleet.file("large", 6 * MEGABYTE))]), "too large");
    assert_eq!(bytes_below(&fleet.state_dir().join("library")), 0);
    assert!(list(&fleet.json(&["jobs"])).is_empty());
    fleet.push(&fleet.file("small", 1000), &[]);
}

#[test]
#[ignore = "mounts file systems"]
fn a_full_or_read_only_destination_is_named_and_the_earlier_release_stays() {
    let mut fleet = Fleet::empty(&[]);
    let disk = Tmpfs::mount(fleet.path("disk"), "size=500k");
    fleet.add_peers(1, &["--dest", text(&disk.0)]);
    fleet.peers[0].dest = disk.0.clone();
    fleet.add_peers(2, &[]);
    fleet.push(&fleet.app(1), &[]);

    for (version, options, cause) in [(2, "rw", "is full"), (3, "ro,size=5m", "is read-only")] {
        disk.remount(options);
        let app = fleet.app(version);
        fs::rename(fleet.file("more", 300_000), app.join("more")).unwrap();
        assert_failed(&fleet.push_with_status(&app, &[], 3), "peer0", cause);
        fleet.peers[0].assert_has(&fleet.app(1));
        assert_eq!(fs::read_dir(&disk.0).unwrap().count(), 1);
        for peer in &fleet.peers[1..] {
            peer.assert_has(&app);
        }
    }
    disk.remount("rw");
    fleet.push(&fleet.app(3), &[]);
    fleet.assert_all_have(&fleet.app(3));
}

#[test]
#[ignore = "mounts file systems"]
fn an_earlier_release_gives_up_its_room_to_a_new_one_or_to_its_payload() {
    // Two releases fit, and in the second case a payload too, but never a third release.
    for (folder, size) in [("host0/dest", "size=2500k"), ("host0", "size=3500k")] {
        let mut fleet = Fleet::empty(&[]);
        fs::create_dir_all(fleet.path(folder).parent().unwrap()).unwrap();
        let _disk = Tmpfs::mount(fleet.path(folder), size);
        fleet.add_peers(1, &[]);
        for version in 1..=3 {
            let app = fleet.app(version);
            let library = fleet.file(&version.to_string(), MEGABYTE);
            fs::rename(library, app.join(format!("lib/library.{version}"))).unwrap();
            fleet.push(&app, &[]);
            fleet.assert_all_have(&app);
        }
    }
}

#[test]
#[ignore = "mounts file systems"]
fn a_peer_whose_only_disk_has_not_a_byte_left_says_so_and_recovers() {
    let mut fleet = Fleet::empty(&[]);
    let disk = Tmpfs::mount(fleet.path("host0"), "size=3m");
    fleet.add_peers(2, &[]);
    fleet.push(&fleet.app(1), &[]);
    let filler = disk.fill();
    assert_failed(&fleet.push_with_status(&fleet.app(2), &[], 3), "peer0", "full");
    fleet.peers[0].daemon.restart();
    assert_failed(&fleet.push_with_status(&fleet.app(2), &[], 3), "peer0", "full");
    fleet.peers[0].assert_has(&fleet.app(1));

    fs::remove_file(filler).unwrap();
    fleet.push(&fleet.app(2), &[]);
    fleet.assert_all_have(&fleet.app(2));
}

#[test]
#[ignore = "mounts file systems"]
fn a_coordinator_whose_disk_fills_finishes_its_job_and_refuses_the_next() {
    let mut fleet = Fleet::empty(&SLOW);
    fleet.coordinator.kill();
    let disk = Tmpfs::mount(fleet.state_dir(), "size=8m,mode=700");
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.token = fleet.invite(&["--uses", "2"]);
    fleet.add_peers(2, &SLOW);

    let file = fleet.file("image", 2 * MEGABYTE);
    let job = fleet.detach(&file, &[]);
    fleet.await_report(&job, "it is planned", |report| report["rounds"][0].is_object());
    let filler = disk.fill();
    wait_until("both have it", || fleet.peers.iter().all(|peer| peer.has(&file)));
    assert_refused(&fleet.run(&["push", text(&fleet.app(1))]), "full");

    fs::remove_file(filler).unwrap();
    fleet.await_done(&job);
    fleet.push(&fleet.app(1), &[]);
    fleet.assert_all_have(&fleet.app(1));
}

#[test]
#[ignore = "mounts file systems"]
fn a_coordinator_whose_disk_is_full_still_answers_and_a_withdrawal_makes_room() {
    let mut fleet = Fleet::empty(&["--http", "127.0.0.1:0"]);
    fleet.coordinator.kill();
    let disk = Tmpfs::mount(fleet.state_dir(), "size=8m,mode=700");
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.enrol("lab", &[]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.file("image", 2 * MEGABYTE), &[]);
    // After a restart, the database has no journal with room to spare.
    fleet.restart_coordinator();
    disk.fill();
    wait_until("a write fails", || {
        fleet.switch_on(0);
        fleet.coordinator.log().contains("a restart now would lose")
    });

    for command in ["jobs", "peers", "status 1", "report 1", "releases", "releases app", "assign"] {
        fleet.says(command, 0);
    }
    let address = fleet.http_address();
    assert_eq!(["/", "/jobs/1", "/metrics"].map(|path| get(&address, path).0), [200; 3]);
    wait_until("the health check names the cause", || get(&address, "/healthz").1.contains("full"));
    assert_eq!(get(&address, "/healthz").0, 200);
    assert_refused(&fleet.run(&["push", text(&fleet.app(2))]), "full");

    fleet.says("withdraw image", 0);
    fleet.push(&fleet.app(2), &[]);
    assert_eq!(get(&address, "/healthz").1.trim(), "ok");
    fleet.restart_coordinator();
    fleet.await_standings("current:2");
    assert_eq!(list(&fleet.json(&["releases"])).len(), 1);
}

#[test]
#[ignore = "mounts file systems, and needs apt, dpkg and gpg"]
fn a_disk_that_fills_during_a_patch_leaves_dpkg_consistent() {
    let mut site = Site::start(&[]);
    let disk = Tmpfs::mount(site.fleet.path("root-pc"), "size=8m");
    // The package does not declare its size, so the check before the install passes.
    let large = Deb { conffile: Some("0".repeat(10 * MEGABYTE)), ..deb("tool 2") };
    site.archive.publish(SECURITY, &[large]);
    let system = site.add_plain_peer("pc");
    let report = site.patch(&[], 4);
    assert_eq!(row(&report, "pc")["fault"], "disk-full", "{report:#}");
    assert_eq!(system.packages(), "tool=1");

    disk.remount("size=32m");
    site.patch(&[], 0);
    assert_eq!(system.packages(), "tool=2");
}

#[test]
fn a_source_that_is_being_written_is_refused() {
    let fleet = Fleet::start(1, &[]);
    let path = fleet.file("image", 16 * MEGABYTE);
    let (file, done) = (File::options().write(true).open(&path).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0u64..).take_while(|_| !done.load(Relaxed) && path.exists()) {
                file.write_all_at(&round.to_le_bytes(), 0).unwrap();
                thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        // On a busy machine a whole push may fit between two writes, and rightly succeed.
        let mut pushes = (0..20).map(|_| fleet.run(&["push", text(&path), "--dry-run"]));
        let refused = pushes.find(|output| !output.status.success());
        done.store(true, Relaxed);
        assert_refused(&refused.unwrap(), "changed while it was being read");
    });
    wait_until("nothing is kept", || bytes_below(&fleet.state_dir().join("library")) == 0);
}

#[test]
fn a_source_may_change_or_vanish_once_the_job_exists() {
    let fleet = Fleet::start(2, &SLOW);
    let app = fleet.app(1);
    let job = fleet.detach(&app, &[]);
    fs::write(app.join("lib/library.1"), "changed").unwrap();
    fs::remove_dir_all(&app).unwrap();
    fleet.await_done(&job);
    fleet.assert_all_have(&fleet.app(1));
}

fn limit_files(daemon: &Daemon, bytes: Option<usize>) {
    let limit = Rlimit { current: bytes.map(|bytes| bytes as u64), maximum: None };
    prlimit(Some(daemon.pid()), Resource::Fsize, limit).unwrap();
}

fn assert_failed(report: &Value, peer: &str, cause: &str) {
    let row = row(report, peer);
    assert_eq!(row["state"], "failed", "{report:#}");
    assert!(row["error"].as_str().unwrap().contains(cause), "{row:#}");
}

fn assert_refused(output: &Output, cause: &str) {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
}

/// A small file system, unmounted when this is dropped.
struct Tmpfs(PathBuf);

impl Tmpfs {
    fn mount(path: PathBuf, options: &str) -> Self {
        fs::create_dir_all(&path).unwrap();
        mount(&["-t", "tmpfs", "-o", options, "tmpfs"], &path);
        Self(path)
    }

    fn remount(&self, options: &str) {
        mount(&["-o", &format!("remount,{options}")], &self.0);
    }

    /// Fills the file system with one file, and returns that file's path.
    fn fill(&self) -> PathBuf {
        let filler = self.0.join("filler");
        fs::write(&filler, vec![1; 10 * MEGABYTE]).unwrap_err();
        filler
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

fn mount(arguments: &[&str], path: &Path) {
    assert!(Command::new("mount").args(arguments).arg(path).status().unwrap().success());
}
