//! What the last check of a copy found, file by file.
//!
//! A file is read again only if its stamp has changed. Making or removing a hard link changes the
//! stamp too. Whoever does that may note the new stamp, but nothing goes wrong if they do not.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, ErrorKind, Write},
    ops::Range,
};

use crate::store::{
    files::{ContentHasher, Status, nanos},
    source::stream::read_array,
};

/// It holds for as long as the files keep their stamps.
pub struct Findings {
    /// One for each entry of the listing.
    pub stamps: Vec<Stamp>,
    /// The parts of the content that the copy does not hold, in rising order.
    pub missing: Vec<Range<u64>>,
}

/// Changes whenever a file's bytes do, since the change time cannot be set back. No file has the
/// default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub inode: u64,
    pub modified: i64,
    pub changed: i64,
}

impl Stamp {
    pub fn of(status: &Status) -> Self {
        Self {
            inode: status.inode,
            modified: nanos(status.modified),
            changed: nanos(status.changed),
        }
    }

    /// Whether the two differ by no more than a rename or a hard link would explain.
    pub fn is_like(self, other: Self) -> bool {
        (self.inode, self.modified) == (other.inode, other.modified)
    }
}

impl Findings {
    /// Findings that make a check read every file.
    pub fn unknown(entries: usize) -> Self {
        Self { stamps: vec![Stamp::default(); entries], missing: Vec::new() }
    }

    /// The missing parts that lie within `extent`.
    pub fn missing_in(&self, extent: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let later = &self.missing[self.missing.partition_point(|it| it.end <= extent.start)..];
        let clip = move |it: &Range<u64>| it.start.max(extent.start)..it.end.min(extent.end);
        later.iter().map(clip).take_while(|it| !it.is_empty())
    }

    /// Writes little-endian numbers, and then their hash.
    pub fn write(&self, file: &File) -> io::Result<()> {
        let stamps =
            self.stamps.iter().flat_map(|it| [it.inode, it.modified as _, it.changed as _]);
        let missing = self.missing.iter().flat_map(|it| [it.start, it.end]);
        let (mut output, mut hasher) = (BufWriter::new(file), ContentHasher::default());
        for number in stamps.chain([self.missing.len() as u64]).chain(missing) {
            hasher.update(&number.to_le_bytes());
            output.write_all(&number.to_le_bytes())?;
        }
        output.write_all(&hasher.finish().0)?;
        output.flush()
    }

    pub fn read(file: File, entries: usize) -> io::Result<Self> {
        let (mut input, mut hasher) = (BufReader::new(file), ContentHasher::default());
        let mut number =
            || read_array(&mut input).inspect(|bytes| hasher.update(bytes)).map(u64::from_le_bytes);
        let mut findings = Self::unknown(entries);
        for stamp in &mut findings.stamps {
            *stamp = Stamp { inode: number()?, modified: number()? as _, changed: number()? as _ };
        }
        for _ in 0..number()? {
            findings.missing.push(number()?..number()?);
        }
        let is_whole = read_array(&mut input)? == hasher.finish().0;
        is_whole.then_some(findings).ok_or_else(|| ErrorKind::InvalidData.into())
    }
}
