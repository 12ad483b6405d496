//! A spool's two files. Everything here blocks.

use std::{
    fs::{self, File},
    io::{self, Read},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use fdist_proto::{ChunkSet, Hash, PAIR_BYTES, build_tree, chunk_bytes, chunk_count, proof_splits};
use rustix::{
    fs::{FallocateFlags, fallocate, fstatvfs},
    io::Errno,
};

use super::{
    Arrival, DiskError, Proved,
    error::At,
    tree_file::{Header, TreeFile},
};

#[derive(Debug)]
pub(super) struct Files {
    pub root: Hash,
    pub size: u64,
    pub data_path: PathBuf,
    data: File,
    tree: TreeFile,
}

impl Files {
    /// Returns the files with the chunks that they hold.
    pub fn open(dir: &Path, root: Hash, size: u64) -> Result<(Self, ChunkSet), DiskError> {
        fs::create_dir_all(dir).at(dir)?;
        let (data_path, tree_path) = (dir.join("data"), dir.join("tree"));
        let header = Header { size, modified: 0, root };
        let open = || -> Result<Self, DiskError> {
            let (tree, data) = (TreeFile::open(&tree_path)?, open_private(&data_path)?);
            Ok(Self { root, size, data_path: data_path.clone(), data, tree })
        };

        let mut files = open()?;
        let held = match files.tree.header()? {
            Some(found) if found == header => files.verify(header)?,
            _ => ChunkSet::default(),
        };
        let metadata = files.data.metadata().at(&data_path)?;
        if held.count() == chunk_count(size) && metadata.len() == size {
            return Ok((files, held));
        }
        // A data file with a second name is a published release, which is never written to.
        let held = if metadata.nlink() > 1 { ChunkSet::default() } else { held };
        if held.count() == 0 {
            fs::remove_file(&data_path).at(&data_path)?;
            fs::remove_file(&tree_path).at(&tree_path)?;
            files = open()?;
        }
        reserve(&files.data, &data_path, size)?;
        files.tree.reserve(size)?;
        files.tree.set_header(header)?;
        Ok((files, held))
    }

    pub fn seal(data_path: &Path, tree_path: &Path) -> Result<Self, DiskError> {
        let data = File::open(data_path).at(data_path)?;
        let metadata = data.metadata().at(data_path)?;
        let size = metadata.len();
        let seconds = metadata.mtime().wrapping_mul(1_000_000_000);
        let modified = seconds.wrapping_add(metadata.mtime_nsec()) as u64;

        let tree = TreeFile::open(tree_path)?;
        let known = tree.header()?.filter(|old| (old.size, old.modified) == (size, modified));
        let root = match known {
            Some(old) if tree.proved(old, |_| Ok(true))?.count() == chunk_count(size) => old.root,
            _ => {
                tree.reserve(size)?;
                let read = |chunk: &mut [u8]| (&data).read_exact(chunk).at(data_path);
                let root = build_tree(size, read, |split, pair| tree.set_pair(split, pair))?;
                tree.set_header(Header { size, modified, root })?;
                root
            }
        };
        Ok(Self { root, size, data_path: data_path.to_owned(), data, tree })
    }

    pub fn write(&self, arrival: &Arrival) -> Result<(), DiskError> {
        let Arrival { index, previous, path, bytes } = arrival;
        let splits: Vec<_> = proof_splits(self.size, *previous, *index).collect();
        for (split, pair) in splits.iter().rev().zip(path.rchunks(PAIR_BYTES)) {
            self.tree.set_pair(*split, pair)?;
        }
        let extent = chunk_bytes(self.size, *index..index + 1);
        self.data.write_all_at(bytes, extent.start).at(&self.data_path)
    }

    pub fn read(
        &self,
        chunks: Range<u64>,
        mut previous: Option<u64>,
    ) -> Result<Vec<Proved>, DiskError> {
        let prove = |chunk| {
            let splits = proof_splits(self.size, previous.replace(chunk), chunk);
            let pairs = splits.map(|split| self.tree.pair(split)).collect::<Result<Vec<_>, _>>()?;
            let bytes = self.chunk(chunk).at(&self.data_path)?;
            Ok(Proved { proof: pairs.into_flattened().into(), bytes: bytes.into() })
        };
        chunks.map(prove).collect()
    }

    /// The tree is left alone: what it loses is fetched again.
    pub fn sync(&self) -> Result<(), DiskError> {
        self.data.sync_data().at(&self.data_path)
    }

    fn verify(&self, header: Header) -> Result<ChunkSet, DiskError> {
        self.tree.proved(header, |leaf| match self.chunk(leaf.chunks().start) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
            read => read.map(|bytes| leaf.is_chunk(&bytes)).at(&self.data_path),
        })
    }

    fn chunk(&self, chunk: u64) -> io::Result<Vec<u8>> {
        let extent = chunk_bytes(self.size, chunk..chunk + 1);
        let mut bytes = vec![0; (extent.end - extent.start) as usize];
        self.data.read_exact_at(&mut bytes, extent.start)?;
        Ok(bytes)
    }
}

pub(super) fn open_private(path: &Path) -> Result<File, DiskError> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path).at(path)
}

/// Gives `file` its final length, and the blocks for it where the file system can.
pub(super) fn reserve(file: &File, path: &Path, length: u64) -> Result<(), DiskError> {
    // Asked first, because a failed `fallocate` keeps what it got and leaves the disk full.
    let disk = fstatvfs(file).at(path)?;
    let owned = file.metadata().at(path)?.blocks().saturating_mul(512);
    let room = disk.f_bavail.saturating_mul(disk.f_frsize).saturating_add(owned);
    if disk.f_blocks > 0 && length > room {
        return Err(DiskError::TooSmall { path: path.to_owned(), missing: length - room });
    }
    file.set_len(length).at(path)?;
    match fallocate(file, FallocateFlags::empty(), 0, length) {
        Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::INTR) => Ok(()),
        allocated => allocated.at(path),
    }
}
