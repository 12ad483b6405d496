//! Makes a folder into a release's tree, and touches only the entries that differ.
//!
//! Nothing in the folder is trusted, so it may be half done or altered. A file stays only if it is
//! the very inode that is wanted. No file is ever changed: a name is given another file in one step,
//! and what it had goes into the trash.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::fd::BorrowedFd,
    sync::Arc,
};

use fdist_proto::{Attributes, EntryAttributes, EntryKind, Listing};
use rustix::{
    fs::{
        AtFlags, FileType, Mode, fchmod, futimens, linkat, mkdirat, readlinkat, renameat,
        symlinkat, utimensat,
    },
    process::geteuid,
};

use super::{
    findings::Stamp,
    new_file::NewFile,
    trash::Trash,
    unpacked::{Files, Origin},
};
use crate::store::{
    files::{OpenFolders, Status, Unreadable, entry_path, modified_at, nanos, read_folder},
    pack::UnpackError,
};

const OWNER_ALL: u16 = 0o700;

pub struct Assembly<'a> {
    pub listing: &'a Listing,
    pub attributes: Option<&'a Attributes>,
    /// Its stamps follow every link that is made.
    pub files: &'a mut Files,
    pub base: Option<(OpenFolders, &'a Listing)>,
    /// Where the written files lie, unless they are in the folder already.
    pub written: Option<OpenFolders>,
    pub trash: &'a mut Trash,
    /// Whether a file that cannot be linked is copied. If not, that is an error.
    pub may_copy: bool,
}

/// An entry that the folder holds.
struct Found {
    name: Box<[u8]>,
    inode: u64,
}

/// A name that is to get a new entry.
#[derive(Clone, Copy)]
struct Slot<'a> {
    folder: BorrowedFd<'a>,
    name: &'a [u8],
    is_taken: bool,
}

impl Assembly<'_> {
    /// Fails with [`ErrorKind::Interrupted`] once `go_on` returns false.
    pub fn run(mut self, root: &Arc<File>, go_on: impl Fn() -> bool) -> Result<(), UnpackError> {
        let (listing, device) = (self.listing, Status::of(root)?.device);
        let (mut folders, ends, mut stale) =
            (OpenFolders::new(root.clone()), ends(listing), Vec::new());
        let modes = || {
            listing.indices().filter_map(|index| match listing.entry(index).kind {
                EntryKind::Folder { mode } => Some((index, mode)),
                _ => None,
            })
        };
        for (index, mode) in modes() {
            let folder = folders.folder(&listing.path(index))?;
            claim(folder, device, mode)?;
            let mut found = Vec::new();
            read_folder(folder, |entry| {
                found.push(Found { name: entry.file_name().to_bytes().into(), inode: entry.ino() });
            })?;
            found.sort_unstable_by(|one, other| one.name.cmp(&other.name));
            let (mut found, mut child) = (found.into_iter().peekable(), index + 1);
            while child < ends[index] as usize {
                go_on().then_some(()).ok_or(io::Error::from(ErrorKind::Interrupted))?;
                let name = listing.entry(child).name;
                while let Some(other) = found.next_if(|it| *it.name < *name) {
                    stale.push((index, other.name));
                }
                self.entry(folder, child, found.next_if(|it| *it.name == *name))?;
                child = ends[child] as usize;
            }
            stale.extend(found.map(|other| (index, other.name)));
        }
        self.link_within(root, &mut folders)?;
        // These go last, because moving a file would change the stamp that its new name is checked by.
        for (index, name) in stale {
            let folder = folders.folder(&listing.path(index))?;
            with_write_access(folder, || self.trash.take(folder, &name))?;
        }
        for (index, mode) in modes().rev() {
            let folder = folders.folder(&listing.path(index))?;
            let status = Status::of(folder)?;
            if let Some(time) =
                self.wanted(index).modified.filter(|it| *it != nanos(status.modified))
            {
                futimens(folder, &modified_at(time)).map_err(io::Error::from)?;
            }
            if status.mode != mode {
                set_folder_mode(folder, mode)?;
            }
        }
        Ok(())
    }

    fn wanted(&self, index: usize) -> EntryAttributes {
        self.attributes.map(|attributes| attributes.get(index)).unwrap_or_default()
    }

    fn entry(
        &mut self,
        folder: BorrowedFd,
        index: usize,
        found: Option<Found>,
    ) -> Result<(), UnpackError> {
        let (entry, modified) = (self.listing.entry(index), self.wanted(index).modified);
        let slot = Slot { folder, name: entry.name, is_taken: found.is_some() };
        let status = || found.as_ref().and_then(|_| Status::at(folder, entry.name).ok());
        match entry.kind {
            EntryKind::Folder { .. }
                if status().is_some_and(|it| it.kind == FileType::Directory) => {}
            EntryKind::Folder { .. } => {
                slot.fill(self.trash, |folder, name| Ok(mkdirat(folder, name, Mode::RWXU)?))?;
            }
            EntryKind::Link { target } => {
                let is_right = status().is_some_and(|status| {
                    modified.is_none_or(|time| time == nanos(status.modified))
                        && readlinkat(folder, entry.name, Vec::new())
                            .is_ok_and(|it| it.as_bytes() == target)
                });
                if !is_right {
                    slot.fill(self.trash, |folder, name| {
                        symlinkat(target, folder, name)?;
                        let set = |it| {
                            utimensat(folder, name, &modified_at(it), AtFlags::SYMLINK_NOFOLLOW)
                        };
                        Ok(modified.map_or(Ok(()), set)?)
                    })?;
                }
            }
            EntryKind::File { .. } => {
                // Some file systems list other numbers than the files have.
                let inode = self.files.stamps[index].inode;
                let is_wanted = found.as_ref().is_some_and(|it| it.inode == inode)
                    || status().is_some_and(|it| it.inode == inode);
                self.file(slot, index, is_wanted)?;
            }
        }
        Ok(())
    }

    /// `is_there` says that the slot holds the inode of the entry's stamp.
    fn file(&mut self, slot: Slot, index: usize, is_there: bool) -> Result<(), UnpackError> {
        let (origin, stamp) = (self.files.origins[index], self.files.stamps[index]);
        let source =
            Source { kind: self.listing.entry(index).kind, wanted: self.wanted(index), stamp };
        self.files.stamps[index] = match (origin, &mut self.written, &mut self.base) {
            (Origin::Written, Some(written), _) => {
                let path = self.listing.path(index);
                let (from, old_name) = written.parent(&path)?;
                slot.fill(self.trash, |folder, name| Ok(renameat(from, old_name, folder, name)?))?;
                slot.restamp(stamp, true)?
            }
            (Origin::Kept(_), ..) if is_there => stamp,
            (Origin::Kept(file) | Origin::Copied(file), _, Some((folders, base))) => {
                let (path, may_link) = (base.path(file as usize), origin == Origin::Kept(file));
                let ways = Ways { link: may_link, copy: self.may_copy };
                let placed = source.place(folders, &path, slot, self.trash, ways)?;
                placed.ok_or_else(|| changed(base, file as usize))?
            }
            _ => stamp,
        };
        Ok(())
    }

    /// Makes the hard links that the release has within itself.
    fn link_within(
        &mut self,
        root: &Arc<File>,
        folders: &mut OpenFolders,
    ) -> Result<(), UnpackError> {
        let (listing, mut sources) = (self.listing, OpenFolders::new(root.clone()));
        let mut linked = Vec::new();
        for index in listing.indices() {
            let Origin::SameAs(first) = self.files.origins[index] else { continue };
            let (first, path) = (first as usize, listing.path(index));
            let ((folder, name), mut stamp) = (folders.parent(&path)?, self.files.stamps[first]);
            let (inode, found) = (stamp.inode, Status::at(folder, name).ok());
            if found.is_none_or(|it| it.inode != inode) {
                let source =
                    Source { kind: listing.entry(index).kind, wanted: self.wanted(index), stamp };
                let slot = Slot { folder, name, is_taken: found.is_some() };
                let ways = Ways { link: true, copy: self.may_copy };
                let placed =
                    source.place(&mut sources, &listing.path(first), slot, self.trash, ways)?;
                stamp = placed.ok_or_else(|| changed(listing, first))?;
            }
            if stamp.inode == inode {
                self.files.stamps[first] = stamp;
                linked.push((index, first));
            } else {
                self.files.stamps[index] = stamp;
            }
        }
        for (index, first) in linked {
            self.files.stamps[index] = self.files.stamps[first];
        }
        Ok(())
    }
}

/// A file that has been checked, and what an entry that is made from it must be like.
struct Source<'a> {
    kind: EntryKind<'a>,
    wanted: EntryAttributes,
    stamp: Stamp,
}

#[derive(Clone, Copy)]
struct Ways {
    link: bool,
    copy: bool,
}

impl Source<'_> {
    /// Links or copies the file at `path` into the slot, and returns the stamp that it has there.
    /// Returns `None` if the file has been changed since it was checked.
    fn place(
        &self,
        folders: &mut OpenFolders,
        path: &[u8],
        slot: Slot,
        trash: &mut Trash,
        ways: Ways,
    ) -> io::Result<Option<Stamp>> {
        let found =
            folders.parent(path).and_then(|(from, name)| Ok((from, name, Status::at(from, name)?)));
        let Some((from, old_name, status)) =
            found.ok().filter(|it| self.stamp.is_like(Stamp::of(&it.2)))
        else {
            return Ok(None);
        };
        if ways.link {
            let link = |folder: BorrowedFd, name: &[u8]| {
                Ok(linkat(from, old_name, folder, name, AtFlags::empty())?)
            };
            match slot.fill(trash, link) {
                Ok(()) => {
                    return slot.restamp(self.stamp, Stamp::of(&status) == self.stamp).map(Some);
                }
                Err(error) if !ways.copy => return Err(error),
                Err(_) => {}
            }
        }
        let EntryKind::File { mode, size } = self.kind else { return Ok(None) };
        let (source, mut copied) = (folders.file(path)?, Stamp::default());
        slot.fill(trash, |folder, name| {
            let mut file = NewFile::create(folder, name, size, self.wanted.sparse)?;
            file.copy(&source, size)?;
            file.finish(mode, self.wanted.modified).map(|stamp| copied = stamp)
        })?;
        let after = Stamp::of(&Status::of(&source)?);
        let stamp = slot.restamp(Stamp { changed: 0, ..copied }, after == self.stamp)?;
        Ok(after.is_like(self.stamp).then_some(stamp))
    }
}

impl Slot<'_> {
    /// Lets `make` create the new entry under a free name, and then puts it here.
    fn fill(
        self,
        trash: &mut Trash,
        mut make: impl FnMut(BorrowedFd, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        if !self.is_taken && !trash.passes_group_on() {
            return with_write_access(self.folder, || make(self.folder, self.name));
        }
        let (elsewhere, name) = trash.free_name()?;
        make(elsewhere, &name)?;
        with_write_access(self.folder, || trash.give(&name, self.folder, self.name, self.is_taken))
    }

    /// The stamp to note for a file that had `before` and has just been put here. Its new change
    /// time is taken only if that `was_current`. Otherwise the next check reads the file.
    fn restamp(self, before: Stamp, was_current: bool) -> io::Result<Stamp> {
        let after = Stamp::of(&Status::at(self.folder, self.name)?);
        Ok(if was_current && after.is_like(before) { after } else { before })
    }
}

/// For each entry, the number of the first one that does not lie in it.
fn ends(listing: &Listing) -> Vec<u32> {
    let mut ends = Vec::from_iter(listing.indices().map(|index| index as u32 + 1));
    for index in listing.indices().rev() {
        let parent = listing.parent(index);
        ends[parent] = ends[parent].max(ends[index]);
    }
    ends
}

/// Makes sure that the folder is the daemon's, and lets nobody in whom `mode` keeps out.
fn claim(folder: BorrowedFd, device: u64, mode: u16) -> io::Result<()> {
    let status = Status::of(folder)?;
    if (status.device, status.owner) != (device, geteuid().as_raw()) {
        return Err(io::Error::other("it holds a folder of another user or file system"));
    }
    match status.mode & !(mode | OWNER_ALL) {
        0 => Ok(()),
        _ => set_folder_mode(folder, mode | OWNER_ALL),
    }
}

/// Runs `change`, and once more with the right to write if the folder is read-only.
fn with_write_access(
    folder: BorrowedFd,
    mut change: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    match change() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            set_folder_mode(folder, Status::of(folder)?.mode | OWNER_ALL).and_then(|()| change())
        }
        result => result,
    }
}

fn set_folder_mode(folder: BorrowedFd, mode: u16) -> io::Result<()> {
    Ok(fchmod(folder, Mode::from_raw_mode(mode.into()))?)
}

fn changed(listing: &Listing, file: usize) -> Unreadable {
    Unreadable {
        path: entry_path(listing, file),
        cause: io::Error::other("it has just been changed"),
    }
}
