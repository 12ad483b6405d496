//! The coordinator's releases: snapshots and payloads. Which releases there are is in its catalog.
//!
//! ```text
//! blobs/HASH            a file, or a folder's manifest, named by its hash
//! blobs/HASH.pieces     where each piece of that folder lies
//! segments/HASH         the pieces that one push of a folder has added
//! attributes/RELEASE-*  the attributes that a release was pushed with
//! packs/RELEASE-BASE    a cache
//! drafts/               files being written; emptied on opening
//! ```
//!
//! A folder that version 1 stored has no pieces. Its content is one more blob.
//!
//! A file gets its final name only once it is complete and synced. The user of a payload may keep
//! files named `PATH.*` beside it, and they are deleted with it. Every method blocks the calling
//! thread.

mod attributes;
mod intake;
mod payload;
mod piece_table;
mod prune;
mod version_1;

#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, BufRead, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use fdist_proto::{Hash, Listing, Manifest, Release, ReleaseKind, ReleaseName};
use tempfile::NamedTempFile;

use self::piece_table::PieceTable;
pub use self::{attributes::PushedAttributes, payload::Holders};
use super::{
    document::{self, DocumentError, remedy},
    pack::{Snapshot, StoredContent},
    pieces::PieceNumbers,
};

const BLOBS: &str = "blobs";
const SEGMENTS: &str = "segments";
const ATTRIBUTES: &str = "attributes";
const PACKS: &str = "packs";
const DRAFTS: &str = "drafts";

#[derive(Clone, Debug)]
pub struct ReleaseStore {
    dir: PathBuf,
    /// The releases whose pushes are still under way, which `prune` keeps. The lock also serialises
    /// all changes to blobs.
    pinned: Arc<Mutex<Vec<Release>>>,
}

/// Why the release store could not do something.
#[derive(Debug, thiserror::Error)]
pub enum ReleaseStoreError {
    #[error("the coordinator cannot write in {0:?}: {1}; {remedy}", remedy = remedy(.1))]
    Write(PathBuf, io::Error),
    #[error("the coordinator's copy of a release, {0:?}, is unusable: {1}; push the release again")]
    Unusable(PathBuf, io::Error),
    #[error("the release broke off before its end; push it again")]
    BrokeOff,
    #[error("the release arrived malformed: {0}")]
    Malformed(io::Error),
    #[error(transparent)]
    History(#[from] DocumentError),
}

impl ReleaseStore {
    /// Opens the store, and creates `dir` if need be. The caller must make sure that no other
    /// process uses it.
    pub fn open(dir: &Path) -> Result<Self, ReleaseStoreError> {
        let store = Self { dir: dir.into(), pinned: Arc::default() };
        for folder in [BLOBS, SEGMENTS, ATTRIBUTES, PACKS, DRAFTS] {
            fs::create_dir_all(dir.join(folder)).map_err(store.cannot_write())?;
        }
        store.delete_unwanted(DRAFTS, |_| false)?;
        Ok(store)
    }

    /// Reads exactly one stream of [`Source::send`](super::source::Source::send), and stores it.
    ///
    /// It is pinned until the caller calls [`Self::unpin`].
    pub fn ingest(
        &self,
        name: ReleaseName,
        input: &mut impl BufRead,
    ) -> Result<Release, ReleaseStoreError> {
        self.intake(&[]).ingest(name, input).map(|(release, _)| release)
    }

    /// Lets [`Self::prune`] delete an ingested release. Concurrent pushes of it each have their own pin.
    pub fn unpin(&self, release: &Release) {
        let mut pinned = self.lock();
        if let Some(index) = pinned.iter().position(|other| other == release) {
            pinned.swap_remove(index);
        }
    }

    fn snapshot(&self, release: &Release) -> Result<Snapshot, ReleaseStoreError> {
        let open = |path: PathBuf| {
            File::open(&path).map_err(|error| ReleaseStoreError::Unusable(path, error))
        };
        let Manifest { listing, content: content_hash } =
            self.manifest(release)?.unwrap_or_else(|| Manifest {
                listing: Listing::of_file(release.size),
                content: release.hash,
            });
        let (content, pieces) = match self.piece_table(release)? {
            Some(PieceTable { segments, pieces }) => {
                let files = segments.into_iter().map(|segment| open(self.segment(segment)));
                let mut content = StoredContent::new(files.collect::<Result<_, _>>()?);
                for (_, place) in &pieces {
                    content.push(place.segment.into(), place.offset, place.length.into());
                }
                let hashes = pieces.into_iter().map(|(hash, _)| hash).collect();
                (content, Some((hashes, PieceNumbers::new(&listing))))
            }
            None => {
                let mut content = StoredContent::new(vec![open(self.blob(content_hash))?]);
                content.push(0, 0, release.size);
                (content, None)
            }
        };
        let is_folder = release.kind == ReleaseKind::Folder;
        Ok(Snapshot { hash: release.hash, is_folder, listing, content, content_hash, pieces })
    }

    fn manifest(&self, release: &Release) -> Result<Option<Manifest>, ReleaseStoreError> {
        if release.kind != ReleaseKind::Folder {
            return Ok(None);
        }
        let path = self.blob(release.hash);
        let manifest = fs::read(&path).and_then(|bytes| {
            if Hash::of(&bytes) != release.hash {
                return Err(io::Error::other("its bytes have changed"));
            }
            Manifest::decode(&bytes).map_err(io::Error::other)
        });
        manifest.map(Some).map_err(|error| ReleaseStoreError::Unusable(path, error))
    }

    fn blob(&self, hash: Hash) -> PathBuf {
        self.dir.join(BLOBS).join(hash.to_string())
    }

    fn segment(&self, hash: Hash) -> PathBuf {
        self.dir.join(SEGMENTS).join(hash.to_string())
    }

    /// A synced draft with these bytes.
    fn draft_of(&self, bytes: &[u8]) -> Result<NamedTempFile, ReleaseStoreError> {
        let draft = self.draft()?;
        let written = draft.as_file().write_all(bytes).and_then(|()| draft.as_file().sync_all());
        written.map(|()| draft).map_err(self.cannot_write())
    }

    fn draft(&self) -> Result<NamedTempFile, ReleaseStoreError> {
        NamedTempFile::new_in(self.dir.join(DRAFTS)).map_err(self.cannot_write())
    }

    /// Moves a synced draft to its final path.
    fn keep(&self, draft: NamedTempFile, path: &Path) -> Result<(), ReleaseStoreError> {
        let kept = draft.persist(path).map_err(|refusal| refusal.error);
        kept.and_then(|_| document::sync_parent(path)).map_err(self.cannot_write())
    }

    /// Deletes the files in `folder` whose names `is_wanted` does not accept.
    fn delete_unwanted(
        &self,
        folder: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<(), ReleaseStoreError> {
        for entry in fs::read_dir(self.dir.join(folder)).map_err(self.cannot_write())? {
            let entry = entry.map_err(self.cannot_write())?;
            if !is_wanted(&entry.file_name().to_string_lossy()) {
                fs::remove_file(entry.path()).map_err(self.cannot_write())?;
            }
        }
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Release>> {
        self.pinned.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn cannot_write(&self) -> impl Fn(io::Error) -> ReleaseStoreError {
        |error| ReleaseStoreError::Write(self.dir.clone(), error)
    }
}

/// Part of the names of a release's files, because a file that holds a folder's manifest has the
/// same hash as that folder.
fn kind_name(release: &Release) -> &'static str {
    if release.kind == ReleaseKind::Folder { "folder" } else { "file" }
}
