//! A release store and a destination with no network between them, for tests.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    sync::Mutex,
};

use fdist_proto::{Failure, Hash, Payload, Release, ReleaseName};
use tempfile::TempDir;

use super::{Destination, ReleaseStore, source::Source};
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
        let mut stream = Vec::new();
        let sent = Source::open(path).unwrap().send(&mut stream, |_| ()).unwrap();
        let release = self.release_store.ingest(name(), &mut stream.as_slice()).unwrap();
        assert_eq!((sent.kind, sent.hash, sent.size), (release.kind, release.hash, release.size));
        release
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
        let release = self.ingest(path);
        self.release_store.unpin(&release);
        self.pushed.lock().unwrap().push(release.clone());
        release
    }

    /// A copy of the payload for `base`, as a peer would have received it.
    pub fn receive(&self, release: &Release, base: Option<Hash>) -> (Payload, PathBuf) {
        let base = self.pushed.lock().unwrap().iter().find(|it| Some(it.hash) == base).cloned();
        let prepared = self.release_store.payload(release, base.as_ref(), SLOW).unwrap();
        let (bytes, path) = (fs::read(prepared.path).unwrap(), self.new_path());
        fs::write(&path, &bytes).unwrap();
        let size = bytes.len() as u64;
        (Payload { root: Hash::of(&bytes), size, encoding: prepared.encoding }, path)
    }

    /// Publishes `release`, from the payload that suits what the destination already holds.
    pub fn deliver(&self, release: &Release) -> Result<Payload, Failure> {
        let (payload, path) = self.receive(release, self.destination.holding(release)?);
        self.destination.publish(release, &payload, &path).map(|()| payload)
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

pub fn write_tree(root: &Path, tree: &FileTree) {
    fs::create_dir(root).unwrap();
    for (path, node) in tree {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match node {
            Node::Folder(_) => fs::create_dir(path).unwrap(),
            Node::File(_, bytes) => fs::write(path, bytes).unwrap(),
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
