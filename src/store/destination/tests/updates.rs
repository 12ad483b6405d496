//! What an update writes, what it keeps, and what becomes of the earlier trees.

use std::{
    cell::Cell,
    fs,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
    time::SystemTime,
};

use crate::store::{
    destination::spare_state::EARLIER_RELEASE_STAYS,
    fixture::{
        FileTree, Fixture, Node, assert_alike, files, metadata_of, name, noise, observe, read_tree,
        set_mode, set_modified, write_tree,
    },
};

#[test]
fn only_the_files_that_differ_are_written_with_or_without_attributes() {
    for sends_attributes in [true, false] {
        let mut fixture = Fixture::new();
        fixture.sends_attributes = sends_attributes;
        let moved = noise(1, 3 << 20);
        let tree = |edited: &[u8], place| {
            files([
                ("edited", edited),
                ("empty", b""),
                ("mode", b"m"),
                ("time", b"t"),
                (place, &moved),
            ])
        };
        fixture.deliver(&fixture.push_tree(&tree(b"one", "a/moved"))).unwrap();
        let (earlier, source) = (observe(&fixture.published()), fixture.new_path());
        write_tree(&source, &tree(b"two", "z/moved"));
        set_mode(&source.join("mode"), 0o600);
        set_modified(&source.join("time"), 5);
        fixture.deliver(&fixture.push(&source)).unwrap();

        let written = ["edited", "mode", "time"];
        assert_eq!(unshared(&fixture), written[..if sends_attributes { 3 } else { 2 }]);
        assert!(read_tree(&fixture.published()) == read_tree(&source));
        assert!(observe(&fixture.spare()) == earlier);
    }
}

#[test]
fn the_two_trees_take_turns_and_keep_their_folders() {
    let fixture = Fixture::new();
    let mut inodes = Vec::new();
    for number in 0..5 {
        let source = version(&fixture, number, 10);
        fixture.deliver(&fixture.push(&source)).unwrap();
        assert_alike(&fixture.published(), &source);
        inodes.push(fixture.published().join("folder-1").metadata().unwrap().ino());
        assert_eq!(fixture.tidy_names(), ["app"]);
    }
    assert_eq!(inodes, [inodes[0], inodes[1], inodes[0], inodes[1], inodes[0]]);
    assert_ne!(inodes[0], inodes[1]);
}

#[test]
fn neither_links_nor_deletions_make_the_next_check_read_a_file() {
    let fixture = Fixture::new();
    for number in 0..4 {
        fixture.deliver(&fixture.push(&version(&fixture, number, 1100))).unwrap();
        fixture.tidy_names();
        fixture.destination.verify(&name(), || panic!("version {number} is read again"));
    }
}

#[test]
fn a_large_tree_gets_its_spare_before_the_first_update_even_if_that_is_interrupted() {
    let fixture = Fixture::new();
    fixture.deliver(&fixture.push(&version(&fixture, 0, 10))).unwrap();
    fixture.tidy_names();
    assert!(!fixture.spare().exists());
    fixture.destination.withdraw(&name()).unwrap();

    let source = version(&fixture, 1, 1100);
    fixture.deliver(&fixture.push(&source)).unwrap();
    let steps = Cell::new(0);
    assert!(!fixture.destination.tidy(SystemTime::now(), || steps.replace(steps.get() + 1) < 500));
    assert!(!unshared(&fixture).is_empty());
    fixture.tidy_names();
    assert_alike(&fixture.spare(), &source);
    assert!(unshared(&fixture).is_empty());
}

#[test]
fn the_earlier_release_stays_for_a_day_and_then_only_the_files_that_both_hold() {
    let fixture = Fixture::new();
    let sources = [0, 1].map(|number| version(&fixture, number, 10));
    for source in &sources {
        fixture.deliver(&fixture.push(source)).unwrap();
    }
    let folder = fixture.spare().join("folder-1").metadata().unwrap().ino();
    for (later, source) in
        [EARLIER_RELEASE_STAYS / 2, EARLIER_RELEASE_STAYS].into_iter().zip(&sources)
    {
        assert!(fixture.destination.tidy(SystemTime::now() + later, || true));
        assert_alike(&fixture.spare(), source);
    }
    assert_eq!(fixture.spare().join("folder-1").metadata().unwrap().ino(), folder);
    assert!(unshared(&fixture).is_empty());
    assert_eq!(fixture.names_in("dest").len(), 2);
}

#[test]
fn nothing_that_was_done_to_the_spare_reaches_the_next_release() {
    let tamperings: [fn(&Path); 7] = [
        |spare| fs::write(spare.join("folder-1/stray"), b"").unwrap(),
        |spare| fs::remove_dir_all(spare.join("folder-1")).unwrap(),
        |spare| {
            fs::remove_file(spare.join("folder-1/1")).unwrap();
            fs::write(spare.join("folder-1/1"), b"9").unwrap();
        },
        |spare| {
            let outside = spare.parent().unwrap().with_file_name("outside");
            fs::rename(spare.join("folder-1"), &outside).unwrap();
            symlink(outside, spare.join("folder-1")).unwrap();
        },
        |spare| set_mode(&spare.join("folder-1"), 0o577),
        |spare| {
            fs::remove_file(spare.join("link"))
                .and_then(|()| symlink("/", spare.join("link")))
                .unwrap()
        },
        |spare| fs::remove_dir_all(spare).and_then(|()| symlink("app", spare)).unwrap(),
    ];
    for tamper in tamperings {
        let fixture = Fixture::new();
        let sources = [0, 1, 2].map(|number| version(&fixture, number, 10));
        for source in &sources[..2] {
            fixture.deliver(&fixture.push(source)).unwrap();
        }
        tamper(&fixture.spare());
        fixture.deliver(&fixture.push(&sources[2])).unwrap();
        assert_alike(&fixture.published(), &sources[2]);
        assert_alike(&fixture.spare(), &sources[1]);
        assert_eq!(fixture.tidy_names(), ["app"]);
    }
}

#[test]
fn a_machine_that_is_never_idle_keeps_three_releases_at_most_and_can_make_room() {
    let fixture = Fixture::new();
    for seed in 0..6 {
        fixture.deliver(&fixture.push_tree(&files([("all", &noise(seed, 1000))]))).unwrap();
    }
    let on_disk =
        || metadata_of(&fixture.dir().join("dest")).values().filter(|it| it.is_file()).count();
    assert_eq!(on_disk(), 3);
    assert!(fixture.destination.make_room());
    assert_eq!(on_disk(), 1);
    assert!(!fixture.destination.make_room());
}

#[test]
fn the_spare_of_a_copy_that_was_deleted_goes_too() {
    let fixture = Fixture::new();
    for number in 0..2 {
        fixture.deliver(&fixture.push(&version(&fixture, number, 10))).unwrap();
    }
    fs::remove_dir_all(fixture.published()).unwrap();
    fixture.tidy_names();
    assert!(fixture.names_in("dest").is_empty());
}

#[test]
fn everything_gets_the_group_of_a_destination_with_the_set_gid_bit() {
    let fixture = Fixture::new();
    let dest = fixture.dir().join("dest");
    // Only root can choose any group. Other users test with their own.
    let _ = std::os::unix::fs::chown(&dest, None, Some(4242));
    set_mode(&dest, 0o2755);
    for number in 0..3 {
        let source = version(&fixture, number, 10);
        fs::create_dir_all(source.join(format!("empty-{number}/inside"))).unwrap();
        fixture.deliver(&fixture.push(&source)).unwrap();
        assert_alike(&fixture.published(), &source);
        for (path, metadata) in metadata_of(&fixture.published()) {
            assert_eq!(metadata.gid(), dest.metadata().unwrap().gid(), "{path:?}");
        }
    }
}

#[test]
fn a_tree_that_is_deeper_than_the_folders_kept_open_is_updated() {
    let fixture = Fixture::new();
    for number in 0..3 {
        let level = |depth| PathBuf::from("d/".repeat(depth)).join("z");
        let mut tree =
            FileTree::from_iter((0..80).map(|it| (level(it), Node::File(0o644, vec![it as u8]))));
        tree.insert(level(70), Node::File(0o644, vec![number; 2]));
        let source = fixture.new_path();
        write_tree(&source, &tree);
        fixture.deliver(&fixture.push(&source)).unwrap();
        assert_alike(&fixture.published(), &source);
    }
}

/// Writes a tree of `count` files that never change, a read-only folder with one that always does,
/// one that only this version has, and a link.
fn version(fixture: &Fixture, number: u8, count: usize) -> PathBuf {
    let file = |it: usize| {
        (format!("folder-{}/{it}", it % 3).into(), Node::File(0o644, it.to_string().into()))
    };
    let mut tree = FileTree::from_iter((0..count).map(file));
    tree.insert("fixed".into(), Node::Folder(0o555));
    tree.insert("fixed/version".into(), Node::File(0o444, vec![number]));
    tree.insert(format!("only-{number}/file").into(), Node::File(0o644, vec![number; 2]));
    tree.insert("link".into(), Node::Link("fixed".into()));
    let source = fixture.new_path();
    write_tree(&source, &tree);
    source
}

/// The published files that the spare does not have.
fn unshared(fixture: &Fixture) -> Vec<String> {
    let files = metadata_of(&fixture.published()).into_iter();
    let unshared = files.filter(|(_, it)| it.is_file() && it.nlink() == 1);
    unshared.map(|(path, _)| path.display().to_string()).collect()
}
