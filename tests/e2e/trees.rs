//! Trees that arrive as they are, updates that keep what is unchanged, and altered copies.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use rustix::fs::{Mode, OFlags, openat};
use serde_json::Value;

use crate::support::{Fleet, list, row, trees::bytes_below, wait_until};

const FILE_BYTES: u64 = 100_000;
/// What a pack takes beside the bytes that it brings.
const OVERHEAD: u64 = 1000;

#[test]
fn times_holes_and_hard_links_arrive_and_take_no_more_room_than_in_the_source() {
    let fleet = Fleet::start(1, &[]);
    let (tree, time) = (tree(&fleet), SystemTime::UNIX_EPOCH + Duration::new(1_500_000_000, 42));
    let image = File::create(tree.join("image")).unwrap();
    image.set_len(32 << 20).and_then(|()| image.write_all_at(b"data", 20 << 20)).unwrap();
    for number in 0..50 {
        fs::hard_link(tree.join("a"), tree.join(format!("link-{number}"))).unwrap();
    }
    for path in [tree.join("a"), tree.clone()] {
        File::open(path).unwrap().set_modified(time).unwrap();
    }
    fleet.push(&tree, &[]);
    fleet.assert_all_have(&tree);

    let copy = |path| fleet.peers[0].dest.join("tree").join(path).metadata().unwrap();
    assert_eq!([copy("."), copy("link-7")].map(|it| it.modified().unwrap()), [time; 2]);
    assert_eq!((copy("a").nlink(), copy("link-7").ino()), (51, copy("a").ino()));
    assert!(copy("image").blocks() <= image.metadata().unwrap().blocks());
    assert!(bytes_below(&fleet.state_dir().join("library")) < (2 << 20) + 10 * FILE_BYTES);
}

#[test]
fn a_program_that_runs_from_the_folder_keeps_its_files_through_updates() {
    let fleet = Fleet::start(1, &[]);
    let (tree, copy) = (tree(&fleet), fleet.peers[0].dest.join("tree"));
    fleet.push(&tree, &[]);
    let (working_folder, inode) = (File::open(&copy).unwrap(), inode_of(&copy.join("a")));
    let stored = bytes_below(&fleet.state_dir().join("library"));
    for (version, seen) in [("2", "1"), ("3", "3")] {
        fs::write(tree.join("version"), version).unwrap();
        fleet.push(&tree, &[]);
        fleet.assert_all_have(&tree);
        let open = |path| openat(&working_folder, path, OFlags::RDONLY, Mode::empty()).unwrap();
        assert_eq!(std::io::read_to_string(File::from(open("version"))).unwrap(), seen);
        assert_eq!(File::from(open("a")).metadata().unwrap().ino(), inode);
        assert_eq!(inode_of(&copy.join("a")), inode);
    }
    assert!(bytes_below(&fleet.state_dir().join("library")) < stored + FILE_BYTES / 10);
}

#[test]
fn altered_copies_get_what_they_lack_and_are_named() {
    let fleet = Fleet::start(4, &[]);
    let tree = tree(&fleet);
    fleet.push(&tree, &[]);
    let copy = |peer: usize, path| fleet.peers[peer].dest.join("tree").join(path);
    fs::write(copy(1, "stray\x1b[2J.pyc"), b"x").unwrap();
    fs::write(copy(2, "a"), b"edited").unwrap();
    fs::remove_file(copy(3, "b")).unwrap();
    fs::write(tree.join("version"), "2").unwrap();
    let report = fleet.push(&tree, &[]);
    fleet.assert_all_have(&tree);

    // The two that lack files share one payload.
    let bytes = [0, 1, 2, 3].map(|peer| received(&report, peer));
    assert_eq!((bytes[0], bytes[2], list(&report["rounds"]).len()), (bytes[1], bytes[3], 2));
    assert!(bytes[0] < OVERHEAD && bytes[2] < 2 * FILE_BYTES + OVERHEAD, "{bytes:?}");
    assert!(row(&report, "peer0")["altered"].is_null());
    assert_eq!(row(&report, "peer3")["altered"]["paths"][0]["change"], "removed");
    let told = String::from_utf8(fleet.run(&["report"]).stdout).unwrap();
    for line in [r#"[2J.pyc" on peer1"#, r#"changed "a" on peer2"#, r#"removed "b" on peer3"#] {
        assert!(told.contains(line) && !told.contains('\x1b'), "{told}");
    }
}

#[test]
fn the_list_of_releases_names_the_altered_paths_until_they_are_repaired() {
    let mut fleet = Fleet::empty(&[]);
    fleet.add_peers(1, &["--verify-interval", "100ms"]);
    let tree = tree(&fleet);
    fleet.push(&tree, &[]);
    let reason = || fleet.json(&["releases"])[0]["peers"][0]["reason"].take();
    fs::write(fleet.peers[0].dest.join("tree/stray.pyc"), b"x").unwrap();
    wait_until("it is named", || reason() == r#"its copy was altered: added "stray.pyc""#);
    assert!(received(&fleet.push(&tree, &[]), 0) < OVERHEAD);
    wait_until("it is current", || reason().is_null());
}

#[test]
fn a_copy_altered_while_its_delta_travels_gets_what_it_lacks_in_the_same_job() {
    let fleet = Fleet::start(1, &["--max-rate", "4Mbit"]);
    let tree = tree(&fleet);
    fleet.push(&tree, &[]);
    fs::rename(fleet.file("more", 1_500_000), tree.join("more")).unwrap();
    let job = fleet.detach(&tree, &[]);
    fleet.await_report(&job, "the delta is planned", |report| report["rounds"][0]["delta"] == true);
    fs::write(fleet.peers[0].dest.join("tree/a"), "X").unwrap();
    let report = fleet.await_done(&job);
    fleet.assert_all_have(&tree);
    assert!(list(&report["rounds"]).iter().all(|round| round["delta"] == true), "{report:#}");
}

/// Writes a folder with three files that do not compress, and a small one.
fn tree(fleet: &Fleet) -> PathBuf {
    let root = fleet.path("tree");
    fs::create_dir(&root).unwrap();
    for name in ["a", "b", "c"] {
        fs::rename(fleet.file(name, FILE_BYTES as usize), root.join(name)).unwrap();
    }
    fs::write(root.join("version"), "1").unwrap();
    root
}

fn received(report: &Value, peer: usize) -> u64 {
    row(report, &format!("peer{peer}"))["bytes_received"].as_u64().unwrap()
}

fn inode_of(path: &Path) -> u64 {
    path.metadata().unwrap().ino()
}
