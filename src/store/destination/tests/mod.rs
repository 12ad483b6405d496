mod alterations;
mod attributes;
mod kills;
mod ownership;
mod updates;

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
};

use fdist_proto::{Encoding, FailureKind, Hash, MAX_LISTED_RELEASES, Release, ReleaseKind};

use crate::store::{
    document,
    fixture::{FileTree, Fixture, files, name, noise, prose, read_tree, set_mode},
};

#[test]
fn files_and_folders_replace_each_other() {
    let fixture = Fixture::new();
    let text = prose(1, 50_000);
    for release in [
        fixture.push_file(&text),
        fixture.push_tree(&files([("inside", &text)])),
        fixture.push_file(b""),
        fixture.push_tree(&FileTree::new()),
        fixture.push_file(&text),
    ] {
        fixture.deliver(&release).unwrap();
        assert_eq!(fixture.ingest(&fixture.published()), release);
        assert_eq!(fixture.destination.holding(&release), Ok(Some(release.hash)));
        assert_eq!(fixture.tidy_names(), ["app"]);
    }
}

#[test]
fn a_plain_payload_is_moved_and_stays_readable_for_a_running_transfer() {
    let fixture = Fixture::new();
    let bytes = noise(1, 10_000);
    let release = fixture.push_file(&bytes);
    let (payload, path) = fixture.receive(&release, None);
    let mut serving = File::open(&path).unwrap();
    for _again_after_a_crash in 0..2 {
        fixture.destination.publish(&release, &payload, &path, None).unwrap();
        fs::remove_file(record_path(&fixture)).unwrap();
    }
    assert_eq!(fixture.published().metadata().unwrap().ino(), serving.metadata().unwrap().ino());
    let mut served = Vec::new();
    serving.read_to_end(&mut served).unwrap();
    assert_eq!(served, bytes);
}

#[test]
fn a_plain_payload_on_another_file_system_is_copied() {
    let fixture = Fixture::new();
    let release = fixture.push_file(&noise(1, 10_000));
    let (payload, path) = fixture.receive(&release, None);
    let elsewhere = tempfile::NamedTempFile::new().unwrap();
    fs::copy(path, &elsewhere).unwrap();
    fixture.destination.publish(&release, &payload, elsewhere.path(), None).unwrap();
    assert_eq!(fixture.ingest(&fixture.published()), release);
}

#[test]
fn a_payload_that_is_not_the_release_or_a_set_uid_mode_is_refused() {
    let fixture = Fixture::new();
    let (signed, other) = (fixture.push_file(b"signed"), fixture.push_file(b"theirs"));
    let (payload, path) = fixture.receive(&other, None);
    assert_eq!(payload.encoding, Encoding::Plain);
    let set_uid = Release { kind: ReleaseKind::File { mode: 0o4755 }, ..other.clone() };
    let folder = Release { kind: ReleaseKind::Folder, ..other };
    for release in [signed, set_uid, folder] {
        let failure = fixture.destination.publish(&release, &payload, &path, None).unwrap_err();
        assert_eq!(failure.kind, FailureKind::BadPayload);
    }
    assert!(fixture.names_in("dest").is_empty());
}

#[test]
fn every_kind_of_damage_is_noticed_and_repaired() {
    let damages: [fn(&Path); 8] = [
        |root| {
            let modified = root.join("a").metadata().unwrap().modified().unwrap();
            fs::write(root.join("a"), b"ONE").unwrap();
            File::open(root.join("a")).unwrap().set_modified(modified).unwrap();
        },
        |root| fs::remove_file(root.join("sub/b")).unwrap(),
        |root| fs::write(root.join("sub/extra"), b"").unwrap(),
        |root| fs::rename(root.join("a"), root.join("A")).unwrap(),
        |root| set_mode(&root.join("a"), 0o4644),
        |root| set_mode(root, 0o711),
        |root| fs::remove_dir_all(root.parent().unwrap()).unwrap(),
        |root| {
            let moved = root.parent().unwrap().with_file_name("moved");
            fs::rename(root, &moved).and_then(|()| symlink(moved, root)).unwrap();
        },
    ];
    let fixture = Fixture::new();
    let release = fixture.push_tree(&files([("a", b"one"), ("sub/b", b"two")]));
    fixture.deliver(&release).unwrap();
    let whole = read_tree(&fixture.published());
    for (index, damage) in damages.into_iter().enumerate() {
        damage(&fixture.published());
        assert_eq!(fixture.destination.holding(&release), Ok(None), "damage {index}");
        fixture.deliver(&release).unwrap();
        assert_eq!(read_tree(&fixture.published()), whole, "damage {index}");
    }
}

#[test]
fn a_copy_that_was_only_touched_is_still_held() {
    let fixture = Fixture::new();
    let release = fixture.push_tree(&files([("a", b"one")]));
    fixture.deliver(&release).unwrap();
    fs::write(fixture.published().join("a"), b"one").unwrap();
    assert_eq!(fixture.destination.holding(&release), Ok(Some(release.hash)));
}

#[test]
fn the_same_bytes_with_another_mode_are_another_release() {
    let fixture = Fixture::new();
    let plain = fixture.push_file(b"#!/bin/sh");
    fixture.deliver(&plain).unwrap();
    let executable = Release { kind: ReleaseKind::File { mode: 0o751 }, ..plain };
    assert_eq!(fixture.destination.holding(&executable), Ok(None));
    fixture.deliver(&executable).unwrap();
    assert_eq!(fixture.published().metadata().unwrap().mode() & 0o7777, 0o751);
}

#[test]
fn a_damaged_record_costs_a_transfer_and_a_newer_one_is_refused() {
    let fixture = Fixture::new();
    let release = fixture.push_file(b"one");
    fixture.deliver(&release).unwrap();
    fs::write(record_path(&fixture), "{").unwrap();
    assert_eq!(fixture.destination.holding(&release), Ok(None));
    fs::write(record_path(&fixture), r#"{"version": 2}"#).unwrap();
    assert!(fixture.destination.holding(&release).unwrap_err().detail.contains("upgrade fdist"));
}

#[test]
fn a_destination_that_cannot_be_written_is_named() {
    let fixture = Fixture::new();
    assert_eq!(fixture.destination.check_writable(), Ok(()));
    fs::remove_dir(fixture.dir().join("dest")).unwrap();
    fs::write(fixture.dir().join("dest"), b"").unwrap();
    let failure = fixture.destination.check_writable().unwrap_err();
    assert_eq!(failure.kind, FailureKind::Disk);
    assert!(failure.detail.contains("dest"), "{}", failure.detail);
}

#[test]
fn the_list_names_what_was_published_and_is_still_there() {
    let fixture = Fixture::new();
    fs::write(fixture.dir().join("dest/never-published"), b"").unwrap();
    assert_eq!(listed(&fixture), []);
    for release in [fixture.push_file(b"one"), fixture.push_tree(&files([("a", b"two")]))] {
        fixture.deliver(&release).unwrap();
        assert_eq!(listed(&fixture), [release.hash]);
    }
    fs::remove_dir_all(fixture.published()).unwrap();
    assert_eq!(listed(&fixture), []);
    fs::write(fixture.published(), b"a file in the folder's place").unwrap();
    assert_eq!(listed(&fixture), []);
    fs::remove_dir_all(fixture.dir().join("dest")).unwrap();
    assert_eq!(listed(&fixture), []);
}

#[test]
fn a_copy_that_was_found_altered_is_listed_so_until_it_is_found_intact() {
    let fixture = Fixture::new();
    let release = fixture.push_file(b"one");
    fixture.deliver(&release).unwrap();
    for (bytes, held) in [(b"ONE", None), (b"one", Some(release.hash))] {
        fs::write(fixture.published(), bytes).unwrap();
        assert_eq!(fixture.destination.holding(&release), Ok(held));
        assert_eq!(listed(&fixture), held.as_slice());
    }
}

#[test]
fn a_replaced_release_is_not_listed_when_the_new_record_cannot_be_written() {
    let fixture = Fixture::new();
    fixture.deliver(&fixture.push_file(b"one")).unwrap();
    // A record is first written under this name.
    fs::create_dir(record_path(&fixture).with_extension("new")).unwrap();
    fixture.deliver(&fixture.push_file(b"two")).unwrap();
    assert_eq!(listed(&fixture), []);
}

#[test]
fn there_is_no_list_of_too_many_releases_or_with_an_unreadable_record() {
    let fixture = Fixture::new();
    fixture.deliver(&fixture.push_file(b"one")).unwrap();
    for copy in (0..MAX_LISTED_RELEASES).map(|index| index.to_string()) {
        let record = document::path(&fixture.dir().join("records"), &copy.parse().unwrap());
        fs::copy(record_path(&fixture), record).unwrap();
        fs::write(fixture.dir().join("dest").join(copy), b"one").unwrap();
    }
    assert!(fixture.destination.list().unwrap_err().to_string().contains("more than 1024"));
    fs::remove_file(fixture.dir().join("dest/0")).unwrap();
    assert_eq!(listed(&fixture).len(), MAX_LISTED_RELEASES);
    fs::write(record_path(&fixture), r#"{"version": 2}"#).unwrap();
    assert!(fixture.destination.list().unwrap_err().to_string().contains("upgrade fdist"));
}

fn listed(fixture: &Fixture) -> Vec<Hash> {
    let releases = fixture.destination.list().unwrap().into_releases().into_values();
    releases.filter(|listed| !listed.altered).map(|listed| listed.hash).collect()
}

fn record_path(fixture: &Fixture) -> PathBuf {
    document::path(&fixture.dir().join("records"), &name())
}
