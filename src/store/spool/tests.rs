use std::{fs::File, os::unix::fs::FileExt, time::SystemTime};

use fdist_proto::{CHUNK_BYTES, MAX_PAYLOAD_BYTES};

use super::{test_payload::TestPayload, *};

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

#[tokio::test]
async fn more_chunks_than_fit_in_memory_are_written_whole() {
    let test_payload = TestPayload::new(300 * CHUNK_BYTES + 5);
    assert_eq!(test_payload.payload.root, Hash::of(&test_payload.bytes));
    let spool = test_payload.open("spool");
    test_payload.fill(&spool, 0..301).await;
    spool.sync().unwrap();
    assert!(test_payload.is_copied_to(&spool));
    assert!(spool.0.state().recent.len() <= 16);
    assert_eq!(test_payload.open("spool").held(), spool.held());
}

#[tokio::test]
async fn reopening_keeps_just_the_chunks_that_survived() {
    let test_payload = TestPayload::new(12 * CHUNK_BYTES);
    test_payload.fill(&test_payload.open("spool"), 1..11).await;
    overwrite(&test_payload.path("spool/data"), 2 * CHUNK_BYTES + 7, &[0; 512]);
    overwrite(&test_payload.path("spool/tree"), 5 * 64, &[0; 64]);
    let data = File::options().write(true).open(test_payload.path("spool/data")).unwrap();
    data.set_len(10 * CHUNK_BYTES + 1).unwrap();

    let spool = test_payload.open("spool");
    assert_eq!(spool.held().ranges(), [1..2, 3..4, 6..10]);
    for gap in spool.held().gaps(0..12) {
        test_payload.fill(&spool, gap).await;
    }
    assert!(test_payload.is_copied_to(&spool));
    assert!(test_payload.is_copied_to(&test_payload.open("spool")));
}

#[tokio::test]
async fn a_published_file_is_served_but_never_written() {
    let test_payload = TestPayload::new(3 * CHUNK_BYTES);
    test_payload.fill(&test_payload.open("spool"), 0..3).await;
    let (spool, published) = (test_payload.open("spool"), test_payload.path("published"));
    fs::hard_link(spool.data_path(), &published).unwrap();
    overwrite(&published, 0, b"edited");

    test_payload.fill(&spool, 0..1).await;
    let again = test_payload.open("spool");
    test_payload.fill(&again, 0..3).await;
    assert!(test_payload.is_copied_to(&again));
    assert!(fs::read(&published).unwrap().starts_with(b"edited"));

    Spool::remove(&test_payload.path("spool")).unwrap();
    let last = spool.read(2..3, None).await.unwrap();
    assert_eq!(last[0].bytes, test_payload.bytes[2 * CHUNK_BYTES as usize..]);
}

#[tokio::test]
async fn another_payload_replaces_the_old_one() {
    let (old, new) = (TestPayload::new(3 * CHUNK_BYTES), TestPayload::new(CHUNK_BYTES));
    old.fill(&old.open("spool"), 0..3).await;
    let spool = Spool::open(&old.path("spool"), &new.payload).unwrap();
    assert_eq!(spool.held().count(), 0);
    let (held, ()) = tokio::join!(spool.held_beyond(0), new.fill(&spool, 0..1));
    assert_eq!(held.count(), 1);
    assert!(new.is_copied_to(&spool));
}

#[test]
fn a_sealed_tree_is_reused_unless_it_or_its_file_changed() {
    let test_payload = TestPayload::new(4 * CHUNK_BYTES);
    let (data, tree) = (test_payload.path("source"), test_payload.path("source.tree"));
    let root = || Spool::seal(&data, &tree).unwrap().root();
    let edit = |bytes: &[u8], time| {
        overwrite(&data, 0, bytes);
        File::open(&data).unwrap().set_modified(time).unwrap();
        Hash::of(&fs::read(&data).unwrap())
    };
    let unseen = edit(b"unseen", fs::metadata(&data).unwrap().modified().unwrap());
    assert_eq!(root(), test_payload.payload.root);
    overwrite(&tree, 3 * 64, &[0; 64]);
    assert_eq!(root(), unseen);
    let seen = edit(b"seen", SystemTime::UNIX_EPOCH);
    assert_eq!(root(), seen);
}

#[test]
fn the_header_is_pinned_and_a_newer_one_is_refused() {
    let test_payload = TestPayload::new(258);
    test_payload.open("spool");
    let tree = test_payload.path("spool/tree");
    let fields = b"fdisttre\x01\0\0\0\0\0\0\0\x02\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
    assert_eq!(fs::read(&tree).unwrap(), [*fields, test_payload.payload.root.0].concat());
    overwrite(&tree, 8, &[2]);
    let error = Spool::open(&test_payload.path("spool"), &test_payload.payload).unwrap_err();
    assert_eq!(error, DiskError::Newer { path: tree, version: 2 });
}

#[test]
fn a_disk_that_is_too_small_fails_at_once() {
    let test_payload = TestPayload::new(0);
    let huge = Payload { size: MAX_PAYLOAD_BYTES << 10, ..test_payload.payload };
    let error = Spool::open(&test_payload.path("spool"), &huge).unwrap_err().to_string();
    assert!(error.contains("the disk is full") && error.contains("spool/data"), "{error}");
}

#[tokio::test]
async fn a_failed_write_holds_nothing_and_stops_those_who_wait() {
    let test_payload = TestPayload::new(2 * CHUNK_BYTES);
    // A sealed spool's data file is open for reading only.
    let files =
        SpoolFiles::seal(&test_payload.path("source"), &test_payload.path("source.tree")).unwrap();
    let spool = Spool::new(files, ChunkSet::default());
    let arrival = test_payload.arrival(0, None).await;
    spool.put(arrival.clone()).await.unwrap();
    let failure = spool.flush().await.unwrap_err();
    assert_eq!(spool.held().count(), 0);
    assert_eq!(spool.put(arrival).await.unwrap_err(), failure);
    assert_eq!(spool.read(1..2, None).await.unwrap_err(), failure);
    assert_eq!(spool.sync().unwrap_err(), failure);
}
