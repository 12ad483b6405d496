//! Modification times, holes and hard links, and who may vouch for them.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt, symlink},
    path::{Path, PathBuf},
    sync::Arc,
};

use fdist_proto::{FailureKind, Hash, Release};
use ssh_key::{LineEnding, PrivateKey, private::Ed25519Keypair};

use crate::store::{
    fixture::{
        Fixture, assert_alike, files, metadata_of, noise, open_destination, read_tree,
        set_modified, write_tree,
    },
    signature::{TrustedKeys, sign_with_digest},
};

const IMAGE_BYTES: u64 = 16 << 20;
const DATA_BYTES: u64 = 100_000;

#[test]
fn times_and_hard_links_arrive_and_follow_the_source_through_updates() {
    let changes: [fn(&Path); 6] = [
        |_| (),
        |root| fs::hard_link(root.join("tool"), root.join("a-first")).unwrap(),
        |root| fs::write(root.join("tool"), noise(2, 5000)).unwrap(),
        |root| {
            fs::remove_file(root.join("bin/alias")).unwrap();
            fs::copy(root.join("tool"), root.join("bin/alias")).unwrap();
            let time = root.join("tool").metadata().unwrap().modified().unwrap();
            File::open(root.join("bin/alias")).unwrap().set_modified(time).unwrap();
        },
        |root| set_modified(&root.join("link"), -86_400),
        |root| fs::remove_file(root.join("a-first")).unwrap(),
    ];
    let fixture = Fixture::new();
    let source = linked_tree(&fixture);
    for (number, change) in changes.into_iter().enumerate() {
        change(&source);
        fs::write(source.join("version"), [number as u8]).unwrap();
        let release = fixture.push(&source);
        fixture.deliver(&release).unwrap();
        assert_alike(&fixture.published(), &source);
        assert_eq!(fixture.destination.holding(&release), Ok(Some(release.hash)));
    }
}

#[test]
fn holes_take_no_room_on_either_side_and_a_file_without_any_gets_none() {
    for is_folder in [false, true] {
        let fixture = Fixture::new();
        let source = fixture.new_path();
        let image = |root: &Path| if is_folder { root.join("image") } else { root.to_owned() };
        if is_folder {
            write_tree(&source, &files([("zeros", &[0; DATA_BYTES as usize])]));
        }
        let file = File::create(image(&source)).unwrap();
        file.set_len(IMAGE_BYTES).unwrap();
        for round in 1..=2 {
            file.write_all_at(&noise(round, DATA_BYTES as usize), round * 5_000_001).unwrap();
            fixture.deliver(&fixture.push(&source)).unwrap();
            let copy = image(&fixture.published());
            assert!(fs::read(&copy).unwrap() == fs::read(image(&source)).unwrap());
            assert!(allocated(&copy) <= allocated(&image(&source)));
        }
        assert!(allocated(&fixture.dir().join("library")) < 10 * DATA_BYTES);
        assert!(!is_folder || allocated(&fixture.published().join("zeros")) >= DATA_BYTES);
    }
}

#[test]
fn the_same_release_pushed_with_other_times_leaves_deltas_small_for_those_that_have_the_first() {
    let fixture = Fixture::new();
    let source = fixture.new_path();
    fs::create_dir(&source).unwrap();
    let stamp = |seed: u64| {
        for (number, time) in noise(seed, 2000).as_chunks().0.iter().enumerate() {
            fs::write(source.join(number.to_string()), b"same").unwrap();
            set_modified(&source.join(number.to_string()), u32::from_le_bytes(*time).into());
        }
    };
    stamp(1);
    let first = fixture.push(&source);
    fixture.deliver(&first).unwrap();
    stamp(2);
    assert_eq!(fixture.push(&source), first);
    stamp(1);
    fs::write(source.join("new"), b"new").unwrap();
    assert!(fixture.deliver(&fixture.push(&source)).unwrap().size < 500);
    assert_alike(&fixture.published(), &source);
}

#[test]
fn a_peer_with_trusted_keys_takes_attributes_only_from_a_digest_that_one_has_signed() {
    type Signer = fn(&Fixture, &Release, Hash) -> Option<String>;
    let signers: [(Signer, bool); 4] = [
        (|fixture, release, digest| sign(fixture, 1, release, digest), true),
        (|_, _, _| None, false),
        (|fixture, release, digest| sign(fixture, 2, release, digest), false),
        (|fixture, release, _| sign(fixture, 1, release, Hash::of(b"other")), false),
    ];
    for (signer, is_trusted) in signers {
        let fixture = trusting_fixture();
        let source = linked_tree(&fixture);
        for number in 0..2 {
            fs::write(source.join("version"), [number]).unwrap();
            let release = fixture.push_signing(&source, |it, digest| signer(&fixture, it, digest));
            fixture.deliver(&release).unwrap();
            assert!(read_tree(&fixture.published()) == read_tree(&source));
            let [tool, alias] =
                ["tool", "bin/alias"].map(|it| fixture.published().join(it).metadata().unwrap());
            assert_eq!(
                (tool.ino() == alias.ino(), tool.mtime() == 1_000_000_000),
                (is_trusted, is_trusted)
            );
        }
    }
}

#[test]
fn a_signed_digest_lets_no_other_bytes_or_times_through() {
    let fixture = trusting_fixture();
    let source = linked_tree(&fixture);
    let release = fixture.push_signing(&source, |it, digest| sign(&fixture, 1, it, digest));
    let (payload, path) = fixture.receive(&release, None);
    let honest = fs::read(&path).unwrap();
    let mut refused = 0;
    for at in 0..honest.len() {
        let mut forged = honest.clone();
        forged[at] ^= 1;
        fs::write(&path, forged).unwrap();
        match fixture.destination.publish(&release, &payload, &path, None) {
            Err(failure) => refused += usize::from(failure.kind == FailureKind::BadPayload),
            Ok(()) => {
                assert!(read_tree(&fixture.published()) == read_tree(&source), "byte {at}");
                if fixture.destination.report(&release.name).copy.unwrap().attributes.is_some() {
                    assert_alike(&fixture.published(), &source);
                }
                fixture.destination.withdraw(&release.name).unwrap();
            }
        }
    }
    assert!(refused > 300, "only {refused} were refused");
}

fn linked_tree(fixture: &Fixture) -> PathBuf {
    let source = fixture.new_path();
    write_tree(
        &source,
        &files([("bin/empty", b""), ("other", b"other"), ("tool", &noise(1, 200))]),
    );
    for (first, second) in [("tool", "bin/alias"), ("tool", "z"), ("bin/empty", "empty")] {
        fs::hard_link(source.join(first), source.join(second)).unwrap();
    }
    symlink("tool", source.join("link")).unwrap();
    for (seconds, path) in (1..).zip(["link", "bin", "."]) {
        set_modified(&source.join(path), seconds);
    }
    source
}

fn allocated(root: &Path) -> u64 {
    metadata_of(root).values().map(|metadata| metadata.blocks() * 512).sum()
}

fn key(seed: u8) -> PrivateKey {
    Ed25519Keypair::from_seed(&[seed; 32]).into()
}

/// Its destination trusts the key with the seed 1.
fn trusting_fixture() -> Fixture {
    let mut fixture = Fixture::new();
    let path = fixture.new_path();
    fs::write(&path, key(1).public_key().to_openssh().unwrap()).unwrap();
    let keys = Arc::new(TrustedKeys::load(&path).unwrap());
    fixture.destination = open_destination(fixture.dir()).with_keys(Some(keys));
    fixture
}

fn sign(fixture: &Fixture, seed: u8, release: &Release, digest: Hash) -> Option<String> {
    let path = fixture.new_path();
    fs::write(&path, key(seed).to_openssh(LineEnding::LF).unwrap()).unwrap();
    let [_, signature] = sign_with_digest(release, digest, &path).unwrap();
    Some(signature)
}
