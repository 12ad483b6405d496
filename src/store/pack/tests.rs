use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt, path::PathBuf};

use fdist_proto::{
    Batch, Encoding, FailureKind, Hash, PACK_MAGIC, PACK_VERSION, PackHeader, Part, Payload,
    Release, codec,
};
use proptest::{collection::vec, prelude::*, sample::Index};

use crate::store::fixture::{
    FileTree, Fixture, Node, assert_alike, files, noise, observe, prose, read_tree, write_tree,
};

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn random_trees_and_edits_arrive_exactly(
        first in vec(edit(), 0..30),
        later in vec(vec(edit(), 0..8), 1..5),
        sends_attributes in prop::bool::weighted(0.8),
    ) {
        let mut fixture = Fixture::new();
        fixture.sends_attributes = sends_attributes;
        let (mut tree, mut held) = (FileTree::new(), None);
        for edits in [first].into_iter().chain(later) {
            for edit in edits { edit.apply(&mut tree); }
            let source = fixture.new_path();
            write_tree(&source, &tree);
            let release = fixture.push(&source);
            let earlier = held.filter(|it| *it != release.hash).map(|_| observe(&fixture.published()));
            prop_assert_eq!(fixture.deliver(&release).unwrap().base(), held);
            prop_assert!(read_tree(&fixture.published()) == read_tree(&source));
            if held != Some(release.hash) && sends_attributes {
                assert_alike(&fixture.published(), &source);
            }
            prop_assert!(earlier.is_none_or(|earlier| earlier == observe(&fixture.spare())));
            prop_assert_eq!(fixture.destination.holding(&release), Ok(Some(release.hash)));
            prop_assert_eq!(fixture.tidy_names(), ["app"]);
            held = Some(release.hash);
        }
    }

    #[test]
    fn a_damaged_pack_publishes_the_release_or_nothing(flips in vec((any::<Index>(), 1..=255u8), 1..3)) {
        let fixture = Fixture::new();
        let (text, more) = (prose(1, 3000), prose(2, 40));
        fixture.deliver(&fixture.push_tree(&files([("a", &text), ("b", b"kept")]))).unwrap();
        let before = read_tree(&fixture.published());
        let edited = [&text[..], &more].concat();
        let source = fixture.new_path();
        write_tree(&source, &files([("a", &edited), ("b", b"kept"), ("c/d", &edited)]));
        let release = fixture.push(&source);

        let (payload, path) = fixture.receive(&release, fixture.destination.holding(&release).unwrap());
        let mut pack = fs::read(&path).unwrap();
        for (at, mask) in flips {
            *at.get_mut(&mut pack) ^= mask;
        }
        fs::write(&path, pack).unwrap();
        let published = fixture.destination.publish(&release, &payload, &path, None);
        let expected = if published.is_ok() { read_tree(&source) } else { before };
        prop_assert!(read_tree(&fixture.published()) == expected);
        prop_assert_eq!(fixture.tidy_names(), ["app"]);
    }
}

#[test]
fn renamed_moved_and_duplicated_files_cost_next_to_nothing() {
    let (a, b, c) = (noise(1, 200_000), noise(2, 200_000), noise(3, 900));
    let before = files([("a", &a), ("lib/b", &b), ("lib/c", &c)]);
    let after = files([("0", &c), ("lib/again", &a), ("new/place/b", &b), ("z", &a)]);
    assert!(delta_bytes(&before, &after) < 400);
}

#[test]
fn a_new_file_travels_once_however_often_it_occurs() {
    let (new, between) = (noise(1, 300_000), noise(2, 4_500_000));
    let after = files([("a", &new), ("b", &between), ("c", &new), ("d", &new)]);
    assert!(delta_bytes(&FileTree::new(), &after) < 4_801_000);
}

#[test]
fn changes_in_every_chunk_cost_little_also_when_the_file_has_a_new_name() {
    let (old, other) = (noise(1, 600_000), noise(2, 300_000));
    let mut new = old.clone();
    for byte in new.iter_mut().step_by(1500) {
        *byte ^= 1;
    }
    let before = files([("a", &other), ("lib/libz-1.so", &old), ("z", &other)]);
    for path in ["lib/libz-1.so", "lib/libz-2.so", "0/moved/libz-1.so"] {
        let after = files([("a", &other), (path, &new), ("z", &other)]);
        assert!(delta_bytes(&before, &after) < 6000, "{path}");
    }
}

#[test]
fn an_insertion_shifts_nothing_and_rewritten_bytes_cost_only_themselves() {
    let fixture = Fixture::new();
    let mut bytes = noise(1, 6_000_000);
    fixture.deliver(&fixture.push_file(&bytes)).unwrap();
    for place in [1_000_000, 3_000_000, 5_980_000] {
        bytes[place..][..20_000].copy_from_slice(&noise(place as u64, 20_000));
    }
    bytes.splice(100..100, *b"inserted");
    assert!(fixture.deliver(&fixture.push_file(&bytes)).unwrap().size < 61_000);
    assert!(fs::read(fixture.published()).unwrap() == bytes);
}

#[test]
fn more_parts_than_one_batch_holds_arrive() {
    let file = |name: usize, seed| (format!("{name:05}").into(), Node::File(0o644, noise(seed, 8)));
    let count = fdist_proto::MAX_PARTS + 10;
    let before = FileTree::from_iter((0..count).map(|index| file(index, index as u64)));
    let reversed = FileTree::from_iter((0..count).map(|index| file(count - index, index as u64)));
    assert!(delta_bytes(&before, &reversed) < 8 * count as u64);
}

#[test]
fn a_pack_that_expands_past_its_declared_size_is_refused() {
    let fixture = Fixture::new();
    fixture.deliver(&fixture.push_file(b"earlier")).unwrap();
    let release = fixture.push_file(&[0; 1000]);
    let honest = batch(1000, &[0; 1000]);
    let dishonest = [
        batch(1000, &[0; 1_000_000]),
        batch(1001, &[0; 1001]),
        batch(u64::MAX, &[0; 1000]),
        [&honest[..], &honest].concat(),
    ];
    for batches in dishonest {
        let failure = publish_pack(&fixture, &release, PACK_VERSION, &batches).unwrap_err();
        assert_eq!(failure.kind, FailureKind::BadPayload);
        assert!(failure.detail.contains("expands past its declared size"), "{}", failure.detail);
        assert_eq!(fs::read(fixture.published()).unwrap(), b"earlier");
        assert_eq!(fixture.tidy_names(), ["app"]);
    }
    publish_pack(&fixture, &release, PACK_VERSION, &honest).unwrap();
}

#[test]
fn a_pack_of_other_bytes_or_of_a_newer_version_is_refused() {
    let fixture = Fixture::new();
    let release = fixture.push_file(b"right");
    let detail = |version, bytes| {
        publish_pack(&fixture, &release, version, &batch(5, bytes)).unwrap_err().detail
    };
    assert!(detail(PACK_VERSION, b"wrong").contains("is not the release"));
    assert!(detail(PACK_VERSION + 2, b"right").contains("upgrade fdist"));
    assert!(!fixture.published().exists());
}

/// Delivers both trees, and returns the size of the second payload.
fn delta_bytes(before: &FileTree, after: &FileTree) -> u64 {
    let fixture = Fixture::new();
    fixture.deliver(&fixture.push_tree(before)).unwrap();
    let size = fixture.deliver(&fixture.push_tree(after)).unwrap().size;
    let mut published = read_tree(&fixture.published());
    published.retain(|_, node| !matches!(node, Node::Folder(_)));
    assert!(published == *after);
    size
}

/// A batch that declares `length` fresh bytes and carries `bytes`.
fn batch(length: u64, bytes: &[u8]) -> Vec<u8> {
    let stored = zstd::bulk::compress(bytes, 1).unwrap();
    let stored_length = stored.len() as u64;
    let batch = Batch { parts: vec![Part::Fresh(length)], context: Vec::new(), stored_length };
    [codec::frame(&batch).unwrap(), stored].concat()
}

fn publish_pack(
    fixture: &Fixture,
    release: &Release,
    version: u8,
    batches: &[u8],
) -> Result<(), fdist_proto::Failure> {
    let header = codec::frame(&PackHeader { base: None, manifest: None }).unwrap();
    let (pack, path) =
        ([&PACK_MAGIC[..], &[version], &header, batches].concat(), fixture.new_path());
    fs::write(&path, &pack).unwrap();
    let encoding = Encoding::Pack { base: None };
    let payload = Payload { root: Hash::of(&pack), size: pack.len() as u64, encoding };
    fixture.destination.publish(release, &payload, &path, None)
}

#[derive(Clone, Debug)]
enum Edit {
    Add(EntryPath, EntrySpec),
    Remove(Index),
    Copy { from: Index, to: EntryPath, keep: bool },
    Splice { file: Index, at: Index, cut: usize, paste: FileBytes },
}

/// A name in one of the tree's folders.
#[derive(Clone, Debug)]
struct EntryPath(Index, Vec<u8>);

#[derive(Clone, Debug)]
enum EntrySpec {
    Folder(u32),
    File(u32, FileBytes),
    Link(&'static str),
}

/// The bytes of a file. There are only a few seeds, so that different files start with the same
/// bytes.
#[derive(Clone, Copy, Debug)]
struct FileBytes {
    seed: u64,
    length: usize,
}

fn edit() -> impl Strategy<Value = Edit> {
    let length = || prop_oneof![Just(0), 1..100usize, 1..90_000usize];
    let file_bytes = || (0..5u64, length()).prop_map(|(seed, length)| FileBytes { seed, length });
    let byte = (1..=255u8).prop_filter("a separator", |&byte| byte != b'/');
    let name = prop_oneof![vec(b'a'..b'c', 1..3), vec(byte, 3..9), Just(vec![b'n'; 255])];
    let place = (any::<Index>(), name).prop_map(|(folder, name)| EntryPath(folder, name));
    // The owner must be able to read a source.
    let kind = prop_oneof![
        1 => (0..0o1000u32).prop_map(|mode| EntrySpec::Folder(mode | 0o500)),
        3 => (0..0o1000u32, file_bytes()).prop_map(|(mode, bytes)| EntrySpec::File(mode | 0o400, bytes)),
        1 => prop::sample::select(&["a", "..", "../../outside", "/"][..]).prop_map(EntrySpec::Link),
    ];
    prop_oneof![
        4 => (place.clone(), kind).prop_map(|(place, kind)| Edit::Add(place, kind)),
        1 => any::<Index>().prop_map(Edit::Remove),
        2 => (any::<Index>(), place, any::<bool>())
            .prop_map(|(from, to, keep)| Edit::Copy { from, to, keep }),
        3 => (any::<Index>(), any::<Index>(), length(), file_bytes())
            .prop_map(|(file, at, cut, paste)| Edit::Splice { file, at, cut, paste }),
    ]
}

impl Edit {
    fn apply(self, tree: &mut FileTree) {
        let pick = |index: Index| tree.keys().nth(index.index(tree.len().max(1))).cloned();
        match self {
            Self::Add(place, EntrySpec::Folder(mode)) => place.put(tree, Node::Folder(mode)),
            Self::Add(place, EntrySpec::File(mode, file_bytes)) => {
                place.put(tree, Node::File(mode, file_bytes.bytes()));
            }
            Self::Add(place, EntrySpec::Link(target)) => place.put(tree, Node::Link(target.into())),
            Self::Remove(index) => {
                let Some(gone) = pick(index) else { return };
                tree.retain(|path, _| !path.starts_with(&gone));
            }
            Self::Copy { from, to, keep } => {
                let Some(from) = pick(from) else { return };
                let node = tree[&from].clone();
                tree.retain(|path, _| keep || !path.starts_with(&from));
                to.put(tree, node);
            }
            Self::Splice { file, at, cut, paste } => {
                if let Some(Node::File(_, bytes)) = pick(file).and_then(|path| tree.get_mut(&path))
                {
                    let start = at.index(bytes.len() + 1);
                    bytes.splice(start..bytes.len().min(start + cut), paste.bytes());
                }
            }
        }
    }
}

impl EntryPath {
    fn put(self, tree: &mut FileTree, node: Node) {
        let folders = tree.iter().filter(|(_, node)| matches!(node, Node::Folder(_)));
        let folders = Vec::from_iter(folders.map(|(path, _)| path.clone()).chain([PathBuf::new()]));
        let path = self.0.get(&folders).join(OsStr::from_bytes(&self.1));
        tree.retain(|other, _| !other.starts_with(&path));
        tree.insert(path, node);
    }
}

impl FileBytes {
    fn bytes(self) -> Vec<u8> {
        match self.seed {
            0 => vec![0; self.length],
            1 => prose(self.seed, self.length),
            _ => noise(self.seed, self.length),
        }
    }
}
