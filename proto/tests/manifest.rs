//! Manifests and packs: what they accept, what they refuse, and their bytes.

use std::collections::HashSet;

use data_encoding::HEXLOWER;
use fdist_proto::{
    BadManifest, BadPack, Batch, Entry, EntryKind, Extent, Hash, Listing, MAX_CONTEXT_BYTES,
    MAX_FRESH_BYTES, Manifest, PackHeader, PackedManifest, Part, Release, ReleaseKind, codec,
};
use proptest::{collection::vec, prelude::*, sample::Index};

const FOLDER: EntryKind = EntryKind::Folder { mode: 0o755 };
const FILE: EntryKind = EntryKind::File { mode: 0o644, size: 5 };
const LINK: EntryKind = EntryKind::Link { target: b"/etc" };

#[test]
fn the_bytes_of_a_manifest_are_pinned() {
    let hex = [
        "6664697374646972 01",                // magic and version
        "0000 00 00 ed01",                    // the root
        "0100 0161 00 ed01",                  // a
        "0200 0162 01 a401 0500000000000000", // a/b
        "0100 0163 02 0400 2f657463",         // c
        &"07".repeat(32),
    ];
    assert_eq!(HEXLOWER.encode(&sample().encode()), hex.concat().replace(' ', ""));
    assert_eq!(sample().hash(), Hash::of(&sample().encode()));
}

#[test]
fn the_bytes_of_a_pack_and_of_a_signed_statement_are_pinned() {
    let manifest = PackedManifest { content: Hash([7; 32]), listing_length: 8, stored_length: 9 };
    let header = PackHeader { base: Some(Hash([6; 32])), manifest: Some(manifest) };
    let expected = [&[1][..], &[6; 32], &[1], &[7; 32], &[8, 9]].concat();
    assert_eq!(codec::encode(&header).unwrap(), expected);

    let parts = vec![Part::Fresh(9), Part::Base(extent(1, 2)), Part::Repeat(extent(3, 4))];
    let batch = Batch { parts, context: vec![extent(5, 6)], stored_length: 7 };
    assert_eq!(codec::encode(&batch).unwrap(), [3, 0, 9, 1, 1, 2, 2, 3, 4, 1, 5, 6, 7]);

    let (name, kind) = ("app".parse().unwrap(), ReleaseKind::File { mode: 0o644 });
    let release = Release { name, kind, hash: Hash([7; 32]), size: 5, signature: None };
    let hash = "07".repeat(32);
    let statement = format!("fdist release 1\nkind file 644\nsize 5\nhash {hash}\nname app\n");
    assert_eq!(release.statement(), statement);
}

#[test]
fn a_newer_manifest_is_refused_as_such() {
    let mut bytes = sample().encode();
    bytes[8] = 2;
    assert_eq!(Manifest::decode(&bytes), Err(BadManifest::Version(2)));
}

#[test]
fn no_entry_can_leave_the_root_pass_through_a_link_or_take_a_name_twice() {
    let refused: [(u16, &[u8], EntryKind); 13] = [
        (1, b"d/../..", FILE),
        (1, b"d\0", FILE),
        (1, &[b'd'; 256], FILE),
        (0, b"d", FOLDER),
        (2, b"under-the-link", FILE),
        (3, b"too-deep", FILE),
        (1, b"c", FOLDER),
        (1, b"b", FILE),
        (1, b"d", EntryKind::File { mode: 0o4755, size: 0 }),
        (1, b"d", EntryKind::Folder { mode: 0o2755 }),
        (1, b"d", EntryKind::File { mode: 0, size: u64::MAX }),
        (1, b"d", EntryKind::Link { target: b"" }),
        (1, b"d", EntryKind::Link { target: b"\0" }),
    ];
    let mut listing = sample().listing;
    for (depth, name, kind) in refused {
        assert!(listing.push(Entry { depth, name, kind }).is_err(), "{name:?}");
    }
    assert_eq!(listing, sample().listing);
    for name in [&b""[..], b".", b"..", b"/"] {
        assert!(Listing::new(0).push(Entry { depth: 1, name, kind: FOLDER }).is_err());
    }
}

#[test]
fn a_path_may_be_as_long_as_linux_allows() {
    let mut listing = Listing::new(0o755);
    let mut nest = |depth| listing.push(Entry { depth, name: &[b'n'; 255], kind: FOLDER });
    assert_eq!((1..=16).try_for_each(&mut nest), Ok(()));
    assert_eq!(nest(17), Err(BadManifest::PathTooLong));
    assert_eq!(listing.path(16).len(), 4095);
}

#[test]
fn a_batch_stays_within_the_release_the_base_and_the_readers_memory() {
    const SIZE: u64 = 1 << 30;
    let check = |part, context: &[Extent], stored_length| {
        Batch { parts: vec![part], context: context.into(), stored_length }.check(100, SIZE, SIZE)
    };
    let fresh = Part::Fresh(MAX_FRESH_BYTES);
    assert_eq!(check(fresh, &[extent(0, MAX_CONTEXT_BYTES)], MAX_FRESH_BYTES), Ok(()));
    assert_eq!(check(Part::Repeat(extent(0, 100)), &[], 9), Ok(()));
    assert_eq!(check(Part::Repeat(extent(1, 100)), &[], 9), Err(BadPack::OutOfRange));
    assert_eq!(check(Part::Base(extent(u64::MAX, 2)), &[], 9), Err(BadPack::OutOfRange));
    assert_eq!(check(fresh, &[extent(SIZE, 1)], 9), Err(BadPack::OutOfRange));
    assert_eq!(check(Part::Base(extent(0, SIZE)), &[], 9), Err(BadPack::Expands));
    assert_eq!(check(Part::Fresh(MAX_FRESH_BYTES + 1), &[], 9), Err(BadPack::TooLarge));
    assert_eq!(check(fresh, &[extent(0, MAX_CONTEXT_BYTES + 1)], 9), Err(BadPack::TooLarge));
    assert_eq!(check(fresh, &[], 2 * MAX_FRESH_BYTES), Err(BadPack::TooLarge));
    assert!(matches!(check(Part::Fresh(0), &[], 9), Err(BadPack::Malformed(_))));
}

proptest! {
    #[test]
    fn whatever_decodes_is_canonical_and_safe(
        entries in vec((1..4u16, "[a-d]{1,2}", 0..3usize), 0..40),
        flips in vec((any::<Index>(), any::<u8>()), 0..3),
    ) {
        let mut listing = Listing::new(0o755);
        for (depth, name, kind) in &entries {
            let kind = [FOLDER, FILE, LINK][*kind];
            // Those that are out of order are refused.
            let _ = listing.push(Entry { depth: *depth, name: name.as_bytes(), kind });
        }
        let mut bytes = Manifest { listing, content: Hash([7; 32]) }.encode();
        for (at, byte) in &flips {
            *at.get_mut(&mut bytes) = *byte;
        }
        let Ok(manifest) = Manifest::decode(&bytes) else {
            prop_assert!(!flips.is_empty());
            return Ok(());
        };
        prop_assert_eq!(manifest.encode(), bytes);

        let listing = manifest.listing;
        let (mut folders, mut paths) = (HashSet::new(), HashSet::new());
        for index in listing.indices().skip(1) {
            let (path, extent) = (listing.path(index), listing.extent(index));
            if let Some(slash) = path.iter().rposition(|&byte| byte == b'/') {
                prop_assert!(folders.contains(&path[..slash]));
            }
            if !extent.is_empty() {
                prop_assert_eq!(listing.file_at(extent.start), Some(index));
                prop_assert_eq!(listing.file_at(extent.end - 1), Some(index));
            }
            if matches!(listing.entry(index).kind, EntryKind::Folder { .. }) {
                folders.insert(path.clone());
            }
            prop_assert!(paths.insert(path));
        }
    }
}

fn sample() -> Manifest {
    let mut listing = Listing::new(0o755);
    for (depth, name, kind) in [(1, b"a", FOLDER), (2, b"b", FILE), (1, b"c", LINK)] {
        listing.push(Entry { depth, name, kind }).unwrap();
    }
    Manifest { listing, content: Hash([7; 32]) }
}

fn extent(offset: u64, length: u64) -> Extent {
    Extent { offset, length }
}
