use std::fs;

use fdist_proto::{Encoding, Hash, Release};

use super::{Library, LibraryError};
use crate::{
    model::units::Rate,
    store::{
        document,
        rig::{Rig, SLOW, files, name, noise, prose, write_tree},
        source::Source,
    },
};

const GIGABIT: Rate = Rate(1e9);

#[test]
fn ingest_takes_exactly_one_stream_and_keeps_nothing_of_a_broken_one() {
    let rig = Rig::new();
    let (source, mut stream) = (rig.new_path(), Vec::new());
    write_tree(&source, &files([("a", b"one"), ("b/c", b"two")]));
    Source::open(&source).unwrap().send(&mut stream, |_| ()).unwrap();

    for end in 0..stream.len() {
        let cut = rig.library.ingest(name(), &mut &stream[..end]);
        assert!(matches!(cut, Err(LibraryError::BrokeOff)), "cut at {end}");
        let mut flipped = stream.clone();
        flipped[end] ^= 0x41;
        assert!(rig.library.ingest(name(), &mut flipped.as_slice()).is_err(), "flip at {end}");
    }
    assert!(rig.names_in("library/blobs").is_empty() && rig.names_in("library/drafts").is_empty());

    stream.extend(b"next request");
    let mut input = stream.as_slice();
    assert_eq!(rig.library.ingest(name(), &mut input).unwrap().size, 6);
    assert_eq!(input, b"next request");
}

#[test]
fn opening_clears_what_a_crash_left() {
    let rig = Rig::new();
    fs::write(rig.dir().join("library/drafts/half"), b"half").unwrap();
    Library::open(&rig.dir().join("library")).unwrap();
    assert!(rig.names_in("library/drafts").is_empty());
}

#[test]
fn data_that_does_not_compress_is_sent_as_it_is_and_no_pack_is_kept() {
    let rig = Rig::new();
    let unrelated = rig.push_file(&noise(1, 100_000));
    let (small, large) = (rig.push_file(&noise(2, 100_000)), rig.push_file(&noise(3, 4_300_000)));
    let base = Some(unrelated.hash);
    for (release, base) in [(&large, None), (&large, base), (&small, base)] {
        let prepared = rig.library.payload(release, base, SLOW).unwrap();
        assert_eq!(prepared.encoding, Encoding::Plain);
        assert_eq!(Hash::of(&fs::read(prepared.path).unwrap()), release.hash);
    }
    assert!(rig.names_in("library/packs").is_empty());
}

#[test]
fn the_whole_file_is_sent_where_rebuilding_would_take_longer() {
    let rig = Rig::new();
    let text = prose(1, 1_000_000);
    let base = Some(rig.push_file(&text).hash);
    let release = rig.push_file(&text[1..]);
    let encoding = |base, rate| rig.library.payload(&release, base, rate).unwrap().encoding;
    assert_eq!(encoding(None, GIGABIT), Encoding::Pack { base: None });
    assert_eq!(encoding(base, GIGABIT), Encoding::Pack { base });
    assert_eq!(encoding(None, Rate(2e9)), Encoding::Plain);
    assert_eq!(encoding(base, Rate(2e9)), Encoding::Pack { base });
    assert_eq!(encoding(base, Rate(40e9)), Encoding::Plain);
}

#[test]
fn an_unknown_or_lost_base_counts_as_none() {
    let rig = Rig::new();
    let lost = rig.push_file(b"lost").hash;
    fs::remove_file(rig.library.blob(lost)).unwrap();
    let release = rig.push_tree(&files([("a", b"one")]));
    for base in [lost, Hash::of(b"unknown")] {
        let prepared = rig.library.payload(&release, Some(base), SLOW).unwrap();
        assert_eq!(prepared.encoding, Encoding::Pack { base: None });
    }
}

#[test]
fn a_rotted_snapshot_is_not_packed_and_the_next_push_mends_it() {
    let rig = Rig::new();
    let release = rig.push_file(&prose(1, 10_000));
    fs::write(rig.library.blob(release.hash), prose(2, 10_000)).unwrap();
    let error = rig.library.payload(&release, None, SLOW).unwrap_err();
    assert!(matches!(error, LibraryError::Unusable(..)), "{error}");
    rig.deliver(&rig.push_file(&prose(1, 10_000))).unwrap();
}

#[test]
fn previous_is_the_release_before_the_latest_with_its_signature() {
    let rig = Rig::new();
    let previous = || rig.library.previous(&name()).unwrap();
    let first = Release { signature: Some("signed".into()), ..rig.push_file(b"1") };
    rig.library.commit(&first).unwrap();
    assert_eq!(previous(), None);
    let second = rig.push_file(b"2");
    rig.push_file(b"2");
    assert_eq!(previous().as_ref(), Some(&first));
    rig.push_file(b"1");
    assert_eq!(previous().as_ref(), Some(&second));
    rig.library.commit(&second).unwrap();
    assert_eq!(previous(), Some(first));
}

#[test]
fn prune_keeps_the_latest_and_the_pinned_and_deletes_sidecars_too() {
    let rig = Rig::new();
    let releases = [b"1", b"2", b"3", b"4"].map(|bytes| rig.push_tree(&files([("a", bytes)])));
    let packs = releases.each_ref().map(|release| {
        let path = rig.library.payload(release, None, SLOW).unwrap().path;
        fs::write(path.with_extension("tree"), b"").unwrap();
        path
    });
    rig.library.prune(2, &releases[..1]).unwrap();
    assert_eq!(packs.each_ref().map(|path| path.exists()), [true, false, false, true]);
    assert_eq!(rig.names_in("library/packs").len(), 4);
    let usable = |release| rig.library.payload(release, None, SLOW).is_ok();
    assert_eq!(releases.each_ref().map(usable), [true, false, true, true]);

    rig.library.prune(0, &[]).unwrap();
    assert_eq!(rig.names_in("library/blobs").len(), 2, "one manifest and one content");
    assert_eq!(rig.library.previous(&name()).unwrap(), None);
}

#[test]
fn prune_spares_a_push_in_progress_until_it_is_abandoned() {
    let rig = Rig::new();
    let source = rig.new_path();
    fs::write(&source, b"dry run").unwrap();
    let release = rig.ingest(&source);
    rig.library.prune(1, &[]).unwrap();
    assert_eq!(rig.names_in("library/blobs"), [release.hash.to_string()]);
    rig.library.abandon(&release);
    rig.library.prune(1, &[]).unwrap();
    assert!(rig.names_in("library/blobs").is_empty());
}

#[test]
fn a_history_of_version_one_is_read_and_nothing_is_deleted_past_an_unreadable_one() {
    let rig = Rig::new();
    let hash = rig.push_file(b"1").hash;
    let path = document::path(&rig.dir().join("library/history"), &name());
    let release = format!(
        r#"{{"name":"app","kind":{{"File":{{"mode":420}}}},"hash":"{hash}","size":1,"signature":null}}"#
    );
    fs::write(&path, format!(r#"{{"version":1,"releases":[{release}]}}"#)).unwrap();
    assert_eq!(rig.library.history(&name()).unwrap()[0].hash, hash);

    for (text, advice) in [(r#"{"version":2}"#, "upgrade fdist"), ("{", "is damaged")] {
        fs::write(&path, text).unwrap();
        assert!(rig.library.prune(1, &[]).unwrap_err().to_string().contains(advice));
        assert!(rig.library.blob(hash).exists());
    }
}
