//! The file that holds a payload's BLAKE3 tree. It is a row of slots, each as large as one pair of
//! hashes. Slot 0 holds the header, and slot `m` holds the pair whose split is `m`.
//!
//! | bytes | header field |
//! |--:|---|
//! | 8 | `fdisttre` |
//! | 8 | format version, little-endian like the next two |
//! | 8 | the payload's size |
//! | 8 | when a sealed data file was last changed, in Unix nanoseconds; otherwise 0 |
//! | 32 | the root |

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use fdist_proto::{ChunkSet, Hash, PAIR_BYTES, Pair, Subtree, chunk_count};

use super::{DiskError, disk, error::At};

const MAGIC: [u8; 8] = *b"fdisttre";
const VERSION: u64 = 1;

#[derive(Debug)]
pub(super) struct TreeFile {
    file: File,
    path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TreeHeader {
    pub size: u64,
    pub modified: u64,
    pub root: Hash,
}

impl TreeFile {
    /// Opens the file, or creates an empty one.
    pub fn open(path: &Path) -> Result<Self, DiskError> {
        Ok(Self { file: disk::open_private(path)?, path: path.to_owned() })
    }

    /// Makes room for the tree of a payload of `size` bytes.
    pub fn reserve(&self, size: u64) -> Result<(), DiskError> {
        disk::reserve(&self.file, &self.path, offset(chunk_count(size)))
    }

    /// Reads the header. Returns `None` if the file is new or damaged.
    pub fn header(&self) -> Result<Option<TreeHeader>, DiskError> {
        let bytes = self.pair(0)?;
        let (words, _) = bytes.as_chunks::<8>();
        let [version, size, modified] = [1, 2, 3].map(|word| u64::from_le_bytes(words[word]));
        let root = Hash(bytes.as_chunks().0[1]);
        match (words[0], version) {
            (MAGIC, VERSION) => Ok(Some(TreeHeader { size, modified, root })),
            (MAGIC, VERSION..) => Err(DiskError::Newer { path: self.path.clone(), version }),
            _ => Ok(None),
        }
    }

    pub fn set_header(&self, header: TreeHeader) -> Result<(), DiskError> {
        let [version, size, modified] =
            [VERSION, header.size, header.modified].map(u64::to_le_bytes);
        self.set_pair(0, &[&MAGIC[..], &version, &size, &modified, &header.root.0].concat())
    }

    /// Reads one pair. A pair that was never written reads as zeros, and so proves nothing.
    pub fn pair(&self, split: u64) -> Result<Pair, DiskError> {
        let mut pair = [0; PAIR_BYTES];
        match self.file.read_exact_at(&mut pair, offset(split)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok([0; PAIR_BYTES]),
            read => read.map(|()| pair).at(&self.path),
        }
    }

    pub fn set_pair(&self, split: u64, pair: &[u8]) -> Result<(), DiskError> {
        self.file.write_all_at(pair, offset(split)).at(&self.path)
    }

    /// The chunks whose whole path is in the file, and which `intact` accepts.
    pub fn proved(
        &self,
        header: TreeHeader,
        mut intact: impl FnMut(&Subtree) -> Result<bool, DiskError>,
    ) -> Result<ChunkSet, DiskError> {
        let mut proved = ChunkSet::default();
        let mut pending = vec![Subtree::whole(header.root, header.size)];
        while let Some(node) = pending.pop() {
            if let Some(split) = node.split() {
                pending.extend(node.children(&self.pair(split)?).into_iter().flatten().rev());
            } else if intact(&node)? {
                proved.insert(node.chunks());
            }
        }
        Ok(proved)
    }
}

fn offset(split: u64) -> u64 {
    split * PAIR_BYTES as u64
}
