use std::fs;

use fdist_proto::{Encoding, Hash};

use super::{ReleaseStore, ReleaseStoreError};
use crate::{
    model::units::Rate,
    store::{
        document,
        fixture::{Fixture, SLOW, files, name, noise, prose, write_tree},
        source::Source,
    },
};

const GIGABIT: Rate = Rate(1e9);

#[test]
fn ingest_takes_exactly_one_stream_and_keeps_nothing_of_a_broken_one() {
    let fixture = Fixture::new();
    let (source, mut stream) = (fixture.new_path(), Vec::new());
    write_tree(&source, &files([("a", b"one"), ("b/c", b"two")]));
    Source::open(&source).unwrap().send(&mut stream, |_| ()).unwrap();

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
    assert_eq!(fixture.names_in("library/blobs").len(), 2, "one manifest and one content");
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
