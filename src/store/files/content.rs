//! Reads any part of a release's content from its files.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use fdist_proto::Listing;
use rustix::fs::{FileType, Mode, OFlags};

use super::{OpenFolders, Status, Unreadable, entry_path};

/// The open top of a release.
#[derive(Clone)]
pub enum Root {
    File(Arc<File>),
    Folder(Arc<File>),
}

/// The files of a release. A single file has the listing of [`Listing::of_file`].
pub struct Content<'a> {
    listing: &'a Listing,
    /// It is `None` for a single file, which is always open.
    folders: Option<OpenFolders>,
    open: Option<(usize, Arc<File>)>,
}

impl Root {
    /// Opens the file or folder at `path`, which must not be a link.
    pub fn open(path: &Path) -> io::Result<(Self, Status)> {
        Self::open_with(path, path.symlink_metadata()?, OFlags::NOFOLLOW)
    }

    /// As [`Self::open`], but a link at `path` is followed.
    pub fn follow(path: &Path) -> io::Result<(Self, Status)> {
        Self::open_with(path, path.metadata()?, OFlags::empty())
    }

    /// The open folder, unless this is a file.
    pub fn folder(&self) -> Option<Arc<File>> {
        if let Self::Folder(folder) = self { Some(folder.clone()) } else { None }
    }

    /// Writes the file, or all that lies in the folder, to the disk.
    pub fn sync(&self) -> io::Result<()> {
        match self {
            Self::File(file) => file.sync_all(),
            Self::Folder(folder) => Ok(rustix::fs::syncfs(folder)?),
        }
    }

    fn open_with(
        path: &Path,
        found: std::fs::Metadata,
        flags: OFlags,
    ) -> io::Result<(Self, Status)> {
        if !found.is_file() && !found.is_dir() {
            return Err(io::Error::other("it is neither a regular file nor a folder"));
        }
        let flags = flags | OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = Arc::new(File::from(rustix::fs::open(path, flags, Mode::empty())?));
        let status = Status::of(&file)?;
        let is_folder = status.kind == FileType::Directory;
        Ok((if is_folder { Self::Folder(file) } else { Self::File(file) }, status))
    }
}

impl<'a> Content<'a> {
    pub fn new(root: &Root, listing: &'a Listing) -> Self {
        let (folders, open) = match root.clone() {
            Root::File(file) => (None, Some((1, file))),
            Root::Folder(folder) => (Some(OpenFolders::new(folder)), None),
        };
        Self { listing, folders, open }
    }

    /// The file with this number in the listing. The path in an error is relative to the release.
    pub fn file(&mut self, index: usize) -> Result<Arc<File>, Unreadable> {
        let file = match (&self.open, &mut self.folders) {
            (Some((opened, file)), _) if *opened == index => return Ok(file.clone()),
            (_, Some(folders)) => folders.file(&self.listing.path(index)),
            (_, None) => Err(ErrorKind::NotFound.into()),
        };
        let file = Arc::new(file.map_err(|cause| self.unreadable(index, cause))?);
        self.open = Some((index, file.clone()));
        Ok(file)
    }

    /// Fills `buffer` from `offset` on. The path in an error is relative to the release.
    pub fn read_at(&mut self, mut buffer: &mut [u8], mut offset: u64) -> Result<(), Unreadable> {
        while !buffer.is_empty() {
            let past_end =
                || Unreadable { path: PathBuf::new(), cause: ErrorKind::UnexpectedEof.into() };
            let index = self.listing.file_at(offset).ok_or_else(past_end)?;
            let extent = self.listing.extent(index);
            let length = (extent.end - offset).min(buffer.len() as u64);
            let (part, rest) = buffer.split_at_mut(length as usize);
            let read = self.file(index)?.read_exact_at(part, offset - extent.start);
            read.map_err(|cause| self.unreadable(index, cause))?;
            (buffer, offset) = (rest, offset + length);
        }
        Ok(())
    }

    fn unreadable(&self, index: usize, cause: io::Error) -> Unreadable {
        let path = self.folders.as_ref().map(|_| entry_path(self.listing, index));
        Unreadable { path: path.unwrap_or_default(), cause }
    }
}
