//! Turns a pack into files under a new path, and syncs them.

use std::{
    ffi::OsStr,
    fs::{DirBuilder, File, Permissions},
    io::{self, Read, Write},
    ops::Range,
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, FileExt, PermissionsExt},
    },
    path::Path,
};

use cap_std::fs::{Dir, OpenOptions};
use fdist_proto::{BadPack, EntryKind, Hash, Listing, Release, ReleaseKind};

use super::staging::create_file;
use crate::store::{
    files::{Content, ScannedRelease, entry_path},
    pack::{Output, PackReader, UnpackError},
};

const OWNER_READS: u16 = 0o400;

/// Builds `release` at `path`, which must not exist. After an error, the caller removes `path`.
pub fn build(
    pack: impl Read,
    release: &Release,
    base_hash: Option<Hash>,
    base: Option<&ScannedRelease>,
    path: &Path,
) -> Result<(), UnpackError> {
    let mut pack = PackReader::open(pack)?;
    if pack.base() != base_hash {
        return Err(BadPack::Malformed("it was made against another release".into()).into());
    }
    match (pack.listing(release, base)?, release.kind) {
        (Some(listing), _) => {
            // Nobody else can enter the folder until it is whole and checked.
            let root = (DirBuilder::new().mode(0o700).create(path))
                .and_then(|()| File::open(path))
                .map_err(UnpackError::Disk)?;
            let dir = Dir::from_std_file(root);
            let mut folder = Folder::new(&dir, &listing);
            pack.unpack(release, base, &mut folder)?;
            folder.finish().map_err(UnpackError::Disk)
        }
        (None, ReleaseKind::File { mode }) => {
            let mut file = create_file(path).map_err(UnpackError::Disk)?;
            pack.unpack(release, base, &mut file)?;
            (file.set_permissions(permissions(mode)).and_then(|()| file.sync_all()))
                .map_err(UnpackError::Disk)
        }
        (None, ReleaseKind::Folder) => Err(UnpackError::Mismatch),
    }
}

impl Output for File {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }

    fn read_back(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

/// Creates a listing's entries as the content reaches them.
struct Folder<'a> {
    dir: &'a Dir,
    listing: &'a Listing,
    /// The entries that do not exist yet.
    pending: Range<usize>,
    /// The file being written, and how many bytes it still lacks.
    current: Option<(File, u64)>,
    written: Content<'a>,
}

impl<'a> Folder<'a> {
    fn new(dir: &'a Dir, listing: &'a Listing) -> Self {
        let pending = 1..listing.indices().end;
        Self { dir, listing, pending, current: None, written: Content::folder(dir, listing) }
    }

    /// Creates entries up to and including the next file that has bytes.
    fn next_file(&mut self) -> io::Result<Option<(File, u64)>> {
        for index in self.pending.by_ref() {
            let path = entry_path(self.listing, index);
            match self.listing.entry(index).kind {
                EntryKind::Folder { .. } => self.dir.create_dir(path)?,
                EntryKind::Link { target } => {
                    self.dir.symlink_contents(OsStr::from_bytes(target), path)?;
                }
                EntryKind::File { mode, size } => {
                    let mut options = OpenOptions::new();
                    let file = self.dir.open_with(path, options.write(true).create_new(true))?;
                    let file = file.into_std();
                    file.set_permissions(permissions(mode | OWNER_READS))?;
                    if size > 0 {
                        return Ok(Some((file, size)));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Sets the modes that would have prevented writing or reading back, innermost first, and
    /// then syncs everything at once.
    fn finish(mut self) -> io::Result<()> {
        self.next_file()?;
        for index in self.listing.indices().rev() {
            let mode = match self.listing.entry(index).kind {
                EntryKind::Folder { mode } => mode,
                EntryKind::File { mode, .. } if mode & OWNER_READS == 0 => mode,
                _ => continue,
            };
            let opened = self.dir.open(entry_path(self.listing, index))?.into_std();
            opened.set_permissions(permissions(mode))?;
        }
        self.sync()
    }
}

impl Output for Folder<'_> {
    fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let (mut file, lacking) = match self.current.take() {
                Some(current) => current,
                None => self.next_file()?.ok_or_else(|| io::Error::other("no file is left"))?,
            };
            let (part, rest) = bytes.split_at(lacking.min(bytes.len() as u64) as usize);
            file.write_all(part)?;
            let lacking = lacking - part.len() as u64;
            (bytes, self.current) = (rest, (lacking > 0).then_some((file, lacking)));
        }
        Ok(())
    }

    fn read_back(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.written.read_at(buffer, offset).map_err(|unreadable| unreadable.cause)
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(self.dir)?)
    }
}

fn permissions(mode: u16) -> Permissions {
    Permissions::from_mode(mode.into())
}
