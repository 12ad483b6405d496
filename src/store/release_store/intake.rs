//! Stores a pushed release. Of a folder, only the pieces that earlier releases lack are written.
//!
//! They go into one new segment. A segment is shared only while an earlier release uses half of it.
//! After that its pieces are stored anew, so that unused bytes do not pile up.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap, HashSet},
    io::{self, BufRead, ErrorKind},
    path::PathBuf,
};

use fdist_proto::{
    DigestHasher, Hash, Manifest, PIECE_BYTES, Release, ReleaseKind, ReleaseName, pieces_of,
};
use tempfile::NamedTempFile;

use super::{
    PushedAttributes, ReleaseStore, ReleaseStoreError,
    piece_table::{PieceTable, Place},
};
use crate::store::{
    files::{ContentHasher, write_sparse},
    source::stream::{IncomingRelease, read_array},
};

/// A reader opens all segments of a release at once, so only the largest are shared.
const MOST_SHARED_SEGMENTS: usize = 32;

/// One push. The earlier releases that it draws on are pinned until it is dropped.
pub struct Intake<'a> {
    store: &'a ReleaseStore,
    earlier: Vec<Release>,
    /// The segments that it may share. The new one gets the next number.
    segments: Vec<Hash>,
    places: HashMap<Hash, Place>,
}

/// The file that takes the bytes which arrive. Blocks of zeros become holes in it.
struct Draft {
    file: NamedTempFile,
    unwritten: Vec<u8>,
    /// Its length, with what is not written yet.
    length: u64,
}

/// What is known of a content once it has arrived.
struct Received {
    draft: Draft,
    pieces: Vec<(Hash, Place)>,
    /// It is `None` if only the sender has seen all the bytes.
    content: Option<Hash>,
}

impl ReleaseStore {
    /// Prepares for a push that may share pieces with the `earlier` releases.
    pub fn intake(&self, earlier: &[Release]) -> Intake<'_> {
        self.lock().extend_from_slice(earlier);
        let tables = earlier.iter().filter_map(|release| self.piece_table(release).ok()?);
        let tables = Vec::from_iter(tables);
        let worth_sharing = tables.iter().flat_map(|table| self.segments_worth_sharing(table));
        let mut by_size = Vec::from_iter(BTreeMap::from_iter(worth_sharing));
        by_size.sort_by_key(|(_, size)| Reverse(*size));
        let segments = Vec::from_iter(by_size.iter().take(MOST_SHARED_SEGMENTS).map(|it| it.0));
        let mut places = HashMap::new();
        for table in &tables {
            let number = |hash| segments.iter().position(|shared| shared == hash);
            let numbers = Vec::from_iter(table.segments.iter().map(number));
            places.extend(table.pieces.iter().filter_map(|(hash, place)| {
                Some((
                    *hash,
                    Place { segment: numbers[usize::from(place.segment)]? as u8, ..*place },
                ))
            }));
        }
        Intake { store: self, earlier: earlier.to_vec(), segments, places }
    }

    /// Keeps later pushes from sharing the segments of a release whose bytes were found changed.
    pub(super) fn distrust_segments(&self, release: &Release) {
        for segment in self.piece_table(release).ok().flatten().unwrap_or_default().segments {
            let _ = std::fs::write(self.distrust_mark(segment), b"");
        }
    }

    fn distrust_mark(&self, segment: Hash) -> PathBuf {
        self.segment(segment).with_extension("damaged")
    }

    /// Those of the table's segments that are sound and half in use, each with its size.
    fn segments_worth_sharing(&self, table: &PieceTable) -> Vec<(Hash, u64)> {
        let (mut used, mut seen) = (vec![(0, 0); table.segments.len()], HashSet::new());
        for (_, place) in table.pieces.iter().filter(|(hash, _)| seen.insert(*hash)) {
            let (bytes, end) = &mut used[usize::from(place.segment)];
            *bytes += u64::from(place.length);
            *end = place.offset.saturating_add(place.length.into()).max(*end);
        }
        let with_size = |(segment, (bytes, end)): (&Hash, (u64, u64))| {
            let size = self.segment(*segment).metadata().ok()?.len();
            let is_sound = end <= size && !self.distrust_mark(*segment).exists();
            (is_sound && bytes >= size / 2).then_some((*segment, size))
        };
        table.segments.iter().zip(used).filter_map(with_size).collect()
    }
}

impl Intake<'_> {
    /// The pieces that the sender of a folder may leave out.
    pub fn known(&self) -> Vec<Hash> {
        self.places.keys().copied().collect()
    }

    /// Reads exactly one stream of a [`Source`](crate::store::source::Source), and stores it.
    ///
    /// The release is pinned until the caller calls [`ReleaseStore::unpin`]. Its attributes count
    /// only once they are passed to [`ReleaseStore::keep_attributes`].
    pub fn ingest(
        mut self,
        name: ReleaseName,
        input: &mut impl BufRead,
    ) -> Result<(Release, Option<PushedAttributes>), ReleaseStoreError> {
        let incoming = IncomingRelease::read(input).map_err(receiving)?;
        let Received { draft, pieces, content } = self.receive(&incoming, input)?;
        let mut read_hash = || read_array(input).map(Hash).map_err(receiving);
        let (IncomingRelease { kind, listing, attributes }, claimed) = (incoming, read_hash()?);
        let size = listing.content_size();
        let manifest = Manifest { listing, content: content.unwrap_or(claimed) };
        let hash = if kind == ReleaseKind::Folder { manifest.hash() } else { manifest.content };
        let attributes = attributes.map(|attributes| {
            let mut digest = DigestHasher::new(&attributes);
            pieces.iter().for_each(|(piece, _)| digest.add(*piece));
            PushedAttributes { attributes, digest: digest.finish(hash) }
        });
        let matches = match &attributes {
            Some(pushed) => read_hash()? == pushed.digest && claimed == manifest.content,
            None => claimed == hash,
        };
        if !matches {
            return Err(malformed("it does not match its hash"));
        }

        let (store, draft) = (self.store, draft.finish().map_err(self.store.cannot_write())?);
        let (drafts, segment) = match kind {
            ReleaseKind::Folder => self.folder_drafts(draft, pieces, &manifest)?,
            ReleaseKind::File { .. } => (vec![(draft, store.blob(hash))], None),
        };
        let mut pinned = store.lock();
        drafts.into_iter().try_for_each(|(draft, path)| store.keep(draft, &path))?;
        if let Some(segment) = segment {
            // The new segment may have taken the place of a damaged one with the same pieces.
            let _ = std::fs::remove_file(store.distrust_mark(segment));
        }
        let release = Release { name, kind, hash, size, signature: None };
        pinned.push(release.clone());
        Ok((release, attributes))
    }

    fn receive(
        &mut self,
        incoming: &IncomingRelease,
        input: &mut impl BufRead,
    ) -> Result<Received, ReleaseStoreError> {
        let (listing, is_folder) = (&incoming.listing, incoming.kind == ReleaseKind::Folder);
        let mut draft = Draft { file: self.store.draft()?, unwritten: Vec::new(), length: 0 };
        let mut content =
            (!is_folder || incoming.attributes.is_none()).then(ContentHasher::default);
        let (mut pieces, mut buffer) = (Vec::new(), vec![0; PIECE_BYTES as usize]);
        for piece in listing.indices().flat_map(|index| pieces_of(listing.extent(index))) {
            let length = (piece.end - piece.start) as u32;
            let bytes = &mut buffer[..length as usize];
            let left_out = incoming.read_piece(input, bytes).map_err(receiving)?;
            let hash = left_out.unwrap_or_else(|| Hash::of(bytes));
            let known = self.places.get(&hash).filter(|it| is_folder && it.length == length);
            let place = match (known, left_out) {
                (Some(place), _) => *place,
                (None, Some(_)) => return Err(malformed("it leaves out a piece that is unknown")),
                (None, None) => {
                    let segment = self.segments.len() as u8;
                    let place = Place { segment, offset: draft.length, length };
                    draft.append(bytes).map_err(self.store.cannot_write())?;
                    self.places.insert(hash, place);
                    place
                }
            };
            if let Some(content) = &mut content {
                content.update(bytes);
            }
            pieces.push((hash, place));
        }
        Ok(Received { draft, pieces, content: content.map(ContentHasher::finish) })
    }

    /// The files of a folder with their paths, in the order in which they must appear, and the name
    /// of the new segment among them.
    fn folder_drafts(
        &self,
        new: NamedTempFile,
        mut pieces: Vec<(Hash, Place)>,
        manifest: &Manifest,
    ) -> Result<(Drafts, Option<Hash>), ReleaseStoreError> {
        let (new_number, mut name) = (self.segments.len() as u8, blake3::Hasher::new());
        let mut used = Vec::new();
        for (hash, place) in &mut pieces {
            if place.segment == new_number {
                name.update(&hash.0);
            }
            let known = used.iter().position(|number| *number == place.segment);
            used.extend(known.is_none().then_some(place.segment));
            place.segment = known.unwrap_or(used.len() - 1) as u8;
        }
        let name = Hash::from(name.finalize());
        let segment_of = |number: &u8| *self.segments.get(usize::from(*number)).unwrap_or(&name);
        let table = PieceTable { segments: used.iter().map(segment_of).collect(), pieces };
        let (store, hash) = (self.store, manifest.hash());
        let segment = used.contains(&new_number).then_some(name);
        let mut drafts = Vec::from_iter(segment.map(|name| (new, store.segment(name))));
        drafts.push((store.draft_of(&table.encode())?, store.piece_table_path(hash)));
        drafts.push((store.draft_of(&manifest.encode())?, store.blob(hash)));
        Ok((drafts, segment))
    }
}

type Drafts = Vec<(NamedTempFile, PathBuf)>;

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        self.earlier.iter().for_each(|release| self.store.unpin(release));
    }
}

impl Draft {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.unwritten.extend_from_slice(bytes);
        self.length += bytes.len() as u64;
        if self.unwritten.len() as u64 >= PIECE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        let offset = self.length - self.unwritten.len() as u64;
        write_sparse(self.file.as_file(), &self.unwritten, offset)?;
        self.unwritten.clear();
        Ok(())
    }

    /// Returns the file, whole and synced.
    fn finish(mut self) -> io::Result<NamedTempFile> {
        self.flush()?;
        self.file.as_file().set_len(self.length)?;
        self.file.as_file().sync_all().map(|()| self.file)
    }
}

fn receiving(error: io::Error) -> ReleaseStoreError {
    match error.kind() {
        ErrorKind::Other | ErrorKind::InvalidData => ReleaseStoreError::Malformed(error),
        _ => ReleaseStoreError::BrokeOff,
    }
}

fn malformed(reason: &str) -> ReleaseStoreError {
    ReleaseStoreError::Malformed(io::Error::other(reason))
}
