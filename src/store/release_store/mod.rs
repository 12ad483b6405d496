//! The coordinator's releases: snapshots and payloads. Which releases there are is in its catalog.
//!
//! ```text
//! blobs/HASH            a file, a folder's manifest or a folder's content, named by its hash
//! packs/RELEASE-BASE    a cache
//! drafts/               files being written; emptied on opening
//! ```
//!
//! A file gets its final name only once it is complete and synced. The user of a payload may keep
//! files named `PATH.*` beside it, and they are deleted with it. Every method blocks the calling
//! thread.

mod payload;
mod prune;
mod version_1;

#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, BufRead, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use fdist_proto::{Hash, Manifest, Release, ReleaseKind, ReleaseName};
use tempfile::NamedTempFile;

use super::{
    document::{self, DocumentError, remedy},
    files::COPY_BYTES,
    pack::Snapshot,
    source::{IncomingRelease, read_array},
};

const BLOBS: &str = "blobs";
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
        for folder in [BLOBS, PACKS, DRAFTS] {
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
        let IncomingRelease { kind, size, listing } =
            IncomingRelease::read(input).map_err(receiving)?;
        let (content, content_hash) = self.receive_content(input, size)?;
        let manifest = listing.map(|listing| Manifest { listing, content: content_hash });
        let hash = manifest.as_ref().map_or(content_hash, Manifest::hash);
        if Hash(read_array(input).map_err(receiving)?) != hash {
            return Err(ReleaseStoreError::Malformed(io::Error::other(
                "it does not match its hash",
            )));
        }

        let mut drafts = vec![(content, content_hash)];
        if let Some(manifest) = manifest {
            let mut draft = self.draft()?;
            draft.as_file_mut().write_all(&manifest.encode()).map_err(self.cannot_write())?;
            drafts.push((draft, hash));
        }
        for (draft, _) in &drafts {
            draft.as_file().sync_all().map_err(self.cannot_write())?;
        }
        let mut pinned = self.lock();
        for (draft, hash) in drafts {
            self.keep(draft, &self.blob(hash))?;
        }
        let release = Release { name, kind, hash, size, signature: None };
        pinned.push(release.clone());
        Ok(release)
    }

    /// Lets [`Self::prune`] delete an ingested release. Concurrent pushes of it each have their own pin.
    pub fn unpin(&self, release: &Release) {
        let mut pinned = self.lock();
        if let Some(index) = pinned.iter().position(|other| other == release) {
            pinned.swap_remove(index);
        }
    }

    fn receive_content(
        &self,
        input: &mut impl BufRead,
        size: u64,
    ) -> Result<(NamedTempFile, Hash), ReleaseStoreError> {
        let mut draft = self.draft()?;
        let mut hasher = blake3::Hasher::new();
        let mut buffer = vec![0; COPY_BYTES];
        while hasher.count() < size {
            let part = &mut buffer[..(size - hasher.count()).min(COPY_BYTES as u64) as usize];
            input.read_exact(part).map_err(receiving)?;
            hasher.update(part);
            draft.as_file_mut().write_all(part).map_err(self.cannot_write())?;
        }
        Ok((draft, hasher.finalize().into()))
    }

    fn snapshot(&self, release: &Release) -> Result<Snapshot, ReleaseStoreError> {
        let manifest = self.manifest(release)?;
        let content_hash = manifest.as_ref().map_or(release.hash, |manifest| manifest.content);
        let path = self.blob(content_hash);
        let content =
            File::open(&path).map_err(|error| ReleaseStoreError::Unusable(path, error))?;
        let listing = manifest.map(|manifest| manifest.listing);
        Ok(Snapshot { hash: release.hash, content, content_hash, size: release.size, listing })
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

fn receiving(error: io::Error) -> ReleaseStoreError {
    match error.kind() {
        ErrorKind::Other | ErrorKind::InvalidData => ReleaseStoreError::Malformed(error),
        _ => ReleaseStoreError::BrokeOff,
    }
}
