//! Folders to push, and what became of them.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use super::{Fleet, Peer};

/// The bytes that all versions of [`Fleet::app`] share.
pub const SHARED_BYTES: u64 = 300_000;

impl Fleet {
    /// Writes one version of a folder called `app`. Its large file has a new name in each.
    pub fn app(&self, version: u32) -> PathBuf {
        let root = self.path(&format!("version{version}/app"));
        fs::create_dir_all(root.join("lib")).unwrap();
        let library = self.file("library", SHARED_BYTES as usize);
        fs::rename(library, root.join(format!("lib/library.{version}"))).unwrap();
        fs::write(root.join("version"), version.to_string()).unwrap();
        root
    }

    /// Writes a shell script that can be run.
    pub fn script(&self, name: &str, body: &str) -> PathBuf {
        // Another process writes the file. If this one did, a child of another test could inherit
        // the open descriptor, and running the script would fail because the file is busy.
        let path = self.path(name);
        let mut write = std::process::Command::new("sh");
        write.args(["-c", r#"printf '#!/bin/sh\n%s\n' "$1" >"$0""#]).arg(&path).arg(body);
        assert!(write.status().unwrap().success());
        fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
        path
    }

    pub fn assert_all_have(&self, folder: &Path) {
        for peer in &self.peers {
            peer.assert_has(folder);
        }
    }
}

impl Peer {
    /// Whether it has the same names, kinds, modes and bytes, under the folder's name.
    pub fn has(&self, folder: &Path) -> bool {
        let copy = self.dest.join(folder.file_name().unwrap());
        copy.exists() && fingerprint(&copy) == fingerprint(folder)
    }

    pub fn assert_has(&self, folder: &Path) {
        assert!(self.has(folder), "{} lacks a true copy of {folder:?}", self.name);
    }
}

/// The mode of everything at and below `root`, with the hash of its bytes or of its target.
pub fn fingerprint(root: &Path) -> BTreeMap<PathBuf, (u32, blake3::Hash)> {
    let mut found = BTreeMap::new();
    let mut pending = vec![root.to_owned()];
    while let Some(path) = pending.pop() {
        let metadata = path.symlink_metadata().unwrap();
        let mut hasher = blake3::Hasher::new();
        if metadata.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        } else if metadata.is_symlink() {
            hasher.update(path.read_link().unwrap().as_os_str().as_encoded_bytes());
        } else {
            hasher.update_reader(fs::File::open(&path).unwrap()).unwrap();
        }
        let relative = path.strip_prefix(root).unwrap().to_owned();
        found.insert(relative, (metadata.permissions().mode(), hasher.finalize()));
    }
    found
}

/// The bytes in all files below `root`. What vanishes meanwhile counts as nothing.
pub fn bytes_below(root: &Path) -> u64 {
    let entries = fs::read_dir(root).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => bytes_below(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    entries.map(size).sum()
}
