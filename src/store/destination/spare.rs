//! The second tree of a name, and the work that is done while no job waits.
//!
//! An update swaps two trees that share their unchanged files. So the earlier release stays whole as
//! the *spare*, for the programs that still run from it. The next update changes the spare's entries
//! that differ and swaps again, so it need not make and delete a link for every file.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::SystemTime,
};

use fdist_proto::{RESERVED_PREFIX, ReleaseKind, ReleaseName};

use super::{
    Destination,
    assembly::Assembly,
    findings::Findings,
    index::Index,
    records::Record,
    remove::remove_while,
    spare_state::SpareState,
    staging::create_folder,
    trash::Trash,
    unpacked::{Files, Origin},
};
use crate::store::{
    document,
    files::{OpenFolders, Root},
    pack::UnpackError,
};

/// A smaller tree is linked so quickly that it gets no spare before its first update.
const LEAST_ENTRIES: usize = 1000;

/// The reserved names that belong to one release's name.
pub struct Reserved {
    pub spare: PathBuf,
    pub trash: PathBuf,
}

impl Reserved {
    pub fn of(dest: &Path, name: &ReleaseName) -> Self {
        let path = |what| dest.join(format!("{}{}", prefix(what), document::stem(name)));
        Self { spare: path("spare"), trash: path("trash") }
    }

    /// The paths in `dest` of every spare, or of every trash.
    fn all(dest: &Path, what: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(dest).into_iter().flatten().flatten();
        let is_one =
            |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(&prefix(what));
        entries.filter(is_one).map(|entry| entry.path()).collect()
    }
}

impl Destination {
    /// Empties the trash, and makes or trims the spares that are due at `now`.
    ///
    /// It gives way to any other operation, and stops once `go_on` returns false. It says whether it
    /// got through.
    pub fn tidy(&self, now: SystemTime, go_on: impl Fn() -> bool) -> bool {
        let _guard = self.lock.take();
        let go_on = || go_on() && !self.lock.is_wanted();
        // Without the list, no spare is known to be unwanted, but the trash still is.
        let names = self.list().map(|list| Vec::from_iter(list.into_releases().into_keys())).ok();
        let mut unwanted =
            if names.is_some() { Reserved::all(&self.dest, "spare") } else { Vec::new() };
        let names = names.unwrap_or_default();
        let in_use = BTreeSet::from_iter(names.iter().map(|it| Reserved::of(&self.dest, it).spare));
        unwanted.retain(|spare| !in_use.contains(spare));
        let is_done = names.iter().all(|name| self.settle_spare(name, now, &go_on));
        unwanted.extend(Reserved::all(&self.dest, "trash"));
        is_done
            && unwanted.iter().all(|path| {
                remove_while(path, go_on).is_ok()
                    || go_on() && {
                        self.discard_or_warn(path);
                        true
                    }
            })
    }

    /// Deletes every spare and all trash now, and says whether there was any.
    pub fn make_room(&self) -> bool {
        let _guard = self.lock.take();
        self.delete_spares_and_trash()
    }

    pub(super) fn delete_spares_and_trash(&self) -> bool {
        let paths = ["trash", "spare"].map(|what| Reserved::all(&self.dest, what)).concat();
        paths.iter().for_each(|path| self.discard_or_warn(path));
        !paths.is_empty()
    }

    pub(super) fn discard_or_warn(&self, path: &Path) {
        if let Err(error) = self.set_aside.discard(path) {
            tracing::warn!(?path, %error, "cannot remove this leftover; delete it");
        }
    }

    /// Frees the spare's name, if possible without waiting for a deletion.
    pub(super) fn drop_spare(&self, Reserved { spare, trash }: &Reserved) {
        Trash::new(trash.clone()).take_path(spare).unwrap_or_else(|_| self.discard_or_warn(spare));
    }

    /// Returns false if it was stopped.
    fn settle_spare(&self, name: &ReleaseName, now: SystemTime, go_on: &impl Fn() -> bool) -> bool {
        let Ok(Some(record)) = self.record(name) else { return true };
        let is_first = record.spare == SpareState::Undecided;
        if !record.spare.is_due(now) || is_first && !self.indexes.exists(name, record.hash) {
            return true;
        }
        let reserved = Reserved::of(&self.dest, name);
        let index = self.indexes.load(name, &record).filter(|index| {
            let is_large = index.listing.indices().len() >= LEAST_ENTRIES;
            record.kind == ReleaseKind::Folder && (reserved.spare.exists() || is_first && is_large)
        });
        match index.map(|index| self.mirror(name, &record, &index, &reserved, go_on)) {
            Some(Ok(())) => {}
            Some(Err(UnpackError::Disk(error))) if error.kind() == ErrorKind::Interrupted => {
                return false;
            }
            _ => self.drop_spare(&reserved),
        }
        if let Ok(Some(record)) = self.record(name) {
            self.write_record(name, &Record { spare: SpareState::Settled, ..record });
        }
        true
    }

    /// Makes the spare a tree of hard links to the copy's files.
    fn mirror(
        &self,
        name: &ReleaseName,
        record: &Record,
        index: &Index,
        Reserved { spare, trash }: &Reserved,
        go_on: &impl Fn() -> bool,
    ) -> Result<(), UnpackError> {
        let stopped = || io::Error::from(ErrorKind::Interrupted);
        let comparison = self.compared(name, record, index, go_on).ok_or_else(stopped)?;
        if self.report(name).copy.is_none() {
            return Err(io::Error::other("these may be someone else's files").into());
        }
        let Findings { stamps, missing } = comparison.findings;
        let (listing, attributes) = (&index.listing, index.attributes.as_ref());
        let origin = |entry: usize| {
            let first = attributes.and_then(|it| it.get(entry).same_as);
            match first.filter(|first| stamps[*first] == stamps[entry]) {
                _ if !comparison.is_pristine[entry] => Origin::None,
                Some(first) => Origin::SameAs(first as u32),
                None => Origin::Kept(entry as u32),
            }
        };
        let mut files = Files { origins: listing.indices().map(origin).collect(), stamps };
        let not_a_folder = || io::Error::from(ErrorKind::NotADirectory);
        let copy = Root::open(&self.path(name))?.0.folder().ok_or_else(not_a_folder)?;
        let root = match Root::open(spare) {
            Err(error) if error.kind() == ErrorKind::NotFound => create_folder(spare)?,
            opened => opened?.0.folder().ok_or_else(not_a_folder)?,
        };
        let (base, trash) =
            (Some((OpenFolders::new(copy), listing)), &mut Trash::new(trash.clone()));
        let assembly = Assembly {
            listing,
            attributes,
            files: &mut files,
            base,
            written: None,
            trash,
            may_copy: false,
        };
        let result = assembly.run(&root, go_on);
        self.indexes.keep_findings(name, record.hash, &Findings { stamps: files.stamps, missing });
        result
    }
}

fn prefix(what: &str) -> String {
    format!("{RESERVED_PREFIX}-{what}-")
}
