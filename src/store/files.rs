//! Reads a release from a file system. It may be the source of a push, or a peer's copy.
//!
//! Everything below a folder is reached through `cap_std`, so no link leads a read outside it.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, ErrorKind},
    os::unix::{ffi::OsStrExt, fs::FileExt, fs::OpenOptionsExt as _},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};
use fdist_proto::{Entry, EntryKind, Hash, Listing, MAX_PATH_BYTES, PERMISSION_BITS, ReleaseKind};
use rustix::{
    fs::OFlags,
    time::{ClockId, clock_gettime},
};

/// How many bytes are copied at a time.
pub const COPY_BYTES: usize = 256 << 10;

/// Without this flag, opening a named pipe would wait for a writer.
const NO_WAIT: i32 = OFlags::NONBLOCK.bits() as i32;

/// A file or folder, with the metadata that one scan found.
pub struct ScannedRelease {
    path: PathBuf,
    root: Root,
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
}

/// A path that could not be read.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {path:?}: {cause}")]
pub struct Unreadable {
    pub path: PathBuf,
    pub cause: io::Error,
}

/// Reads any part of a release's content.
pub enum Content<'a> {
    File(&'a File),
    Folder { dir: &'a Dir, listing: &'a Listing, open: Option<(usize, File)> },
}

enum Root {
    File { file: File, mode: u16, size: u64 },
    Folder { dir: Dir, listing: Listing },
}

/// The state of a scan that is in progress.
struct Scan<'a> {
    root: &'a Path,
    stamp: blake3::Hasher,
    omissions: Vec<Omission>,
}

impl ScannedRelease {
    /// Scans `path`, and follows it if it is itself a link. No link below it is followed.
    pub fn scan(path: &Path) -> Result<Self, Unreadable> {
        let at_root = |cause| Unreadable { path: path.into(), cause };
        let found = path.metadata().map_err(at_root)?;
        if !found.is_file() && !found.is_dir() {
            return Err(at_root(io::Error::other("it is neither a regular file nor a folder")));
        }
        let file = File::options().read(true).custom_flags(NO_WAIT).open(path).map_err(at_root)?;
        let metadata = Metadata::from_file(&file).map_err(at_root)?;
        let mut scan = Scan { root: path, stamp: blake3::Hasher::new(), omissions: Vec::new() };
        let mode = scan.note(Path::new(""), &metadata);
        let root = if metadata.is_dir() {
            let dir = Dir::from_std_file(file);
            Root::Folder { listing: scan.list(&dir, mode)?, dir }
        } else {
            Root::File { file, mode, size: metadata.len() }
        };
        let stamp = scan.stamp.finalize().into();
        Ok(Self { path: path.into(), root, stamp, omissions: scan.omissions })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn kind(&self) -> ReleaseKind {
        match self.root {
            Root::File { mode, .. } => ReleaseKind::File { mode },
            Root::Folder { .. } => ReleaseKind::Folder,
        }
    }

    pub fn size(&self) -> u64 {
        match &self.root {
            Root::File { size, .. } => *size,
            Root::Folder { listing, .. } => listing.content_size(),
        }
    }

    pub fn listing(&self) -> Option<&Listing> {
        match &self.root {
            Root::File { .. } => None,
            Root::Folder { listing, .. } => Some(listing),
        }
    }

    pub fn content(&self) -> Content<'_> {
        match &self.root {
            Root::File { file, .. } => Content::File(file),
            Root::Folder { dir, listing } => Content::folder(dir, listing),
        }
    }

    /// Passes the whole content to `sink`, and returns the content's hash.
    pub fn read<E: From<Unreadable>>(
        &self,
        mut sink: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<Hash, E> {
        let mut content = self.content();
        let mut hasher = blake3::Hasher::new();
        let mut buffer = vec![0; COPY_BYTES];
        for offset in (0..self.size()).step_by(COPY_BYTES) {
            let part = &mut buffer[..(self.size() - offset).min(COPY_BYTES as u64) as usize];
            content.read_at(part, offset).map_err(|Unreadable { path, cause }| Unreadable {
                path: below(&self.path, &path),
                cause,
            })?;
            hasher.update(part);
            sink(part)?;
        }
        Ok(hasher.finalize().into())
    }

    /// The hash of the release, given that of its content.
    pub fn release_hash(&self, content: Hash) -> Hash {
        self.listing().map_or(content, |listing| listing.hash_with(content))
    }
}

impl<'a> Content<'a> {
    pub fn folder(dir: &'a Dir, listing: &'a Listing) -> Self {
        Self::Folder { dir, listing, open: None }
    }

    /// Fills `buffer` from `offset` on. The path in an error is relative to the release.
    pub fn read_at(&mut self, mut buffer: &mut [u8], mut offset: u64) -> Result<(), Unreadable> {
        let at_root = |cause| Unreadable { path: PathBuf::new(), cause };
        let (dir, listing, open) = match self {
            Self::File(file) => return file.read_exact_at(buffer, offset).map_err(at_root),
            Self::Folder { dir, listing, open } => (*dir, *listing, open),
        };
        while !buffer.is_empty() {
            let past_end = || at_root(ErrorKind::UnexpectedEof.into());
            let index = listing.file_at(offset).ok_or_else(past_end)?;
            let failed = |cause| Unreadable { path: entry_path(listing, index), cause };
            let file = match open.take() {
                Some((opened, file)) if opened == index => file,
                _ => dir
                    .open_with(
                        entry_path(listing, index),
                        OpenOptions::new().read(true).custom_flags(NO_WAIT),
                    )
                    .map_err(failed)?
                    .into_std(),
            };
            let extent = listing.extent(index);
            let length = (extent.end - offset).min(buffer.len() as u64);
            let (part, rest) = buffer.split_at_mut(length as usize);
            file.read_exact_at(part, offset - extent.start).map_err(failed)?;
            (buffer, offset, *open) = (rest, offset + length, Some((index, file)));
        }
        Ok(())
    }
}

/// The path of an entry, relative to its release.
pub fn entry_path(listing: &Listing, index: usize) -> PathBuf {
    OsStr::from_bytes(&listing.path(index)).into()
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

impl Scan<'_> {
    fn list(&mut self, dir: &Dir, mode: u16) -> Result<Listing, Unreadable> {
        let root = self.root;
        let failed = |path: &Path, cause| Unreadable { path: below(root, path), cause };
        let mut listing = Listing::new(mode);
        let top = sorted_names(dir, Path::new(".")).map_err(|e| failed(Path::new(""), e))?;
        let mut stack = vec![(PathBuf::new(), top)];
        while let Some((folder, names)) = stack.last_mut() {
            let Some(name) = names.next() else {
                stack.pop();
                continue;
            };
            let path = folder.join(name);
            let inside = self.add(dir, &path, stack.len() as u16, &mut listing);
            if let Some(names) = inside.map_err(|cause| failed(&path, cause))? {
                stack.push((path, names));
            }
        }
        self.stamp.update(listing.as_bytes());
        Ok(listing)
    }

    /// Adds the entry at `path` to the listing. If it is a folder, this returns the names in it.
    fn add(
        &mut self,
        dir: &Dir,
        path: &Path,
        depth: u16,
        listing: &mut Listing,
    ) -> io::Result<Option<Names>> {
        if path.as_os_str().len() > MAX_PATH_BYTES {
            return Err(io::Error::other(fdist_proto::BadManifest::PathTooLong));
        }
        let metadata = dir.symlink_metadata(path)?;
        let target;
        let kind = if metadata.is_dir() {
            EntryKind::Folder { mode: self.note(path, &metadata) }
        } else if metadata.is_file() {
            EntryKind::File { mode: self.note(path, &metadata), size: metadata.len() }
        } else if metadata.is_symlink() {
            target = dir.read_link_contents(path)?;
            EntryKind::Link { target: target.as_os_str().as_bytes() }
        } else {
            self.omissions.push(Omission::Special(below(self.root, path)));
            return Ok(None);
        };
        let name = path.file_name().unwrap_or_default().as_bytes();
        listing.push(Entry { depth, name, kind }).map_err(io::Error::other)?;
        metadata.is_dir().then(|| sorted_names(dir, path)).transpose()
    }

    /// Adds a file or folder to the stamp, and returns its permission bits.
    fn note(&mut self, path: &Path, metadata: &Metadata) -> u16 {
        if metadata.mode() & 0o7000 != 0 {
            self.omissions.push(Omission::ModeBits(below(self.root, path)));
        }
        // A folder's timestamps are left out, because its listing already shows every change. A
        // file's change time is included because, unlike the modification time, it cannot be set
        // back.
        if metadata.is_file() {
            let modified = [metadata.mtime(), metadata.mtime_nsec()];
            let changed = [metadata.ctime(), metadata.ctime_nsec()];
            let identity = [metadata.ino() as i64, metadata.len() as i64];
            for number in [modified, changed, identity].as_flattened() {
                self.stamp.update(&number.to_le_bytes());
            }
        }
        metadata.mode() as u16 & PERMISSION_BITS
    }
}

type Names = std::vec::IntoIter<OsString>;

fn sorted_names(dir: &Dir, path: &Path) -> io::Result<Names> {
    let names = dir.read_dir(path)?.map(|entry| Ok(entry?.file_name()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort_unstable();
    Ok(names.into_iter())
}

/// Joins two paths, without adding a trailing slash if `path` is empty.
fn below(root: &Path, path: &Path) -> PathBuf {
    root.components().chain(path.components()).collect()
}
