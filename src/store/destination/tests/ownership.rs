//! What is fdist's own and what is not, withdrawals, installs and checks.

use std::{cell::Cell, fs, os::unix::fs::symlink, path::Path};

use fdist_proto::{InstallStatus, ListedRelease, Release, SetAside, SetAsideReason};

use crate::store::{
    destination::{Destination, FileId, Publisher, Record, Staging, find_set_aside},
    document,
    fixture::{Fixture, files, name, open_destination, read_tree, write_tree},
};

const FOREIGN: [fn(&Path); 3] = [
    |path| write_tree(path, &files([("thesis", b"mine")])),
    |path| fs::write(path, b"mine").unwrap(),
    |path| symlink("nowhere", path).unwrap(),
];

#[test]
fn what_fdist_did_not_publish_is_kept_whether_or_not_a_record_exists() {
    for (has_record, put_foreign) in
        [false, true].into_iter().flat_map(|it| FOREIGN.map(|f| (it, f)))
    {
        let fixture = Fixture::new();
        let release = version(&fixture, 1);
        if has_record {
            fixture.deliver(&release).unwrap();
            fs::remove_dir_all(fixture.published()).unwrap();
        }
        put_foreign(&fixture.published());
        let foreign = read_tree(&fixture.published());
        fixture.deliver(&release).unwrap();
        assert_eq!(fixture.ingest(&fixture.published()), release);

        let kept = fixture.dir().join("dest/.fdist-kept-1-app");
        let item = SetAside::new(kept.to_str().unwrap(), SetAsideReason::NotPublishedByFdist);
        assert_eq!(fixture.destination.take_set_aside(), [item]);
        fixture.deliver(&version(&fixture, 2)).unwrap();
        assert_eq!(fixture.destination.take_set_aside(), []);
        open_destination(fixture.dir());
        assert_eq!(read_tree(&kept), foreign);
    }
}

#[test]
fn each_kept_thing_gets_a_name_of_its_own_even_for_the_longest_release_name() {
    let fixture = Fixture::new();
    let name = "é".repeat(127).parse().unwrap();
    for text in ["first", "second"] {
        fs::write(fixture.destination.path(&name), text).unwrap();
        fixture.destination.set_aside.keep_foreign(&name).unwrap();
    }
    let kept = find_set_aside(&fixture.dir().join("dest")).unwrap();
    let texts: Vec<_> = kept.iter().map(|(path, _)| fs::read_to_string(path).unwrap()).collect();
    assert_eq!(texts, ["first", "second"]);
}

#[test]
fn something_identical_to_the_release_stays_and_nothing_is_built() {
    let fixture = Fixture::new();
    let release = version(&fixture, 1);
    let (payload, pack) = fixture.receive(&release, None);
    let stream =
        || fixture.destination.unpack_streaming(&release, None, &*fs::read(&pack).unwrap());
    let built = stream().unwrap();
    write_tree(&fixture.published(), &files([("version", &[1])]));
    let theirs = FileId::of(&fixture.published());

    fixture.destination.publish(&release, &payload, &pack, Some(built)).unwrap();
    assert!(stream().is_none());
    fixture.destination.publish(&release, &payload, Path::new("/nonexistent"), None).unwrap();
    assert_eq!(FileId::of(&fixture.published()), theirs);
    assert_eq!(fixture.tidy_names(), ["app"]);
}

#[test]
fn an_altered_copy_and_one_restored_from_a_backup_are_replaced_and_not_kept() {
    let fixture = Fixture::new();
    fixture.deliver(&version(&fixture, 1)).unwrap();
    fs::write(fixture.published().join("cache"), b"").unwrap();
    fixture.deliver(&version(&fixture, 2)).unwrap();
    fs::remove_dir_all(fixture.published()).unwrap();
    write_tree(&fixture.published(), &files([("version", &[2])]));
    fixture.deliver(&version(&fixture, 3)).unwrap();
    assert_eq!(fixture.tidy_names(), ["app"]);
}

#[test]
fn a_record_of_the_first_release_proves_only_a_copy_that_was_once_found_intact() {
    for (is_checked, expected) in [(true, &["app"][..]), (false, &[".fdist-kept-1-app", "app"])] {
        let fixture = Fixture::new();
        fixture.deliver(&version(&fixture, 1)).unwrap();
        let Record { hash, .. } = fixture.destination.record(&name()).unwrap().unwrap();
        let stamp = fixture.destination.scan(&name(), |_| ()).unwrap().stamp;
        fixture.destination.indexes.remove_all_but(&name(), None);
        let old = serde_json::json!({"kind": "Folder", "hash": hash, "stamp": stamp});
        document::write(&document::path(&fixture.dir().join("records"), &name()), &old).unwrap();
        if is_checked {
            fixture.destination.verify(&name(), || true);
        }
        fs::write(fixture.published().join("cache"), b"").unwrap();
        if !is_checked {
            let refusal = fixture.destination.withdraw(&name()).unwrap_err();
            assert!(refusal.detail.contains("delete it by hand") && fixture.published().exists());
        }
        fixture.deliver(&version(&fixture, 2)).unwrap();
        assert_eq!(fixture.tidy_names(), expected);
    }
}

#[test]
fn a_copy_whose_record_a_crash_prevented_is_still_known_and_its_install_is_lost() {
    let fixture = Fixture::new();
    fixture.deliver(&version(&fixture, 1)).unwrap();
    let (second, destination) = (version(&fixture, 2), with_program(&fixture));
    let staging = Staging::clear(&destination.set_aside).unwrap();
    write_tree(staging.path(), &files([("version", &[2])]));
    assert!(Publisher::new(&destination, &second).put_in_place(staging.path(), None).is_ok());
    std::mem::forget(staging);

    let after = listed(&with_program(&fixture)).unwrap();
    assert_eq!((after.hash, after.install), (second.hash, Some(InstallStatus::Lost)));
    fs::write(fixture.published().join("cache"), b"").unwrap();
    fixture.deliver(&version(&fixture, 3)).unwrap();
    assert_eq!(fixture.tidy_names(), ["app"]);
    assert!(!fixture.names_in("records").iter().any(|name| name.ends_with(".next")));
}

#[test]
fn an_install_is_listed_as_running_and_is_lost_on_disk_until_it_has_ended() {
    let mut fixture = Fixture::new();
    fixture.destination = with_program(&fixture);
    let release = version(&fixture, 1);
    // The first status is that of the running daemon, and the second that of a restarted one.
    let statuses = || {
        [&fixture.destination, &with_program(&fixture)]
            .map(|it| listed(it).unwrap().install.unwrap())
    };
    for result in [InstallStatus::Exited(3), InstallStatus::Exited(0)] {
        fixture.deliver(&release).unwrap();
        assert_eq!(statuses(), [InstallStatus::Running, InstallStatus::Lost]);
        fixture.destination.record_install(&name(), result);
        fs::write(fixture.published().join("version"), [1]).unwrap();
        fixture.destination.verify(&name(), || true);
        assert_eq!(statuses(), [result, result]);
    }
    assert_eq!(listed(&open_destination(fixture.dir())).unwrap().install, None);
}

#[test]
fn a_check_reads_an_altered_copy_once_and_can_be_stopped() {
    let fixture = Fixture::new();
    fixture.deliver(&version(&fixture, 1)).unwrap();
    let check = |go_on: bool| {
        let has_read = Cell::new(false);
        fixture.destination.verify(&name(), || {
            has_read.set(true);
            go_on
        });
        (has_read.get(), listed(&fixture.destination).unwrap().altered)
    };
    assert_eq!(check(true), (false, false));
    fs::write(fixture.published().join("version"), [9]).unwrap();
    assert_eq!([false, true, true].map(check), [(true, false), (true, true), (false, true)]);
    fs::write(fixture.published().join("version"), [1]).unwrap();
    assert_eq!(check(true), (true, false));
}

#[test]
fn a_publish_during_a_check_neither_waits_for_it_nor_is_marked_by_it() {
    let fixture = Fixture::new();
    fixture.deliver(&version(&fixture, 1)).unwrap();
    fs::write(fixture.published().join("version"), [9]).unwrap();
    let second = version(&fixture, 2);
    fixture.destination.verify(&name(), || fixture.deliver(&second).is_ok());
    let after = listed(&fixture.destination).unwrap();
    assert_eq!((after.hash, after.altered), (second.hash, false));
}

#[test]
fn a_withdrawal_removes_only_what_fdist_published() {
    let fixture = Fixture::new();
    assert_eq!(fixture.destination.withdraw(&name()), Ok(false));
    for release in [fixture.push_file(b"one"), version(&fixture, 1)] {
        fixture.deliver(&release).unwrap();
        let _altered = fs::write(fixture.published().join("cache"), b"");
        assert_eq!(fixture.destination.withdraw(&name()), Ok(true));
        assert!(fixture.names_in("dest").is_empty());
        assert_eq!(fixture.names_in("records"), ["indexes"]);
        assert!(fixture.names_in("records/indexes").is_empty());
    }
    fixture.deliver(&version(&fixture, 1)).unwrap();
    fs::remove_dir_all(fixture.published()).unwrap();
    FOREIGN[0](&fixture.published());
    assert_eq!(fixture.destination.withdraw(&name()), Ok(false));
    assert_eq!(fs::read(fixture.published().join("thesis")).unwrap(), b"mine");
    assert_eq!(listed(&fixture.destination), None);
}

fn version(fixture: &Fixture, number: u8) -> Release {
    fixture.push_tree(&files([("version", &[number])]))
}

fn with_program(fixture: &Fixture) -> Destination {
    open_destination(fixture.dir()).with_installs(true)
}

fn listed(destination: &Destination) -> Option<ListedRelease> {
    destination.list().unwrap().into_releases().remove(&name())
}
