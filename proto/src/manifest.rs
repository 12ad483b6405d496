//! The description of a folder.
//!
//! A [`Listing`] names the entries depth first, each by its depth and one path component. Siblings
//! are in strictly rising byte order and only a folder has children, so no listing can name a path
//! twice, leave its root or pass through a link, and a tree has exactly one encoding.
//!
//! A folder's *content* is the bytes of its files, joined in that order. A [`Manifest`] is the
//! listing followed by the hash of the content.

use std::ops::Range;

use crate::Hash;

/// The most bytes in a listing.
pub const MAX_LISTING_BYTES: usize = 32 << 20;

/// The most entries in a listing, the root included.
pub const MAX_ENTRIES: usize = 1_000_000;

/// The longest path below the root, and the longest target of a link.
pub const MAX_PATH_BYTES: usize = 4095;

/// The bits of a mode that a release carries.
pub const PERMISSION_BITS: u16 = 0o777;

const MAGIC: &[u8; 8] = b"fdistdir";
const VERSION: u8 = 1;

const FOLDER: u8 = 0;
const FILE: u8 = 1;
const LINK: u8 = 2;

/// All that identifies a folder. Its hash is the release's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// The folder's entries.
    pub listing: Listing,
    /// The hash of the bytes of all its files, joined in listing order.
    pub content: Hash,
}

/// A checked tree of entries, kept in its encoded form. Entry 0 is the root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    bytes: Vec<u8>,
    nodes: Vec<Node>,
    content_size: u64,
}

/// One file, folder or link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// How many levels it lies below the root. The root has depth 0 and no name.
    pub depth: u16,
    /// One path component.
    pub name: &'a [u8],
    /// What the entry is.
    pub kind: EntryKind<'a>,
}

/// The type of an entry, with the attributes that a release keeps for that type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind<'a> {
    /// A folder.
    Folder {
        /// Its permission bits.
        mode: u16,
    },
    /// A regular file.
    File {
        /// Its permission bits.
        mode: u16,
        /// Its length in bytes.
        size: u64,
    },
    /// A symbolic link.
    Link {
        /// The path that it points to, which is stored and never followed.
        target: &'a [u8],
    },
}

/// Why bytes or entries do not make a manifest.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum BadManifest {
    /// The listing has a format version that this crate does not read.
    #[error("the manifest has version {0} and this program reads {VERSION}; upgrade fdist here")]
    Version(u8),
    /// The listing has too many entries or bytes.
    #[error(
        "a release holds at most {MAX_ENTRIES} entries in a listing of {MAX_LISTING_BYTES} bytes; \
         push the folder in parts"
    )]
    TooLarge,
    /// A path is longer than [`MAX_PATH_BYTES`].
    #[error("a path inside a release has at most {MAX_PATH_BYTES} bytes; shorten it")]
    PathTooLong,
    /// The listing breaks a rule of the format, which the text names.
    #[error("malformed manifest: {0}")]
    Malformed(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Node {
    /// Where the entry starts in the listing's bytes.
    at: u32,
    parent: u32,
    path_length: u16,
    content_offset: u64,
}

impl Manifest {
    /// Reads and checks a manifest.
    pub fn decode(bytes: &[u8]) -> Result<Self, BadManifest> {
        let (listing, content) = bytes.split_last_chunk().ok_or(CUT_SHORT)?;
        Ok(Self { listing: Listing::decode(listing)?, content: Hash(*content) })
    }

    /// The manifest's bytes.
    pub fn encode(&self) -> Vec<u8> {
        [self.listing.as_bytes(), &self.content.0].concat()
    }

    /// The hash of the manifest's bytes, which identifies the release.
    pub fn hash(&self) -> Hash {
        self.listing.hash_with(self.content)
    }
}

impl Listing {
    /// An empty folder.
    pub fn new(mode: u16) -> Self {
        let mut bytes = [MAGIC.as_slice(), &[VERSION]].concat();
        let root = Node { at: bytes.len() as u32, parent: 0, path_length: 0, content_offset: 0 };
        let kind = EntryKind::Folder { mode: mode & PERMISSION_BITS };
        Entry { depth: 0, name: &[], kind }.write(&mut bytes);
        Self { bytes, nodes: vec![root], content_size: 0 }
    }

    /// A folder with one file of `size` bytes. Attributes and pieces describe a release that is a
    /// single file by this listing.
    pub fn of_file(size: u64) -> Self {
        let mut listing = Self::new(0);
        let entry = Entry { depth: 1, name: b"file", kind: EntryKind::File { mode: 0, size } };
        listing.push(entry).expect("an empty folder has room for one file");
        listing
    }

    /// Reads and checks a listing.
    pub fn decode(bytes: &[u8]) -> Result<Self, BadManifest> {
        Self::from_bytes(bytes.to_vec())
    }

    /// As [`Self::decode`], without a copy of the bytes.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, BadManifest> {
        let input = &mut bytes.as_slice();
        if take(input)? != *MAGIC {
            return Err(BadManifest::Malformed("it does not start like one"));
        }
        let [version] = take(input)?;
        if version != VERSION {
            return Err(BadManifest::Version(version));
        }
        let empty = match Entry::read(input)? {
            Entry { depth: 0, name: [], kind: EntryKind::Folder { mode } }
                if mode <= PERMISSION_BITS =>
            {
                Self::new(mode)
            }
            _ => return Err(BadManifest::Malformed("its first entry is not the root")),
        };
        let mut at = empty.bytes.len();
        let mut listing = Self { bytes, ..empty };
        while at < listing.bytes.len() {
            let input = &mut &listing.bytes[at..];
            let entry = Entry::read(input)?;
            let end = listing.bytes.len() - input.len();
            let (node, content_size) = listing.node_for(&entry, at..end)?;
            listing.nodes.push(node);
            (listing.content_size, at) = (content_size, end);
        }
        listing.nodes.shrink_to_fit();
        Ok(listing)
    }

    /// Appends the next entry in depth-first order. A refused entry changes nothing.
    pub fn push(&mut self, entry: Entry<'_>) -> Result<(), BadManifest> {
        let at = self.bytes.len();
        entry.write(&mut self.bytes);
        let checked = self.node_for(&entry, at..self.bytes.len());
        let (node, content_size) = checked.inspect_err(|_| self.bytes.truncate(at))?;
        self.nodes.push(node);
        self.content_size = content_size;
        Ok(())
    }

    /// The listing's encoded form.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The hash of the manifest that this listing makes with `content`.
    pub fn hash_with(&self, content: Hash) -> Hash {
        blake3::Hasher::new().update(&self.bytes).update(&content.0).finalize().into()
    }

    /// The bytes of all files.
    pub fn content_size(&self) -> u64 {
        self.content_size
    }

    /// The numbers of the entries. Methods that take a number panic on any other.
    pub fn indices(&self) -> Range<usize> {
        0..self.nodes.len()
    }

    /// The entry with this number.
    pub fn entry(&self, index: usize) -> Entry<'_> {
        Entry::read(&mut &self.bytes[self.nodes[index].at as usize..])
            .expect("every node points at an entry that this listing wrote")
    }

    /// The entry's path below the root, which is `.` itself.
    pub fn path(&self, mut index: usize) -> Vec<u8> {
        if index == 0 {
            return b".".to_vec();
        }
        let mut path = vec![b'/'; self.nodes[index].path_length.into()];
        while index != 0 {
            let (node, name) = (self.nodes[index], self.entry(index).name);
            let end = usize::from(node.path_length);
            path[end - name.len()..end].copy_from_slice(name);
            index = node.parent as usize;
        }
        path
    }

    /// The folder that holds the entry. The root is its own parent.
    pub fn parent(&self, index: usize) -> usize {
        self.nodes[index].parent as usize
    }

    /// Where the entry's bytes lie in the content. Empty for folders and links.
    pub fn extent(&self, index: usize) -> Range<u64> {
        let next = self.nodes.get(index + 1);
        self.nodes[index].content_offset..next.map_or(self.content_size, |next| next.content_offset)
    }

    /// The file that holds this byte of the content.
    pub fn file_at(&self, offset: u64) -> Option<usize> {
        (offset < self.content_size)
            .then(|| self.nodes.partition_point(|node| node.content_offset <= offset) - 1)
    }

    /// Checks the entry that comes next and lies at `place` in the bytes. Returns its node, and the
    /// size of the content with it.
    fn node_for(&self, entry: &Entry<'_>, place: Range<usize>) -> Result<(Node, u64), BadManifest> {
        entry.check()?;
        let parent = self.parent_for(entry)?;
        let separator = usize::from(parent != 0);
        let path_length =
            usize::from(self.nodes[parent].path_length) + separator + entry.name.len();
        if path_length > MAX_PATH_BYTES {
            return Err(BadManifest::PathTooLong);
        }
        let content_size = (self.content_size.checked_add(entry.size()))
            .ok_or(BadManifest::Malformed("its sizes overflow"))?;
        if self.nodes.len() == MAX_ENTRIES || place.end > MAX_LISTING_BYTES {
            return Err(BadManifest::TooLarge);
        }
        let node = Node {
            at: place.start as u32,
            parent: parent as u32,
            path_length: path_length as u16,
            content_offset: self.content_size,
        };
        Ok((node, content_size))
    }

    fn parent_for(&self, entry: &Entry<'_>) -> Result<usize, BadManifest> {
        let mut index = self.nodes.len() - 1;
        loop {
            let above = self.entry(index);
            if above.depth < entry.depth {
                let is_folder = matches!(above.kind, EntryKind::Folder { .. });
                return (is_folder && above.depth + 1 == entry.depth)
                    .then_some(index)
                    .ok_or(BadManifest::Malformed("an entry lies in no folder"));
            }
            if above.depth == entry.depth && above.name >= entry.name {
                return Err(BadManifest::Malformed("names are repeated or out of order"));
            }
            index = self.nodes[index].parent as usize;
        }
    }
}

impl<'a> Entry<'a> {
    fn size(&self) -> u64 {
        match self.kind {
            EntryKind::File { size, .. } => size,
            EntryKind::Folder { .. } | EntryKind::Link { .. } => 0,
        }
    }

    fn check(&self) -> Result<(), BadManifest> {
        let is_component = !matches!(self.name, b"" | b"." | b"..")
            && self.name.len() <= u8::MAX.into()
            && !self.name.iter().any(|byte| matches!(byte, b'/' | 0));
        let fault = match self.kind {
            _ if self.depth == 0 => "it has a second root",
            _ if !is_component => "a name is not one path component",
            EntryKind::Folder { mode } | EntryKind::File { mode, .. } if mode > PERMISSION_BITS => {
                "a mode has more than permission bits"
            }
            EntryKind::Link { target }
                if target.is_empty() || target.len() > MAX_PATH_BYTES || target.contains(&0) =>
            {
                "a link's target is not a path"
            }
            _ => return Ok(()),
        };
        Err(BadManifest::Malformed(fault))
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend_from_slice(&self.depth.to_le_bytes());
        bytes.push(self.name.len() as u8);
        bytes.extend_from_slice(self.name);
        let (tag, number, rest): (u8, u16, &[u8]) = match self.kind {
            EntryKind::Folder { mode } => (FOLDER, mode, &[]),
            EntryKind::File { mode, size } => (FILE, mode, &size.to_le_bytes()),
            EntryKind::Link { target } => (LINK, target.len() as u16, target),
        };
        bytes.push(tag);
        bytes.extend_from_slice(&number.to_le_bytes());
        bytes.extend_from_slice(rest);
    }

    fn read(input: &mut &'a [u8]) -> Result<Self, BadManifest> {
        let depth = u16::from_le_bytes(take(input)?);
        let [name_length] = take(input)?;
        let name = input.split_off(..usize::from(name_length)).ok_or(CUT_SHORT)?;
        let [tag] = take(input)?;
        let number = u16::from_le_bytes(take(input)?);
        let kind = match tag {
            FOLDER => EntryKind::Folder { mode: number },
            FILE => EntryKind::File { mode: number, size: u64::from_le_bytes(take(input)?) },
            LINK => {
                EntryKind::Link { target: input.split_off(..usize::from(number)).ok_or(CUT_SHORT)? }
            }
            _ => return Err(BadManifest::Malformed("an entry is of no known kind")),
        };
        Ok(Self { depth, name, kind })
    }
}

const CUT_SHORT: BadManifest = BadManifest::Malformed("it is cut short");

fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N], BadManifest> {
    let (head, rest) = input.split_first_chunk().ok_or(CUT_SHORT)?;
    *input = rest;
    Ok(*head)
}
