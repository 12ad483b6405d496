//! A release store and a destination with no network between them, for tests.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
    sync::Mutex,
    time::SystemTime,
};

use fdist_proto::{Failure, Hash, Payload, Release, ReleaseName};
use tempfile::TempDir;

use super::{
    Destination, ReleaseStore,
    release_store::{Holders, PushedAttributes},
    source::Source,
};
use crate::model::units::Rate;

/// A rate so slow that a pack is always worth rebuilding, however few bytes it saves.
pub const SLOW: Rate = Rate(1e3);

/// The entries below a root folder. Parents that are not listed are folders with mode 755.
pub type FileTree = BTreeMap<PathBuf, Node>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    Folder(u32),
    File(u32, Vec<u8>),
    Link(PathBuf),
}

pub struct Fixture {
    pub release_store: ReleaseStore,
    pub destination: Destination,
    /// Whether packs have version 2, which an older coordinator does not make.
    pub sends_attributes: bool,
    dir: TempDir,
    pushed: Mutex<Vec<Release>>,
}

impl Fixture {
    pub fn new() -> Self {
        // Prefer a file system in memory, because publishing a folder syncs its whole file system,
        // which is slow on a busy disk.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let release_store = ReleaseStore::open(&dir.path().join("library")).unwrap();
        Self {
            release_store,
            destination: open_destination(dir.path()),
            sends_attributes: true,
            dir,
            pushed: Mutex::default(),
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn published(&self) -> PathBuf {
        self.destination.path(&name())
    }

    /// A path that does not exist yet.
    pub fn new_path(&self) -> PathBuf {
        tempfile::tempdir_in(self.dir()).unwrap().keep().join("source")
    }

    pub fn ingest(&self, path: &Path) -> Release {
        self.ingest_with_attributes(path).0
    }

    fn ingest_with_attributes(&self, path: &Path) -> (Release, PushedAttributes, Hash) {
        let (mut stream, intake) =
            (Vec::new(), self.release_store.intake(&self.pushed.lock().unwrap()));
        let known = intake.known().into_iter().collect();
        let sent = Source::open(path).unwrap().send_changes(&mut stream, &known, |_| ()).unwrap();
        let (release, attributes) = intake.ingest(name(), &mut stream.as_slice()).unwrap();
        assert_eq!((sent.kind, sent.hash, sent.size), (release.kind, release.hash, release.size));
        (release, attributes.unwrap(), sent.digest.unwrap())
    }

    pub fn push_file(&self, bytes: &[u8]) -> Release {
        let path = self.new_path();
        fs::write(&path, bytes).unwrap();
        self.push(&path)
    }

    pub fn push_tree(&self, tree: &FileTree) -> Release {
        let path = self.new_path();
        write_tree(&path, tree);
        self.push(&path)
    }

    pub fn push(&self, path: &Path) -> Release {
        self.push_signing(path, |_, _| None)
    }

    /// `sign` is given the release and its digest, and returns the digest's signature.
    pub fn push_signing(
        &self,
        path: &Path,
        sign: impl Fn(&Release, Hash) -> Option<String>,
    ) -> Release {
        let (release, attributes, digest) = self.ingest_with_attributes(path);
        self.release_store.keep_attributes(&release, attributes, sign(&release, digest)).unwrap();
        self.release_store.unpin(&release);
        self.pushed.lock().unwrap().push(release.clone());
        release
    }

    /// A copy of the payload for `base`, as a peer would have received it. It suits what the
    /// destination reports of that base.
    pub fn receive(&self, release: &Release, base: Option<Hash>) -> (Payload, PathBuf) {
        let base = self.pushed.lock().unwrap().iter().find(|it| Some(it.hash) == base).cloned();
        let copy = self.destination.report(&name()).copy;
        let copy = copy.filter(|copy| base.as_ref().is_some_and(|base| base.hash == copy.hash));
        let holders = Holders {
            base: base.as_ref(),
            attributes: copy.as_ref().and_then(|copy| copy.attributes),
            missing: copy.map(|copy| copy.missing).unwrap_or_default(),
            read_attributes: self.sends_attributes,
        };
        let prepared = self.release_store.payload_for(release, &holders, SLOW).unwrap();
        let (bytes, path) = (fs::read(prepared.path).unwrap(), self.new_path());
        fs::write(&path, &bytes).unwrap();
        let size = bytes.len() as u64;
        (Payload { root: Hash::of(&bytes), size, encoding: prepared.encoding }, path)
    }

    /// Publishes `release`, from the payload that suits what the destination already holds.
    pub fn deliver(&self, release: &Release) -> Result<Payload, Failure> {
        let (payload, path) = self.receive(release, self.base_for(release)?);
        self.destination.publish(release, &payload, &path, None).map(|()| payload)
    }

    /// The release that the destination holds, even if its copy is altered.
    pub fn base_for(&self, release: &Release) -> Result<Option<Hash>, Failure> {
        let intact = self.destination.holding(release)?;
        let altered = self.destination.report(&name()).copy.filter(|it| it.alteration.is_some());
        Ok(intact.or(altered.map(|copy| copy.hash)))
    }

    /// The names in the destination once it is tidy, without the spare.
    pub fn tidy_names(&self) -> Vec<String> {
        assert!(self.destination.tidy(SystemTime::now(), || true));
        let mut names = self.names_in("dest");
        names.retain(|name| !name.starts_with(".fdist-spare-"));
        names
    }

    pub fn spare(&self) -> PathBuf {
        self.dir().join(format!("dest/.fdist-spare-{}", super::document::stem(&name())))
    }

    /// The sorted names in one of the fixture's folders.
    pub fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.dir().join(folder)).unwrap();
        let mut names =
            Vec::from_iter(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        // Make every folder writable. Otherwise only root could delete the read-only ones.
        let mut pending = vec![self.dir().to_owned()];
        while let Some(folder) = pending.pop() {
            set_mode(&folder, 0o700);
            let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
            pending.extend(paths.filter(|path| path.is_dir() && !path.is_symlink()));
        }
    }
}

pub fn name() -> ReleaseName {
    "app".parse().unwrap()
}

pub fn open_destination(dir: &Path) -> Destination {
    Destination::open(&dir.join("dest"), &dir.join("records")).unwrap()
}

/// Bytes that do not compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Bytes that compress to about half, and repeat nowhere.
pub fn prose(seed: u64, length: usize) -> Vec<u8> {
    noise(seed, length).into_iter().map(|byte| b'a' + byte % 16).collect()
}

pub fn files<const N: usize>(files: [(&str, &[u8]); N]) -> FileTree {
    files.map(|(path, bytes)| (path.into(), Node::File(0o644, bytes.into()))).into()
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Sets the modification time, in seconds since 1970. A link is not followed.
pub fn set_modified(path: &Path, seconds: i64) {
    let time = super::files::modified_at(seconds * 1_000_000_000 + 123_456_789);
    rustix::fs::utimensat(rustix::fs::CWD, path, &time, rustix::fs::AtFlags::SYMLINK_NOFOLLOW)
        .unwrap();
}

/// All files get the same modification time, so that one with the same bytes is unchanged.
pub fn write_tree(root: &Path, tree: &FileTree) {
    fs::create_dir(root).unwrap();
    for (path, node) in tree {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match node {
            Node::Folder(_) => fs::create_dir(path).unwrap(),
            Node::File(_, bytes) => {
                fs::write(&path, bytes).unwrap();
                set_modified(&path, 1_000_000_000);
            }
            Node::Link(target) => symlink(target, path).unwrap(),
        }
    }
    for (path, node) in tree.iter().rev() {
        if let Node::Folder(mode) | Node::File(mode, _) = node {
            set_mode(&root.join(path), *mode);
        }
    }
}

/// Reads a tree with `std` alone, independently of the code under test. The root has the empty
/// path.
pub fn read_tree(root: &Path) -> FileTree {
    let mut tree = FileTree::new();
    let mut pending = vec![root.to_owned()];
    while let Some(path) = pending.pop() {
        let metadata = path.symlink_metadata().unwrap();
        let mode = metadata.permissions().mode() & 0o7777;
        let node = if metadata.is_symlink() {
            Node::Link(path.read_link().unwrap())
        } else if metadata.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            Node::Folder(mode)
        } else {
            Node::File(mode, fs::read(&path).unwrap())
        };
        tree.insert(path.strip_prefix(root).unwrap().into(), node);
    }
    tree
}

/// The metadata of everything at and below `root`. The root has the empty path.
pub fn metadata_of(root: &Path) -> BTreeMap<PathBuf, fs::Metadata> {
    let with_metadata = |path: PathBuf| {
        let metadata = root.join(&path).components().as_path().symlink_metadata().unwrap();
        (path, metadata)
    };
    read_tree(root).into_keys().map(with_metadata).collect()
}

/// All that a program could notice of a tree: each entry with its inode and its modification time.
pub fn observe(root: &Path) -> BTreeMap<PathBuf, (Node, u64, SystemTime)> {
    let entries = read_tree(root).into_iter().zip(metadata_of(root).into_values());
    entries.map(|((path, node), it)| (path, (node, it.ino(), it.modified().unwrap()))).collect()
}

/// Asserts that two trees have the same entries, modification times and hard links.
pub fn assert_alike(copy: &Path, source: &Path) {
    let [copy, source] = [copy, source].map(|root| {
        let mut first_names = BTreeMap::new();
        Vec::from_iter(observe(root).into_iter().map(|(path, (node, inode, modified))| {
            (first_names.entry(inode).or_insert(path.clone()).clone(), path, modified, node)
        }))
    });
    for (copy, source) in copy.iter().zip(&source) {
        assert_eq!((&copy.0, &copy.1, copy.2), (&source.0, &source.1, source.2));
        assert!(copy.3 == source.3, "{:?} differs", copy.1);
    }
    assert_eq!(copy.len(), source.len());
}
