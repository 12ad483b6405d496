use std::{collections::HashSet, fs, io};

use fdist_proto::{Encoding, Extent, Hash};

use super::{Holders, ReleaseStore, ReleaseStoreError};
use crate::{
    model::units::Rate,
    store::{
        document,
        fixture::{
            Fixture, SLOW, assert_alike, files, metadata_of, name, noise, prose, write_tree,
        },
        source::Source,
    },
};

const GIGABIT: Rate = Rate(1e9);

#[test]
fn ingest_takes_exactly_one_stream_and_keeps_nothing_of_a_broken_one() {
    let sources = Fixture::new();
    let (path, mut first, mut second) = (sources.new_path(), Vec::new(), Vec::new());
    write_tree(&path, &files([("a", b"one"), ("b/c", b"two")]));
    let source = Source::open(&path).unwrap();
    source.send(&mut first, |_| ()).unwrap();
    source.send_changes(&mut second, &HashSet::new(), |_| ()).unwrap();
    [first, second].into_iter().for_each(assert_taken_only_whole);
}

fn assert_taken_only_whole(mut stream: Vec<u8>) {
    let fixture = Fixture::new();
    for end in 0..stream.len() {
        let cut = fixture.release_store.ingest(name(), &mut &stream[..end]);
        assert!(matches!(cut, Err(ReleaseStoreError::BrokeOff)), "cut at {end}");
        let mut flipped = stream.clone();
        flipped[end] ^= 0x41;
        assert!(
            fixture.release_store.ingest(name(), &mut flipped.as_slice()).is_err(),
            "flip at {end}"
        );
    }
    assert!(
        fixture.names_in("library/blobs").is_empty()
            && fixture.names_in("library/segments").is_empty()
            && fixture.names_in("library/drafts").is_empty()
    );

    stream.extend(b"next request");
    let mut input = stream.as_slice();
    assert_eq!(fixture.release_store.ingest(name(), &mut input).unwrap().size, 6);
    assert_eq!(input, b"next request");
}

#[test]
fn opening_clears_what_a_crash_left() {
    let fixture = Fixture::new();
    fs::write(fixture.dir().join("library/drafts/half"), b"half").unwrap();
    ReleaseStore::open(&fixture.dir().join("library")).unwrap();
    assert!(fixture.names_in("library/drafts").is_empty());
}

#[test]
fn data_that_does_not_compress_is_sent_as_it_is_and_no_pack_is_kept() {
    let fixture = Fixture::new();
    let unrelated = fixture.push_file(&noise(1, 100_000));
    let (small, large) =
        (fixture.push_file(&noise(2, 100_000)), fixture.push_file(&noise(3, 4_300_000)));
    let base = Some(&unrelated);
    for (release, base) in [(&large, None), (&large, base), (&small, base)] {
        let prepared = fixture.release_store.payload(release, base, SLOW).unwrap();
        assert_eq!(prepared.encoding, Encoding::Plain);
        assert_eq!(Hash::of(&fs::read(prepared.path).unwrap()), release.hash);
    }
    assert!(fixture.names_in("library/packs").is_empty());
}

#[test]
fn the_whole_file_is_sent_where_rebuilding_would_take_longer() {
    let fixture = Fixture::new();
    let text = prose(1, 1_000_000);
    let earlier = fixture.push_file(&text);
    let (base, delta) = (Some(&earlier), Encoding::Pack { base: Some(earlier.hash) });
    let release = fixture.push_file(&text[1..]);
    let encoding =
        |base, rate| fixture.release_store.payload(&release, base, rate).unwrap().encoding;
    assert_eq!(encoding(None, GIGABIT), Encoding::Pack { base: None });
    assert_eq!(encoding(base, GIGABIT), delta);
    assert_eq!(encoding(None, Rate(2e9)), Encoding::Plain);
    assert_eq!(encoding(base, Rate(2e9)), delta);
    assert_eq!(encoding(base, Rate(40e9)), Encoding::Plain);
}

#[test]
fn a_lost_base_counts_as_none() {
    let fixture = Fixture::new();
    let lost = fixture.push_file(b"lost");
    assert!(!fixture.release_store.lacks(&lost));
    fs::remove_file(fixture.release_store.blob(lost.hash)).unwrap();
    assert!(fixture.release_store.lacks(&lost));
    let release = fixture.push_tree(&files([("a", b"one")]));
    let prepared = fixture.release_store.payload(&release, Some(&lost), SLOW).unwrap();
    assert_eq!(prepared.encoding, Encoding::Pack { base: None });
}

#[test]
fn a_corrupt_snapshot_is_not_packed_and_the_next_push_repairs_it() {
    let fixture = Fixture::new();
    let release = fixture.push_file(&prose(1, 10_000));
    fs::write(fixture.release_store.blob(release.hash), prose(2, 10_000)).unwrap();
    let error = fixture.release_store.payload(&release, None, SLOW).unwrap_err();
    assert!(matches!(error, ReleaseStoreError::Unusable(..)), "{error}");
    fixture.deliver(&fixture.push_file(&prose(1, 10_000))).unwrap();
}

#[test]
fn a_barely_changed_folder_is_sent_and_stored_as_its_changes() {
    let fixture = Fixture::new();
    let (mut large, small) = (noise(1, 3 << 20), noise(2, 500));
    let first = fixture.push_tree(&files([("large", &large), ("small", &small)]));
    large[1 << 20] ^= 1;
    let (source, mut stream) = (fixture.new_path(), Vec::new());
    write_tree(&source, &files([("large", &large), ("moved", &small), ("new", b"new")]));
    let known = fixture.release_store.intake(&[first]).known().into_iter().collect();
    Source::open(&source).unwrap().send_changes(&mut stream, &known, |_| ()).unwrap();
    assert!(stream.len() < (1 << 20) + 500);
    let unprepared = fixture.release_store.ingest(name(), &mut stream.as_slice()).unwrap_err();
    assert!(unprepared.to_string().contains("leaves out a piece"), "{unprepared}");

    let second = fixture.push(&source);
    assert_eq!(segment_sizes(&fixture), [(1 << 20) + 3, (3 << 20) + 500]);
    fixture.release_store.prune(&[(second.clone(), true)]).unwrap();
    fixture.deliver(&second).unwrap();
    assert_alike(&fixture.published(), &source);
}

#[test]
fn a_segment_that_is_mostly_unused_is_let_go() {
    let fixture = Fixture::new();
    let (gone, kept) = (noise(1, 10_000), noise(2, 1000));
    fixture.push_tree(&files([("gone", &gone), ("kept", &kept)]));
    for (version, expected) in [(b"2", &[1, 11_000][..]), (b"3", &[1001])] {
        let release = fixture.push_tree(&files([("kept", &kept), ("version", version)]));
        fixture.release_store.prune(&[(release, true)]).unwrap();
        assert_eq!(segment_sizes(&fixture), expected);
    }
}

#[test]
fn a_segment_that_is_corrupt_cut_short_or_gone_is_replaced_by_the_next_push() {
    let damages: [fn(&std::path::Path) -> io::Result<()>; 3] = [
        |path| fs::write(path, noise(9, 2000)),
        |path| fs::write(path, b"short"),
        |path| fs::remove_file(path),
    ];
    for damage in damages {
        let fixture = Fixture::new();
        let tree = files([("a", &noise(1, 1000)), ("b", &noise(2, 1000))]);
        let release = fixture.push_tree(&tree);
        let segment = fixture.names_in("library/segments").remove(0);
        damage(&fixture.dir().join("library/segments").join(segment)).unwrap();
        let error = fixture.release_store.payload(&release, None, SLOW).unwrap_err();
        assert!(matches!(error, ReleaseStoreError::Unusable(..)), "{error}");
        fixture.deliver(&fixture.push_tree(&tree)).unwrap();
        assert_eq!(segment_sizes(&fixture), [2000]);
    }
}

#[test]
fn a_folder_that_version_1_stored_is_a_release_and_a_base() {
    let fixture = Fixture::new();
    let (a, b) = (noise(1, 50_000), noise(2, 50_000));
    let old = fixture.push_tree(&files([("a", &a), ("b", &b)]));
    let store = &fixture.release_store;
    fs::remove_file(store.piece_table_path(old.hash)).unwrap();
    fs::remove_dir_all(fixture.dir().join("library/attributes")).unwrap();
    let store = &ReleaseStore::open(&store.dir).unwrap();
    let content = [&a[..], &b].concat();
    fs::write(store.blob(Hash::of(&content)), content).unwrap();
    store.prune(&[(old.clone(), true)]).unwrap();
    assert!(segment_sizes(&fixture).is_empty());

    fixture.deliver(&old).unwrap();
    let new = fixture.push_tree(&files([("a", &a), ("b", &b), ("c", b"new")]));
    for release in [&new, &old] {
        assert!(fixture.deliver(release).unwrap().size < 400);
        assert_eq!(fixture.destination.holding(release), Ok(Some(release.hash)));
    }
}

#[test]
fn only_the_latest_packs_for_altered_copies_are_kept() {
    let fixture = Fixture::new();
    let release = fixture.push_tree(&files([("a", &noise(1, 1000))]));
    for offset in 0..20 {
        let missing = vec![Extent { offset, length: 1 }].into();
        let holders = Holders { base: Some(&release), missing, ..Holders::default() };
        assert!(fixture.release_store.payload_for(&release, &holders, SLOW).unwrap().path.exists());
    }
    assert_eq!(fixture.names_in("library/packs").len(), 16);
}

fn segment_sizes(fixture: &Fixture) -> Vec<u64> {
    let files = metadata_of(&fixture.dir().join("library/segments")).into_values();
    let mut sizes = Vec::from_iter(files.filter(|it| it.is_file()).map(|it| it.len()));
    sizes.sort_unstable();
    sizes
}

#[test]
fn prune_keeps_what_it_is_told_to_and_deletes_sidecars_too() {
    let fixture = Fixture::new();
    let releases = [b"1", b"2", b"3", b"4"].map(|bytes| fixture.push_tree(&files([("a", bytes)])));
    let packs = releases.each_ref().map(|release| {
        let path = fixture.release_store.payload(release, None, SLOW).unwrap().path;
        fs::write(path.with_extension("tree"), b"").unwrap();
        path
    });
    let kept = [(0, true), (2, false), (3, true)].map(|(at, packs)| (releases[at].clone(), packs));
    fixture.release_store.prune(&kept).unwrap();
    assert_eq!(packs.each_ref().map(|path| path.exists()), [true, false, false, true]);
    assert_eq!(fixture.names_in("library/packs").len(), 4);
    let usable = |release| fixture.release_store.payload(release, None, SLOW).is_ok();
    assert_eq!(releases.each_ref().map(usable), [true, false, true, true]);

    fixture.release_store.prune(&kept[2..]).unwrap();
    assert_eq!(fixture.names_in("library/blobs").len(), 2, "one manifest and its table");
    assert_eq!(fixture.names_in("library/segments").len(), 1);
    assert_eq!(fixture.names_in("library/attributes").len(), 2);
}

#[test]
fn prune_spares_a_push_in_progress_until_it_is_unpinned() {
    let fixture = Fixture::new();
    let source = fixture.new_path();
    fs::write(&source, b"dry run").unwrap();
    let release = fixture.ingest(&source);
    fixture.release_store.prune(&[]).unwrap();
    assert_eq!(fixture.names_in("library/blobs"), [release.hash.to_string()]);
    fixture.release_store.unpin(&release);
    fixture.release_store.prune(&[]).unwrap();
    assert!(fixture.names_in("library/blobs").is_empty());
}

#[test]
fn a_history_of_version_one_is_read_unless_it_is_newer_or_damaged() {
    let fixture = Fixture::new();
    assert_eq!(fixture.release_store.releases_of_version_1().unwrap(), []);
    let (hash, folder) = (Hash::of(b"1"), fixture.dir().join("library/history"));
    fs::create_dir(&folder).unwrap();
    let path = document::path(&folder, &name());
    let release = format!(
        r#"{{"name":"app","kind":{{"File":{{"mode":420}}}},"hash":"{hash}","size":1,"signature":null}}"#
    );
    fs::write(&path, format!(r#"{{"version":1,"releases":[{release}]}}"#)).unwrap();
    assert_eq!(fixture.release_store.releases_of_version_1().unwrap()[0].hash, hash);

    for (text, advice) in [(r#"{"version":2}"#, "upgrade fdist"), ("{", "is damaged")] {
        fs::write(&path, text).unwrap();
        let error = fixture.release_store.releases_of_version_1().unwrap_err();
        assert!(error.to_string().contains(advice));
    }
}
