//! Turns a pack into the files that its base lacks, under a path that nobody else can enter.
//!
//! The base is only read. Of the files that can be kept, the builder notes where they lie, and
//! `assembly` links them once the whole release is proved.

use std::{io::Read, ops::Range};

use fdist_proto::{BadPack, EntryKind, Extent, Listing, PIECE_BYTES, Part, Release, ReleaseKind};

use super::{
    base::{Base, Keeper},
    findings::{Findings, Stamp},
    index::{Indexes, PieceReader},
    new_file::{NewFile, set_mode},
    proof::Proof,
    staging::Staging,
    unpacked::{Files, Layout, Origin, Unpacked},
};
use crate::store::{
    files::{Content, OpenFolders, Root},
    pack::{PackReader, UnpackError},
    pieces::{PathFinder, PieceNumbers},
    signature::TrustedKeys,
};

/// What is written is synced after so many bytes, so that the last sync has little left to do.
const SYNC_BYTES: u64 = 16 << 20;

const OWNER_READS: u16 = 0o400;

struct Builder<'a> {
    layout: &'a Layout,
    kind: ReleaseKind,
    root: &'a Root,
    /// It is `None` for a single file.
    folders: Option<OpenFolders>,
    written: Content<'a>,
    base: Option<BaseReader<'a>>,
    files: Files,
    proof: Proof,
    /// It is made for the first hard link.
    numbers: Option<PieceNumbers>,
    /// The entries that have not been begun.
    pending: Range<usize>,
    /// The entry that the next bytes belong to, and its file if that is being written.
    current: Option<(usize, Option<NewFile>)>,
    position: u64,
    unsynced: u64,
    buffer: Vec<u8>,
}

struct BaseReader<'a> {
    base: &'a Base,
    content: Content<'a>,
    pieces: PieceReader<'a>,
    paths: PathFinder<'a>,
    keeper: Keeper<'a>,
}

/// Builds `release` in `staging`. Attributes count only if there are no `keys`, or if one of them
/// has signed the digest.
pub fn build(
    pack: impl Read,
    release: &Release,
    base: Option<(&Base, Findings)>,
    keys: Option<&TrustedKeys>,
    indexes: &Indexes,
    staging: &Staging,
) -> Result<Unpacked, UnpackError> {
    let (mut pack, earlier) = (PackReader::open(pack)?, base.as_ref().map(|(base, _)| *base));
    if pack.base() != earlier.map(|base| base.hash) {
        return Err(BadPack::Malformed("it was made against another release".into()).into());
    }
    let folder = earlier.filter(|base| matches!(base.root, Root::Folder(_)));
    let listing = pack.listing(release, folder.map(|base| &base.index.listing))?;
    let section = pack.attributes(&listing, earlier.and_then(|it| it.index.attributes.as_ref()))?;
    let (digest, attributes) = (section.filter(|(packed, _)| {
        keys.is_none_or(|keys| keys.vouch_for(release, packed.digest, packed.signature.as_deref()))
    }))
    .map(|(packed, attributes)| (packed.digest, attributes))
    .unzip();
    let index = indexes.draft(&listing, attributes.as_ref()).map_err(UnpackError::Records)?;
    let proof = Proof::new(index, digest.zip(attributes.as_ref()));
    let (layout, root) = (Layout { listing, attributes }, staging.create(release.kind)?);

    let mut builder = Builder::new(&layout, release.kind, &root, base, proof);
    while builder.position < release.size {
        let base = builder.base.as_mut();
        let base = base.map(|it| (&mut it.content, it.base.index.listing.content_size()));
        let (parts, mut fresh) = pack.next_batch(release.size, base)?;
        parts.into_iter().try_for_each(|part| builder.apply(part, &mut fresh))?;
    }
    let content = pack.content_hash(release);
    pack.finish()?;
    let (files, proof) = builder.finish()?;
    Ok(Unpacked { index: proof.finish(release, content)?, root, layout, files })
}

impl<'a> Builder<'a> {
    fn new(
        layout: &'a Layout,
        kind: ReleaseKind,
        root: &'a Root,
        base: Option<(&'a Base, Findings)>,
        proof: Proof,
    ) -> Self {
        let entries = layout.listing.indices().len();
        Self {
            layout,
            kind,
            root,
            folders: root.folder().map(OpenFolders::creating),
            written: Content::new(root, &layout.listing),
            base: base.map(|(base, findings)| BaseReader {
                base,
                content: Content::new(&base.root, &base.index.listing),
                pieces: base.index.pieces(),
                paths: PathFinder::new(&base.index.listing),
                keeper: Keeper::new(base, findings),
            }),
            files: Files {
                origins: vec![Origin::None; entries],
                stamps: vec![Stamp::default(); entries],
            },
            proof,
            numbers: None,
            pending: 1..entries,
            current: None,
            position: 0,
            unsynced: 0,
            buffer: Vec::new(),
        }
    }

    /// Takes a part that has been checked. A fresh one takes its bytes from the start of `fresh`.
    fn apply(&mut self, mut part: Part, fresh: &mut &[u8]) -> Result<(), UnpackError> {
        while part.length() > 0 {
            let (index, mut file) = match self.current.take() {
                Some(current) => current,
                None => self.begin_next(Some(part))?.ok_or(BadPack::Expands)?,
            };
            let extent = self.layout.listing.extent(index);
            let in_piece = PIECE_BYTES - (self.position - extent.start) % PIECE_BYTES;
            let most = part.length().min(extent.end - self.position).min(in_piece);
            let length = match part {
                Part::Fresh(_) => {
                    let bytes = fresh.split_off(..most as usize).ok_or(BadPack::Expands)?;
                    self.write(file.as_mut(), bytes)?;
                    most
                }
                _ if file.is_none() && !self.proof.needs_bytes() => most,
                Part::Base(from) => self.copy_base(index, file.as_mut(), from.offset, most)?,
                Part::Repeat(from) => self.repeat(index, file.as_mut(), from.offset, most)?,
            };
            (part, self.position) = (skip(part, length), self.position + length);
            if self.position < extent.end {
                self.current = Some((index, file));
            } else {
                self.end(index, file)?;
            }
        }
        Ok(())
    }

    /// Goes on to the next file that has bytes, which start with `part`.
    fn begin_next(
        &mut self,
        part: Option<Part>,
    ) -> Result<Option<(usize, Option<NewFile>)>, UnpackError> {
        while let Some(index) = self.pending.next() {
            let EntryKind::File { size, .. } = self.layout.listing.entry(index).kind else {
                continue;
            };
            let file = self.begin(index, size, part)?;
            if size > 0 {
                return Ok(Some((index, file)));
            }
            self.end(index, file)?;
        }
        Ok(None)
    }

    /// Decides where the entry's file comes from, and creates it if it must be written.
    fn begin(
        &mut self,
        index: usize,
        size: u64,
        part: Option<Part>,
    ) -> Result<Option<NewFile>, UnpackError> {
        let (listing, wanted) = (&self.layout.listing, self.layout.attributes(index));
        if let Some(first) = wanted.and_then(|it| it.same_as) {
            let numbers = self.numbers.get_or_insert_with(|| PieceNumbers::new(listing));
            self.files.origins[index] = Origin::SameAs(first as u32);
            return self.proof.repeat_pieces(numbers.of(first)).map(|()| None);
        }
        if let Some(reader) = &mut self.base
            && let Some(file) = reader.whole_file(listing, index, part)
            && reader.keeper.take(file, listing.entry(index).kind, wanted)
        {
            self.files.origins[index] = Origin::Kept(file as u32);
            self.files.stamps[index] = reader.keeper.findings.stamps[file];
            for number in reader.base.index.numbers.of(file) {
                if !self.proof.needs_bytes() {
                    self.proof
                        .add_piece(reader.pieces.get(number).map_err(UnpackError::Records)?)?;
                }
            }
            return Ok(None);
        }
        self.files.origins[index] = Origin::Written;
        let sparse = wanted.is_some_and(|it| it.sparse);
        Ok(Some(match (&mut self.folders, self.root) {
            (Some(folders), _) => {
                let path = listing.path(index);
                let (folder, name) = folders.parent(&path)?;
                NewFile::create(folder, name, size, sparse)?
            }
            (None, Root::File(file) | Root::Folder(file)) => {
                NewFile::new(file.try_clone()?, size, sparse)?
            }
        }))
    }

    fn end(&mut self, index: usize, file: Option<NewFile>) -> Result<(), UnpackError> {
        if let Some(file) = file {
            let modified = self.layout.attributes(index).and_then(|it| it.modified);
            // A single file lies where others could open it, so it gets its mode last of all.
            let mode = if self.folders.is_some() { self.mode(index) } else { 0 };
            self.files.stamps[index] = file.finish(mode | OWNER_READS, modified)?;
        }
        self.proof.end_file()
    }

    fn mode(&self, index: usize) -> u16 {
        match (self.kind, self.layout.listing.entry(index).kind) {
            (ReleaseKind::File { mode }, _) | (_, EntryKind::File { mode, .. }) => mode,
            _ => 0,
        }
    }

    /// Takes the next bytes of the current entry, which has no `file` if it is not written.
    fn write(&mut self, file: Option<&mut NewFile>, bytes: &[u8]) -> Result<(), UnpackError> {
        if file.is_some() || self.proof.needs_bytes() {
            self.proof.add_bytes(bytes)?;
        }
        let Some(file) = file else { return Ok(()) };
        file.write(bytes)?;
        self.unsynced += bytes.len() as u64;
        if self.unsynced >= SYNC_BYTES {
            self.unsynced = 0;
            self.root.sync()?;
        }
        Ok(())
    }

    /// Takes up to `most` bytes from `offset` of the base, and returns how many. They do not reach
    /// past the end of a piece.
    fn copy_base(
        &mut self,
        index: usize,
        mut file: Option<&mut NewFile>,
        offset: u64,
        most: u64,
    ) -> Result<u64, UnpackError> {
        let reader = self.base.as_mut().ok_or(BadPack::OutOfRange)?;
        let listing = &reader.base.index.listing;
        let source = listing.file_at(offset).ok_or(BadPack::OutOfRange)?;
        let extent = listing.extent(source);
        let (within, mut length) = (offset - extent.start, most.min(extent.end - offset));
        // Shared blocks bring their holes along, or their lack of them.
        let is_sparse = self.layout.attributes(index).map(|it| it.sparse);
        let may_share = is_sparse.is_none_or(|it| it == reader.keeper.attributes(source).sparse)
            && reader.keeper.findings.missing_in(offset..offset + length).next().is_none();
        let mut is_shared = false;
        if let Some(file) = file.as_mut().filter(|_| may_share) {
            let is_piece = [within, file.position()].iter().all(|it| it % PIECE_BYTES == 0)
                && length == PIECE_BYTES;
            match file.shares_after(within, length) {
                Some(0) => {
                    let stamp = reader.keeper.findings.stamps[source];
                    is_shared = file.share(&*reader.content.file(source)?, stamp, within, length);
                }
                head => length = head.unwrap_or(length),
            }
            if is_shared && is_piece && !self.proof.needs_bytes() {
                let number = reader.base.index.numbers.of(source).start + within / PIECE_BYTES;
                let piece = reader.pieces.get(number).map_err(UnpackError::Records)?;
                return self.proof.add_piece(piece).map(|()| length);
            }
        }
        let mut bytes = std::mem::take(&mut self.buffer);
        bytes.resize(length as usize, 0);
        if is_shared {
            self.written.read_at(&mut bytes, self.position).map_err(|it| it.cause)?;
            self.proof.add_bytes(&bytes)?;
        } else {
            reader.content.read_at(&mut bytes, offset)?;
            self.write(file, &bytes)?;
        }
        self.buffer = bytes;
        Ok(length)
    }

    /// Takes up to `most` bytes from `offset` of what has been built, and returns how many.
    fn repeat(
        &mut self,
        index: usize,
        file: Option<&mut NewFile>,
        offset: u64,
        most: u64,
    ) -> Result<u64, UnpackError> {
        let listing = &self.layout.listing;
        let source = listing.file_at(offset).ok_or(BadPack::OutOfRange)?;
        let extent = listing.extent(source);
        let (within, length) = (offset - extent.start, most.min(extent.end - offset));
        match (self.files.origins[source], &self.base) {
            (Origin::SameAs(first), _) => {
                self.repeat(index, file, listing.extent(first as usize).start + within, length)
            }
            (Origin::Kept(kept), Some(reader)) => {
                let start = reader.base.index.listing.extent(kept as usize).start;
                self.copy_base(index, file, start + within, length)
            }
            _ => {
                let mut bytes = std::mem::take(&mut self.buffer);
                bytes.resize(length as usize, 0);
                self.written.read_at(&mut bytes, offset).map_err(|it| it.cause)?;
                self.write(file, &bytes)?;
                self.buffer = bytes;
                Ok(length)
            }
        }
    }

    /// Creates the empty files at the end, and sets the modes that would have kept a file from
    /// being read back.
    fn finish(mut self) -> Result<(Files, Proof), UnpackError> {
        self.begin_next(None)?;
        for index in self.layout.listing.indices().filter(|_| self.folders.is_some()) {
            if self.files.origins[index] == Origin::Written && self.mode(index) & OWNER_READS == 0 {
                let file = self.written.file(index).map_err(|it| it.cause)?;
                self.files.stamps[index] = set_mode(&file, self.mode(index))?;
            }
        }
        Ok((self.files, self.proof))
    }
}

impl BaseReader<'_> {
    /// The file of the base that is all of an entry whose bytes start with `part`. An empty file
    /// has no bytes to tell by, so its path decides.
    fn whole_file(&mut self, listing: &Listing, index: usize, part: Option<Part>) -> Option<usize> {
        let (base, size) = (&self.base.index.listing, Extent::from(listing.extent(index)).length);
        match part {
            _ if size == 0 => self.paths.find(&listing.path(index)),
            Some(Part::Base(Extent { offset, length })) if length >= size => {
                base.file_at(offset).filter(|file| base.extent(*file) == (offset..offset + size))
            }
            _ => None,
        }
    }
}

/// What is left of `part` after its first `length` bytes.
fn skip(part: Part, length: u64) -> Part {
    let rest = |extent: Extent| Extent::from(extent.offset + length..extent.end());
    match part {
        Part::Fresh(all) => Part::Fresh(all - length),
        Part::Base(extent) => Part::Base(rest(extent)),
        Part::Repeat(extent) => Part::Repeat(rest(extent)),
    }
}
