//! Attributes, the digest that covers them, and the sets of extents in a copy's report.

use data_encoding::HEXLOWER;
use fdist_proto::*;
use proptest::{collection::vec, prelude::*};

const FILE: EntryAttributes = EntryAttributes { modified: Some(-5), sparse: true, same_as: None };

/// A root, the files `a` and `b` that are alike, the larger `c`, and the link `d`.
fn listing() -> Listing {
    let mut listing = Listing::new(0o755);
    let file = |size| EntryKind::File { mode: 0o644, size };
    let kinds = [file(3), file(3), file(4), EntryKind::Link { target: b"a" }];
    for (name, kind) in [b"a", b"b", b"c", b"d"].into_iter().zip(kinds) {
        listing.push(Entry { depth: 1, name, kind }).unwrap();
    }
    listing
}

fn with(changes: &[(usize, EntryAttributes)]) -> Attributes {
    let mut entries = [EntryAttributes::default(), FILE, FILE, FILE, EntryAttributes::default()];
    changes.iter().for_each(|(index, entry)| entries[*index] = *entry);
    let mut attributes = Attributes::default();
    entries.into_iter().for_each(|entry| attributes.push(entry));
    attributes
}

fn decode(attributes: &Attributes) -> Result<Attributes, BadManifest> {
    Attributes::decode(attributes.as_bytes().to_vec(), &listing())
}

#[test]
fn the_attributes_the_digest_and_its_statement_are_pinned() {
    let link = EntryAttributes { same_as: Some(1), ..FILE };
    let attributes = decode(&with(&[(2, link)])).unwrap();
    assert_eq!([0, 1, 2].map(|it| attributes.get(it)), [EntryAttributes::default(), FILE, link]);
    assert_eq!(
        HEXLOWER.encode(&attributes.as_bytes()[..3 * ATTRIBUTE_BYTES]),
        "00000000000000800000000000fbffffffffffffff0100000000fbffffffffffffff0101000000"
    );

    let (piece, hash) = (Hash([1; 32]), Hash([2; 32]));
    let mut hasher = DigestHasher::new(&attributes);
    hasher.add(piece);
    let digest = hasher.finish(hash);
    let covered = [Hash::of(attributes.as_bytes()).0, piece.0, hash.0].concat();
    assert_eq!(digest.0, blake3::derive_key("fdist digest 1", &covered));

    let name = "app".parse().unwrap();
    let release = Release { name, kind: ReleaseKind::Folder, hash, size: 10, signature: None };
    assert_eq!(
        release.digest_statement(digest),
        format!("fdist digest 1\ndigest {digest}\nkind folder\nsize 10\nhash {hash}\nname app\n")
    );
}

#[test]
fn only_files_that_are_alike_can_be_hard_links() {
    let to = |first| EntryAttributes { same_as: Some(first), ..FILE };
    let refused: [&[_]; 6] = [
        &[(1, to(0))],
        &[(3, to(1))],
        &[(4, to(1))],
        &[(2, EntryAttributes { modified: Some(6), ..to(1) })],
        &[(2, EntryAttributes { sparse: false, ..to(1) })],
        &[(0, FILE)],
    ];
    for changes in refused {
        assert!(decode(&with(changes)).is_err(), "{changes:?}");
    }
    assert!(Attributes::decode(vec![0; ATTRIBUTE_BYTES], &listing()).is_err());
}

#[test]
fn a_report_with_too_many_or_too_long_paths_is_refused_and_never_made() {
    let mut alteration = Alteration::default();
    (0..20).for_each(|_| alteration.add("é".repeat(1000).as_bytes(), PathChange::Added));
    let again = |it: &Alteration| codec::decode::<Alteration>(&codec::encode(it).unwrap());
    assert_eq!(
        again(&alteration).map(|it| (it.count, it.paths.len())),
        Ok((20, MAX_ALTERED_PATHS))
    );
    let (mut long, mut many) = (alteration.clone(), alteration);
    long.paths[0].path.push('x');
    many.paths.push(many.paths[0].clone());
    assert!(again(&long).is_err() && again(&many).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn any_bytes_are_refused_or_link_only_backwards(
        bytes in vec(prop_oneof![8 => Just(0), 1 => 0..4u8], 5 * ATTRIBUTE_BYTES),
    ) {
        if let Ok(attributes) = Attributes::decode(bytes, &listing()) {
            prop_assert!((0..5).all(|index| attributes.get(index).same_as < Some(index)));
        }
    }

    #[test]
    fn a_set_is_bounded_and_covers_all_that_it_was_given(
        given in vec((prop_oneof![99 => 0..1_000_000u64, 1 => Just(u64::MAX - 9)], 0..40u64), 0..4000),
    ) {
        let given = Vec::from_iter(given.into_iter().map(|(offset, length)| Extent { offset, length }));
        let set = ExtentSet::from(given.clone());
        prop_assert!(set.extents().len() <= MAX_EXTENTS);
        prop_assert!(set.extents().windows(2).all(|pair| pair[0].end() < pair[1].offset));
        for extent in given.into_iter().filter(|extent| extent.length > 0) {
            let covers = |it: &Extent| it.offset <= extent.offset && extent.end() <= it.end();
            prop_assert!(matches!(set.overlapping(extent), [one] if covers(one)));
        }
    }
}
