//! What an altered copy costs, and that no alteration gets into a new release.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use fdist_proto::{FailureKind, PIECE_BYTES, PathChange, Release};

use crate::store::{
    destination::findings::Stamp,
    files::Status,
    fixture::{Fixture, assert_alike, files, name, noise, set_mode, set_modified, write_tree},
};

const FILE_BYTES: u64 = 50_000;
const LARGE_BYTES: u64 = 3 * PIECE_BYTES + 5;
/// What a pack takes beside the bytes that it brings.
const OVERHEAD: u64 = 700;
/// A range that is sent again may take the chunks at its two ends with it.
const CHUNK_ENDS: u64 = 2 * (32 << 10);

#[test]
fn each_alteration_is_named_and_costs_only_what_it_has_destroyed() {
    use PathChange::{Added, Changed, Removed};
    type Case = (fn(&Path), &'static str, PathChange, u64);
    let cases: [Case; 9] = [
        (|root| fs::write(root.join("lib/stray.pyc"), b"x").unwrap(), "lib/stray.pyc", Added, 0),
        (|root| write_tree(&root.join("cache"), &files([("a", b"")])), "cache", Added, 0),
        (|root| set_mode(&root.join("a"), 0o666), "a", Changed, 0),
        (|root| overwrite(&root.join("a"), FILE_BYTES), "a", Changed, 0),
        (|root| overwrite(&root.join("a"), 7), "a", Changed, FILE_BYTES),
        (|root| fs::remove_file(root.join("a")).unwrap(), "a", Removed, FILE_BYTES),
        (|root| fs::remove_dir_all(root.join("lib")).unwrap(), "lib", Removed, 2 * FILE_BYTES),
        (|root| overwrite(&root.join("large"), PIECE_BYTES + 7), "large", Changed, PIECE_BYTES),
        (
            |root| {
                fs::remove_file(root.join("a"))
                    .and_then(|()| fs::create_dir(root.join("a")))
                    .unwrap()
            },
            "a",
            Changed,
            FILE_BYTES,
        ),
    ];
    let fixture = Fixture::new();
    let (mut source, mut release) = version(&fixture, 0);
    fixture.deliver(&release).unwrap();
    for (number, (alter, path, change, lost)) in (1..).zip(cases.iter().flat_map(|it| [it, it])) {
        alter(&fixture.published());
        assert_eq!(fixture.destination.holding(&release), Ok(None));
        let copy = fixture.destination.report(&name()).copy.unwrap();
        let paths = copy.alteration.unwrap().paths;
        assert_eq!(
            Vec::from_iter(paths.iter().map(|it| (&*it.path, it.change))),
            [(*path, *change)]
        );
        assert_eq!(copy.missing.extents().iter().map(|it| it.length).sum::<u64>(), *lost);

        // Each is met once by a repair, and once by an update.
        if number % 2 == 0 {
            (source, release) = version(&fixture, number);
        }
        let size = fixture.deliver(&release).unwrap().size;
        let slack = OVERHEAD + if *lost == PIECE_BYTES { CHUNK_ENDS } else { 0 };
        assert!(size <= lost + slack, "{path} cost {size} bytes");
        assert_alike(&fixture.published(), &source);
        assert_eq!(fixture.destination.holding(&release), Ok(Some(release.hash)));
    }
}

#[test]
fn a_stray_file_leaves_the_payload_the_same_as_for_an_intact_copy() {
    let fixture = Fixture::new();
    fixture.deliver(&version(&fixture, 0).1).unwrap();
    let (_, second) = version(&fixture, 1);
    let payload = || fixture.receive(&second, fixture.base_for(&second).unwrap()).0;
    let intact = payload();
    fs::write(fixture.published().join("stray.pyc"), b"x").unwrap();
    assert_eq!(payload(), intact);
}

#[test]
fn a_single_file_that_came_as_it_is_is_repaired_by_the_piece_once_it_has_an_index() {
    let fixture = Fixture::new();
    let bytes = noise(1, LARGE_BYTES as usize);
    let release = fixture.push_file(&bytes);
    fixture.deliver(&release).unwrap();
    fixture.destination.index(&name(), || true);
    overwrite(&fixture.published(), 7);
    assert!(fixture.deliver(&release).unwrap().size <= PIECE_BYTES + CHUNK_ENDS);
    assert!(fs::read(fixture.published()).unwrap() == bytes);
}

#[test]
fn an_edit_after_the_offer_or_while_the_pack_arrives_is_never_published() {
    for (is_streamed, sends_attributes) in
        [(false, true), (true, true), (false, false), (true, false)]
    {
        let mut fixture = Fixture::new();
        fixture.sends_attributes = sends_attributes;
        let (_, first) = version(&fixture, 0);
        fixture.deliver(&first).unwrap();
        let (source, second) = version(&fixture, 1);
        let (delta, path) = fixture.receive(&second, Some(first.hash));
        let stream = || {
            fixture.destination.unpack_streaming(&second, delta.base(), File::open(&path).unwrap())
        };
        let built = is_streamed.then(|| stream().unwrap());
        // Neither the size nor the modification time shows this edit.
        overwrite(&fixture.published().join("a"), 7);
        set_modified(&fixture.published().join("a"), 1_000_000_000);

        let failure = fixture.destination.publish(&second, &delta, &path, built).unwrap_err();
        assert_eq!(failure.kind, FailureKind::BaseAltered);
        assert!(!fixture.destination.report(&name()).copy.unwrap().missing.is_empty());
        assert!(fixture.deliver(&second).unwrap().size <= FILE_BYTES + OVERHEAD);
        assert!(
            fs::read(fixture.published().join("a")).unwrap() == fs::read(source.join("a")).unwrap()
        );
    }
}

#[test]
fn a_file_that_is_touched_while_the_pack_arrives_is_copied_and_gets_its_time() {
    let fixture = Fixture::new();
    let (_, first) = version(&fixture, 0);
    fixture.deliver(&first).unwrap();
    let (source, second) = version(&fixture, 1);
    let (delta, path) = fixture.receive(&second, Some(first.hash));
    let built =
        fixture.destination.unpack_streaming(&second, delta.base(), File::open(&path).unwrap());
    set_modified(&fixture.published().join("large"), 5);
    fixture.destination.publish(&second, &delta, &path, built).unwrap();
    assert_alike(&fixture.published(), &source);
}

#[test]
fn bytes_that_have_rotted_are_found_when_a_delta_reads_them() {
    let fixture = Fixture::new();
    let (_, first) = version(&fixture, 0);
    fixture.deliver(&first).unwrap();
    let (destination, rotten) = (&fixture.destination, fixture.published().join("a"));
    overwrite(&rotten, 7);
    let record = destination.record(&name()).unwrap().unwrap();
    let listing = destination.indexes.load(&name(), &record).unwrap().listing;
    let mut findings = destination.indexes.findings(&name(), first.hash, &listing);
    findings.stamps[1] = Stamp::of(&Status::of(File::open(rotten).unwrap()).unwrap());
    destination.indexes.keep_findings(&name(), first.hash, &findings);
    assert_eq!(destination.holding(&first), Ok(Some(first.hash)));

    let (source, _) = version(&fixture, 1);
    overwrite(&source.join("a"), FILE_BYTES);
    let second = fixture.push(&source);
    assert_eq!(fixture.deliver(&second).unwrap_err().kind, FailureKind::BaseAltered);
    assert!(fixture.deliver(&second).unwrap().size <= FILE_BYTES + OVERHEAD);
    assert_alike(&fixture.published(), &source);
}

#[test]
fn a_damaged_index_or_lost_findings_cost_one_reading_and_no_transfer() {
    let fixture = Fixture::new();
    fixture.deliver(&version(&fixture, 0).1).unwrap();
    for (number, extension) in (1..).zip(["index", "findings", "index", "findings"]) {
        let folder = fixture.dir().join("records/indexes");
        let file =
            fixture.names_in("records/indexes").into_iter().find(|it| it.ends_with(extension));
        let path = folder.join(file.unwrap());
        if number > 2 {
            fs::write(path, b"short").unwrap()
        } else {
            overwrite(&path, 12)
        };
        let (source, release) = version(&fixture, number);
        assert!(fixture.deliver(&release).unwrap().size <= OVERHEAD);
        assert_alike(&fixture.published(), &source);
    }
}

#[test]
fn nothing_is_taken_from_a_folder_that_fdist_did_not_publish() {
    let fixture = Fixture::new();
    let (source, release) = version(&fixture, 0);
    fixture.deliver(&release).unwrap();
    fs::remove_dir_all(fixture.published()).unwrap();
    fs::write(source.join("thesis"), b"mine").unwrap();
    fs::rename(source, fixture.published()).unwrap();
    assert_eq!(fixture.deliver(&release).unwrap().base(), None);
    assert_eq!(fixture.tidy_names(), [".fdist-kept-1-app", "app"]);
}

fn version(fixture: &Fixture, number: u8) -> (PathBuf, Release) {
    let [a, b, c] = [1, 2, 3].map(|seed| noise(seed, FILE_BYTES as usize));
    let (source, large) = (fixture.new_path(), noise(4, LARGE_BYTES as usize));
    write_tree(
        &source,
        &files([
            ("a", &a),
            ("large", &large),
            ("lib/b", &b),
            ("lib/c", &c),
            ("version", &[number]),
        ]),
    );
    let release = fixture.push(&source);
    (source, release)
}

fn overwrite(path: &Path, offset: u64) {
    File::options().write(true).open(path).unwrap().write_all_at(b"edit", offset).unwrap();
}
