//! Visits the entries below a folder in the order of a listing.

use std::{cmp::Ordering, fs::File, io, sync::Arc, vec};

use fdist_proto::{BadManifest, MAX_PATH_BYTES};
use rustix::fs::readlinkat;

use super::{OpenFolders, Status, read_folder};

/// A position in a tree. It starts at the root, which it has not entered yet.
pub struct Walk {
    folders: OpenFolders,
    path: Vec<u8>,
    /// For each folder that was entered, the length of its path and the names that are left in it.
    levels: Vec<(usize, vec::IntoIter<Box<[u8]>>)>,
}

impl Walk {
    pub fn new(root: Arc<File>) -> Self {
        Self { folders: OpenFolders::new(root), path: Vec::new(), levels: Vec::new() }
    }

    /// Makes the entries of the current folder come next.
    pub fn enter(&mut self) -> io::Result<()> {
        let mut names = Vec::<Box<[u8]>>::new();
        let folder = self.folders.folder(&self.path)?;
        read_folder(folder, |entry| names.push(entry.file_name().to_bytes().into()))?;
        names.sort_unstable();
        self.levels.push((self.path.len(), names.into_iter()));
        Ok(())
    }

    /// Moves to the next entry, and says whether there is one.
    pub fn advance(&mut self) -> bool {
        while let Some((length, names)) = self.levels.last_mut() {
            if let Some(name) = names.next() {
                self.path.truncate(*length);
                self.path.extend((*length > 0).then_some(b'/'));
                self.path.extend(name);
                return true;
            }
            self.levels.pop();
        }
        false
    }

    /// The path of the current entry, below the root.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }

    pub fn depth(&self) -> u16 {
        self.levels.len() as u16
    }

    pub fn status(&mut self) -> io::Result<Status> {
        if self.path.len() > MAX_PATH_BYTES {
            return Err(io::Error::other(BadManifest::PathTooLong));
        }
        let (folder, name) = self.folders.parent(&self.path)?;
        Status::at(folder, name)
    }

    /// The target of the current entry, which is a link.
    pub fn target(&mut self) -> io::Result<Vec<u8>> {
        let (folder, name) = self.folders.parent(&self.path)?;
        Ok(readlinkat(folder, name, Vec::new())?.into_bytes())
    }
}

/// Compares two paths below a root in the order of a listing, where a folder's entries come
/// straight after it.
pub fn listing_order(one: &[u8], other: &[u8]) -> Ordering {
    let components = |path| <[u8]>::split(path, |byte| *byte == b'/');
    if one == other { Ordering::Equal } else { components(one).cmp(components(other)) }
}
