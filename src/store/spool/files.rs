//! A spool's data file and tree file. Every function here blocks the calling thread.

use std::{
    fs::{self, File},
    io::{self, Read},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use fdist_proto::{ChunkSet, Hash, PAIR_BYTES, build_tree, chunk_bytes, chunk_count, proof_splits};

use super::{
    Arrival, DiskError, Proved,
    disk::{open_private, reserve},
    error::At,
    tree_file::{TreeFile, TreeHeader},
};

#[derive(Debug)]
pub(super) struct SpoolFiles {
    pub root: Hash,
    pub size: u64,
    pub data_path: PathBuf,
    data: File,
    tree: TreeFile,
}

impl SpoolFiles {
    /// Opens or creates the files, and returns them with the chunks that they already hold.
    pub fn open(dir: &Path, root: Hash, size: u64) -> Result<(Self, ChunkSet), DiskError> {
        fs::create_dir_all(dir).at(dir)?;
        let (data_path, tree_path) = (dir.join("data"), dir.join("tree"));
        let header = TreeHeader { size, modified: 0, root };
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
        // A data file that has a second hard link is a published release, so it must never be
        // written to.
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
                tree.set_header(TreeHeader { size, modified, root })?;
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

    /// Syncs the data file. The tree file needs no sync, because a chunk whose proof is lost is
    /// simply fetched again.
    pub fn sync(&self) -> Result<(), DiskError> {
        self.data.sync_data().at(&self.data_path)
    }

    fn verify(&self, header: TreeHeader) -> Result<ChunkSet, DiskError> {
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
