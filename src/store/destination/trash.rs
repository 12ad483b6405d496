//! A folder for what is to be deleted later, because moving is quick and deleting is not.

use std::{
    fs::{DirBuilder, File},
    io::{self, ErrorKind},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::{
            ffi::OsStrExt,
            fs::{DirBuilderExt, MetadataExt},
        },
    },
    path::{Path, PathBuf},
    time::SystemTime,
};

use rustix::{
    fs::{
        AtFlags, CWD, Mode, OFlags, RenameFlags, fchmod, linkat, openat, renameat, renameat_with,
    },
    io::Errno,
};

/// The folder is created when it is first needed.
pub struct Trash {
    path: PathBuf,
    folder: Option<File>,
    /// It starts at the time in nanoseconds, so that it passes the names of earlier uses.
    next: u128,
    passes_group_on: bool,
}

impl Trash {
    pub fn new(path: PathBuf) -> Self {
        let next = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        let dest = path.parent().and_then(|dest| dest.metadata().ok());
        let passes_group_on = dest.is_some_and(|dest| dest.mode() & Mode::SGID.bits() != 0);
        Self { path, folder: None, next, passes_group_on }
    }

    /// Whether the destination has the set-gid bit. What is made here then gets its group, as it
    /// would not in a release's folders, which lose that bit.
    pub fn passes_group_on(&self) -> bool {
        self.passes_group_on
    }

    /// The open folder, and a name that is not in use there.
    pub fn free_name(&mut self) -> io::Result<(BorrowedFd<'_>, Vec<u8>)> {
        self.next += 1;
        let name = self.next.to_string().into_bytes();
        Ok((self.open()?, name))
    }

    /// Moves `name` of `folder` here.
    pub fn take(&mut self, folder: BorrowedFd, name: &[u8]) -> io::Result<()> {
        let (trash, free) = self.free_name()?;
        moving(folder, name, || renameat(folder, name, trash, &free[..]))
    }

    /// Moves whatever lies at `path` here.
    pub fn take_path(&mut self, path: &Path) -> io::Result<()> {
        match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            _ => self.take(CWD, path.as_os_str().as_bytes()),
        }
    }

    /// Gives the file at `path` a second name here, so that it outlasts its first.
    pub fn link(&mut self, path: &Path) -> io::Result<()> {
        let (trash, free) = self.free_name()?;
        Ok(linkat(CWD, path, trash, &free[..], AtFlags::empty())?)
    }

    /// Moves `own`, a name here, to `name` of `folder`. If that `is_taken`, the two are swapped.
    pub fn give(
        &mut self,
        own: &[u8],
        folder: BorrowedFd,
        name: &[u8],
        is_taken: bool,
    ) -> io::Result<()> {
        let trash = self.open()?;
        let flags = if is_taken { RenameFlags::EXCHANGE } else { RenameFlags::empty() };
        moving(folder, name, || renameat_with(trash, own, folder, name, flags))
    }

    fn open(&mut self) -> io::Result<BorrowedFd<'_>> {
        let folder = match self.folder.take() {
            Some(folder) => folder,
            None => {
                match DirBuilder::new().mode(0o700).create(&self.path) {
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                    _ => {}
                }
                open_folder(CWD, self.path.as_os_str().as_bytes())?
            }
        };
        let folder: &File = self.folder.insert(folder);
        Ok(folder.as_fd())
    }
}

/// Runs a rename of `name`. Moving a folder to another parent takes the right to write in it.
fn moving(
    folder: BorrowedFd,
    name: &[u8],
    rename: impl Fn() -> Result<(), Errno>,
) -> io::Result<()> {
    let result = rename();
    if result == Err(Errno::ACCESS)
        && let Ok(moved) = open_folder(folder, name)
    {
        fchmod(moved, Mode::RWXU)?;
        return Ok(rename()?);
    }
    Ok(result?)
}

fn open_folder(parent: BorrowedFd, name: &[u8]) -> io::Result<File> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat(parent, name, flags, Mode::empty())?.into())
}
