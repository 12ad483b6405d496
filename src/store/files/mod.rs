//! Reads a release from a file system. It may be the source of a push, or a peer's copy.
//!
//! No link below a release's top is followed, so no read leads outside it.

mod content;
mod open_folders;
mod status;
mod walk;

use std::{
    ffi::OsStr,
    fs::File,
    io,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use fdist_proto::{
    Entry, EntryKind, Hash, Listing, PERMISSION_BITS, PIECE_BYTES, ReleaseKind, pieces_of,
};
use rustix::{
    fs::FileType,
    time::{ClockId, clock_gettime},
};

pub use self::{
    content::{Content, Root},
    open_folders::{OpenFolders, read_folder},
    status::{Status, is_rounded, modified_at, nanos},
    walk::{Walk, listing_order},
};

/// The unit in which file systems leave holes and share ranges.
pub const BLOCK_BYTES: u64 = 4096;

/// A file or folder, with the metadata that one scan found.
pub struct ScannedRelease {
    path: PathBuf,
    root: Root,
    kind: ReleaseKind,
    /// A single file has the listing of [`Listing::of_file`].
    pub listing: Listing,
    /// A hash of the metadata. It differs after any change to a name, a mode or a file's bytes.
    pub stamp: Hash,
    /// What the scan found that a release cannot carry.
    pub omissions: Vec<Omission>,
}

/// Something in the file system that has no place in a release.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Omission {
    #[error("{0:?} is a device, socket or pipe, and is left out")]
    Special(PathBuf),
    #[error("{0:?} is sent without its set-uid, set-gid or sticky bit")]
    ModeBits(PathBuf),
    #[error("{0:?} is sent without its capabilities; let an install step run `setcap`")]
    Capabilities(PathBuf),
    #[error("{0:?} is sent without its ACL; let an install step run `setfacl`")]
    Acl(PathBuf),
}

/// A path that could not be read.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {path:?}: {cause}")]
pub struct Unreadable {
    pub path: PathBuf,
    pub cause: io::Error,
}

/// The state of a scan that is in progress.
struct Scan<'a, V> {
    root: &'a Path,
    stamp: blake3::Hasher,
    omissions: Vec<Omission>,
    visit: V,
}

impl ScannedRelease {
    /// Scans `path`, and follows it if it is itself a link. No link below it is followed.
    pub fn scan(path: &Path) -> Result<Self, Unreadable> {
        Self::scan_with(path, |_| ())
    }

    /// As [`Self::scan`], and passes the status of each entry to `visit`, in listing order. That of
    /// a single file is passed twice, for the two entries of its listing.
    pub fn scan_with(path: &Path, visit: impl FnMut(&Status)) -> Result<Self, Unreadable> {
        let (root, status) =
            Root::follow(path).map_err(|cause| Unreadable { path: path.into(), cause })?;
        let mut scan =
            Scan { root: path, stamp: blake3::Hasher::new(), omissions: Vec::new(), visit };
        let mode = scan.note(b"", &status);
        let (kind, listing) = match &root {
            Root::Folder(folder) => (ReleaseKind::Folder, scan.list(folder.clone(), mode)?),
            Root::File(_) => {
                (scan.visit)(&status);
                (ReleaseKind::File { mode }, Listing::of_file(status.size))
            }
        };
        let stamp = scan.stamp.finalize().into();
        Ok(Self { path: path.into(), root, kind, listing, stamp, omissions: scan.omissions })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn kind(&self) -> ReleaseKind {
        self.kind
    }

    pub fn size(&self) -> u64 {
        self.listing.content_size()
    }

    /// Passes each piece of the content to `sink`, and returns the content's hash.
    pub fn read<E: From<Unreadable>>(
        &self,
        mut sink: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<Hash, E> {
        let mut content = Content::new(&self.root, &self.listing);
        let mut hasher = ContentHasher::default();
        let mut buffer = vec![0; PIECE_BYTES as usize];
        for piece in self.listing.indices().flat_map(|index| pieces_of(self.listing.extent(index)))
        {
            let bytes = &mut buffer[..(piece.end - piece.start) as usize];
            content.read_at(bytes, piece.start).map_err(|Unreadable { path, cause }| {
                Unreadable { path: below(&self.path, path.as_os_str().as_bytes()), cause }
            })?;
            hasher.update(bytes);
            sink(bytes)?;
        }
        Ok(hasher.finish())
    }

    /// The hash of the release, given that of its content.
    pub fn release_hash(&self, content: Hash) -> Hash {
        if self.kind == ReleaseKind::Folder { self.listing.hash_with(content) } else { content }
    }
}

/// Hashes a content. BLAKE3 is several times faster on large, aligned blocks than on the small
/// files that a content is often made of.
#[derive(Default)]
pub struct ContentHasher {
    hasher: blake3::Hasher,
    block: Vec<u8>,
}

impl ContentHasher {
    const BLOCK_BYTES: usize = 64 << 10;

    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (part, rest) =
                bytes.split_at(bytes.len().min(Self::BLOCK_BYTES - self.block.len()));
            self.block.extend_from_slice(part);
            if self.block.len() == Self::BLOCK_BYTES {
                self.hasher.update(&self.block);
                self.block.clear();
            }
            bytes = rest;
        }
    }

    pub fn finish(mut self) -> Hash {
        self.hasher.update(&self.block).finalize().into()
    }
}

/// The path of an entry, relative to its release.
pub fn entry_path(listing: &Listing, index: usize) -> PathBuf {
    OsStr::from_bytes(&listing.path(index)).into()
}

/// Writes `bytes` at `offset`, but not the blocks among them that hold only zeros. The file must
/// read as zeros there already.
pub fn write_sparse(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    const ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];
    let write = |start: usize, end| file.write_all_at(&bytes[start..end], offset + start as u64);
    let (mut unwritten, mut start) = (0, 0);
    while start < bytes.len() {
        let to_boundary = BLOCK_BYTES - (offset + start as u64) % BLOCK_BYTES;
        let end = bytes.len().min(start + to_boundary as usize);
        if bytes[start..end] == ZEROS[..end - start] {
            write(unwritten, start)?;
            unwritten = end;
        }
        start = end;
    }
    write(unwritten, bytes.len())
}

/// Waits until the clock that gives files their timestamps has ticked, which takes a few
/// milliseconds at most.
///
/// Without this wait, a file could change twice within one tick, and the second change would not
/// alter the stamp.
pub fn await_clock_tick() {
    let now = || clock_gettime(ClockId::RealtimeCoarse);
    let start = now();
    // The loop is bounded, in case the clock has been stopped.
    for _ in (0..20).take_while(|_| now() == start) {
        thread::sleep(Duration::from_millis(1));
    }
}

impl<V: FnMut(&Status)> Scan<'_, V> {
    fn list(&mut self, folder: Arc<File>, mode: u16) -> Result<Listing, Unreadable> {
        let (mut walk, mut listing) = (Walk::new(folder), Listing::new(mode));
        let mut result = walk.enter();
        while result.is_ok() && walk.advance() {
            result = self.add(&mut walk, &mut listing);
        }
        result.map_err(|cause| Unreadable { path: below(self.root, walk.path()), cause })?;
        self.stamp.update(listing.as_bytes());
        Ok(listing)
    }

    /// Adds the walk's current entry to the listing, and enters it if it is a folder.
    fn add(&mut self, walk: &mut Walk, listing: &mut Listing) -> io::Result<()> {
        let status = walk.status()?;
        let target;
        let kind = match status.kind {
            FileType::Directory => EntryKind::Folder { mode: self.note(walk.path(), &status) },
            FileType::RegularFile => {
                EntryKind::File { mode: self.note(walk.path(), &status), size: status.size }
            }
            FileType::Symlink => {
                (self.visit)(&status);
                target = walk.target()?;
                EntryKind::Link { target: &target }
            }
            _ => {
                self.omissions.push(Omission::Special(below(self.root, walk.path())));
                return Ok(());
            }
        };
        let entry = Entry { depth: walk.depth(), name: walk.name(), kind };
        listing.push(entry).map_err(io::Error::other)?;
        if status.kind == FileType::Directory { walk.enter() } else { Ok(()) }
    }

    /// Adds a file or folder to the stamp, and returns its permission bits.
    fn note(&mut self, path: &[u8], status: &Status) -> u16 {
        (self.visit)(status);
        if status.mode > PERMISSION_BITS {
            self.omissions.push(Omission::ModeBits(below(self.root, path)));
        }
        // A folder's timestamps are left out, because its listing already shows every change. A
        // file's change time is included because, unlike the modification time, it cannot be set
        // back.
        if status.kind == FileType::RegularFile {
            let [modified, changed] =
                [status.modified, status.changed].map(|time| [time.tv_sec, time.tv_nsec]);
            let identity = [status.inode as i64, status.size as i64];
            for number in [modified, changed, identity].as_flattened() {
                self.stamp.update(&number.to_le_bytes());
            }
        }
        status.mode & PERMISSION_BITS
    }
}

/// Joins two paths, without adding a trailing slash if `path` is empty.
pub fn below(root: &Path, path: &[u8]) -> PathBuf {
    root.components().chain(Path::new(OsStr::from_bytes(path)).components()).collect()
}
