//! Reaches the folders below a root one name at a time, so that no link is ever followed.

use std::{
    fs::File,
    io,
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
};

use rustix::{
    fs::{Mode, OFlags, RawDir, RawDirEntry, SeekFrom, mkdirat, openat, seek},
    io::Errno,
};

/// A tree may be deeper than a process may have open files.
const MOST_OPEN: usize = 32;

/// Keeps the folders on the last path open, because the next path is usually near it.
pub struct OpenFolders {
    root: Arc<File>,
    path: Vec<u8>,
    /// Open folders on `path`, outermost first, each with the length of its own path.
    chain: Vec<(usize, OwnedFd)>,
    creates: bool,
}

impl OpenFolders {
    pub fn new(root: Arc<File>) -> Self {
        Self { root, path: Vec::new(), chain: Vec::new(), creates: false }
    }

    /// As [`Self::new`], but a folder that is missing is created, for its owner alone.
    pub fn creating(root: Arc<File>) -> Self {
        Self { creates: true, ..Self::new(root) }
    }

    /// The folder at `path`. The root's path is empty, or `.`.
    pub fn folder(&mut self, path: &[u8]) -> io::Result<BorrowedFd<'_>> {
        let path = if path == b"." { &[] } else { path };
        let shared = path.iter().zip(&self.path).take_while(|(new, old)| new == old).count();
        let is_on_path = |end: usize| end <= shared && path.get(end).is_none_or(|it| *it == b'/');
        self.chain.retain(|(end, _)| is_on_path(*end));
        path.clone_into(&mut self.path);
        let mut start = self.chain.last().map_or(0, |(end, _)| end + 1);
        while start < path.len() {
            let name = path[start..].split(|byte| *byte == b'/').next().unwrap_or_default();
            let opened = self.open_below_last(name)?;
            self.chain.truncate(MOST_OPEN - 1);
            self.chain.push((start + name.len(), opened));
            start += name.len() + 1;
        }
        Ok(self.last())
    }

    /// The folder that holds `path`, and the last component of `path`.
    pub fn parent<'a>(&mut self, path: &'a [u8]) -> io::Result<(BorrowedFd<'_>, &'a [u8])> {
        let (parent, name) = match path.iter().rposition(|byte| *byte == b'/') {
            Some(slash) => (&path[..slash], &path[slash + 1..]),
            None => (&[][..], path),
        };
        Ok((self.folder(parent)?, name))
    }

    /// Opens the file at `path` for reading.
    pub fn file(&mut self, path: &[u8]) -> io::Result<File> {
        let (folder, name) = self.parent(path)?;
        // Without this flag, opening a named pipe would wait for a writer.
        Ok(open_to_read(folder, name, OFlags::NONBLOCK)?.into())
    }

    fn last(&self) -> BorrowedFd<'_> {
        self.chain.last().map_or(self.root.as_fd(), |(_, folder)| folder.as_fd())
    }

    fn open_below_last(&self, name: &[u8]) -> io::Result<OwnedFd> {
        let open = || open_to_read(self.last(), name, OFlags::DIRECTORY);
        Ok(match open() {
            Err(Errno::NOENT) if self.creates => {
                mkdirat(self.last(), name, Mode::RWXU).and_then(|()| open())?
            }
            opened => opened?,
        })
    }
}

/// Passes each entry of `folder` to `visit`, in no particular order.
pub fn read_folder(folder: BorrowedFd, mut visit: impl FnMut(&RawDirEntry)) -> io::Result<()> {
    seek(folder, SeekFrom::Start(0))?;
    let mut buffer = [MaybeUninit::uninit(); 16 << 10];
    let mut entries = RawDir::new(folder, &mut buffer);
    while let Some(entry) = entries.next().transpose()? {
        if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
            visit(&entry);
        }
    }
    Ok(())
}

/// The access time is left alone where that is allowed, or else each look at a tree would write to
/// the disk.
fn open_to_read(folder: BorrowedFd, name: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match openat(folder, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => openat(folder, name, flags, Mode::empty()),
        opened => opened,
    }
}
