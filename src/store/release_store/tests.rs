use std::fs;

use fdist_proto::{Encoding, Hash, Release};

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
    let base = Some(unrelated.hash);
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
    let base = Some(fixture.push_file(&text).hash);
    let release = fixture.push_file(&text[1..]);
    let encoding =
        |base, rate| fixture.release_store.payload(&release, base, rate).unwrap().encoding;
    assert_eq!(encoding(None, GIGABIT), Encoding::Pack { base: None });
    assert_eq!(encoding(base, GIGABIT), Encoding::Pack { base });
    assert_eq!(encoding(None, Rate(2e9)), Encoding::Plain);
    assert_eq!(encoding(base, Rate(2e9)), Encoding::Pack { base });
    assert_eq!(encoding(base, Rate(40e9)), Encoding::Plain);
}

#[test]
fn an_unknown_or_lost_base_counts_as_none() {
    let fixture = Fixture::new();
    let lost = fixture.push_file(b"lost").hash;
    fs::remove_file(fixture.release_store.blob(lost)).unwrap();
    let release = fixture.push_tree(&files([("a", b"one")]));
    for base in [lost, Hash::of(b"unknown")] {
        let prepared = fixture.release_store.payload(&release, Some(base), SLOW).unwrap();
        assert_eq!(prepared.encoding, Encoding::Pack { base: None });
    }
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
fn previous_is_the_release_before_the_latest_with_its_signature() {
    let fixture = Fixture::new();
    let previous = || fixture.release_store.previous(&name()).unwrap();
    let first = Release { signature: Some("signed".into()), ..fixture.push_file(b"1") };
    fixture.release_store.commit(&first).unwrap();
    assert_eq!(previous(), None);
    let second = fixture.push_file(b"2");
    fixture.push_file(b"2");
    assert_eq!(previous().as_ref(), Some(&first));
    fixture.push_file(b"1");
    assert_eq!(previous().as_ref(), Some(&second));
    fixture.release_store.commit(&second).unwrap();
    assert_eq!(previous(), Some(first));
}

#[test]
fn prune_keeps_the_latest_and_the_pinned_and_deletes_sidecars_too() {
    let fixture = Fixture::new();
    let releases = [b"1", b"2", b"3", b"4"].map(|bytes| fixture.push_tree(&files([("a", bytes)])));
    let packs = releases.each_ref().map(|release| {
        let path = fixture.release_store.payload(release, None, SLOW).unwrap().path;
        fs::write(path.with_extension("tree"), b"").unwrap();
        path
    });
    fixture.release_store.prune(2, &releases[..1]).unwrap();
    assert_eq!(packs.each_ref().map(|path| path.exists()), [true, false, false, true]);
    assert_eq!(fixture.names_in("library/packs").len(), 4);
    let usable = |release| fixture.release_store.payload(release, None, SLOW).is_ok();
    assert_eq!(releases.each_ref().map(usable), [true, false, true, true]);

    fixture.release_store.prune(0, &[]).unwrap();
    assert_eq!(fixture.names_in("library/blobs").len(), 2, "one manifest and one content");
    assert_eq!(fixture.release_store.previous(&name()).unwrap(), None);
}

#[test]
fn prune_spares_a_push_in_progress_until_it_is_abandoned() {
    let fixture = Fixture::new();
    let source = fixture.new_path();
    fs::write(&source, b"dry run").unwrap();
    let release = fixture.ingest(&source);
    fixture.release_store.prune(1, &[]).unwrap();
    assert_eq!(fixture.names_in("library/blobs"), [release.hash.to_string()]);
    fixture.release_store.abandon(&release);
    fixture.release_store.prune(1, &[]).unwrap();
    assert!(fixture.names_in("library/blobs").is_empty());
}

#[test]
fn a_history_of_version_one_is_read_and_nothing_is_deleted_past_an_unreadable_one() {
    let fixture = Fixture::new();
    let hash = fixture.push_file(b"1").hash;
    let path = document::path(&fixture.dir().join("library/history"), &name());
    let release = format!(
        r#"{{"name":"app","kind":{{"File":{{"mode":420}}}},"hash":"{hash}","size":1,"signature":null}}"#
    );
    fs::write(&path, format!(r#"{{"version":1,"releases":[{release}]}}"#)).unwrap();
    assert_eq!(fixture.release_store.history(&name()).unwrap()[0].hash, hash);

    for (text, advice) in [(r#"{"version":2}"#, "upgrade fdist"), ("{", "is damaged")] {
        fs::write(&path, text).unwrap();
        assert!(fixture.release_store.prune(1, &[]).unwrap_err().to_string().contains(advice));
        assert!(fixture.release_store.blob(hash).exists());
    }
}
